from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from rglm.engine.blocks import Coded, Dense
from rglm.engine.categorical import (
    ORDINAL_LINKS,
    MultinomialLikelihood,
    OrdinalLikelihood,
    fit_multinomial,
    fit_ordinal,
)
from rglm.engine.control import NEWTON_CONTROL
from rglm.engine.matrix import Matrix
from rglm.engine.passes import predictors, run_pass
from rglm.engine.rows import Chunk
from rglm.errors import FitError

RULES = [*ORDINAL_LINKS, "multinomial"]


def rows_of(rule, x, y, weights=None):
    design, ones, cuts = x if isinstance(x, Matrix) else Matrix.of(x), Matrix.ones(len(y)), int(y.max())
    matrices = [ones.beside(design) for _ in range(cuts)] if rule == "multinomial" else [design, *[ones] * cuts]
    return Chunk(tuple(matrices), (None,) * len(matrices), y.astype(float), weights)


def fit(rule, rows, start=None):
    if rule == "multinomial":
        return fit_multinomial(rows, NEWTON_CONTROL, start)
    return fit_ordinal(rows, rule, NEWTON_CONTROL, start)


def sample(n=400):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2))
    return x, np.digitize(x @ [1, -0.5] + rng.logistic(size=n), [-1, 0, 1.5]), rng


def assert_optimum(rule, rows, estimate):
    levels = int(rows.y.max()) + 1
    likelihood = MultinomialLikelihood(levels) if rule == "multinomial" else OrdinalLikelihood(rule, levels)
    sums = run_pass(rows.select(estimate.kept), likelihood, estimate.parameters)
    assert estimate.converged
    assert not estimate.undetermined.any()
    assert sums.score @ estimate.covariance @ sums.score < 1e-16
    assert_allclose(estimate.log_likelihood, sums.value, rtol=1e-12)
    assert_allclose(estimate.covariance @ sums.information, np.eye(len(sums.score)), atol=1e-5)


@pytest.mark.parametrize("rule", RULES)
def test_optimum_with_weights_an_offset_and_aliased_columns(kernel, rule):
    x, y, rng = sample()
    every_level = Coded(rng.integers(0, 3, len(y)).astype(np.int32), 3)
    design = Matrix(len(y), [Dense(x[:, 0]), every_level, Dense(2 * x[:, 0] + 1), Dense(x[:, 1])])
    rows = rows_of(rule, design, y, rng.integers(0, 4, len(y)) / 2)
    rows = replace(rows, offsets=(rng.normal(size=len(y)) / 3 + 20, *rows.offsets[1:]))
    estimate = fit(rule, rows)
    assert_array_equal(rows.split(estimate.kept)[0][-6:], [True, True, True, False, False, True])
    assert_optimum(rule, rows, estimate)
    start = np.zeros(len(estimate.kept))
    start[estimate.kept] = estimate.parameters
    assert fit(rule, rows, start).iterations == 1


@pytest.mark.parametrize("rule", RULES)
def test_a_shift_and_a_scale_change_no_slope(rule):
    x, y, _ = sample()
    scale, slopes = np.array([0.5, 1e7]), [1, 2] if rule == "multinomial" else [0, 1]
    plain, awkward = fit(rule, rows_of(rule, x, y)), fit(rule, rows_of(rule, x * scale + [1e6, 5e8], y))
    assert not awkward.undetermined.any()
    assert_allclose(awkward.log_likelihood, plain.log_likelihood, rtol=1e-9)
    assert_allclose(awkward.parameters[slopes] * scale, plain.parameters[slopes], rtol=1e-7)
    assert_allclose(awkward.covariance.diagonal()[slopes] * scale**2, plain.covariance.diagonal()[slopes], rtol=1e-6)


@pytest.mark.parametrize("shift", [0, 2000, 1e5])
@pytest.mark.parametrize("rule", ["logit", "cloglog", "cauchit", "multinomial"])
def test_each_coefficient_can_be_held_in_an_offset(rule, shift):
    x, y, _ = sample()
    rows = rows_of(rule, x + np.array([shift, 0]), y)
    best = fit(rule, rows)
    for column, variance in enumerate(best.covariance.diagonal()):
        is_held = np.arange(len(best.parameters)) == column
        offsets = predictors(rows, is_held * (best.parameters + 0.1 * variance**0.5))
        held = fit(rule, replace(rows, offsets=tuple(offsets)).select(~is_held))
        assert held.converged
        assert held.kept.all()
        assert not held.undetermined.any()
        assert_allclose(2 * (best.log_likelihood - held.log_likelihood), 0.1**2, rtol=0.03)


@pytest.mark.parametrize("rule", RULES)
def test_without_covariates_each_level_gets_its_share(kernel, rule):
    x, y, _ = sample()
    counts = np.bincount(y)
    for rows in (rows_of(rule, x[:, :0], y), rows_of(rule, x, y).intercepts_only()):
        estimate = fit(rule, rows)
        assert len(estimate.parameters) == 3
        assert_allclose(estimate.log_likelihood, counts @ np.log(counts / len(y)))


@pytest.mark.parametrize("rule", ["logit", "multinomial"])
def test_no_coefficient_at_all(kernel, rule):
    rows = rows_of(rule, np.zeros((5, 0)), np.array([0, 1, 1, 0, 1])).select(np.array([False]))
    assert_allclose(fit(rule, rows).log_likelihood, 5 * np.log(0.5))


def test_ordinal_refuses_an_empty_level_and_a_start_out_of_order():
    x, y, _ = sample()
    with pytest.raises(FitError, match="no rows"):
        fit("logit", rows_of("logit", x, y, 1.0 * (y != 1)))
    with pytest.raises(FitError, match="cut points rise"):
        fit("logit", rows_of("logit", x, y), np.array([0.0, 0, 1, 0, 2]))


def runaway_by_linear_programs(rule, x, y):
    """Whether each coefficient moves in some direction that lowers no row's probability."""
    cuts, levels = y.max(), np.eye(y.max() + 1)
    if rule == "multinomial":
        gains = [
            np.kron((levels[k] - other)[1:], np.r_[1, row]) for row, k in zip(x, y, strict=True) for other in levels
        ]
    else:
        gains = [np.r_[-row, levels[k, :cuts]] for row, k in zip(x, y, strict=True) if k < cuts]
        gains += [np.r_[row, -levels[k - 1, :cuts]] for row, k in zip(x, y, strict=True) if k > 0]
    losses = -np.array(gains)

    def moves(direction):
        return linprog(-direction, losses, np.zeros(len(losses)), bounds=(-1, 1)).fun < -1e-6

    if not moves(-losses.sum(axis=0)):
        return np.zeros(losses.shape[1], dtype=bool)
    return np.array([moves(unit) or moves(-unit) for unit in np.eye(losses.shape[1])])


def sparse_sample(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([12, 30, 100])
    x = np.c_[rng.normal(size=n), np.arange(n) < rng.integers(1, 6), np.arange(n) % 2]
    latent = x @ (rng.normal(size=3) * rng.choice([1, 4, 15])) + rng.logistic(size=n)
    return x, np.digitize(latent, np.quantile(latent, [0.3, 0.7]))


@pytest.mark.parametrize("rule", RULES)
def test_undetermined_marks_what_separation_frees(rule):
    separated = []
    for x, y in map(sparse_sample, range(12)):
        expected = runaway_by_linear_programs(rule, x, y)
        assert_array_equal(fit(rule, rows_of(rule, x, y)).undetermined, expected)
        separated.append(expected.any())
    assert 0 < sum(separated) < len(separated)
