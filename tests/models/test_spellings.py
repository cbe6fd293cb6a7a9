"""statsmodels' names and calls get an error that gives ours."""

import copy
import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rglm
from rglm.loading import MODELS
from rglm.models.spellings import _EXPRESSIONS, _OF_LM_ALONE, HINTS
from tests.test_every_model import example

pytestmark = pytest.mark.filterwarnings("ignore::rglm.RglmWarning")
DATA = rglm.datasets.load("warpbreaks")


@pytest.mark.parametrize("model", MODELS)
def test_every_model_names_our_spelling(model):
    fit = example(model)[0]
    for name in set(HINTS) - set(dir(fit)):
        with pytest.raises(AttributeError, match=rf"no attribute '{name}'\. \w"):
            getattr(fit, name)
    with pytest.raises(AttributeError, match=r"fit\.fixef\(\)" if hasattr(fit, "fixef") else r"fit\.coef\(\)"):
        _ = fit.params
    assert not hasattr(fit, "fit") and "params" not in dir(fit)
    for twin in copy.copy(fit), copy.deepcopy(fit), pickle.loads(pickle.dumps(fit)):
        assert repr(twin.coef()) == repr(fit.coef())
    if "glmnet" not in model:
        for name in ("bse", "tvalues", "pvalues", "conf_int", "cov_params", "llf", "fittedvalues", "df_resid"):
            if (model, name) == ("lmer", "pvalues"):
                with pytest.raises(AttributeError, match="Satterthwaite"):
                    _ = fit.pvalues
            else:
                assert eval(_EXPRESSIONS[name], {"fit": fit}) is not None


def test_the_spellings_give_statsmodels_values():
    sm = pytest.importorskip("statsmodels.api")
    poisson = rglm.glm("breaks ~ wool + tension", DATA, "poisson", control={"epsilon": 1e-14})
    X, y = poisson.model_matrix(), DATA["breaks"]
    numbers = "params bse tvalues pvalues conf_int cov_params llf aic bic_llf df_resid df_model scale fittedvalues mu"
    numbers += " resid_response resid_pearson resid_deviance resid_working pearson_chi2"
    for fit, theirs, names in [
        (poisson, sm.GLM(y, X, sm.families.Poisson()).fit(tol=1e-13), numbers.split()),
        (rglm.lm("breaks ~ wool + tension", DATA), sm.OLS(y, X).fit(), [*_OF_LM_ALONE, "resid"]),
    ]:
        for name in names:
            value, ours = getattr(theirs, name), eval((_EXPRESSIONS | _OF_LM_ALONE)[name], {"fit": fit})
            assert_allclose(ours, value() if callable(value) else value, rtol=1e-5, atol=1e-10, err_msg=name)


@pytest.mark.parametrize(
    ("name", "ending"),
    [
        ("loglik", "Did you mean logLik?"),
        ("residual", "Did you mean residuals?"),
        ("colour", "'colour'"),
        ("_coef", "'_coef'"),
    ],
)
def test_only_a_close_name_is_suggested(name, ending):
    with pytest.raises(AttributeError) as caught:
        getattr(example("glm")[0], name)
    assert str(caught.value).endswith(ending)


def test_an_error_inside_a_property_is_not_hidden():
    class Broken(rglm.GlmFit):
        @property
        def params(self):
            return self.notes.absent

    fit = copy.copy(example("glm")[0])
    fit.__class__ = Broken
    with pytest.raises(AttributeError, match="'list' object has no attribute 'absent'"):
        _ = fit.params


@pytest.mark.parametrize("fitter", [rglm.glm, rglm.lm, rglm.glm_nb, rglm.zeroinfl, rglm.hurdle, rglm.zerotrunc])
def test_a_call_in_statsmodels_style_gets_its_cure(fitter):
    with pytest.raises(rglm.FormulaError, match=r"glm_fit\(X, y"):
        fitter(DATA["breaks"], np.ones((54, 1)))
    with pytest.raises(TypeError, match="Write weights="):
        fitter("breaks ~ wool", DATA, var_weights=np.ones(54))
    with pytest.raises(TypeError, match="logarithm as an offset"):
        fitter("breaks ~ wool", DATA, exposure=np.ones(54))
    assert {"formula", "data", "weights", "offset"} <= set(inspect.signature(fitter).parameters)


@pytest.mark.parametrize("model", ["lmer", "glmer", "glmmTMB"])
def test_a_keyword_of_lme4_gets_our_spelling(model):
    fit = example(model)[0]
    for function, keyword, cure in [
        (rglm.drop1, "ddf", r"anova\(ddf="),
        (rglm.simulate, "use_u", "re_form=None"),
        (rglm.predict, "random_only", "re_form="),
        (rglm.confint, "nsim", "profile"),
    ]:
        with pytest.raises(TypeError, match=rf"{function.__name__}\(\) got .* '{keyword}'.*{cure}"):
            function(fit, **{keyword: True})
