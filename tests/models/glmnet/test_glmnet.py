import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import rglm
from rglm import DataError, RglmError, cv_glmnet, glm, glmnet, glmnet_fit


def simulate(seed=0, rows=120):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.normal(size=rows), "b": rng.normal(50, 9, rows), "g": rng.choice(list("pqr"), rows)})
    mean = np.exp(0.3 * data.a + 0.3 * (data.g == "q"))
    data = data.assign(size=rng.gamma(9, mean / 9), count=rng.poisson(3 * mean), w=rng.integers(1, 4, rows))
    return data.assign(hit=rng.binomial(1, mean / (1 + mean)), t=rng.uniform(1, 1.2, rows)).set_axis(range(5, rows + 5))


DATA = simulate()
MODELS = [
    *[("size", family) for family in ("gaussian", "gaussian(log)", "Gamma", "Gamma(log)", "inverse.gaussian(log)")],
    *[("hit", f"binomial({link})") for link in ("logit", "probit", "cloglog")],
    *[("count", family) for family in ("poisson", "poisson(sqrt)", "negative.binomial(2)")],
    ("cbind(count, w)", "binomial"),
]


@given(st.integers(0, 1000), st.sampled_from(MODELS), st.sampled_from(["a * g + b", "0 + g + a", "poly(a, 3) + C(g)"]))
def test_lambda_zero_equals_glm(seed, model, terms):
    formula, data = f"{model[0]} ~ {terms} + offset(log(t))", simulate(seed)
    plain = glm(formula, data, model[1], weights="w", control={"epsilon": 1e-15, "maxit": 200}, method="newton")
    fit = glmnet(formula, data, model[1], weights="w", lambda_=0)
    assert_allclose(fit.coef()[plain.coef().index], plain.coef(), rtol=1e-4, atol=1e-5)
    assert_allclose(fit.deviance(), plain.deviance(), rtol=1e-9)
    assert_allclose(fit.predict(data), plain.predict(), atol=1e-4)


def test_lambda_zero_on_the_ill_conditioned_longley_data():
    longley = rglm.datasets.load("longley")
    assert_allclose(glmnet("TOTEMP ~ .", longley, lambda_=0).coef(), glm("TOTEMP ~ .", longley).coef(), rtol=1e-8)


def test_a_link_with_no_null_model_needs_lambda():
    with pytest.raises(rglm.FitError, match="no beginning"):
        glmnet("size ~ 0 + g + a", DATA, "Gamma")
    fit = glmnet("size ~ 0 + g + a", DATA, "Gamma", lambda_=[0.1, 0])
    assert_allclose(fit.coef(s=0)[1:], glm("size ~ 0 + g + a", DATA, "Gamma").coef(), rtol=1e-5)
    assert "Lambda" in str(fit)


