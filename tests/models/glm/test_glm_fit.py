import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import rglm
from rglm import DataError, glm, glm_fit

pytestmark = pytest.mark.usefixtures("kernel")


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(500, 4)) * (rng.random((500, 4)) < 0.5)).astype(np.float32).astype(float)
    x[:, 1] = 1
    y, weights, offset = rng.poisson(2, 500), rng.uniform(0, 2, 500), rng.normal(size=500) / 5
    d = {"a": x[:, 0], "b": x[:, 2], "c": x[:, 3], "y": y}
    return (
        x,
        y,
        {"weights": weights, "offset": offset},
        glm("y ~ a + b + c", d, "poisson", weights=weights, offset=offset),
    )


def mapped(x, folder):
    np.save(folder / "x.npy", x)
    return np.load(folder / "x.npy", mmap_mode="r")


FORMS = [np.array, np.asfortranarray, np.float32, np.ndarray.tolist, pd.DataFrame, lambda x: x.astype(">f8")]
FORMS += [sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array, sparse.csc_array, sparse.coo_array, mapped]


@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_matrix_gives_the_formulas_fit(problem, form, tmp_path):
    x, y, options, expected = problem
    given = mapped(x, tmp_path) if form is mapped else form(x)
    fit = glm_fit(given, y, "poisson", **options)
    assert_allclose(fit.summary().coefficients.iloc[[1, 0, 2, 3]], expected.summary().coefficients, rtol=1e-9)
    assert_allclose([fit.null_deviance, fit.df_null, fit.AIC()], [expected.null_deviance, 499, expected.AIC()])
    assert_allclose(fit.predict(given, offset=options["offset"], se_fit=True), expected.predict(se_fit=True), rtol=1e-9)


def test_two_columns_of_counts_and_firth(problem):
    x, y, _, _ = problem
    d = {"x": x[:, 0], "y": y}
    fit = glm_fit(x[:, [1, 0]], np.column_stack([y, y * 0 + 3]), "binomial", firth=True)
    assert_allclose(fit.coef(), glm("cbind(y, 3) ~ x", d, "binomial", firth=True).coef())


def peak_bytes(work):
    work()  # imports are no part of it
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_nothing_is_made_dense_or_loaded(tmp_path):
    rng, n = np.random.default_rng(1), 200_000
    level, y = rng.integers(0, 400, n), rng.poisson(3, n)
    indicators = sparse.csc_array((np.ones(n), (np.arange(n), level)))
    d = pd.DataFrame({"g": pd.Categorical(level), "x": rng.normal(size=n), "y": y})
    on_disk = mapped(rng.normal(size=(n, 40)), tmp_path)
    assert peak_bytes(lambda: glm_fit(indicators, y, "poisson").summary()) < 8 * n * 400 / 10
    assert peak_bytes(lambda: glm("y ~ g * x", d, "poisson").summary()) < 8 * n * 800 / 10
    assert peak_bytes(lambda: glm_fit(on_disk, y, "poisson").summary()) < on_disk.nbytes / 3


def test_bad_matrices(problem):
    x, y, options, _ = problem
    holed = x.copy()
    holed[[7, 9], 2] = np.nan, np.inf
    for form in (np.array, sparse.csr_array):
        with pytest.raises(DataError, match=r"x3 of X is NaN or infinite in 2 row.*row 7"):
            glm_fit(form(holed), y)
    for arguments, message in [
        ((x, y[1:]), "500 rows"),
        ((x.astype(str), y), "numbers only"),
        ((x[None], y), "two dim"),
    ]:
        with pytest.raises(DataError, match=message):
            glm_fit(*arguments)
    fit = glm_fit(x, y, **options)
    for call, message in [
        (lambda: fit.predict(x), "offset"),
        (lambda: fit.predict(x[:, :2]), "2 column"),
        (fit.update, "formula"),
    ]:
        with pytest.raises(rglm.RglmError, match=message):
            call()


@pytest.mark.parametrize("fitted_as", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("new_as", [pd.DataFrame, pl.DataFrame, pa.table])
def test_the_columns_of_any_new_frame_are_found_by_name(fitted_as, new_as):
    fit = glm_fit(fitted_as({"a": [1, 0, 1], "b": [0.0, 1.0, 1.0]}), [2, 30, 32])
    assert_allclose(fit.predict(new_as({"b": [1.0], "a": [5]})), [40])
    with pytest.raises(DataError, match="need the columns of X"):
        fit.predict(new_as({"b": [1.0], "c": [5]}))


def test_a_new_offset_is_aligned_on_the_index():
    x, offset = pd.DataFrame({"a": [1.0, 2.0, 3.0]}), pd.Series([10.0, 20.0, 40.0])
    fit = glm_fit(x, [12, 24, 46], offset=offset)
    assert_allclose(fit.predict(x[::-1], offset=offset), [46, 24, 12])
    with pytest.raises(DataError, match="lacks some index labels"):
        fit.predict(x, offset=offset.set_axis([1, 2, 3]))


ANSWERS = pd.Categorical(["no", "yes", "no"], ["yes", "no"])


@pytest.mark.parametrize("y", [ANSWERS, pa.array(ANSWERS), pl.Series(list(ANSWERS), dtype=pl.Enum(["yes", "no"]))])
def test_the_first_level_of_any_factor_is_failure(y):
    assert_allclose(glm_fit(np.ones(3), y, "binomial").coef(), [np.log(2)])
