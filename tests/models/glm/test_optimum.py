"""A GLM that is called converged is at its optimum: on a boundary, with a skewed response, and without an intercept."""

import pickle
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, nnls

import rglm
from rglm import BoundaryWarning, ConvergenceWarning, SeparationWarning, glm
from rglm.engine.irls import loop as irls
from rglm.engine.rows import add

pytestmark = pytest.mark.filterwarnings("ignore::rglm.BoundaryWarning")
both_methods = pytest.mark.parametrize("method", ["irls", "newton"])

LOG_BINOMIAL = "binomial(link='log')"
SKEWED = {"x": np.arange(1, 9), "y": [1e-7, 20, 3e-7, 0.2, 0.04, 0.09, 8, 0.003]}


def risks(seed, n=120):
    """The risk reaches 1 at the largest values of x."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 5, n)
    return pd.DataFrame({"x": x, "z": rng.normal(size=n), "y": 1.0 * (rng.random(n) < np.exp(0.3 * (x - 4.5)))})


def least_log_binomial_deviance(x, y):
    def deviance(ends):  # the log risks at the two ends of x
        eta = ends[0] + (ends[1] - ends[0]) * (x - x.min()) / np.ptp(x)
        return -2 * (eta[y == 1].sum() + np.log1p(-np.exp(eta[y == 0])).sum())

    return minimize(deviance, [-1, -0.1], bounds=[(None, -1e-12)] * 2, method="Nelder-Mead", tol=1e-10).fun


@both_methods
def test_a_boundary_is_followed_to_the_optimum(kernel, method):
    with pytest.warns(BoundaryWarning, match="on the boundary"):
        fit = glm("y ~ x", {"x": np.arange(1, 11), "y": [1, 0, 0, 0, 0, 1, 0, 1, 1, 1]}, LOG_BINOMIAL, method=method)
    assert fit.converged
    assert_allclose(fit.deviance(), 10.58958, rtol=1e-6)


@both_methods
@pytest.mark.parametrize("seed", range(2))
def test_a_log_binomial_fit_and_its_refits_converge(method, seed):
    d = risks(seed)
    best = least_log_binomial_deviance(d["x"].to_numpy(), d["y"].to_numpy())
    fit = glm("y ~ x", d, LOG_BINOMIAL, method=method)
    assert fit.converged
    assert_allclose(fit.deviance(), best, rtol=2e-7)
    assert_allclose(glm("y ~ x + z", d, LOG_BINOMIAL, method=method).drop1().loc["z", "Deviance"], best, rtol=2e-7)


@pytest.mark.parametrize("seed", range(6))
def test_the_score_on_an_edge_is_a_positive_mix_of_its_rows(seed):
    """The Karush-Kuhn-Tucker conditions, with weights, an offset and an edge on either side."""
    rng, n = np.random.default_rng(seed), 60
    X = np.column_stack([np.ones(n), rng.uniform(size=(n, 2))])
    y, weights = 1.0 * (rng.random(n) < 2 * X[:, 1] - 0.5), rng.integers(0, 4, n)
    fit = rglm.glm_fit(X, y, "binomial(identity)", weights=weights, offset=rng.uniform(0, 0.05, n), method="newton")
    X, y, mu, weights = (values[weights > 0] for values in (X, y, fit.fitted().to_numpy(), weights))
    score = X.T @ (weights * np.where(y == 1, 1 / mu, -1 / (1 - mu)))
    outwards = np.vstack([X[mu > 1 - 1e-6], -X[mu < 1e-6]])
    assert fit.converged
    assert nnls(outwards.T, score)[1] < 1e-3


def test_a_boundary_fit_is_the_same_in_any_coordinates():
    d = risks(0)
    fit = glm("y ~ year + I(2 * year) + z", d.assign(year=d["x"] + 2000, z=d["z"] * 1e6), LOG_BINOMIAL)
    assert fit.converged
    assert fit.coef().isna().tolist() == [False, False, True, False]
    assert_allclose(fit.deviance(), glm("y ~ x + z", d, LOG_BINOMIAL).deviance(), rtol=1e-7)


def test_steps_that_land_on_the_very_edge_do_not_end_the_fit():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 5, 120)
    d = {"z": rng.normal(size=120), "y": rng.random(120) < np.exp(0.3 * (x - 4.5))}
    fits = [glm("y ~ z", d, LOG_BINOMIAL, offset=0.35 * x, method=method) for method in ("irls", "newton")]
    assert all(fit.converged for fit in fits)
    assert_allclose(fits[0].deviance(), fits[1].deviance(), rtol=2e-7)


class Pieces:
    """Rows in several chunks, to which work travels pickled, as it does to a cluster."""

    def __init__(self, chunks):
        self.chunks, self.widths, self.n_rows = chunks, chunks[0].widths, sum(chunk.n_rows for chunk in chunks)

    def collect(self, *call):
        function, *args = pickle.loads(pickle.dumps(call))
        return [function(chunk, *args) for chunk in self.chunks]

    def total(self, *call):
        return reduce(add, self.collect(*call))

    def derive(self, *call):
        return Pieces(self.collect(*call))


def test_a_boundary_fit_is_the_same_in_partitions():
    fit = glm("y ~ x", risks(0), LOG_BINOMIAL)
    rows = Pieces([fit._sample.rows.take(part) for part in (slice(50), slice(0), slice(50, None))])
    estimate = irls.irls(rows, fit.family, rglm.glm_control(), newton=True)
    assert estimate.converged
    assert_allclose(estimate.coefficients, fit.coef(), rtol=1e-5)


@both_methods
def test_a_separated_level_beside_a_boundary_is_named(method):
    d = pd.concat([risks(0).assign(g="a"), risks(1, 10).assign(g="b", y=0.0)], ignore_index=True)
    with pytest.warns(SeparationWarning, match="estimate of gb,"):
        fit = glm("y ~ x + g", d, LOG_BINOMIAL, method=method)
    assert_allclose(fit.deviance(), glm("y ~ x", risks(0), LOG_BINOMIAL).deviance(), rtol=1e-6)


@both_methods
def test_a_skewed_gamma_fit_solves_its_score_equations(kernel, method):
    fit = glm("y ~ x", SKEWED, "Gamma(log)", method=method)
    assert fit.converged
    assert not fit.notes
    assert_allclose(fit.deviance(), 96.856, rtol=1e-5)
    assert_allclose(fit.model_matrix().T @ (SKEWED["y"] / fit.fitted() - 1), 0, atol=1e-4)


@pytest.mark.parametrize("family", ["Gamma(log)", "gaussian"])
@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ x + I(2 * x) + offset(x / 9)"])
@pytest.mark.parametrize("shape", [2, 0.1])
def test_keeping_a_constant_information_changes_no_step(kernel, monkeypatch, family, formula, shape):
    monkeypatch.setattr(irls, "plain_steps", lambda *arguments: None)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        d = {"x": rng.normal(size=60), "g": rng.choice(list("abc"), 60), "w": rng.integers(0, 4, 60)}
        d["y"] = rng.gamma(shape, np.exp(d["x"]))
        fits = []
        for fewest in (0, np.inf):
            monkeypatch.setattr(irls, "_FEWEST_CELLS_TO_KEEP", fewest)
            fits.append(glm(formula, d, family, weights="w"))
        assert fits[0].iter == fits[1].iter
        assert_allclose(fits[0].coef(), fits[1].coef(), rtol=1e-8)
        assert_allclose(fits[0].vcov(), fits[1].vcov(), rtol=1e-8)


def test_steps_that_go_astray_give_up_a_constant_information(kernel, monkeypatch):
    monkeypatch.setattr(irls, "_FEWEST_CELLS_TO_KEEP", 0)
    assert_allclose(glm("y ~ x", SKEWED, "Gamma(log)").deviance(), 96.856, rtol=1e-5)


def test_a_small_maxit_still_stops_the_fit():
    with pytest.warns(ConvergenceWarning):
        fit = glm("y ~ x", SKEWED, "Gamma(log)", control={"maxit": 10})
    assert (fit.converged, fit.iter) == (False, 10)


@both_methods
def test_a_fit_that_runs_away_is_brought_back(method):
    x, y = np.array([2, 2, -3, 2]), np.array([4, 5, 6, 3])
    fit = glm("y ~ x - 1", {"x": x, "y": y}, "gaussian(inverse)", method=method)
    # The mean is linear in the reciprocal of the coefficient.
    assert_allclose(1 / fit.coef(), (y / x).sum() / (1 / x**2).sum(), rtol=1e-5)


def test_the_units_of_the_response_do_not_stop_the_fit_early():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": (x := rng.uniform(0, 2, 50)), "y": rng.gamma(3, np.exp(x))})
    plain, tiny = (glm("y ~ x", d.assign(y=d["y"] * unit), "gaussian(log)") for unit in (1, 1e-7))
    assert_allclose(tiny.coef()["x"], plain.coef()["x"], rtol=1e-4)


def test_a_start_is_found_without_an_intercept():
    X = np.array([[1, 0.0]] * 20 + [[0, 1.0]] * 20 + [[1, -3.0]])
    fit = rglm.glm_fit(X, [0, 1] * 10 + [2, 3] * 10 + [1], "poisson(identity)")
    assert fit.converged
    assert_allclose(X.T @ (np.array([0, 1] * 10 + [2, 3] * 10 + [1]) / fit.fitted() - 1), 0, atol=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_of_several_local_minima_the_lowest_is_found(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(size=12), rng.gamma(0.3, size=12)
    share, ends = (x - x.min()) / np.ptp(x), np.geomspace(1e-9, 10, 200)
    ratios = y / (ends[:, None, None] * (1 - share) + ends[:, None] * share)
    on_a_grid = 2 * (ratios - 1 - np.log(ratios)).sum(axis=2).min()
    assert_allclose(glm("y ~ x", {"x": x, "y": y}, "Gamma(identity)").deviance(), on_a_grid - 0.02, atol=0.02)


@pytest.mark.parametrize(
    "family", ["gaussian", "gaussian(log)", "Gamma", "Gamma(log)", "Gamma(identity)", "poisson", "poisson(sqrt)"]
)
def test_an_ordinary_fit_needs_no_finishing(monkeypatch, family):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=3000)
    monkeypatch.delattr(irls, "finish")
    assert glm("y ~ x", {"x": x, "y": 1 + rng.poisson(5 + 5 * x)}, family).converged


@both_methods
@pytest.mark.parametrize(
    ("family", "level", "end"),
    [
        ("gaussian(cloglog)", [1.2, 0.9, 1.1], 1),
        ("Gamma(cloglog)", [2, 3, 4], 1),
        ("gaussian(inverse)", [-1, 0, 1], 0),
    ],
)
def test_means_on_their_way_to_the_end_of_the_link_draw_a_warning(method, family, level, end):
    with pytest.warns(BoundaryWarning, match=f"run towards {end},"):
        glm("y ~ g", {"y": [0.2, 0.5, 0.6, *level], "g": list("aaabbb")}, family, method=method)


@pytest.mark.parametrize("family", [rglm.Poisson(), rglm.Poisson, "poisson", "Gamma(link = 'log')"])
def test_the_argument_order_of_r_is_explained(family):
    with pytest.raises(rglm.RglmError, match="data come second"):
        glm("y ~ x", family, SKEWED)
