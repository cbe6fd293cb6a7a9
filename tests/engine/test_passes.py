import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support.designs import FAMILIES, LINKS, mixed_matrix, numerical_jacobian, using

from rglm.engine import native
from rglm.engine.counts.likelihoods import BINARY_LINKS, CountLikelihood
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.matrix import Matrix
from rglm.engine.passes import cross_products, matvec, quadratic_form, run_pass
from rglm.engine.rows import Chunk

COMPILED = native.available_kernels()[:-1]
THETAS = [math.inf, 1.0, None]
COUNT_LIKELIHOODS = [
    *(CountLikelihood("binary", link, barrier=0.01 * (link == "log")) for link in BINARY_LINKS),
    *(CountLikelihood("count", link, None, 0.01 * (link != "log")) for link in ("log", "sqrt", "identity")),
    *(CountLikelihood(rule, "log", theta) for rule in ("truncated", "censored") for theta in THETAS),
    *(CountLikelihood("inflated", link, theta, 0.01 * (link == "log")) for link in BINARY_LINKS for theta in THETAS),
]


def assert_same_sums(got, expected):
    for a, b in [(got.value, expected.value), (got.score, expected.score), (got.information, expected.information)]:
        assert np.isfinite(b).all()
        # Where the starting means are y, the exact deviance is 0 and gives no scale.
        assert_allclose(a, b, rtol=1e-10, atol=1e-11 * max(np.abs(b).max(), 0.1))
    if expected.review:
        assert_allclose(got.review, expected.review, rtol=1e-10)


def assert_kernels_agree(*arguments):
    with using("numpy"):
        expected = run_pass(*arguments)
    for name in COMPILED:
        with using(name):
            assert_same_sums(run_pass(*arguments), expected)
    return expected


def assert_derivatives(chunk, likelihood, point, sums):
    score = numerical_jacobian(lambda at: run_pass(chunk, likelihood, at).value, point)
    hessian = numerical_jacobian(lambda at: run_pass(chunk, likelihood, at).score, point)
    assert_allclose(sums.score, score, rtol=1e-5, atol=1e-6 * np.abs(score).max())
    assert_allclose(sums.information, -hessian, rtol=1e-5, atol=1e-6 * np.abs(hessian).max())


@given(n=st.integers(1, 3000), dense=st.integers(0, 20), levels=st.sampled_from([1, 4, 300]))
def test_products_equal_dense_algebra(n, dense, levels):
    rng = np.random.default_rng(n)
    matrix = mixed_matrix(rng, n, dense, levels)
    keep = rng.random(matrix.width) < 0.7
    keep[0] = True
    assert_allclose(matrix.select(keep).to_dense(), matrix.to_dense()[:, keep])
    assert_allclose(matrix.to_sparse().toarray(), matrix.to_dense(), atol=1e-14)
    for matrix in (matrix, matrix.select(keep)):  # noqa: B020
        x, b, v, w = matrix.to_dense(), rng.normal(size=matrix.width), rng.normal(size=n), rng.normal(size=n)
        covariance = np.outer(b, b) + np.eye(matrix.width)
        for name in native.available_kernels():
            with using(name):
                assert_allclose(matvec(matrix, b, v), x @ b + v, atol=1e-11)
                assert_allclose(quadratic_form(matrix, covariance), (x @ covariance * x).sum(axis=1), atol=1e-10)
                score, information = cross_products(matrix, v, w)
            assert_allclose(score, x.T @ v, atol=1e-10)
            assert_allclose(information, x.T @ (x * w[:, None]), atol=1e-10)


@pytest.mark.parametrize("link", LINKS, ids=str)
@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_and_link(name, link):
    rng, family, n = np.random.default_rng(2), FAMILIES[name](link), 301
    matrix, y = mixed_matrix(rng, n), rng.uniform(0.05, 0.85, n)
    # R's deviance for a zero under the variance mu^2 is a convention, and no likelihood.
    if family.mean_range[0] == 0 and family.valid_response(np.array(0.0)) and name != "quasi mu^2":
        y[:40] = 0
    chunk = Chunk((matrix,), (rng.normal(size=n) / 200,), y, rng.integers(0, 4, n).astype(float))
    point = rng.normal(size=matrix.width) / 200
    point[0] = family.linkfun(np.array(0.45))
    expected, observed = GlmLikelihood(family), GlmLikelihood(family, observed=True)
    assert_kernels_agree(chunk, expected, None)
    assert_kernels_agree(chunk, expected, point, 2, True, None)
    assert_kernels_agree(chunk, expected, point, 2, True, 1.01 * point)
    assert_kernels_agree(chunk, observed, point, 2, False, None, np.eye(matrix.width) / 10)
    assert_derivatives(chunk, observed, point, assert_kernels_agree(chunk, observed, point))


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
def test_binary_rows_far_in_the_tails(link):
    eta = np.array([-5000, -40, -30.5, -9, -1, 0, 2, 9, 30.5, 40, 5000.0])
    chunk = Chunk((Matrix.of(eta[:, None]),), (None,), 1.0 * (eta > -2))
    assert_kernels_agree(chunk, GlmLikelihood(FAMILIES["binomial"](link)), np.ones(1))
    for y in (0 * eta, 0 * eta + 1):
        chunk = Chunk((Matrix.of(np.clip(eta, -60, 60)[:, None]),), (None,), y)
        assert_kernels_agree(chunk, CountLikelihood("binary", link), np.ones(1))


@pytest.mark.parametrize("likelihood", COUNT_LIKELIHOODS, ids=str)
def test_every_count_likelihood(likelihood):
    rng, n = np.random.default_rng(3), 301
    parts = 2 if likelihood.rule == "inflated" else 1
    matrices = tuple(mixed_matrix(rng, n, dense=k + 1) for k in range(parts))
    offsets = tuple(rng.normal(size=n) / 10 for _ in matrices)
    chunk = Chunk(matrices, offsets, rng.poisson(1.2, n).astype(float), rng.integers(0, 3, n).astype(float))
    chunk = chunk.with_constant_predictor() if likelihood.theta is None else chunk
    point = rng.normal(size=sum(chunk.widths)) / 20
    point[0] = -1.2 if likelihood.rule == "binary" else 1.2
    if parts == 2:
        point[matrices[0].width] = -1.2
        assert_kernels_agree(
            chunk, CountLikelihood("inflated", likelihood.link, likelihood.theta, observed=False), point
        )
    assert_derivatives(chunk, likelihood, point, assert_kernels_agree(chunk, likelihood, point))


def test_impossible_means_give_nan_unless_their_weight_is_zero(kernel):
    likelihood, x = GlmLikelihood(FAMILIES["poisson"]("identity")), Matrix.of(np.array([[1.0], [-1.0]]))
    assert math.isnan(run_pass(Chunk((x,), (None,), np.ones(2)), likelihood, np.ones(1)).value)
    assert run_pass(Chunk((x,), (None,), np.ones(2), np.array([1.0, 0.0])), likelihood, np.ones(1)).value == 0


def test_the_passes_of_two_sets_of_rows_add_up(kernel):
    rng = np.random.default_rng(4)
    chunk = Chunk((mixed_matrix(rng, 900),), (None,), rng.poisson(2, 900).astype(float))
    arguments = (GlmLikelihood(FAMILIES["poisson"]("log")), np.full(chunk.widths, 0.05), 2, True, None)
    parts = [run_pass(chunk.take(rows), *arguments) for rows in (slice(0, 0), slice(0, 333), slice(333, None))]
    assert_same_sums(parts[0] + parts[1] + parts[2], run_pass(chunk, *arguments))
