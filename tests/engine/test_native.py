import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.designs import mixed_matrix, using

from rglm.engine import native
from rglm.engine.control import IRLS_CONTROL
from rglm.engine.irls.loop import irls
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.matrix import Matrix, all_finite
from rglm.engine.passes import run_pass
from rglm.engine.rows import Chunk
from rglm.errors import RglmError
from rglm.families import Binomial, Gamma, Poisson

COMPILED = native.available_kernels()[:-1]


def test_the_extension_is_there():
    if native.extension is None and not os.environ.get("CI"):
        pytest.skip(f"the extension is not built: {native.load_failure}")
    assert "baseline" in COMPILED, native.load_failure


def evaluate(name, x):
    out = np.empty_like(x)
    native.extension.elementary(name, x, out)
    return out


def arguments(name):
    rng = np.random.default_rng(1)
    every_double = rng.integers(1, 0x7FF0000000000000, 200_000).view(float)
    small = 10 ** rng.uniform(-20, 0, 100_000)
    return {
        "exp": np.concatenate([rng.uniform(-745.1, 709.78, 300_000), rng.normal(size=100_000), small, -small]),
        "log": np.concatenate([every_double, rng.uniform(0.5, 2, 200_000), 1 + small, 1 - small / 2, small * 1e-303]),
        "expm1": np.concatenate([-small, rng.uniform(-60, 0, 100_000)]),
        "log1p": np.concatenate([small, -0.999 * small, 1 / small]),
    }[name]


@pytest.mark.parametrize("kernel_name", COMPILED)
@pytest.mark.parametrize("name", ["exp", "log", "expm1", "log1p"])
def test_vector_functions_are_within_two_ulp(kernel_name, name):
    x = arguments(name)
    exact = getattr(np, name)(x.astype(np.longdouble))
    with using(kernel_name):
        error = np.abs(evaluate(name, x) - exact) / np.spacing(np.abs(exact.astype(float)))
    assert error.max() <= 2


@pytest.mark.parametrize("kernel_name", COMPILED)
@pytest.mark.parametrize("name", ["exp", "log"])
def test_vector_functions_at_special_values(kernel_name, name):
    x = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, 5e-324, -5e-324, 1.7e308, -1.7e308, -746.0])
    x = np.append(x, [709.783, -745.1, -745.2] if name == "exp" else [1.0, -1.0])
    with using(kernel_name), np.errstate(all="ignore"):
        assert_array_equal(evaluate(name, x), getattr(np, name)(x))


@cache
def normal_tails():
    rng = np.random.default_rng(2)
    z = np.concatenate([rng.uniform(0, 39, 2000), rng.normal(size=2000), 10 ** rng.uniform(-20, 0, 300)])
    with mp.workdps(30):
        return z, np.array([float(mp.ncdf(-abs(each))) for each in z])


@pytest.mark.parametrize("kernel_name", COMPILED)
def test_the_normal_tail_is_within_four_ulp_down_to_the_subnormals(kernel_name):
    z, exact = normal_tails()
    with using(kernel_name):
        assert np.max(np.abs(evaluate("normal_tail", z) - exact) / np.spacing(exact)) <= 4
        special = evaluate("normal_tail", np.array([0.0, 40, 1e300, np.inf, -np.inf, np.nan]))
    assert_array_equal(special, [0.5, 0, 0, 0, 0, np.nan])


@pytest.mark.parametrize("kernel_name", COMPILED)
def test_the_normal_quantile_inverts_the_tail(kernel_name):
    z, tail = normal_tails()
    z, tail = np.abs(z[tail > 1e-300]), tail[tail > 1e-300]
    with using(kernel_name):
        assert_allclose(evaluate("normal_quantile", tail), -z, rtol=1e-15, atol=1e-15)
        assert_allclose(evaluate("normal_quantile", 1 - tail[z < 2]), z[z < 2], rtol=0, atol=3e-15)


@pytest.mark.parametrize("kernel_name", COMPILED)
@pytest.mark.parametrize("slope", [None, 0.3, 3.0, 12.0, 100.0])
@pytest.mark.parametrize("family", [Binomial(), Binomial("probit"), Gamma("log")], ids=["logit", "probit", "Gamma"])
def test_rows_that_share_a_logarithm_equal_rows_of_weight_one(kernel_name, family, slope):
    rng = np.random.default_rng(3)
    x, y = rng.normal(size=(1001, 1)), rng.gamma(2, size=1001)
    y = y if isinstance(family, Gamma) else 1.0 * (y > 2)
    at = None if slope is None else np.array([slope])
    with using(kernel_name):
        plain, weighted = (
            run_pass(Chunk((Matrix.of(x),), (None,), y, weights), GlmLikelihood(family), at)
            for weights in (None, np.ones(1001))
        )
    assert_allclose(plain.value, weighted.value, rtol=1e-13, atol=1e-12)
    # Far out, the weighted logit divides by a rounded 1 - mu, as R does, where the plain one cancels it.
    if family.link != "logit" or slope in (None, 0.3, 3.0):
        assert_allclose(plain.score, weighted.score, rtol=1e-12)
        assert_allclose(plain.information, weighted.information, rtol=1e-13)


def fit(seed=0):
    rng = np.random.default_rng(seed)
    chunk = Chunk((mixed_matrix(rng, 30_000),), (None,), rng.poisson(2, 30_000).astype(float))
    estimate = irls(chunk, Poisson(), IRLS_CONTROL)
    return np.append(estimate.factor.inverse(), estimate.coefficients)


@pytest.fixture
def threads():
    before = native.threads
    yield native.set_num_threads
    native.set_num_threads(before)


def test_the_thread_count_changes_no_digit(threads):
    threads(1)
    alone = fit()
    for count in (2, 3, 7):
        threads(count)
        assert_array_equal(fit(), alone)


def test_fits_in_several_python_threads(threads):
    threads(3)
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(fit, range(8))), [fit(seed) for seed in range(8)])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_fits_in_a_forked_worker(threads):
    threads(3)
    expected, context = fit(), multiprocessing.get_context("fork")
    results = context.Queue()
    worker = context.Process(target=lambda: results.put(fit()), daemon=True)
    worker.start()
    assert_array_equal(results.get(timeout=60), expected)
    worker.join()


@pytest.mark.parametrize("count", [0, -1, 1.5, "2", True])
def test_bad_thread_counts(count):
    with pytest.raises(RglmError, match="whole number"):
        native.set_num_threads(count)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("at", [0, 255, 256, 99_999])
def test_all_finite_finds_one_bad_value(kernel, bad, at):
    columns = [np.arange(100_000), np.full(100_000, 1e308), np.ones(200_000, dtype=np.float32)[::2]]
    assert all_finite(columns)
    columns[2][at] = bad
    assert not all_finite(columns)
