import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from rglm.engine.blocks import Coded
from rglm.formula import build_frame, learn_partitioned, model_matrix

FORMULA = "y ~ x * text + k + flag + gaps + holes"


def as_polars(data):
    enums = [pl.col(name).cast(pl.Enum(list(data[name].cat.categories))) for name in ("holes",)]
    return pl.from_pandas(data.astype({"holes": object})).with_columns(enums)


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.convert_dtypes(),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.astype({name: object for name in data if name != "holes"}),
        lambda data: data.astype({"k": "uint8", "y": "int16", "gaps": "Sparse[float]", "text": "string[python]"}),
        lambda data: pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype),
        lambda data: {name: data[name] for name in data},
        lambda data: {name: data[name].array if name == "holes" else data[name].tolist() for name in data},
        pa.Table.from_pandas,
        pa.RecordBatch.from_pandas,
        as_polars,
        lambda data: as_polars(data).lazy(),
        lambda data: build_frame("y ~ x", data).table,
    ],
)
def test_every_kind_of_table_gives_the_same_design(convert, data):
    pd.testing.assert_frame_equal(model_matrix(FORMULA, convert(data)), model_matrix(FORMULA, data))
    frame = pickle.loads(pickle.dumps(build_frame(FORMULA, convert(data))))
    assert frame.data(["text"])["text"].tolist() == data["text"][frame.index].tolist()


@pytest.mark.parametrize(
    ("column", "dtype"),
    [
        ("text", "string"),
        ("text", "string[pyarrow]"),
        ("k", "Int64"),
        ("k", "int64[pyarrow]"),
        ("x", "Float64"),
        ("flag", "boolean"),
        ("flag", "bool[pyarrow]"),
        *[(column, object) for column in ("text", "k", "x", "flag")],
    ],
)
@pytest.mark.parametrize("missing", [pd.NA, None])
def test_missing_values_of_any_type_are_dropped_and_counted(column, dtype, missing, data):
    formula, holed = "y ~ x + text + factor(k) + flag", data.astype({column: dtype})
    holed.loc[[0, 7], column] = missing
    expected = model_matrix(formula, data.drop(index=[0, 7]))
    assert build_frame(formula, holed).n_missing == 2
    pd.testing.assert_frame_equal(model_matrix(formula, holed), expected)
    if missing is None:
        for other in (pa.Table.from_pandas(holed), pl.from_pandas(holed)):
            pd.testing.assert_frame_equal(model_matrix(formula, other), expected)


def test_later_edits_change_nothing(data):
    columns = {name: data[name].to_numpy(copy=True) for name in ("y", "x", "text")}
    weights, expected = np.ones(40), model_matrix("y ~ x + text", data).to_numpy()
    frames = [build_frame("y ~ x", source, weights=weights) for source in (data, columns)]
    data.loc[0, ["x", "y", "text"]] = [99.0, 99, "new"]
    data.index.name = "renamed"
    columns["x"][0], columns["y"][0], columns["text"][0], weights[0] = 99.0, 99, "new", 99.0
    for frame in frames:
        np.testing.assert_array_equal(frame.with_formula("y ~ x + text").matrices[0].to_dense(), expected)
        assert frame.weights[0] == 1 and frame.response.values[0] != 99 and frame.index.name is None


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 has to be copied")
@pytest.mark.parametrize("formula", ["y ~ x + single + k", "y ~ x + single + k + g"])
def test_numeric_columns_of_large_data_are_not_copied(formula, data):
    data = pd.concat([data] * 1000, ignore_index=True)
    data["single"] = data["z"].astype(np.float32)
    blocks = build_frame(formula, data).matrices[0].blocks
    for block, name in zip(blocks[1:], ("x", "single", "k"), strict=False):
        assert np.shares_memory(block.values, data[name].to_numpy())


def test_arithmetic_is_in_double_precision():
    data = {"big": np.array([2**40, 3]), "single": np.array([0.1, 3], dtype=np.float32)}
    matrix = model_matrix("~ 0 + I(big * big) + I(single^2) + big:single", data)
    assert matrix.iloc[0].tolist() == [2.0**80, float(np.float32(0.1)) ** 2, 2.0**40 * float(np.float32(0.1))]


@pytest.mark.parametrize("contrast", ["contr.treatment", "contr.sum"])
def test_factors_stay_codes(contrast):
    rows = np.arange(1000)
    data = {"a": pd.Categorical(rows % 100), "b": pd.Categorical(rows % 3), "x": np.sin(rows)}
    matrix = build_frame("~ a * b + a:x + a:poly(x, 2)", data, contrasts={"a": contrast}).matrices[0]
    assert [type(block) for block in matrix.blocks[1:]] == [Coded] * 6
    assert not any(isinstance(block.contrast, np.ndarray) for block in matrix.blocks[1:])
    dense = matrix.to_dense()
    np.testing.assert_array_equal(dense[:, 102:201], dense[:, 1:100] * dense[:, [100]])
    np.testing.assert_array_equal(dense[99, 1:100], -np.ones(99) if contrast == "contr.sum" else np.eye(99)[-1])


