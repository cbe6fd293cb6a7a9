"""The route that keeps a large factor apart gives what the dense route gives, and needs no square matrix."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rglm
from rglm import memory
from rglm.engine import native
from rglm.engine.bordered import passes
from rglm.engine.bordered.information import BorderedFactor

poisson, logistic = partial(rglm.glm, family="poisson"), partial(rglm.glm, family="binomial")
FITTERS = [poisson, rglm.lm, rglm.glm_nb]


def make_data(levels, n, seed=0):
    rng = np.random.default_rng(seed)
    level = rng.permutation(np.arange(n) % levels)
    d = pd.DataFrame({"g": pd.Categorical(level), "x": rng.normal(size=n), "h": rng.choice(list("abc"), n)})
    d["o"] = pd.Categorical(rng.integers(0, 4, n), ordered=True)
    d["region"], d["of_level"] = pd.Categorical(level * 4 // levels), rng.normal(size=levels)[level]
    d["year"], d["t"] = rng.integers(1990, 2020, n), rng.uniform(1, 2, n)
    d["w"] = np.where((level == 7) | (rng.random(n) < 0.05), 0, rng.integers(1, 4, n))
    mean = np.exp(2 + d["x"] / 3 + d["of_level"] / 4)
    d["y"], d["even"] = rng.poisson(mean * rng.gamma(4, 1 / 4, n)), rng.binomial(20, 0.4, n)
    return d


@pytest.fixture(scope="module")
def data():
    return make_data(40, 800)


@pytest.fixture
def both(monkeypatch):
    """Fits by the bordered route and by the dense one, of a design small enough to be quick."""

    def fit_twice(fitter, *arguments, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rglm.RglmWarning)
            dense = fitter(*arguments, **options)
            monkeypatch.setattr(passes, "WIDEST_DENSE", 10)
            monkeypatch.setattr("rglm.engine.irls.loop.plain_steps", lambda *given: None)
            apart = fitter(*arguments, **options)
        assert isinstance(apart._factor, BorderedFactor)
        assert not isinstance(dense._factor, BorderedFactor)
        return apart, dense

    return fit_twice


def assert_same(apart, dense, rtol=1e-8):
    assert (apart.iter, apart.notes) == (dense.iter, dense.notes)
    assert_allclose(apart.tidy().iloc[:, 1:3], dense.tidy().iloc[:, 1:3], rtol=rtol, atol=1e-10)
    assert_allclose(apart.glance().astype(float), dense.glance().astype(float), rtol=rtol)
    assert_allclose(apart.hatvalues(), dense.hatvalues(), rtol=rtol)
    assert_allclose(apart.predict(se_fit=True), dense.predict(se_fit=True), rtol=rtol)
    assert_allclose(apart.vcov(), dense.vcov(), rtol=rtol, atol=1e-11)


@pytest.mark.parametrize("fitter", FITTERS)
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + g", {}),
        ("0 + g", {}),
        ("o + g + h * x + offset(log(t))", {"weights": "w"}),
        ("0 + x + g + h", {"freq_weights": "w"}),
        ("of_level + x + g", {}),
        ("g + of_level + x + I(2 * x)", {}),
        ("region + of_level + g + h", {"weights": "w"}),
        ("g + region", {}),
        ("h + x:g", {}),
    ],
)
def test_the_fit_is_that_of_the_dense_route(both, data, fitter, terms, options):
    assert_same(*both(fitter, f"y ~ {terms}", data, **options))


@pytest.mark.parametrize("fitter", [poisson, rglm.lm])
def test_an_ill_conditioned_design_keeps_its_digits(both, data, fitter):
    assert_same(*both(fitter, "y ~ year + I(year^2) + of_level + g", data), rtol=1e-7)


def test_glm_nb_drops_a_level_for_each_nearly_collinear_trait_of_the_levels(data, monkeypatch):
    born = data.assign(born=1940 + data["g"].cat.codes.astype(int) % 9)
    plain = rglm.glm_nb("y ~ g", born)
    monkeypatch.setattr(passes, "WIDEST_DENSE", 10)
    fit = rglm.glm_nb("y ~ born + I(born^2) + g", born)
    assert fit.rank == plain.rank
    assert_allclose(fit.predict(se_fit=True), plain.predict(se_fit=True), rtol=1e-6)


@pytest.mark.parametrize("fitter", [poisson, rglm.glm_nb])
@pytest.mark.parametrize("terms", ["g + stamp + elapsed", "stamp + elapsed + g"])
def test_the_rounding_of_a_time_stamp_is_not_a_predictor(data, fitter, terms, monkeypatch):
    timed = data.assign(elapsed=data["even"] * 30, stamp=(1.6e9 + 1e7 * data["of_level"]).round() + data["even"] * 30)
    plain = fitter("y ~ g + elapsed", timed)
    monkeypatch.setattr(passes, "WIDEST_DENSE", 10)
    monkeypatch.setattr("rglm.engine.irls.loop.plain_steps", lambda *given: None)
    fit = fitter(f"y ~ {terms}", timed)
    assert fit.rank == plain.rank
    assert_allclose(fit.fitted(), plain.fitted(), rtol=1e-6)


def test_aliasing_from_the_cross_products_agrees(both, data, monkeypatch):
    monkeypatch.setattr("rglm.engine.bordered.least_squares.too_wide_for_qr", lambda rows: True)
    monkeypatch.setattr("rglm.engine.bordered.least_squares._FEW_OTHERS", 0)
    monkeypatch.delattr("rglm.engine.bordered.least_squares._solve_by_qr")
    assert_same(*both(poisson, "y ~ region + x + g + of_level", data, weights="w"))


@pytest.mark.parametrize("fitter", FITTERS)
def test_the_numpy_pass_agrees(both, data, fitter, monkeypatch):
    monkeypatch.setattr(native, "enabled", False)
    assert_same(*both(fitter, "y ~ o + g + x", data))


@pytest.mark.parametrize("method", ["irls", "newton"])
def test_a_link_that_is_not_canonical(both, data, method):
    assert_same(*both(rglm.glm, "I(y + 1) ~ x + g", data, rglm.Gamma("log"), method=method))


def test_the_poisson_limit_is_found(both, data):
    apart, dense = both(rglm.glm_nb, "even ~ x + g", data)
    assert "Poisson limit" in apart.notes[0]
    assert_same(apart, dense)


@pytest.mark.parametrize("fitter", [poisson, logistic, rglm.glm_nb])
@pytest.mark.parametrize("empty", [[5, 17], [0, 17]])
def test_levels_with_only_zeros_are_named(both, data, fitter, empty):
    response = 1 * (data["y"] > 7) if fitter is logistic else data["y"]
    apart, dense = both(fitter, "y ~ x + g", data.assign(y=response.where(~data["g"].isin(empty), 0)))
    assert "separated" in apart.notes[0]
    assert (apart.iter, apart.notes) == (dense.iter, dense.notes)
    assert_allclose(apart.summary().coefficients.loc["x"], dense.summary().coefficients.loc["x"], rtol=1e-6)


def test_what_needs_the_dense_factor_builds_it(both, data):
    apart, dense = both(rglm.lm, "y ~ year + I(year^2) + g + h", data)
    assert_allclose(apart.anova(), dense.anova(), rtol=1e-7)
    assert_allclose(apart.summary().cov_unscaled, dense.summary().cov_unscaled, rtol=1e-6, atol=1e-10)
    assert_allclose(np.diag(rglm.vcovHC(apart)), np.diag(rglm.vcovHC(dense)), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::rglm.RglmWarning")
@pytest.mark.parametrize("fitter", FITTERS)
def test_inference_needs_no_room_for_a_square_matrix(fitter, monkeypatch, tmp_path):
    data = make_data(4000, 24_000)
    data.loc[data["g"].isin([3, 9]), "y"] = 0
    monkeypatch.setattr(memory, "memory_at_hand", lambda: 50 * 2**20)
    fit = fitter("y ~ x + g + of_level", data)
    errors = fit.summary().coefficients["Std. Error"]
    fit.save(tmp_path / "fit.rglm")
    for same in (fit, pickle.loads(pickle.dumps(fit)), rglm.load(tmp_path / "fit.rglm")):
        assert_allclose(rglm.coeftest(same)["Std. Error"].dropna(), errors)
        assert_allclose(same.confint(method="wald").dropna().diff(axis=1).iloc[:, 1], 2 * 1.959964 * errors, rtol=1e-6)
        assert_allclose(same.hatvalues().sum(), fit.rank)
        assert same.predict(data[:3], se_fit=True)["se_fit"].gt(0).all()
    with pytest.raises(rglm.DataError, match="full information or covariance matrix of 4,001 columns"):
        fit.vcov()
    with pytest.raises(rglm.DataError, match="largest term is g"):
        fitter("y ~ x + g", data, contrasts={"g": "contr.sum"})
