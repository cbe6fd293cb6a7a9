"""The linear mixed model against its definition, with the n × n covariance written out."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, optimize

from rglm.engine.control import NEWTON_CONTROL
from rglm.engine.matrix import Matrix
from rglm.engine.mixed import blocked, blocked_crossed
from rglm.engine.mixed.linear import LinearMixedProblem
from rglm.engine.mixed.linear_likelihood import evaluate
from rglm.engine.mixed.linear_sums import LinearSums
from rglm.engine.mixed.terms import Parameter, RandomTerm
from rglm.engine.rows import Chunk
from rglm.errors import FitError

# Each term is a factor and the columns of (1, x, z) that vary by it. a lies in b, b lies in c, and d and e cross all.
STRUCTURES = {
    "intercept": ["a 0"],
    "correlated": ["b 012"],
    "uncorrelated": ["b 0", "b 1"],
    "nested": ["c 0", "a 01", "b 0"],
    "wide outer": ["a 0", "b 012"],
    "crossed": ["d 0", "a 0"],
    "crossed slopes": ["a 01", "d 01", "e 0", "e 2"],
    "nested and crossed": ["a 0", "b 01", "e 0"],
}


def term(codes, values):
    return RandomTerm(0, codes.astype(np.int32), int(codes.max()) + 1, values)


def chunk_of(x, y, weights=None, offset=None):
    return Chunk((Matrix.of(x),), (offset,), y, weights)


def simulated(structure, seed=0, n=90):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(2, 1, n), rng.integers(0, 2, n)])
    a = rng.integers(0, 16, n)
    factors = {"a": a, "b": a // 2, "c": a // 4, "d": rng.integers(0, 6, n), "e": rng.integers(0, 4, n)}
    terms = [term(factors[text[0]], x[:, [int(digit) for digit in text[2:]]]) for text in STRUCTURES[structure]]
    y = x.sum(axis=1) + rng.normal(size=n)
    for own in terms:
        y += (own.values * rng.normal(size=(own.levels, own.values.shape[1]))[own.codes]).sum(axis=1)
    return chunk_of(x, y, rng.uniform(0.5, 2, n), rng.normal(size=n)), terms


class Dense:
    def __init__(self, chunk, terms, roots, reml=False, sigma=None):
        x, y = chunk.matrices[0].to_dense(), chunk.y - (0 if chunk.offsets[0] is None else chunk.offsets[0])
        z = np.hstack([(np.eye(t.levels)[t.codes][:, :, None] * t.values[:, None]).reshape(len(y), -1) for t in terms])
        prior = linalg.block_diag(*(np.kron(np.eye(t.levels), r @ r.T) for t, r in zip(terms, roots, strict=True)))
        v = np.diag(1 / chunk.filled(chunk.weights)) + z @ prior @ z.T
        inverse = np.linalg.inv(v)
        information = x.T @ inverse @ x
        self.coefficients = np.linalg.solve(information, x.T @ inverse @ y)
        residuals, count = y - x @ self.coefficients, len(y) - reml * x.shape[1]
        squares = residuals @ inverse @ residuals
        variance = squares / count if sigma is None else sigma**2
        determinants = np.linalg.slogdet(v)[1] + reml * np.linalg.slogdet(information)[1]
        self.log_likelihood = -(determinants + count * np.log(2 * np.pi * variance) + squares / variance) / 2
        self.covariance = variance * np.linalg.inv(information)
        self.modes = prior @ z.T @ inverse @ residuals
        self.conditional = variance * (prior - prior @ z.T @ inverse @ z @ prior)


LARGE_ROUTES = [(name, route) for name in STRUCTURES if "crossed" in name for route in ("paired", "batched")]


@pytest.fixture(params=[(name, "dense") for name in STRUCTURES] + LARGE_ROUTES, ids=" ".join)
def structure(request, monkeypatch):
    """Each structure, with small data also sent down the routes that large crossed data take."""
    name, route = request.param
    if route == "paired":
        monkeypatch.setattr(blocked_crossed.PairedCoupling, "pays", lambda *_: True)
        monkeypatch.setattr(blocked_crossed, "_RUN", 50)
    if route == "batched":
        monkeypatch.setattr(blocked, "_SMALL_ENOUGH_TO_CROSS", -1000)
        monkeypatch.setattr(blocked_crossed, "_BATCH_CELLS", 1)
        monkeypatch.setattr(blocked_crossed, "_DENSE_CELLS", -1e9)
    return name


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("reml", [False, True])
def test_value_and_gradient_at_any_root(structure, reml, singular):
    chunk, terms = simulated(structure)
    sums, rng = LinearSums(chunk, terms), np.random.default_rng(1)
    roots = [rng.normal(size=basis.shape) for basis in sums.bases]
    if singular:
        roots[-1][:, -1] = roots[len(roots) // 2][:, -1] = 0
    found = evaluate(sums, roots, reml=reml)
    dense = Dense(chunk, terms, [basis @ root for basis, root in zip(sums.bases, roots, strict=True)], reml)
    assert -found.value == pytest.approx(dense.log_likelihood, abs=1e-9)
    for index, root in enumerate(roots):
        shift = 1e-5 * rng.normal(size=root.shape)
        up, down = (evaluate(sums, [*roots[:index], root + s, *roots[index + 1 :]], reml=reml) for s in (shift, -shift))
        assert np.vdot(found.root_gradients[index], shift) == pytest.approx((up.value - down.value) / 2, abs=1e-11)


def test_estimates_are_those_of_the_dense_model(structure):
    chunk, terms = simulated(structure)
    problem = LinearMixedProblem(chunk, terms, NEWTON_CONTROL, reml=True)
    fit = problem.fit()
    dense = Dense(chunk, terms, fit.roots, reml=True)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-9)
    np.testing.assert_allclose(fit.parameters, dense.coefficients, atol=1e-9)
    np.testing.assert_allclose(fit.covariance, dense.covariance, atol=1e-9)
    np.testing.assert_allclose(np.concatenate([modes.ravel() for modes in fit.modes]), dense.modes, atol=1e-9)
    blocks = linalg.block_diag(*(block for own in problem.conditional_covariances(fit) for block in own))
    np.testing.assert_allclose(blocks[blocks != 0], dense.conditional[blocks != 0], atol=1e-9)


def one_way(between, seed=0, groups=8, size=5):
    """A balanced layout whose group means have exactly this standard deviation, with its two mean squares."""
    rng = np.random.default_rng(seed)
    noise, means = rng.normal(size=(groups, size)), rng.normal(size=groups)
    noise -= noise.mean(axis=1, keepdims=True)
    y, ones = (noise + between * means[:, None] / means.std(ddof=1)).ravel(), np.ones((groups * size, 1))
    problem = LinearMixedProblem(chunk_of(ones, y), [term(np.arange(len(y)) // size, ones)], NEWTON_CONTROL, reml=True)
    return problem, size * between**2, (noise**2).sum() / (groups * (size - 1))


@pytest.mark.parametrize("between", [0.6, 3, 100, 1e4])
def test_balanced_layout_gives_the_analysis_of_variance(between):
    problem, between_square, within_square = one_way(between)
    fit = problem.fit()
    assert fit.converged
    assert fit.sigma**2 == pytest.approx(within_square, rel=1e-6)
    assert (fit.sigma * fit.roots[0].item()) ** 2 == pytest.approx((between_square - within_square) / 5, rel=1e-5)
    assert problem.satterthwaite(fit, np.eye(1)) == pytest.approx([7], rel=1e-4)


def test_a_variance_of_zero_is_exact_and_leaves_the_residual_degrees_of_freedom():
    problem = one_way(0.2)[0]
    fit = problem.fit()
    assert fit.converged
    assert fit.roots[0].item() == 0
    assert problem.satterthwaite(fit, np.eye(1)) == pytest.approx([39])


def test_a_start_on_the_boundary_is_left():
    chunk, terms = simulated("correlated")
    problem = LinearMixedProblem(chunk, terms, NEWTON_CONTROL, reml=False)
    fit = problem.fit()
    stuck = replace(fit, roots=[0 * root for root in fit.roots])
    assert problem.fit(stuck).log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-8)


def test_a_correlation_of_one_is_exact():
    rng = np.random.default_rng(0)
    x, codes = np.column_stack([np.ones(60), np.tile(np.arange(6.0), 10)]), np.arange(60) // 6
    noise = rng.normal(size=(10, 6))
    noise -= noise @ x[:6] @ np.linalg.pinv(x[:6])
    y = rng.normal(size=10)[codes] * (1 + x[:, 1]) + noise.ravel()
    root = LinearMixedProblem(chunk_of(x, y), [term(codes, x)], NEWTON_CONTROL, reml=True).fit().roots[0]
    assert root[1, 1] == 0
    assert root[1, 0] == pytest.approx(root[0, 0], rel=1e-5)


def test_units_of_the_data_change_nothing():
    chunk, (own,) = simulated("correlated")
    x, mix = chunk.matrices[0].to_dense(), np.array([[1, 2e9, 0], [0, 1e6, 0], [0, 0, 1e-6]])
    plain = LinearMixedProblem(chunk_of(x, chunk.y, chunk.prior), [own], NEWTON_CONTROL, reml=False).fit()
    moved = chunk_of(x @ mix, chunk.y + 1e6, chunk.prior * 1e8)
    fit = LinearMixedProblem(moved, [own._replace(values=x @ mix)], NEWTON_CONTROL, reml=False).fit()
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-7)
    np.testing.assert_allclose(mix @ fit.parameters - [1e6, 0, 0], plain.parameters, atol=1e-5)


def test_rows_of_weight_zero_and_aliased_columns_add_nothing():
    chunk, terms = simulated("crossed")
    x, used = chunk.matrices[0].to_dense(), terms[1].codes != 3
    whole = chunk_of(np.column_stack([x, x[:, 1] - x[:, 2]]), chunk.y, chunk.prior * used)
    fit = LinearMixedProblem(whole, terms, NEWTON_CONTROL, reml=True).fit()
    rest = [term(own.codes[used], own.values[used]) for own in terms]
    dense = Dense(chunk_of(x[used], chunk.y[used], chunk.prior[used]), rest, fit.roots, reml=True)
    assert fit.kept.tolist() == [True, True, True, False]
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-9)
    assert fit.modes[1][3] == 0


@pytest.mark.parametrize("width", [0, 60])
def test_no_fixed_column_or_many(width):
    chunk, terms = simulated("crossed", n=150)
    chunk = chunk_of(np.random.default_rng(0).normal(size=(150, width)), chunk.y, chunk.prior)
    fit = LinearMixedProblem(chunk, terms, NEWTON_CONTROL, reml=True).fit()
    assert fit.log_likelihood == pytest.approx(Dense(chunk, terms, fit.roots, reml=True).log_likelihood, abs=1e-9)


@pytest.mark.parametrize(
    ("parameter", "place", "value"),
    [
        (Parameter("sd", (0, 0)), 0, 0.4),
        (Parameter("sd", (0, 1)), 1, 2.0),
        (Parameter("sd", (0, 1)), 1, 0.0),
        (Parameter("cor", (0, 1, 0)), 2, -0.7),
        (Parameter("cor", (0, 0, 1)), 2, 1.0),
        (Parameter("sigma", ()), 3, 1.3),
        (Parameter("fixed", (1,)), 4, 0.2),
    ],
)
def test_holding_gives_the_constrained_maximum(parameter, place, value):
    chunk, (own,) = simulated("correlated", n=50)
    terms, x = [own._replace(values=own.values[:, :2])], chunk.matrices[0].to_dense()
    problem = LinearMixedProblem(chunk, terms, NEWTON_CONTROL, reml=True)
    held = problem.holding(parameter, value, problem.fit())

    def loss(free):
        first, second, correlation, sigma, slope = np.insert(free, place, value)
        root = np.array([[first, 0], [second * correlation, second * np.sqrt(1 - correlation**2)]]) / sigma
        rest = chunk_of(x[:, [0, 2]], chunk.y - slope * x[:, 1], chunk.prior, chunk.offsets[0])
        return -Dense(rest, terms, [root], sigma=sigma).log_likelihood

    bounds = np.delete([[0, 9], [0, 9], [-1, 1], [0.1, 9], [-9, 9]], place, axis=0)
    best = optimize.minimize(loss, np.delete([1.0, 1, 0, 1, 1], place), bounds=bounds, tol=1e-12)
    assert held.converged
    assert held.log_likelihood == pytest.approx(-best.fun, abs=1e-6)


def test_an_exact_fit_is_refused():
    chunk, terms = simulated("intercept")
    with pytest.raises(FitError, match="fit the response exactly"):
        LinearMixedProblem(chunk_of(chunk.matrices[0].to_dense(), np.full(90, 3.0)), terms, NEWTON_CONTROL, reml=True)


def test_a_response_that_is_constant_within_groups_is_refused():
    chunk, terms = simulated("intercept")
    constant = chunk_of(chunk.matrices[0].to_dense(), np.sin(terms[0].codes))
    with pytest.raises(FitError, match="random effects fit the response exactly"):
        LinearMixedProblem(constant, terms, NEWTON_CONTROL, reml=True).fit()


def test_a_factor_that_is_also_fixed_is_confounded():
    chunk, terms = simulated("crossed")
    both = chunk_of(np.eye(6)[terms[0].codes], chunk.y, chunk.prior)
    assert LinearMixedProblem(both, terms, NEWTON_CONTROL, reml=True).confounded_terms() == [0]
    assert LinearMixedProblem(chunk, terms, NEWTON_CONTROL, reml=True).confounded_terms() == []


def test_a_repeated_random_column_gets_no_variance():
    chunk, (own,) = simulated("intercept")
    alone = LinearMixedProblem(chunk, [own], NEWTON_CONTROL, reml=True).fit()
    twice = LinearMixedProblem(chunk, [own._replace(values=own.values * [1, 3])], NEWTON_CONTROL, reml=True).fit()
    np.testing.assert_allclose(twice.roots[0], np.diag([alone.roots[0].item(), 0]), atol=1e-5)


def test_the_higher_of_two_optima_is_found():
    """Two large groups that agree favour a variance of 0, and two single rows far from them a large one."""
    codes, ones = np.repeat(np.arange(4), [20, 20, 1, 1]), np.ones((42, 1))
    chunk, terms = chunk_of(ones, np.append(np.tile([-1.0, 1], 20), [4.5, -4.5])), [term(codes, ones)]
    grid = [Dense(chunk, terms, [np.array([[root]])]).log_likelihood for root in np.linspace(0, 5, 51)]
    assert grid[1] < grid[0] < max(grid)
    problem = LinearMixedProblem(chunk, terms, NEWTON_CONTROL, reml=False)
    stuck = problem.holding(Parameter("sd", (0, 0)), 0.0, problem.fit())
    assert stuck.log_likelihood == pytest.approx(grid[0])
    assert problem.fit(stuck).log_likelihood >= max(grid)
