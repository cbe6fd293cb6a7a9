"""The user's own values: scalars, columns of every pandas dtype, indexes and tables, to records and back."""

from __future__ import annotations

import contextlib
import datetime
import importlib.util
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from rglm.errors import import_extra
from rglm.storage.archive import PLAIN_KINDS, Record, require

_NULLABLE = {"b": pd.arrays.BooleanArray, "i": pd.arrays.IntegerArray, "u": pd.arrays.IntegerArray}
_NULLABLE["f"] = pd.arrays.FloatingArray
_SEQUENCES = {"list": list, "tuple": tuple}
_FROM_TEXT: dict[str, Any] = {
    "decimal": Decimal,
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "timestamp": pd.Timestamp,
    "duration": pd.Timedelta,
}


class UnstorableError(Exception):
    """The format has no place for a value. The message is the name of its type."""


def write_value(value: Any) -> Any:
    """A scalar, a container of such, an array, a Series or a DataFrame."""
    if isinstance(value, pd.Series):
        index, name = write_index(value.index), write_value(value.name)
        return {"type": "series", "values": write_column(value.array), "index": index, "name": name}
    if isinstance(value, pd.DataFrame):
        columns = [write_column(column.array) for _, column in value.items()]
        labels, index = write_index(value.columns), write_index(value.index)
        return {"type": "frame", "columns": columns, "labels": labels, "index": index}
    if isinstance(value, Mapping):
        return {"type": "mapping", "items": [[write_value(key), write_value(item)] for key, item in value.items()]}
    if isinstance(value, (list, tuple)):
        return {"type": "list" if isinstance(value, list) else "tuple", "items": list(map(write_value, value))}
    if isinstance(value, (np.ndarray, pd.api.extensions.ExtensionArray)):
        return {"type": "column", "values": write_column(value)}
    return _write_scalar(value)


def _write_scalar(value: Any) -> Any:
    value = pd.Timestamp(value) if isinstance(value, np.datetime64) else value
    if value is pd.NA or value is pd.NaT:
        return {"type": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = float(value) if value.dtype.kind == "f" else value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, (datetime.date, datetime.time)):
        kinds = {"timestamp": pd.Timestamp, "datetime": datetime.datetime, "date": datetime.date, "time": datetime.time}
        return {
            "type": next(name for name, kind in kinds.items() if isinstance(value, kind)),
            "text": value.isoformat(),
        }
    if isinstance(value, datetime.timedelta):
        return {"type": "duration", "text": str(pd.Timedelta(value))}
    if isinstance(value, Decimal):
        return {"type": "decimal", "text": str(value)}
    if isinstance(value, bytes):
        return {"type": "bytes", "text": value.hex()}
    raise UnstorableError(type(value).__name__)


def read_value(stored: Any) -> Any:
    if stored is None or type(stored) in (bool, int, float, str):
        return stored
    record = Record(stored)
    kind = record.text("type", ("series", "frame", "mapping", "column", "NA", "NaT", *_SEQUENCES, *_FROM_TEXT))
    if kind == "series":
        values = read_column(record.record("values"))
        return pd.Series(values, read_index(record.record("index")), values.dtype, read_value(record.raw("name")))
    if kind == "frame":
        index, columns = read_index(record.record("index")), map(read_column, record.records("columns"))
        frame = pd.DataFrame({at: pd.Series(column, index, column.dtype) for at, column in enumerate(columns)}, index)
        return frame.set_axis(read_index(record.record("labels")), axis=1)
    if kind == "mapping":
        return {read_value(key): read_value(item) for key, item in record.items("items")}
    if kind == "column":
        return read_column(record.record("values"))
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](map(read_value, record.items("items")))
    return _FROM_TEXT[kind](record.text("text")) if kind in _FROM_TEXT else pd.NA if kind == "NA" else pd.NaT


