"""The optimality conditions, worked out here from dense arrays, along every route through the solver."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

import rglm
from rglm.engine.control import Control
from rglm.engine.matrix import Matrix
from rglm.engine.penalized import surfaces, wide
from rglm.engine.penalized.curvature import Gram
from rglm.engine.penalized.path import Settings, fit_path
from rglm.engine.rows import Chunk
from rglm.families import Binomial, Family, Gaussian, Poisson
from rglm.families.names import as_family

TIGHT = Control(1e-14, 200)


class Cubic(Family):
    default_link = "log"
    mean_range = (0, np.inf)

    def variance(self, mu):
        return mu**3

    def dev_resids(self, y, mu, wt):
        return wt * (y - mu) ** 2 / (y * mu**2)


FAMILIES = [
    *["gaussian", "gaussian(log)", "poisson", "Gamma", "Gamma(log)", "Gamma(identity)", "inverse.gaussian"],
    *["binomial", "binomial(probit)", "binomial(cloglog)", "binomial(cauchit)", "negative.binomial(2)"],
    *["tweedie(1.5, 0)", Cubic],
]


def simulate(seed, family, rows, width):
    rng = np.random.default_rng(seed)
    x = (rng.normal(size=(rows, width)) + rng.normal(size=(rows, 1))) * (rng.random((rows, width)) < 0.25)
    signal = np.tanh(x[:, :3].sum(axis=1))
    if isinstance(family, Binomial):
        y = rng.binomial(4, 0.5 + 0.3 * signal) / 4
    else:
        y = rng.gamma(8, np.exp(signal / 2) / 8)
    return x * rng.uniform(0.1, 30, width), y, rng.uniform(0.5, 2, rows)


def fit(x, y, settings, weights=None, offset=None):
    path = fit_path(Chunk((Matrix.of(x),), (offset,), y, weights), settings)
    slopes = np.zeros((path.width, len(path.lambdas)))
    slopes[path.used] = path.slopes
    return path, slopes


def worst_violation(x, y, weights, settings, path, slopes):
    """The largest breach of the conditions, for standardised columns, as a share of the largest score at λ = ∞."""
    family, shares = settings.family, weights / weights.sum()
    spread = np.sqrt(shares @ (x - shares @ x) ** 2)
    x, slopes, spread = x[:, spread > 0], slopes[spread > 0], spread[spread > 0, None]
    eta = path.intercepts + x @ slopes
    mu = family.linkinv(eta)
    residuals = shares[:, None] * (y[:, None] - mu) * family.mu_eta(eta) / family.variance(mu)
    scores, slopes = x.T @ residuals / spread, slopes * spread
    ridge = (1 - settings.alpha) / (np.sqrt(shares @ (y - shares @ y) ** 2) if settings.least_squares else 1)
    lasso, pull = settings.alpha * path.lambdas, scores - ridge * path.lambdas * slopes
    breach = np.where(slopes == 0, np.abs(pull) - lasso, np.abs(pull - lasso * np.sign(slopes)))
    deviances = family.dev_resids(y[:, None], mu, weights[:, None]).sum(axis=0)
    np.testing.assert_allclose(path.deviances, deviances, rtol=1e-7)
    # The first fit of a default ridge path is that of λ = ∞.
    return max(breach[:, 1:].max(), np.abs(residuals.sum(axis=0)).max()) / np.abs(scores[:, 0]).max()


@given(st.integers(0, 10_000), st.sampled_from(FAMILIES), st.sampled_from([0, 0.05, 0.6, 1]), st.booleans())
def test_the_conditions_hold_along_the_path(seed, family, alpha, is_wide):
    settings = Settings(as_family(family), alpha, nlambda=12, min_ratio=0.03 if is_wide else None, control=TIGHT)
    x, y, weights = simulate(seed, settings.family, 60, 90 if is_wide else 6)
    path, slopes = fit(x, y, settings, weights)
    assert path.converged.all()
    assert worst_violation(x, y, weights, settings, path, slopes) < 1e-6


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family(family, kernel):
    settings = Settings(as_family(family), 0.8, nlambda=10, control=TIGHT)
    x, y, weights = simulate(1, settings.family, 150, 8)
    path, slopes = fit(x, y, settings, weights)
    assert path.converged.all()
    assert path.df[0] == 0 < path.df[1]
    assert worst_violation(x, y, weights, settings, path, slopes) < 1e-6


@pytest.mark.parametrize("route", ["whole", "costly", "screened", "matrix-free"])
@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("family", "alpha"), [("gaussian", 1), ("binomial", 0.5), ("Gamma(log)", 1), ("poisson", 0)])
def test_every_route(route, storage, family, alpha, kernel, monkeypatch):
    limits = {
        "whole": [],
        "costly": ["COSTLY_CELLS"],
        "screened": ["NARROW_COLUMNS"],
        "matrix-free": ["NARROW_COLUMNS", "DENSE_GRAM_COLUMNS", "SPARSE_GRAM_COLUMNS"],
    }
    for limit in limits[route]:
        monkeypatch.setattr(wide if "GRAM" in limit else surfaces, limit, 0)
    settings = Settings(as_family(family), alpha, nlambda=15, control=TIGHT)
    x, y, weights = simulate(2, settings.family, 100, 25)
    x[:, 5], x[:, 6], x[:, 7] = 0.0, 0.1, x[:, 0]
    path, slopes = fit(storage(x), y, settings, weights)
    assert path.converged.all()
    assert not slopes[5:7].any()
    x[:, 6] = 0.0
    assert worst_violation(x, y, weights, settings, path, slopes) < 1e-6


@pytest.mark.parametrize(("family", "alpha"), [("gaussian", 1), ("binomial", 1), ("Gamma(log)", 0.5)])
def test_columns_that_come_and_go_under_a_sketch(family, alpha, kernel, monkeypatch):
    monkeypatch.setattr(wide, "SKETCHED_CELLS", 0)
    settings = Settings(as_family(family), alpha, nlambda=40, control=TIGHT)
    x, y, weights = simulate(6, settings.family, 70, 900)
    path, slopes = fit(x, y, settings, weights)
    assert path.converged.all()
    assert worst_violation(x, y, weights, settings, path, slopes) < 1e-7


def test_equal_columns_share_the_slope_of_one(kernel):
    x, y, _ = simulate(7, Gaussian(), 60, 300)
    settings = Settings(Gaussian(), nlambda=60, min_ratio=0.05)
    twice = fit(np.hstack([x, x]), y, settings)[1]
    np.testing.assert_allclose(twice[:300] + twice[300:], fit(x, y, settings)[1], atol=1e-8)


def test_one_small_lambda_of_a_wide_design_equals_the_end_of_its_path():
    x, y, _ = simulate(3, Gaussian(), 40, 600)
    path, slopes = fit(x, y, Settings(Gaussian(), control=TIGHT))
    alone = fit(x, y, Settings(Gaussian(), lambdas=path.lambdas[-1:], control=TIGHT))[1]
    np.testing.assert_allclose(alone[:, 0], slopes[:, -1], atol=1e-8)
    np.testing.assert_array_equal(alone[:, 0] == 0, slopes[:, -1] == 0)


def test_a_nearly_saturated_fit_does_not_stall(monkeypatch):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(100, 800)) + 3 * rng.normal(size=(100, 1))
    y, settings = x[:, :5].sum(axis=1) / 10 + rng.normal(size=100), Settings(Gaussian(), lambdas=np.array([9, 1e-7]))
    solves, solve = [], Gram.solve
    monkeypatch.setattr(Gram, "solve", lambda *given: solves.append(1) or solve(*given))
    path, slopes = fit(x, y, settings)
    assert worst_violation(x, y, np.ones(100), settings, path, slopes) < 1e-10
    assert len(solves) < 1500


@pytest.mark.parametrize("width", [6, 90])
def test_a_repeated_lambda_repeats_its_estimates(width):
    settings = Settings(as_family("Gamma(log)"), 0.5, lambdas=np.array([0.05, 0.05, 0.01, 0.01]))
    x, y, _ = simulate(8, settings.family, 60, width)
    path, _ = fit(x + 1e4, y, settings)
    intercepts, slopes = path.at(path.lambdas)
    np.testing.assert_array_equal(intercepts, path.intercepts)
    np.testing.assert_array_equal(slopes, path.slopes)


@pytest.mark.parametrize("alpha", [0, 1])
def test_many_columns_need_no_square_matrix(alpha):
    x, y, weights = simulate(4, Poisson(), 30, 6000)
    settings = Settings(Poisson(), alpha, nlambda=5, control=TIGHT)
    tracemalloc.start()
    path, slopes = fit(x, y, settings, weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000**2 / 10
    assert worst_violation(x, y, weights, settings, path, slopes) < 1e-6


@pytest.mark.parametrize("width", [5, 80])
@pytest.mark.parametrize("family", [Gaussian(), Poisson()])
def test_the_origin_and_unit_of_a_column_do_not_matter(width, family):
    x, y, _ = simulate(5, family, 60, width)
    x = np.round(x * 64) / 64
    settings = Settings(family, 0.5, nlambda=10, control=TIGHT)
    plain, moved = fit(x, y, settings)[1], fit((x + 2.0**33) * 2.0**-70, y, settings)[1]
    np.testing.assert_allclose(moved * 2.0**-70, plain, atol=1e-8)


@pytest.mark.parametrize("link", ["log", "identity"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("narrow_columns", [0, 500])
def test_an_optimum_on_the_edge_is_that_of_a_constrained_optimiser(link, seed, narrow_columns, monkeypatch):
    monkeypatch.setattr(surfaces, "NARROW_COLUMNS", narrow_columns)
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(60, 8))
    share = np.clip(1.8 * x[:, 0] - 0.4, 0, 1)
    family, y = (Binomial(link), rng.binomial(1, share)) if link == "log" else (Poisson(link), rng.poisson(5 * share))
    path, slopes = fit(x, 1.0 * y, Settings(family, nlambda=12, standardize=False, min_ratio=0.01))
    assert path.converged.all()
    assert path.on_edge[-1]
    # The slopes are split into positive and negative parts, which makes the objective smooth.
    design, sign = np.column_stack([np.ones(60), x, -x]), -1 if link == "log" else 1

    def objective(b, value):
        mu = family.linkinv(sign * np.maximum(sign * design @ b, 1e-12))
        return family.dev_resids(y, mu, 1.0).mean() / 2 + value * b[1:].sum()

    for value, intercept, b in zip(path.lambdas, path.intercepts, slopes.T, strict=True):
        ours = np.concatenate([[intercept], np.maximum(b, 0), np.maximum(-b, 0)])
        assert (sign * design @ ours > -1e-14).all()
        best = optimize.minimize(
            objective,
            ours,
            (value,),
            "SLSQP",
            bounds=[(None, None)] + [(0, None)] * 16,
            constraints=optimize.LinearConstraint(sign * design, 0),
            tol=1e-13,
        )
        assert objective(ours, value) < best.fun + 1e-6


@pytest.mark.filterwarnings("error")
def test_the_cauchit_link_has_no_edge():
    x = np.linspace(-1, 1, 40)
    family = "binomial(link='cauchit')"
    slopes = [rglm.glmnet_fit(x[:, None], x > 0, family, lambda_=own).coef().iloc[1] for own in (1e-11, 1e-13)]
    # On separated data the loss falls as 1 / slope, so the slope grows as 1 / sqrt(lambda).
    assert slopes[1] / slopes[0] == pytest.approx(10, rel=1e-4)
