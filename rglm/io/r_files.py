"""R's .rds and .rda files. They are parsed, and nothing in them is run."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rglm.errors import DataError, import_extra
from rglm.io.columns import row_index
from rglm.io.options import ReadOptions


def read_r(data: bytes, options: ReadOptions) -> pd.DataFrame:
    rdata = import_extra("rdata", "r", "Reading an R data file")
    with warnings.catch_warnings():
        # rdata remarks on every class that it has no constructor for, such as a tibble's or a fitted model's.
        warnings.filterwarnings("ignore", "Missing constructor|Wrong extension|Unknown file type|Tag not implemented")
        parsed = rdata.parser.parse_data(data)
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        content = rdata.conversion.convert(parsed, constructor_dict=_CONSTRUCTORS, default_encoding=encoding)

    objects = content if isinstance(content, Mapping) else {"": content}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, _Frame)}
    if not frames:
        raise DataError("It holds no data frame. In R, save as.data.frame() of the object.")
    if options.name is None and len(frames) > 1:
        raise DataError(f"It holds several data frames. Pass name= one of {list(frames)}.")
    if options.name is not None and options.name not in frames:
        cure = "Its one data frame has no name, so leave name= out" if "" in frames else f"It has {list(frames)}"
        raise DataError(f"It holds no data frame {options.name!r}. {cure}.")
    return frames[options.name or next(iter(frames))].built()


class _Frame:
    """A data frame that is built only if chosen, so that an odd one does not block the others in its file."""

    def __init__(self, columns: Any, attributes: Mapping[str, Any]) -> None:
        self.columns, self.attributes = columns, attributes

    def built(self) -> pd.DataFrame:
        if len(self.columns) != len(self.attributes["names"]):
            raise DataError("Two of its columns have one name. In R, set names(d) <- make.unique(names(d)).")
        columns = {}
        for name, values in self.columns.items():
            columns.update(_flattened(str(name), values))
        frame = pd.DataFrame(columns)
        row_names = self.attributes["row.names"]
        if not np.ma.is_masked(row_names):  # R stores the plain count of rows as NA and their number.
            frame.index = row_index(np.asarray(row_names).tolist())
        return frame


def _flattened(name: str, values: Any) -> dict[str, Any]:
    """Give a column by its name; a matrix column becomes name.1, name.2 and so on."""
    if isinstance(values, _Frame):
        return {f"{name}.{inner}": column.array for inner, column in values.built().items()}
    if isinstance(values, pd.Categorical | pd.Index):
        return {name: values}
    if isinstance(values, list | Mapping):
        return {name: pd.Series(list(values.values() if isinstance(values, Mapping) else values), dtype=object)}
    array = np.asanyarray(values)
    if array.ndim == 2 and array.shape[1] > 1:
        return {f"{name}.{j + 1}": _vector(array[:, j]) for j in range(array.shape[1])}
    return {name: _vector(array.ravel())}


def _vector(array: Any) -> Any:
    values, missing = np.ma.getdata(array), np.ma.getmaskarray(array)
    if values.dtype.kind == "b":
        return pd.arrays.BooleanArray(values, missing) if missing.any() else values
    if values.dtype.kind == "i":
        return np.where(missing, np.nan, values) if missing.any() else values.astype(np.int64)
    if values.dtype.kind == "f":
        # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
        return np.where(np.isnan(values), np.nan, values)
    return values


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    levels = ["NA" if level is None else str(level) for level in attributes["levels"]]
    positions = np.nan_to_num(_vector(np.asanyarray(codes))).astype(np.int64) - 1
    return pd.Categorical.from_codes(positions, levels, ordered="ordered" in attributes["class"])


def _integer64(bits: Any, attributes: Mapping[str, Any]) -> Any:
    """Read bit64's integers, which data.table stores in the bits of doubles."""
    values = np.asarray(bits, dtype=np.float64).view(np.int64)
    return np.ma.masked_equal(values, np.iinfo(np.int64).min)


_CONSTRUCTORS = {
    "data.frame": _Frame,
    "factor": _factor,
    "integer64": _integer64,
    "Date": lambda days, _: pd.to_datetime(_vector(np.asanyarray(days)), unit="D"),
    "POSIXct": lambda seconds, _: pd.to_datetime(_vector(np.asanyarray(seconds)), unit="s", utc=True),
}