def write_column(array: Any) -> dict[str, Any]:
    """A NumPy or pandas array."""
    dtype = array.dtype
    if isinstance(dtype, pd.StringDtype):
        missing, storage = "NA" if dtype.na_value is pd.NA else "NaN", dtype.storage.removesuffix("_numpy")
        cells = _write_cells(array.to_numpy(object, na_value=None))
        return {"type": "string", "missing": missing, "storage": storage, **cells}
    if isinstance(dtype, np.dtype) or isinstance(array, pd.arrays.NumpyExtensionArray):
        array = pd.Series(array).to_numpy() if np.ma.isMaskedArray(array) and array.ndim == 1 else np.asarray(array)
        if array.dtype.kind in PLAIN_KINDS:
            return {"type": "plain", "values": array}
        return {"type": "objects", "shape": array.shape, **_write_cells(array.astype(object).ravel())}
    if isinstance(dtype, pd.CategoricalDtype):
        levels = write_index(dtype.categories)
        return {"type": "factor", "codes": array.codes, "levels": levels, "ordered": bool(dtype.ordered)}
    if type(array) in _NULLABLE.values():
        values = array.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return {"type": "nullable", "values": values, "missing": array.isna()}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"type": "zoned", "utc": np.asarray(array.tz_convert(None)), "zone": _zone_name(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"type": "period", "ordinals": array.asi8, "frequency": array.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        left, right = write_index(array.left), write_index(array.right)
        return {"type": "interval", "left": left, "right": right, "closed": array.closed}
    if isinstance(dtype, pd.SparseDtype):
        return {"type": "sparse", "values": write_column(array.to_dense()), "fill": write_value(array.fill_value)}
    if isinstance(dtype, pd.ArrowDtype):
        return {"type": "arrow", "stream": _arrow_stream(array)}
    raise UnstorableError(str(dtype))


def _write_cells(cells: Any) -> dict[str, Any]:
    """Each distinct cell once, and a code for every row."""
    code_of: dict[Any, int] = {}
    distinct: list[Any] = []
    codes = []
    for cell in cells.tolist():
        # 1, 1.0 and True are equal, and must stay apart. An array's repr leaves out its middle.
        key = cell if type(cell) is str or cell is None else (type(cell), repr(cell))
        if isinstance(cell, (np.ndarray, pd.Series, pd.DataFrame)):
            raise UnstorableError(type(cell).__name__)
        if (code := code_of.get(key)) is None:
            code = code_of[key] = len(distinct)
            distinct.append(write_value(cell))
        codes.append(code)
    return {"distinct": distinct, "codes": np.array(codes, np.min_scalar_type(-len(distinct) - 1))}


def _read_cells(record: Record) -> Any:
    stored = record.items("distinct")
    distinct = np.fromiter(map(read_value, stored), object, len(stored))
    return distinct[record.positions("codes", len(distinct))]


def _zone_name(zone: Any) -> str | float:
    """The name in the time zone database, or a fixed offset in seconds."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise UnstorableError(f"times in {type(zone).__name__}")
    return offset.total_seconds()


def _read_zone(record: Record) -> Any:
    if not isinstance(record.raw("zone"), str):
        return datetime.timezone(datetime.timedelta(seconds=record.number("zone")))
    require(re.fullmatch(r"(?!dateutil)[\w+-]+(/[\w+-]+)*", record.text("zone")), "the time zone has no valid name")
    return record.text("zone")


def _arrow_stream(array: Any) -> Any:
    import pyarrow

    table, sink = pyarrow.table({"values": array.__arrow_array__()}), pyarrow.BufferOutputStream()
    with pyarrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _read_arrow(record: Record) -> Any:
    pyarrow = import_extra("pyarrow", "parquet", "A model whose data have Arrow columns")
    table = pyarrow.ipc.open_stream(record.array("stream", "u", None).tobytes()).read_all()
    table.validate(full=True)
    return pd.arrays.ArrowExtensionArray(table.column("values"))


def _read_strings(record: Record) -> Any:
    cells, wanted = _read_cells(record), record.text("storage", ("python", "pyarrow"))
    storage: Any = wanted if importlib.util.find_spec("pyarrow") else "python"
    if record.text("missing", ("NA", "NaN")) == "NA":
        return pd.array(cells, pd.StringDtype(storage))
    try:
        dtype = pd.StringDtype(storage, na_value=np.nan)
    except TypeError:  # pandas 2.2 keeps such text as objects
        return np.where(pd.isna(cells), np.nan, cells)
    return pd.array(cells, dtype)


def read_column(record: Record) -> Any:
    match record.text("type"):
        case "plain":
            require(isinstance(record.raw("values"), np.ndarray), "a column is not an array")
            return record.raw("values")
        case "objects":
            return _read_cells(record).reshape(record.items("shape"))
        case "string":
            return _read_strings(record)
        case "factor":
            levels = read_index(record.record("levels"))
            return pd.Categorical.from_codes(record.positions("codes", len(levels), -1), levels, record.flag("ordered"))
        case "nullable":
            values = record.array("values", "biuf", None)
            return _NULLABLE[values.dtype.kind](values, record.array("missing", "b", len(values)))
        case "zoned":
            return pd.DatetimeIndex(record.array("utc", "M", None), tz="UTC").tz_convert(_read_zone(record)).array
        case "period":
            ordinals = record.array("ordinals", "i", None)
            return pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(record.text("frequency")))
        case "interval":
            left, right = read_index(record.record("left")), read_index(record.record("right"))
            return pd.arrays.IntervalArray.from_arrays(left, right, record.text("closed"))
        case "sparse":
            values = read_column(record.record("values"))
            return pd.arrays.SparseArray(values, fill_value=read_value(record.raw("fill")))
        case "arrow":
            return _read_arrow(record)
    raise ValueError("a column has an unknown type")


def write_index(index: pd.Index) -> dict[str, Any]:
    names = [write_value(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"type": "range", "names": names, "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        pairs = zip(index.levels, index.codes, strict=True)
        levels = [{"labels": write_index(labels), "codes": np.asarray(codes)} for labels, codes in pairs]
        return {"type": "levels", "names": names, "levels": levels}
    frequency = index.freqstr if isinstance(index, (pd.DatetimeIndex, pd.TimedeltaIndex)) else None
    return {"type": "labels", "names": names, "labels": write_column(index.array), "frequency": frequency}


def read_index(record: Record) -> pd.Index:
    kind, names = record.text("type", ("range", "levels", "labels")), list(map(read_value, record.items("names")))
    if kind == "range":
        return pd.RangeIndex(*record.items("range")).set_names(names)
    if kind == "levels":
        stored = record.records("levels")
        levels = [read_index(level.record("labels")) for level in stored]
        codes = [level.positions("codes", len(labels), -1) for level, labels in zip(stored, levels, strict=True)]
        return pd.MultiIndex(levels, codes, names=names)
    labels = read_column(record.record("labels"))
    index = pd.Index(labels, dtype=labels.dtype, tupleize_cols=False).set_names(names)
    if record.has("frequency"):
        # A calendar of the user's own holidays is more than its name tells.
        with contextlib.suppress(ValueError):
            index.freq = record.text("frequency")
    return index
