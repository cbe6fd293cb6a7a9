from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from support.designs import mixed_matrix, numerical_jacobian, using

from rglm.engine import native
from rglm.engine.categorical import (
    ORDINAL_LINKS,
    MultinomialLikelihood,
    OrdinalLikelihood,
    multinomial_probabilities,
    ordinal_probabilities,
)
from rglm.engine.matrix import Matrix
from rglm.engine.passes import run_pass
from rglm.engine.rows import Chunk

COMPILED = native.available_kernels()[:-1]
DISTRIBUTIONS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "loglog": stats.gumbel_r,
    "cauchit": stats.cauchy,
}


def problem(rule, levels, n=301, *, plain=False):
    """A chunk, its likelihood and a point. Unless plain, it has weights, offsets, and predictors that lack a column."""
    rng = np.random.default_rng(levels)
    design, y = mixed_matrix(rng, n), rng.integers(0, levels, n).astype(float)
    if rule == "multinomial":
        matrices, likelihood = [Matrix(n, design.blocks) for _ in range(levels - 1)], MultinomialLikelihood(levels)
        point = rng.normal(size=design.width * (levels - 1)) / 5
    else:
        matrices, likelihood = [design, *[Matrix.ones(n)] * (levels - 1)], OrdinalLikelihood(rule, levels)
        point = np.r_[rng.normal(size=design.width) / 5, np.linspace(-1, 1.5, levels - 1)]
    chunk = Chunk(tuple(matrices), (None,) * len(matrices), y)
    if plain:
        return chunk, likelihood, point
    keep = np.ones(len(point), dtype=bool)
    keep[[2, -1]] = False
    offsets = [rng.normal(size=n) / 3, *chunk.offsets[1:]]
    offsets[-1] = rng.uniform(1.5, 2, n)
    chunk = replace(chunk, offsets=tuple(offsets), prior=rng.random(n), freq=rng.integers(0, 3, n).astype(float))
    return chunk.select(keep), likelihood, point[keep]


def assert_kernels_agree(chunk, likelihood, point):
    with using("numpy"):
        expected = run_pass(chunk, likelihood, point)
    assert np.isfinite(expected.information).all()
    raw = point if chunk.expansion is None else chunk.expansion @ point
    for name in COMPILED:
        with using(name):
            assert likelihood.own_native_pass(chunk, raw, 0) is not None
            sums = [run_pass(chunk, likelihood, point, order) for order in range(3)]
        assert_allclose([own.value for own in sums], expected.value, rtol=1e-12)
        for own in sums[1:]:
            assert_allclose(own.score, expected.score, atol=1e-11 * np.abs(expected.score).max())
        assert_allclose(sums[2].information, expected.information, atol=1e-11 * np.abs(expected.information).max())
    return expected


@pytest.mark.parametrize("plain", [True, False])
@pytest.mark.parametrize("levels", [2, 4])
@pytest.mark.parametrize("rule", [*ORDINAL_LINKS, "multinomial"])
def test_every_kernel_gives_the_derivatives_of_the_value(rule, levels, plain):
    chunk, likelihood, point = problem(rule, levels, plain=plain)
    sums = assert_kernels_agree(chunk, likelihood, point)
    score = numerical_jacobian(lambda at: run_pass(chunk, likelihood, at).value, point)
    hessian = numerical_jacobian(lambda at: run_pass(chunk, likelihood, at).score, point)
    assert_allclose(sums.score, score, atol=1e-7 * np.abs(score).max())
    assert_allclose(sums.information, -hessian, atol=1e-7 * np.abs(hessian).max())


@pytest.mark.parametrize(("rule", "levels"), [("logit", 300), ("probit", 300), ("multinomial", 30)])
def test_many_levels(rule, levels):
    assert_kernels_agree(*problem(rule, levels, 600, plain=True))


@pytest.mark.parametrize("rule", [*ORDINAL_LINKS, "multinomial"])
def test_kernels_agree_far_in_the_tails(rule):
    chunk, likelihood, point = problem(rule, 4, plain=True)
    for eta in (-45, -8, 8, 45):
        far = replace(chunk, offsets=(np.full(chunk.n_rows, float(eta)), *chunk.offsets[1:]))
        assert_kernels_agree(far, likelihood, point)


@pytest.mark.parametrize("rule", ["logit", "multinomial"])
def test_the_thread_count_changes_no_digit(rule):
    arguments, before = problem(rule, 4, 9000), native.threads
    results = []
    for count in (1, 3, before):
        native.set_num_threads(count)
        results.append(run_pass(*arguments).information)
    assert_array_equal(results[0], results[1])


def test_unrelated_multinomial_designs(kernel):
    rng = np.random.default_rng(0)
    designs, y, point = rng.normal(size=(5, 40, 2)), rng.integers(0, 6, 40), rng.normal(size=(5, 2))
    chunk = Chunk(tuple(map(Matrix.of, designs)), (None,) * 5, y.astype(float))
    logs = special.log_softmax(np.vstack([np.zeros(40), np.einsum("kij,kj->ki", designs, point)]), axis=0)
    assert_allclose(run_pass(chunk, MultinomialLikelihood(6), point.ravel()).value, logs[y, np.arange(40)].sum())


@pytest.mark.parametrize("link", ORDINAL_LINKS)
def test_cut_points_out_of_order_are_impossible(kernel, link):
    chunk, likelihood, point = problem(link, 4, plain=True)
    point[-2:] = point[:-3:-1]
    assert not np.isfinite(run_pass(chunk, likelihood, point).value)


@pytest.mark.parametrize("link", ORDINAL_LINKS)
def test_ordinal_probabilities_keep_their_digits_in_the_tails(link):
    eta, cuts, law = np.array([-800, -30, -5, -0.3, 0, 2, 5, 30, 800]), [-1, 0.2, 1], DISTRIBUTIONS[link]
    ends = np.r_[-np.inf, cuts, np.inf][:, None] - eta
    with np.errstate(all="ignore"):
        expected = np.where(eta > 0, np.diff(law.cdf(ends), axis=0), -np.diff(law.sf(ends), axis=0))
        density = law.pdf(ends[1:-1])
    found = ordinal_probabilities(link, [eta, *(np.full(len(eta), cut) for cut in cuts)])
    assert_allclose(found.values, expected, rtol=1e-9, atol=1e-125)
    assert_allclose(
        found.slopes(1), [density[0] - density[1], -density[0], density[1], 0 * eta], rtol=1e-9, atol=1e-125
    )


@pytest.mark.parametrize("rule", [*ORDINAL_LINKS, "multinomial"])
def test_slopes_of_the_probabilities(rule):
    def at(etas):
        etas = list(etas[:, None])
        return multinomial_probabilities(etas) if rule == "multinomial" else ordinal_probabilities(rule, etas)

    point = np.array([0.3, -1, 0.1, 0.9])
    found = at(point)
    assert_allclose(found.values.sum(), 1)
    slopes = [np.ravel(found.slopes(k)) for k in range(len(found.values))]
    assert_allclose(slopes, numerical_jacobian(lambda etas: at(etas).values[:, 0], point), atol=1e-9)


def test_multinomial_probabilities_keep_their_digits_in_the_tails():
    found = multinomial_probabilities([np.array([50.0, 900]), np.array([-50.0, 900])])
    assert_allclose(found.values, [[np.exp(-50), 0], [1, 0.5], [np.exp(-100), 0.5]], rtol=1e-13)
    assert_allclose(found.slopes(1)[0], [np.exp(-50), 0.25], rtol=1e-13)
