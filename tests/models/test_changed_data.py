import pickle
from datetime import date, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import rglm
from rglm.formula import borrowed
from rglm.samples import matrix as matrix_sample

CONTAINERS = {
    "pandas": lambda columns: pd.DataFrame(columns, copy=False),
    "nullable": lambda columns: pd.DataFrame(
        {name: pd.arrays.FloatingArray(values, np.zeros(len(values), bool)) for name, values in columns.items()},
        copy=False,
    ),
    "pandas on arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "polars with nulls": lambda columns: pl.DataFrame(columns, nan_to_null=True),
    "arrow": pa.table,
    "arrow with nulls": lambda columns: pa.table({k: pa.array(v, from_pandas=True) for k, v in columns.items()}),
    "dict": dict,
    "dict of arrow": lambda columns: {name: pa.array(values, from_pandas=True) for name, values in columns.items()},
}


def columns(n=80):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    z[3] = np.nan
    return {"x": x, "z": z, "y": 1.0 * rng.negative_binomial(2, 0.5, n), "b": 1.0 * (rng.random(n) < 0.5)}


@pytest.fixture
def nothing_is_small(monkeypatch):
    for module in (borrowed, matrix_sample):
        monkeypatch.setattr(module, "MOST_CELLS_COPIED", 0)


@pytest.mark.parametrize("container", CONTAINERS)
def test_small_data_are_copied(container):
    given = columns()
    fit = rglm.glm("y ~ x", CONTAINERS[container](given), "poisson")
    expected = rglm.glm("y ~ x", columns(), "poisson")
    for values in given.values():
        values[0] += 1
    assert fit.AIC() == expected.AIC()
    assert_allclose(fit.update(". ~ . + z").coef(), expected.update(". ~ . + z").coef())


@pytest.mark.parametrize("container", [name for name in CONTAINERS if "dict" not in name])
@pytest.mark.parametrize("column", ["x", "z"])
def test_large_data_give_the_right_result_or_say_that_they_changed(container, column):
    given, expected = columns(40_000), rglm.glm("y ~ x + z", columns(40_000), "poisson")
    fit = rglm.glm("y ~ x", CONTAINERS[container](given), "poisson")
    assert_allclose(fit.update(". ~ . + z").coef(), expected.coef())
    given[column][20_001:20_012] += 1
    try:
        assert_allclose(fit.update(". ~ . + z").coef(), expected.coef(), rtol=1e-12)
    except rglm.DataError as error:
        assert f"changed since the fit: {column} was" in str(error)


@pytest.mark.parametrize("order", "CF")
def test_columns_that_share_an_array_are_watched_one_by_one(nothing_is_small, order):
    array = np.array(np.random.default_rng(0).normal(size=(50, 4)), order=order)
    fit = rglm.glm("y ~ x + z", pd.DataFrame(array, columns=["y", "unused", "x", "z"], copy=False))
    before = fit.residuals()
    array[:, 1] = 0
    assert fit.residuals().equals(before)
    array[:, 3] = 0
    with pytest.raises(rglm.DataError, match="z was written to"):
        fit.residuals()


def test_editing_a_large_frame_through_its_library_is_no_change():
    for data in (pd.DataFrame(columns(40_000)), pl.DataFrame(columns(40_000))):
        fit = rglm.glm("y ~ x", data, "poisson")
        fitted = fit.fitted()
        if isinstance(data, pd.DataFrame):
            data.loc[:, "x"] = 0.0
        else:
            data[0, "x"] = 0.0
        pd.testing.assert_series_equal(fit.fitted(), fitted)


@pytest.mark.parametrize("is_large", [False, True])
def test_unused_columns_may_have_any_type(is_large, request):
    if is_large:
        request.getfixturevalue("nothing_is_small")
    table = pa.table(columns())
    for number, cell in enumerate(["a", None, True, [1], {"k": 1}, Decimal("1.5"), date.min, timedelta(1), b"a"]):
        table = table.append_column(f"v{number}", pa.array([cell] * 79 + [None]))
    table = table.append_column("levels", table["v0"].dictionary_encode())
    table = pa.concat_tables([table[:0], table[:7], table[7:]])
    objects = pl.from_arrow(table, rechunk=False).with_columns(pl.Series("o", [object()] * 80, pl.Object))
    for data in (table, objects, table.to_pandas(), table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert rglm.glm("y ~ x", data).AIC() == pytest.approx(rglm.glm("y ~ x", columns()).AIC())


@pytest.mark.parametrize("fitter", [rglm.glm, rglm.glm_nb, rglm.hurdle, rglm.zeroinfl, rglm.logistf])
@pytest.mark.filterwarnings("ignore::rglm.RglmWarning")
def test_nothing_is_computed_from_changed_data(fitter, nothing_is_small, tmp_path):
    given = columns()
    fit = fitter("b ~ x" if fitter is rglm.logistf else "y ~ x", pl.DataFrame(given))
    fitted, copy = fit.fitted(), pickle.loads(pickle.dumps(fit))
    given["z"][0] += 1
    pd.testing.assert_series_equal(fit.fitted(), fitted)
    given["x"][0] += 1
    uses = [
        fit.fitted,
        fit.residuals,
        fit.update,
        fit.drop1,
        lambda: pickle.dumps(fit),
        lambda: fit.save(tmp_path / "m"),
    ]
    for use in [*uses, *[fit.confint] * (fitter in (rglm.glm, rglm.logistf))]:
        with pytest.raises(rglm.DataError, match="changed since the fit"):
            use()
    assert not list(tmp_path.iterdir())
    pd.testing.assert_series_equal(copy.fitted(), fitted)
    assert_allclose(fit.predict(columns()), copy.predict(columns()))


@pytest.mark.parametrize("convert", [np.array, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("is_large", [False, True])
def test_the_matrix_of_glm_fit(convert, is_large, request):
    if is_large:
        request.getfixturevalue("nothing_is_small")
    given = columns()
    X = convert(np.column_stack([np.ones(80), given["x"]]))
    fit, expected = rglm.glm_fit(X, given["y"], "poisson"), rglm.glm("y ~ x", given, "poisson")
    given["y"][0] += 1
    assert_allclose(fit.AIC(), expected.AIC())
    X *= 2
    if is_large:
        with pytest.raises(rglm.DataError, match="X was written to"):
            fit.fitted()
    else:
        assert_allclose(fit.fitted(), expected.fitted())


@pytest.mark.parametrize(
    "wrap",
    [
        np.asarray,
        pl.Series,
        pa.array,
        lambda values: pd.Series(values, copy=False),
        lambda values: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values)), copy=False),
    ],
)
def test_a_refit_has_the_options_as_they_were(wrap, tmp_path):
    weights, offset, extra = np.random.default_rng(1).uniform(1, 2, (3, 80))
    contrast = np.array([[1.0], [-1.0]])
    options = {"weights": wrap(weights), "offset": wrap(offset), "env": {"extra": wrap(extra)}}
    fit = rglm.glm("y ~ extra + factor(b)", columns(), "poisson", contrasts={"factor(b)": contrast}, **options)
    for values in (weights, offset, extra, contrast):
        values[0] += 1
    fit.save(tmp_path / "m")
    for model in (fit, rglm.load(tmp_path / "m")):
        assert_allclose(model.update().coef(), fit.coef())
