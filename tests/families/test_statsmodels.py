"""statsmodels' families and links give statsmodels' fits."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rglm
from rglm.families import as_family, as_link, family_call
from rglm.families.links import central_difference

sm = pytest.importorskip("statsmodels.api")
F, L = sm.families, sm.families.links
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")

generator = np.random.default_rng(3)
x = generator.uniform(size=300)
DATA = pd.DataFrame(
    {
        "x": x,
        "binary": generator.binomial(1, 0.3 + 0.3 * x),
        "count": generator.negative_binomial(2, 2 / (6 + 3 * x)),
        "size": generator.gamma(8, (2 + x) / 8),
    }
)
BINARY = [L.Logit(), L.Probit(), L.Cauchy(), L.CLogLog(), L.LogLog(), L.LogC(), L.Log(), L.CDFLink(stats.logistic)]
POWERS = [None, L.Identity(), L.Sqrt(), L.InversePower(), L.InverseSquared(), L.Power(0.3), L.Power(-0.5)]
CASES = [
    *(("binary", F.Binomial(link)) for link in BINARY),
    *(("size", F.Gamma(link, check_link=False)) for link in POWERS),
    ("size", F.Gaussian()),
    ("size", F.InverseGaussian()),
    ("count", F.Poisson()),
    ("count", F.NegativeBinomial(alpha=0.3)),
    ("count", F.NegativeBinomial(L.Sqrt(), alpha=2)),
    ("size", F.Tweedie()),
    ("count", F.Tweedie(var_power=1.5)),
    ("count", F.Tweedie(L.Power(0.25), var_power=1.2, eql=True)),
]


@pytest.mark.parametrize(("response", "family"), CASES)
def test_the_fit_is_statsmodels_and_stays_so(response, family, tmp_path):
    theirs = sm.GLM(DATA[response], sm.add_constant(x), family).fit(tol=1e-13)
    fit = rglm.glm(f"{response} ~ x", DATA, family, control={"epsilon": 1e-14})
    fit.save(tmp_path / "fit.rglm")
    for ours in fit, fit.update(". ~ ."), rglm.load(tmp_path / "fit.rglm").update(". ~ ."):
        assert_allclose(ours.coef(), theirs.params, rtol=1e-6)
        assert_allclose(ours.tidy()["std_error"], theirs.bse, rtol=1e-6)
        assert_allclose([ours.deviance(), ours.dispersion], [theirs.deviance, theirs.scale], rtol=1e-6)
        if theirs.scale == 1:
            assert_allclose(ours.tidy()["p_value"], theirs.pvalues, rtol=1e-4)
            assert_allclose(ours.AIC(), theirs.aic)
    read_back = as_family(family_call(fit.family, exact=True))
    assert (read_back.link, read_back.dispersion) == (fit.family.link, fit.family.dispersion)


def test_every_taker_of_a_family_takes_theirs():
    assert_allclose(
        rglm.glm_fit(sm.add_constant(x), DATA["count"], F.Poisson).coef(), rglm.glm("count ~ x", DATA, "poisson").coef()
    )
    theirs, ours = (rglm.glmnet("count ~ x + size", DATA, own, lambda_=0.1) for own in (F.Poisson(), "poisson"))
    assert theirs.coef().equals(ours.coef()) and theirs.call == ours.call
    assert rglm.glm("count ~ x", DATA).update(family=F.NegativeBinomial(alpha=0.5)).dispersion == 1
    assert rglm.Binomial(L.Probit).link == "probit"
    with pytest.raises(rglm.RglmError, match="data come second"):
        rglm.glm("count ~ x", F.Poisson(), DATA)


@pytest.mark.parametrize("link", [L.LogLog(), L.LogC()])
def test_the_links_that_r_lacks(link):
    ours, eta = as_link(link), np.linspace(-2.5, -0.1, 7)
    assert_allclose(ours.curvature(eta), link.inverse_deriv2(eta) / link.inverse_deriv(eta))
    assert_allclose(ours.curvature_slope(eta), central_difference(ours.curvature, eta, 1e-3), atol=1e-8)


def test_separation_is_found_under_loglog():
    with pytest.warns(rglm.SeparationWarning):
        rglm.glm("I(x > 0.5) ~ x", DATA, F.Binomial(L.LogLog()), control={"maxit": 100})


class OwnPoisson(F.Poisson):
    pass


class OwnLog(L.Log):
    pass


def altered():
    family = F.NegativeBinomial(alpha=1)
    family.alpha = 2
    return family


@pytest.mark.parametrize(
    ("family", "words"),
    [
        (OwnPoisson(), "OwnPoisson is none of"),
        (sm.Poisson, "discrete_model.Poisson is none of"),
        (F.Poisson(OwnLog()), "link OwnLog"),
        (F.NegativeBinomial(L.NegativeBinomial(), alpha=1), "link NegativeBinomial"),
        (F.Binomial(L.CDFLink(stats.norm(1, 2))), "link CDFLink"),
        (F.Tweedie(L.Power(0)), r"Power\(0\)"),
        (F.NegativeBinomial(alpha=0), "alpha above 0"),
        (altered(), "was changed"),
    ],
)
def test_what_cannot_be_matched_is_refused_by_name(family, words):
    with pytest.raises(rglm.RglmError, match=words):
        rglm.glm("count ~ x", DATA, family)


def test_a_negative_binomial_holds_no_dispersion_but_one():
    with pytest.raises(rglm.RglmError, match="dispersion=1"):
        rglm.NegativeBinomial(2, dispersion=3)


def test_a_fit_and_its_table_import_neither_package():
    code = (
        "import rglm, sys; rglm.glm('y ~ x', {'x': [1, 2, 3], 'y': [1, 3, 4]}, 'poisson').__maketables_coef_table__;"
        "assert not {'statsmodels', 'maketables'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