def test_weights_equal_repeated_rows():
    weighted = glmnet("hit ~ a + b + g", DATA, "binomial", weights="w", alpha=0.5)
    repeated = glmnet("hit ~ a + b + g", DATA.loc[DATA.index.repeat(DATA.w)], "binomial", alpha=0.5)
    assert_allclose(weighted.coef(), repeated.coef(), atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*levels")
@pytest.mark.parametrize("storage", [np.array, np.asfortranarray, sparse.csc_matrix, sparse.coo_array, pd.DataFrame])
@pytest.mark.parametrize("levels", [4, 520])
@pytest.mark.parametrize("intercept", [True, False])
def test_a_matrix_gives_the_fit_of_its_formula(storage, levels, intercept):
    data = simulate(1, 560).assign(g=pd.Categorical(np.arange(560) % levels)).reset_index(drop=True)
    formula = "count ~ a + g" + " - 1" * (not intercept)
    x = rglm.model_matrix(formula, data).to_numpy()[:, int(intercept) :]
    given = storage(x)
    by_formula = glmnet(formula, data, "poisson", nlambda=4, lambda_min_ratio=0.05)
    by_matrix = glmnet_fit(given, data["count"], "poisson", nlambda=4, lambda_min_ratio=0.05, intercept=intercept)
    assert_allclose(by_matrix.coef(), by_formula.coef(), atol=1e-5)
    assert_allclose(
        by_matrix.predict(given), by_formula.coef().to_numpy()[0] + x @ by_formula.beta.to_numpy(), atol=1e-5
    )
    assert_array_equal(given.toarray() if sparse.issparse(given) else given, x)


@pytest.mark.filterwarnings("ignore:.*levels")
@pytest.mark.parametrize("levels", [4, 250])
def test_contrasts_give_the_fit_of_their_columns(levels):
    data = simulate(2, 240).assign(g=np.arange(240) % levels)
    options = {"formula": "size ~ a + factor(g)", "data": data, "contrasts": {"factor(g)": "contr.sum"}}
    x = rglm.model_matrix(**options).iloc[:, 1:]
    fits = glmnet(**options, alpha=0.5, nlambda=5), glmnet_fit(x, data["size"], alpha=0.5, nlambda=5)
    pd.testing.assert_frame_equal(fits[0].coef(), fits[1].coef(), atol=1e-7)
    pd.testing.assert_frame_equal(fits[0].predict(data), fits[1].predict(x), atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*levels")
@pytest.mark.parametrize("levels", [4, 520])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_large_mean_costs_a_sparse_design_no_digits(levels, family):
    data = simulate(1, 560).assign(g=pd.Categorical(np.arange(560) % levels))
    far, options = data.assign(a=data.a + 1e8), {"lambda_": [0.2, 0.1]}
    near = glmnet("count ~ a + g", data, family, **options)
    x = sparse.csc_array(rglm.model_matrix("count ~ a + g", far).to_numpy()[:, 1:])
    stored = x.data.copy()
    for fit, rows in (
        (glmnet("count ~ a + g", far, family, **options), far),
        (glmnet_fit(x, data["count"].to_numpy(), family, **options), x),
    ):
        assert_allclose(fit.beta, near.beta, atol=1e-6)
        assert_allclose(fit.predict(rows), near.predict(data), atol=1e-6)
    assert_array_equal(x.data, stored)


def test_predictions():
    data = DATA.assign(answer=np.where(DATA.hit, "yes", "no"))
    fit = glmnet("answer ~ a + b + g", data, "binomial")
    new = pd.DataFrame({"a": [-9, np.nan, 9], "b": 50, "g": "p"}, ["x", "y", "z"])
    b = fit.coef(s=0.01)
    assert_allclose(fit.predict(new, s=0.01), b["(Intercept)"] + b["a"] * new.a + b["b"] * 50)
    classes = fit.predict(new, s=[0.01, 0.02], type="class")
    assert classes.fillna("-").to_dict("list") == {"s1": ["no", "-", "yes"], "s2": ["no", "-", "yes"]}
    assert list(classes.index) == ["x", "y", "z"]
    assert fit.predict(s=0.01, type="nonzero") == list(b.index[b != 0][1:])
    assert fit.predict(type="nonzero")["s0"] == []
    assert rglm.predict(fit, s=0.01, type="coef").equals(b)
    assert fit.predict(new[:0]).shape == (0, len(fit.lambda_))
    with pytest.raises(DataError, match="zebra"):
        fit.predict(new.assign(g="zebra"))
    with pytest.raises(RglmError, match="does not keep its rows"):
        fit.predict()
    with pytest.raises(RglmError, match="cv_glmnet"):
        fit.coef(s="lambda.min")


def test_offsets_of_new_rows():
    fit = glmnet("count ~ a + b", DATA, "poisson", offset="log(t)", lambda_=0.01)
    means = fit.predict(DATA, type="response")
    assert_allclose(fit.predict(DATA.assign(t=2 * DATA.t), type="response"), 2 * means)
    x, offset = DATA[["a", "b"]], np.log(DATA.t.to_numpy())
    for other in (
        glmnet("count ~ a + b", DATA, "poisson", offset=offset, lambda_=0.01),
        glmnet_fit(x, DATA["count"], "poisson", offset=offset, lambda_=0.01),
    ):
        assert_allclose(other.predict(x, type="response", offset=offset), means)
        with pytest.raises(DataError, match="offset="):
            other.predict(x)


def test_penalty_factors_by_name():
    named = glmnet("size ~ a + b + g", DATA, penalty_factor={"b": 0, "gq": np.inf})
    assert named.coef().equals(glmnet("size ~ a + b + g", DATA, penalty_factor=[1, 0, np.inf, 1]).coef())
    assert named.beta.loc["b"].all()
    assert not named.beta.loc["gq"].any()


def test_a_pickle_holds_no_rows():
    data = simulate(3, 20_000)
    cv = cv_glmnet("size ~ a + g", data, weights=data.w, foldid=np.arange(20_000) % 3, nlambda=5)
    stored = pickle.dumps(cv)
    assert len(stored) < 10_000
    assert pickle.loads(stored).predict(DATA).equals(cv.predict(DATA))


def test_printing():
    cars = rglm.datasets.load("mtcars")
    fit = glmnet("mpg ~ wt + hp", cars, alpha=0.5, lambda_=[2, 1])
    call = "Call:  glmnet(formula = mpg ~ wt + hp, data = cars, alpha = 0.5, lambda = c(2,      1)) "
    assert str(fit).splitlines()[:3] == ["", call, ""]
    assert list(fit.summary().columns) == ["Df", "%Dev", "Lambda"]
    assert "<table" in fit._repr_html_()


@pytest.mark.parametrize("fitter", [glmnet, cv_glmnet])
def test_inference_is_refused_with_the_reason(fitter):
    fit = fitter("size ~ a + b", DATA, nlambda=3)
    for ask in (rglm.vcov, rglm.confint, lambda f: f.predict(DATA, se_fit=True), lambda f: f.summary(vcov=np.eye(3))):
        with pytest.raises(RglmError, match="penalty biases"):
            ask(fit)
    with pytest.raises(RglmError, match="degrees of freedom"):
        rglm.AIC(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lambda_": [0.1, -1]}, "0 or more, but holds -1"),
        ({"lambda_": np.nan}, "finite"),
        ({"lambda_": []}, "list of numbers"),
        ({"alpha": 1.5}, "alpha must"),
        ({"alpha": np.nan}, "alpha must"),
        ({"nlambda": 0}, "nlambda must"),
        ({"lambda_min_ratio": 1}, "below 1"),
        ({"standardize": "no"}, "True or False"),
        ({"penalty_factor": [1, 1, 1]}, "needs 2: one for each of a, b"),
        ({"penalty_factor": [1, -1]}, "is -1 for b"),
        ({"penalty_factor": [0, 0]}, "Every penalty_factor is 0"),
        ({"penalty_factor": {"c": 0}}, "names c"),
        ({"penalty_factor": [np.inf, np.inf]}, "infinite penalty_factor"),
        ({"formula": "size ~ 1"}, "no predictor"),
        ({"formula": "size ~ I(0 * a)"}, "constant"),
        ({"formula": "I(0 * size) ~ a"}, "is 0 in every row"),
        ({"formula": "I(0 * size) ~ a + offset(b)", "family": "poisson"}, "is 0 in every row"),
        ({"formula": "a ~ b", "family": "poisson"}, "not 0 or more"),
        ({"formula": "a == max(a) ~ b", "family": "binomial"}, "has 1 row"),
        ({"formula": "size ~ I(a * 1e200)"}, "overflow"),
        ({"nfolds": 2}, "at least 3"),
        ({"nfolds": 500}, "only 120 rows"),
        ({"foldid": [1, 2, 3]}, "foldid"),
        ({"foldid": "hit"}, "at least 3 folds"),
        ({"seed": "x"}, "seed takes"),
        ({"type_measure": "auc"}, "needs a binomial"),
        ({"type_measure": "r2"}, "must be one of"),
        ({"formula": "hit ~ a", "family": "binomial", "foldid": "ifelse(hit == 1, 9, w)"}, "outside fold 9 .* 0 row"),
        (
            {"formula": "hit ~ a", "family": "binomial", "foldid": "w + hit", "type_measure": "auc"},
            "Fold 1 holds one class",
        ),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(RglmError, match=message):
        cv_glmnet(**{"formula": "size ~ a + b", "data": DATA, **options})


def test_bad_matrices():
    x = DATA[["a", "b"]].to_numpy()
    with pytest.raises(rglm.FormulaError, match="use glmnet_fit"):
        glmnet(x, DATA["size"])
    with pytest.raises(DataError, match="two columns"):
        glmnet_fit(x, DATA[["count", "w"]].to_numpy(), "binomial")
    with pytest.raises(DataError, match="NaN or infinite"):
        glmnet_fit(x * [1, np.nan], DATA["size"])
    with pytest.raises(DataError, match="1 column"):
        glmnet_fit(x, DATA["size"]).predict(x[:, :1])


def test_warnings():
    with pytest.warns(rglm.ConvergenceWarning, match="at lambda = 0.001"):
        assert not glmnet("count ~ a + b", DATA, "poisson", lambda_=0.001, control={"maxit": 1}).converged
    with pytest.warns(rglm.ConvergenceWarning) as caught:
        cv_glmnet("count ~ a + b", DATA, "poisson", lambda_=0.001, control={"maxit": 1})
    assert "in some folds" in str(caught[-1].message)
    with pytest.warns(rglm.RglmWarning, match="only 3 rows"):
        glmnet("y ~ a + b", DATA.assign(y=np.arange(120) < 3), "binomial")
    with pytest.warns(rglm.BoundaryWarning):
        fit = glmnet("cbind(s, 10 - s) ~ x", {"x": [1, 2, 3, 4, 5], "s": [2, 4, 7, 10, 10]}, "binomial(log)", nlambda=9)
    assert fit.predict({"x": [5]}, type="response").max(axis=None) <= 1
    with pytest.warns(rglm.RglmWarning, match="deviance is used"):
        assert cv_glmnet("hit ~ a", DATA, "binomial", type_measure="auc", nfolds=20).name == "Binomial Deviance"


def test_separation_matters_only_without_a_penalty():
    data = rglm.datasets.load("endometrial")
    for options in ({"lambda_": 0}, {"penalty_factor": {"NV": 0}}):
        with pytest.warns(rglm.SeparationWarning, match="of NV are"):
            glmnet("HG ~ NV + PI + EH", data, "binomial", **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        glmnet("HG ~ NV + PI + EH", data, "binomial", penalty_factor={"PI": 0})


def test_folds():
    first, again, other = (cv_glmnet("size ~ a + b", DATA, seed=seed, nlambda=9) for seed in (1, 1, 2))
    assert first.cvm.equals(again.cvm)
    assert not first.cvm.equals(other.cvm)
    assert first.coef(s="lambda_min").equals(first.glmnet_fit.coef(s=first.lambda_min))
    # A foldid over all rows follows the rows that a missing value removes.
    folds, holed = np.arange(120) % 4, DATA.assign(a=DATA.a.where(DATA.index != 5))
    assert_allclose(
        cv_glmnet("size ~ a + b", holed, foldid=folds).cvm, cv_glmnet("size ~ a + b", DATA[1:], foldid=folds[1:]).cvm
    )


def test_an_impossible_held_out_mean_is_not_scored():
    data = DATA.assign(a=DATA.a.where(DATA.index != 5, -40))
    with pytest.warns(rglm.RglmWarning, match="cvm is NaN"):
        cv = cv_glmnet("size ~ a", data, "Gamma(identity)", lambda_=[5, 0.001], seed=1)
    assert cv.cvm.isna().tolist() == [False, True]
    assert cv.lambda_min == 5


@pytest.mark.parametrize("name", ["sandwich", "vcovHC", "coeftest", "Anova", "lrtest", "waldtest", "vif", "step"])
def test_every_function_of_inference_says_why_it_refuses(name):
    fit = rglm.glmnet("mpg ~ wt + hp", rglm.datasets.load("mtcars"), lambda_=1)
    with pytest.raises(rglm.RglmError, match="the penalty biases the estimates"):
        getattr(rglm, name)(fit)
