"""The Laplace approximation and quadrature, against dense algebra, integration and numerical derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

from rglm.engine import native
from rglm.engine.control import NEWTON_CONTROL
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.matrix import Matrix
from rglm.engine.mixed.families.likelihood import TmbLikelihood
from rglm.engine.mixed.laplace import LaplaceProblem
from rglm.engine.mixed.laplace_effects import Effects
from rglm.engine.mixed.laplace_likelihoods import NegativeBinomialLikelihood, laplace_rows
from rglm.engine.mixed.laplace_native import NativeSurface, is_compiled_for
from rglm.engine.mixed.laplace_search import Leash
from rglm.engine.mixed.laplace_surface import LaplaceSurface
from rglm.engine.mixed.optimiser import minimise
from rglm.engine.mixed.quadrature import QuadratureSurface
from rglm.engine.mixed.terms import Parameter, RandomTerm
from rglm.engine.passes import predictors
from rglm.engine.rows import Chunk
from rglm.errors import RglmError
from rglm.families import Binomial, Gamma, Poisson
from rglm.families.links import Log

N = 96
RNG = np.random.default_rng(7)
X = np.column_stack([np.ones(N), RNG.normal(size=(N, 3))])
GROUP = RNG.permutation(N) % 12
ETA = 0.4 + 0.5 * X[:, 1] + 0.8 * RNG.normal(size=12)[GROUP]
COUNTS = 1.0 * RNG.negative_binomial(4, 4 / (4 + np.exp(ETA + 0.5)))
EVENTS = 1.0 * (RNG.random(N) < special.expit(ETA))
AMOUNTS = RNG.gamma(5, np.exp(ETA) / 5)
WEIGHTS = 1.0 * (np.arange(N) % 4)


def term(codes, columns=(0,), predictor=0):
    return RandomTerm(predictor, codes.astype(np.int32), int(codes.max()) + 1, X[:, list(columns)])


def chunk_of(y, predictors=1, weights=None, design=X[:, :2]):
    return Chunk((Matrix.of(design), *[Matrix.ones(N)] * (predictors - 1)), (None,) * predictors, y, weights)


def problem_of(y, family, terms, design=X[:, :2], **options):
    chunk = chunk_of(y, design=design)
    return LaplaceProblem(chunk, terms, NEWTON_CONTROL, GlmLikelihood(family), expected=True, **options)


def some_point(chunk, terms):
    rng = np.random.default_rng(1)
    roots = [0.5 * np.eye(t.values.shape[1]) + 0.1 * rng.normal(size=(t.values.shape[1],) * 2) for t in terms]
    return np.array([0.5, 0.3, -0.8, 0.6][: sum(chunk.widths)]), roots


def flat_gradient(found):
    return np.concatenate([found.free_gradient, *(part.ravel() for part in found.root_gradients)])


def assert_gradient(surface, coefficients, roots):
    def value(entries):
        free, *parts = np.split(entries, np.cumsum([len(coefficients), *(root.size for root in roots)])[:-1])
        return surface(free, [part.reshape(root.shape) for part, root in zip(parts, roots, strict=True)]).value

    centre = np.concatenate([coefficients, *(root.ravel() for root in roots)])
    numerical = [(value(centre + h) - value(centre - h)) / 2e-5 for h in 1e-5 * np.eye(len(centre))]
    assert_allclose(flat_gradient(surface(coefficients, roots)), numerical, atol=2e-6)


ZINB = TmbLikelihood("nbinom2", Log(), has_zero_part=True)
CROSSING = np.arange(N) % 5
MODELS = {
    "slopes": (chunk_of(EVENTS), GlmLikelihood(Binomial()), True, [term(GROUP, (0, 1))]),
    "probit": (chunk_of(EVENTS, weights=WEIGHTS), GlmLikelihood(Binomial("probit")), True, [term(GROUP)]),
    "nested": (
        chunk_of(COUNTS),
        GlmLikelihood(Poisson()),
        True,
        [term(GROUP // 3, (0, 1)), term(GROUP), term(GROUP // 6)],
    ),
    "crossed": (
        chunk_of(COUNTS),
        GlmLikelihood(Poisson()),
        True,
        [term(CROSSING, (0, 2)), term(GROUP), term(GROUP // 3)],
    ),
    "theta": (chunk_of(COUNTS, 2, WEIGHTS), NegativeBinomialLikelihood(), True, [term(GROUP)]),
    "two parts": (
        chunk_of(COUNTS, 3),
        ZINB,
        False,
        [term(GROUP), term(GROUP, predictor=1), term(CROSSING, predictor=1)],
    ),
    "scale": (chunk_of(AMOUNTS, weights=WEIGHTS), GlmLikelihood(Gamma("log")), True, [term(GROUP)]),
}


@pytest.mark.parametrize("name", MODELS)
def test_gradient(name):
    chunk, likelihood, expected, terms = MODELS[name]
    assert_gradient(
        LaplaceSurface(laplace_rows(chunk, likelihood, expected), Effects(terms)), *some_point(chunk, terms)
    )


@pytest.mark.parametrize("name", ["slopes", "nested", "crossed", "two parts"])
def test_value_and_covariances_equal_those_of_dense_algebra(name):
    chunk, likelihood, expected, terms = MODELS[name]
    coefficients, roots = some_point(chunk, terms)
    blocks = [
        (np.eye(t.levels)[t.codes][:, :, None] * (t.values @ root)[:, None, :]).reshape(N, -1)
        for t, root in zip(terms, roots, strict=True)
    ]
    fixed = predictors(chunk, coefficients)
    z = [np.hstack([b * (t.predictor == k) for b, t in zip(blocks, terms, strict=True)]) for k in range(len(fixed))]
    u = np.zeros(z[0].shape[1])
    for _ in range(12):
        rows = likelihood.terms([eta + own @ u for eta, own in zip(fixed, z, strict=True)], chunk)
        half = sum(z[k].T @ (w[:, None] * z[m]) / (1 + (k == m)) for (k, m), w in rows.information.items())
        matrix = np.eye(len(u)) + half + half.T
        u += np.linalg.solve(matrix, sum(own.T @ score for own, score in zip(z, rows.score, strict=True)) - u)
    found = LaplaceSurface(laplace_rows(chunk, likelihood, expected), Effects(terms))(coefficients, roots)
    assert -found.value == pytest.approx(rows.value.sum() - (u @ u + np.linalg.slogdet(matrix)[1]) / 2, abs=1e-9)
    size = len(roots[0])
    assert_allclose(found.state.modes[0][0], roots[0] @ u[:size], atol=1e-7)
    assert_allclose(
        found.state.covariances()[0][0], roots[0] @ np.linalg.inv(matrix)[:size, :size] @ roots[0].T, atol=1e-7
    )


@pytest.mark.parametrize("kernel", native.available_kernels()[:-1])
@pytest.mark.parametrize(
    ("y", "family", "weights", "columns"),
    [
        (EVENTS, Binomial(), None, [(0,)]),
        (EVENTS, Binomial("cauchit"), WEIGHTS, [(0, 1)]),
        (COUNTS / 50, Binomial("cloglog"), 50 * WEIGHTS, [(0,), (1, 2)]),
        (COUNTS, Poisson(), None, [(0, 1, 2, 3)]),
    ],
)
def test_compiled_surface_equals_numpy(kernel, y, family, weights, columns):
    chunk = chunk_of(y, weights=weights)
    terms = [term(2 * GROUP, own)._replace(levels=26) for own in columns]  # every other level is empty
    rows, effects, point, before = (
        laplace_rows(chunk, GlmLikelihood(family), True),
        Effects(terms),
        some_point(chunk, terms),
        native.kernel,
    )
    try:
        native.use_kernel(kernel)
        assert is_compiled_for(rows, effects)
        found, reference = NativeSurface(rows, effects)(*point), LaplaceSurface(rows, effects)(*point)
    finally:
        native.use_kernel(before)
    assert found.value == pytest.approx(reference.value, abs=1e-10)
    assert_allclose(flat_gradient(found), flat_gradient(reference), atol=1e-6)
    assert_allclose(found.state.modes[-1], reference.state.modes[-1], atol=1e-7)
    assert_allclose(found.state.covariances()[-1], reference.state.covariances()[-1], atol=1e-7)


def test_quadrature_equals_integration():
    fit = problem_of(EVENTS, Binomial("probit"), [term(GROUP)], n_points=25).fit()
    eta, signs = X[:, :2] @ fit.parameters, 2 * EVENTS - 1

    def integrand(u, own):
        return special.ndtr(signs[own] * (eta[own] + fit.roots[0][0, 0] * u)).prod() * np.exp(-u * u / 2)

    areas = [integrate.quad(integrand, -9, 9, (level == GROUP,), epsabs=0)[0] for level in range(12)]
    assert fit.roots[0][0, 0] > 0.1
    assert fit.log_likelihood == pytest.approx(np.log(np.array(areas) / np.sqrt(2 * np.pi)).sum(), abs=1e-8)


@pytest.mark.parametrize("name", ["probit", "theta"])
def test_gradient_of_quadrature(name):
    chunk, likelihood, expected, _ = MODELS[name]
    terms = [term(GROUP, (1,))]
    assert_gradient(
        QuadratureSurface(laplace_rows(chunk, likelihood, expected), Effects(terms), 3), *some_point(chunk, terms)
    )


def test_covariance_is_the_curvature_of_the_profile():
    problem = problem_of(COUNTS, Poisson(), [term(GROUP, (0, 1))])
    fit = problem.fit()
    for column, variance in enumerate(fit.covariance.diagonal()):
        ends = fit.parameters[column] + np.array([-0.01, 0.01]) * variance**0.5
        drop = sum(
            fit.log_likelihood - problem.holding(Parameter("fixed", (column,)), end, fit).log_likelihood for end in ends
        )
        assert drop == pytest.approx(1e-4, rel=1e-3)


def test_holding_a_standard_deviation():
    problem = problem_of(COUNTS, Poisson(), [term(GROUP)])
    held = problem.holding(Parameter("sd", (0, 0)), 0.3, problem.fit())
    surface = LaplaceSurface(problem.rows, Effects(problem.terms))
    best = optimize.minimize(lambda at: surface(at, [np.array([[0.3]])])[:2], np.zeros(2), jac=True)
    assert held.log_likelihood == pytest.approx(-best.fun, abs=1e-8)


def test_identical_groups_have_a_variance_of_exactly_zero():
    y = np.tile(COUNTS[:8], 12)
    fit = problem_of(y, Poisson(), [term(np.arange(N) // 8)], X[:, :1]).fit()
    assert fit.converged
    assert fit.roots[0][0, 0] == 0
    assert_allclose([fit.parameters[0], fit.covariance[0, 0]], [np.log(y.mean()), 1 / y.sum()], rtol=1e-5)


def test_the_scale_of_a_predictor_changes_nothing():
    years = X[:, :2] @ [[1, 2000], [0, 3]]
    plain = problem_of(COUNTS, Poisson(), [term(GROUP, (0, 1))]).fit()
    scaled = problem_of(COUNTS, Poisson(), [term(GROUP)._replace(values=years)], years).fit()
    assert scaled.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-8)
    assert 9 * scaled.covariance[1, 1] == pytest.approx(plain.covariance[1, 1], rel=1e-4)


def test_only_a_separating_column_is_undetermined():
    flag = np.arange(N) % 9 == 0
    fit = problem_of(EVENTS * ~flag, Binomial(), [term(GROUP)], np.column_stack([X[:, :2], flag])).fit()
    assert fit.undetermined.tolist() == [False, False, True]


def test_theta_of_underdispersed_counts_is_undetermined():
    y = np.round(np.exp(ETA + 1))
    fit = LaplaceProblem(
        chunk_of(y, 2), [term(GROUP)], NEWTON_CONTROL, NegativeBinomialLikelihood(), expected=True
    ).fit()
    poisson = problem_of(y, Poisson(), [term(GROUP)]).fit()
    assert fit.undetermined.tolist() == [False, False, True]
    assert fit.log_likelihood == pytest.approx(poisson.log_likelihood + stats.poisson.logpmf(y, y).sum(), abs=1e-7)


def test_optimum_on_the_edge_of_a_link():
    dose, y = np.tile([0.0, 1, 2, 3], 24), np.tile([0.0, 0, 2, 7], 24)
    fit = problem_of(y, Poisson("identity"), [term(np.arange(N) // 8)], np.column_stack([np.ones(N), dose])).fit()
    assert fit.converged
    assert_allclose(fit.parameters, [0, 1.5], atol=1e-5)


def test_a_search_stops_on_the_spike_of_a_flat_mode():
    chunk = chunk_of(COUNTS * (np.arange(N) % 4 > 0), 3)
    terms = [term(GROUP), term(np.arange(N) % 7, predictor=1)]
    leash = Leash(LaplaceSurface(laplace_rows(chunk, ZINB, False), Effects(terms)), np.eye(4))
    roots = [np.array([[0.96]]), np.array([[3.3]])]
    found = minimise(leash, np.array([0.19, 0.59, -4.9, 0.57]), roots, [np.eye(1)] * 2, NEWTON_CONTROL)
    assert leash.on_spike
    assert not found.converged


def test_quadrature_refuses_what_it_cannot_integrate():
    with pytest.raises(RglmError, match="single random term"):
        problem_of(EVENTS, Binomial(), [term(GROUP, (0, 1))], n_points=5)
    with pytest.raises(RglmError, match="without a dispersion"):
        problem_of(AMOUNTS, Gamma("log"), [term(GROUP)], n_points=5)
