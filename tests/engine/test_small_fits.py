"""The native shortcuts against the Python that they stand for."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import rglm
from rglm.engine import firth, native, newton, small_fits
from rglm.engine.blas import one_blas_thread
from rglm.engine.control import IRLS_CONTROL, NEWTON_CONTROL, Control
from rglm.engine.irls import loop
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.matrix import Matrix
from rglm.engine.rows import Chunk

needs_native = pytest.mark.skipif(not native.enabled, reason="the shortcuts are native")
FAMILIES = [rglm.Binomial(), rglm.Binomial("probit"), rglm.Poisson(), rglm.Gamma("log"), rglm.Gaussian()]


def random_rows(family, seed, n_rows=90, width=4):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n_rows), rng.normal(size=(n_rows, width - 1))])
    mean = family.linkinv(x @ rng.normal(0, 0.3, width))
    y = rng.binomial(1, mean) if isinstance(family, rglm.Binomial) else 1 + rng.poisson(np.abs(mean))
    weights, offset = (1.0 * rng.integers(0, 4, n_rows), rng.normal(0, 0.1, n_rows)) if seed % 2 else (None, None)
    return Chunk((Matrix.of(x),), (offset,), 1.0 * y, weights)


@needs_native
@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_plain_steps_are_the_python_loops(family, monkeypatch):
    monkeypatch.setattr(loop, "plain_steps", lambda *arguments: None)
    for seed in range(20):
        rows = random_rows(family, seed)
        quick, _ = small_fits.plain_steps(rows, GlmLikelihood(family), IRLS_CONTROL)
        slow = loop.irls(rows, family, IRLS_CONTROL)
        assert (quick.iterations, quick.converged, quick.truncated) == (slow.iterations, True, False)
        assert quick.deviance == pytest.approx(slow.deviance, rel=1e-15)
        np.testing.assert_array_equal(quick.coefficients, slow.coefficients)
        np.testing.assert_array_equal(quick.previous, slow.previous)
        np.testing.assert_array_equal(quick.factor.root, slow.factor.root)
        np.testing.assert_array_equal(quick.review, slow.review)


@needs_native
def test_what_is_unusual_is_left_to_python():
    x, y = np.column_stack([np.ones(8), np.arange(8.0)]), np.array([0, 0, 1, 0, 1, 0, 1, 1.0])

    def steps(x=x, y=y, family=FAMILIES[0], control=IRLS_CONTROL):
        return small_fits.plain_steps(Chunk((Matrix.of(x),), (None,), y), GlmLikelihood(family), control)

    assert steps() is not None
    assert steps(x=x[:, [0, 1, 1]]) is None
    assert steps(x=x + np.array([0, 1e5])) is None
    assert steps(control=Control(maxit=2)) is None
    assert steps(y=np.sort(y), family=rglm.Binomial("log")) is None


@pytest.mark.parametrize("family", FAMILIES[:3], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_firths_sums_are_those_of_python_and_their_jacobian_is_exact(family, seed, monkeypatch):
    problem = firth.FirthProblem(random_rows(family, seed), family, NEWTON_CONTROL)
    point = problem.space.start + 0.1

    def score(at):
        return problem.evaluate(at, exact=False).score

    differences = [(score(point - step) - score(point + step)) / 2e-6 for step in 1e-6 * np.eye(len(point))]
    np.testing.assert_allclose(problem.evaluate(point, exact=True).information, np.transpose(differences), atol=1e-6)
    quick = problem.evaluate(point, exact=False)
    monkeypatch.setattr(firth, "adjusted_sums", lambda *arguments: None)
    slow = problem.evaluate(point, exact=False)
    assert quick.value == pytest.approx(slow.value, rel=1e-14)
    np.testing.assert_allclose(quick.score, slow.score, atol=1e-12)
    np.testing.assert_allclose(quick.information, slow.information, atol=1e-12)


@needs_native
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ g + x", "y ~ 0 + g + offset(4 * x)"])
def test_firths_steps_are_the_python_loops(family, formula, monkeypatch):
    served = set()

    def recorded(*arguments):
        found = small_fits.adjusted_steps(*arguments)
        served.add(found is not None)
        return found

    for seed, n_rows in enumerate([12, 20, 40, 150, 300, 600, 2000]):
        rng = np.random.default_rng(seed)
        data = {"x": rng.normal(size=n_rows), "g": np.resize(list("abcd"), n_rows), "w": rng.integers(1, 3, n_rows)}
        data["y"] = 1 * (rng.logistic(size=n_rows) < 2 * data["x"] - 1)
        fits = []
        for shortcut in (recorded, lambda *arguments: None):
            monkeypatch.setattr(firth, "adjusted_steps", shortcut)
            fits.append(rglm.glm(formula, data, family, weights="w", firth=True))
        assert (fits[0].iter, fits[0].converged) == (fits[1].iter, True)
        np.testing.assert_array_equal(fits[0].coef(), fits[1].coef())
    assert True in served


@needs_native
def test_the_damped_step_is_that_of_python():
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(100):
        score, (a, b) = rng.normal(size=5), rng.normal(size=(2, 9, 5))
        arguments = score, a.T @ a - rng.choice([0, 4]) * np.eye(5), b.T @ b, rng.choice([0.1, 100])
        quick, slow = small_fits.damped_step(*arguments), newton.damped_step(*arguments)
        np.testing.assert_allclose(np.hstack(quick), np.hstack(slow), rtol=1e-9)
        outcomes.add(quick[2])
    assert outcomes == {False, True}


def test_blas_gets_its_threads_back_when_the_last_holder_ends():
    def counts():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    import scipy.linalg  # noqa: F401

    with threadpool_limits(2, "blas"):
        before = counts()
        with one_blas_thread():
            with one_blas_thread():
                pass
            assert counts() <= {1}
        assert counts() == before