def test_dates_decimals_and_matrices():
    days = [datetime.date(1970, 1, 2), datetime.date(1970, 2, 1), None]
    data = {"day": days, "time": pd.to_datetime(days), "cost": [Decimal("1.5")] * 3, "X": np.eye(3)[:, :2]}
    matrix = model_matrix("~ 0 + day + time + cost + X + factor(day) + I(time > '1970-01-15')", data)
    assert list(matrix.columns[3:6]) == ["X1", "X2", "factor(day)1970-01-02"]
    assert matrix.to_numpy().tolist() == [[1, 86400, 1.5, 1, 0, 1, 0, 0], [31, 31 * 86400, 1.5, 0, 1, 0, 1, 1]]
    for other in (pl.DataFrame({"day": days}), pa.table({"day": days})):
        assert model_matrix("~ day", other)["day"].tolist() == [1, 31]


def arrow_columns(data):
    table = pa.Table.from_pandas(data)
    return {name: table[name].combine_chunks() if name in ("k", "flag") else table[name] for name in data}


@pytest.mark.parametrize("convert", [lambda data: as_polars(data).to_dict(), arrow_columns])
def test_polars_and_arrow_columns_in_a_dict_keep_their_levels(convert, data):
    data = data.assign(holes=data["holes"].cat.reorder_categories(sorted(data["holes"].cat.categories, reverse=True)))
    pd.testing.assert_frame_equal(model_matrix(FORMULA, convert(data)), model_matrix(FORMULA, data))


IDS = [2**60 + 3, 2**60 + 1, 2**60 + 2, 2**60 + 1]


@pytest.mark.parametrize("term", ["factor(k)", "as.factor(k)", "C(k)", "interaction(k)", "factor(as.character(k))"])
@pytest.mark.parametrize(
    "table",
    [
        {"k": np.array(IDS, dtype=np.uint64)},
        {"k": pd.array([*IDS, None], dtype="Int64")},
        {"k": np.array([*IDS, None], dtype=object)},
        pl.DataFrame({"k": [*IDS, None]}),
        pa.table({"k": [*IDS, None]}),
    ],
)
def test_long_integers_stay_distinct_levels(term, table):
    matrix = model_matrix(f"~ 0 + {term}", table)
    assert list(matrix) == [f"{term}{2**60 + last}" for last in (1, 2, 3)]
    np.testing.assert_array_equal(matrix, np.eye(3)[[2, 0, 1, 0]])


@pytest.mark.parametrize("dtype", ["uint64", "UInt64", "uint64[pyarrow]"])
def test_large_unsigned_integers_stay_positive(dtype):
    assert model_matrix("~ k", {"k": pd.array([2**63, 1], dtype=dtype)})["k"].tolist() == [2.0**63, 1]


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_single_precision_levels_have_short_labels(dtype):
    column = pd.Series([0.1, None, 0.2], dtype=dtype)
    assert list(model_matrix("~ 0 + factor(x)", {"x": column})) == ["factor(x)0.1", "factor(x)0.2"]


def test_a_masked_cell_of_a_matrix_is_missing():
    matrix = model_matrix("~ 0 + m", {"m": np.ma.masked_equal([[1, 2], [-9, 3], [4, 5]], -9)})
    np.testing.assert_array_equal(matrix, [[1, 2], [4, 5]])


@pytest.mark.parametrize("in_partitions", [False, True])
@pytest.mark.parametrize("unit", [1, 86_400])
def test_new_dates_and_timestamps_count_in_the_unit_of_the_fit(unit, in_partitions):
    dates = pd.DataFrame({"d": [datetime.date(1970, 1, day) for day in (2, 3, 7)]})
    timestamps = dates.astype("datetime64[s]")
    fitted, new = (dates, timestamps) if unit == 1 else (timestamps, dates)
    formula = "~ 0 + d + I(d - mean(d))"
    learned = learn_partitioned(formula, lambda function: [function(fitted[:0]), function(fitted)])
    blueprint = (learned if in_partitions else build_frame(formula, fitted)).blueprint
    expected = unit * np.array([[1, -2], [2, -1], [6, 3]])
    np.testing.assert_array_equal(blueprint.rebuild(new).matrices[0].to_dense(), expected)


@pytest.mark.parametrize("convert", [dict, pa.table, lambda data: pa.table(data).to_pandas(types_mapper=pd.ArrowDtype)])
def test_a_null_among_the_levels_of_an_arrow_dictionary_is_missing(convert):
    matrix = model_matrix("~ 0 + g", convert({"g": pa.array(["b", None, "a"]).dictionary_encode("encode")}))
    assert matrix.to_dict("list") == {"gb": [1, 0], "ga": [0, 1]}
