"""The kinds of value that an expression can have, and the conversions between them.

Numbers are one-dimensional arrays with NaN for missing; a constant is a vector of length one.
"""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from rglm.engine.blocks import KERNEL_DTYPES, Array
from rglm.errors import DataError
from rglm.formula.borrowed import pandas_copy
from rglm.formula.contrasts import Contrast
from rglm.formula.labels import collation_key, label_of

LevelOrder: TypeAlias = Literal["collated", "numeric", "declared"]


class UnsuitableError(Exception):
    """A value does not suit an operation; whoever evaluates the expression adds where."""


@dataclass(slots=True, eq=False)
class Logical:
    """Booleans, or zeros, ones and NaN where some are missing."""

    values: Array

    def __len__(self) -> int:
        return len(self.values)


@dataclass(slots=True, eq=False)
class Factor:
    """Text, dates or a factor, as codes into distinct labels; -1 is missing.

    The labels are those of the rows at hand, in any order: the levels of the whole data follow from ``order``, and
    include the unused labels only if ``keeps_unused``.
    """

    codes: Array
    labels: Sequence[str]
    kind: Literal["factor", "text", "date", "time"] = "factor"
    order: LevelOrder = "declared"
    keeps_unused: bool = False
    ordered: bool = False
    contrast: Contrast | None = None

    def __len__(self) -> int:
        return len(self.codes)

    def by_row(self, by_label: Any, missing: Any, dtype: Any) -> Array:
        """One value a row, from one a label."""
        lookup = np.empty(len(self.labels) + 1, dtype=dtype)
        lookup[:-1], lookup[-1] = by_label, missing
        return lookup.take(self.codes)

    def used(self) -> Array:
        """For each label, whether a row has it."""
        seen = np.zeros(len(self.labels) + 1, dtype=bool)
        seen[self.codes.astype(np.intp)] = True
        return seen[:-1]

    def codes_in(self, levels: Sequence[str]) -> Array:
        """Each row's position among other levels, or -1."""
        position = {level: code for code, level in enumerate(levels)}
        codes = [position.get(label, -1) for label in self.labels]
        if self.order == "numeric" and -1 in codes:
            # 100000 is written 1e+05 once its column holds floats.
            by_number = {exact_number(level): code for level, code in position.items()}
            pairs = zip(self.labels, codes, strict=True)
            codes = [by_number.get(exact_number(label), -1) if code < 0 else code for label, code in pairs]
        if codes == list(range(len(codes))):
            return self.codes.astype(np.int32)
        return self.by_row(codes, -1, np.int32)


@dataclass(slots=True, eq=False)
class Columns:
    """A numeric matrix, with the suffixes that its columns take in a design."""

    values: Array
    names: Sequence[str]

    def __len__(self) -> int:
        return len(self.values)


Value: TypeAlias = Array | Logical | Factor | Columns
VALUE_TYPES = (np.ndarray, Logical, Factor, Columns)


def exact_number(label: str) -> Decimal | None:
    try:
        number = Decimal(label)
    except InvalidOperation:
        return None
    return number if not number.is_nan() else None


def numbered(count: int) -> list[str]:
    return [str(number + 1) for number in range(count)]


def coded(codes: Array, labels: list[str], **traits: Any) -> Factor:
    """A factor in which equal labels have become one."""
    factor = Factor(codes, labels, **traits)
    distinct = list(dict.fromkeys(labels))
    return factor if len(distinct) == len(labels) else replace(factor, codes=factor.codes_in(distinct), labels=distinct)


def from_array(array: Any, name: str) -> Value:
    """The value of a NumPy or pandas array. Numbers that the engine reads are not copied."""
    if isinstance(array, pd.arrays.NumpyExtensionArray) and not isinstance(array.dtype, pd.StringDtype):
        array = array.to_numpy()
    dtype = array.dtype
    if isinstance(array, np.ndarray):
        if array.ndim == 2 and dtype.kind in "fiub":
            return Columns(array.astype(np.float64, copy=False), numbered(array.shape[1]))
        if array.ndim != 1:
            raise DataError(f"{name} must be a vector or a matrix of numbers; it is {dtype} of shape {array.shape}.")
        if dtype.kind == "b":
            return Logical(array)
        if dtype in KERNEL_DTYPES:
            return array if array.flags.aligned else array.copy()
        if dtype.kind in "fiu":
            return array.astype(np.int64 if np.can_cast(dtype, np.int64) else np.float64)
    elif isinstance(dtype, pd.CategoricalDtype):
        labels = _category_labels(array.categories)
        return coded(array.codes, labels, keeps_unused=True, ordered=bool(dtype.ordered))
    elif str(dtype).startswith("dictionary"):
        return from_array(_arrow_factor(array.__arrow_array__()), name)
    elif dtype.kind in "fiub":
        if dtype.kind in "iu" and not array.isna().any():
            return from_array(array.to_numpy(dtype=f"{dtype.kind}8"), name)
        # Single precision is kept, as that of a plain column is, since it decides the labels of a factor.
        is_single = getattr(dtype, "numpy_dtype", dtype.type) == np.float32
        values = array.to_numpy(dtype=np.float32 if is_single else np.float64, na_value=np.nan)
        return Logical(values) if dtype.kind == "b" else values
    if dtype.kind == "m":
        return _days(array, name)
    if dtype.kind == "c":
        raise DataError(f"{name} has type {dtype}, which a model cannot use. Convert it to plain numbers.")
    return _from_objects(array, name)


def _days(durations: Any, name: str) -> Array:
    if not isinstance(durations, np.ndarray):
        is_arrow = isinstance(durations.dtype, pd.ArrowDtype)
        durations = np.asarray(durations.__arrow_array__() if is_arrow else durations)
    if np.datetime_data(durations.dtype)[0] in ("Y", "M", "generic"):
        raise DataError(f"{name} has type {durations.dtype}, which has no length in days. Convert it to plain numbers.")
    return durations / np.timedelta64(1, "D")


def holds_durations(array: Any) -> bool:
    return array.dtype.kind == "m" or (array.dtype == object and pd.api.types.infer_dtype(array) == "timedelta")


def _category_labels(categories: Any) -> list[str]:
    if isinstance(categories, pd.DatetimeIndex):
        return _time_labels(categories)
    values = categories.to_numpy() if categories.dtype.kind == "f" else categories.tolist()
    return [value if type(value) is str else label_of(value) for value in values]


def _time_labels(times: Any) -> list[str]:
    stamps = np.datetime_as_string(pd.to_datetime(times, utc=True).tz_localize(None).to_numpy(), unit="us").tolist()
    return [stamp.replace("T", " ").rstrip("0").removesuffix(".").removesuffix(" 00:00:00") for stamp in stamps]


def _from_objects(array: Any, name: str) -> Value:
    try:
        codes, distinct = pd.factorize(array)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"{name} holds lists or other compound values. A model needs one value a row.") from error
    found = distinct.tolist()
    kinds = set(map(type, found))
    if kinds == {str} or isinstance(array.dtype, pd.StringDtype):
        return Factor(codes, found, "text", "collated")
    if kinds == {datetime.date}:
        return Factor(codes, [day.isoformat() for day in found], "date", "collated")
    if kinds and (array.dtype.kind == "M" or all(issubclass(kind, datetime.datetime) for kind in kinds)):
        return coded(codes, _time_labels(distinct), kind="time", order="collated")
    if kinds and all(issubclass(kind, (datetime.timedelta, np.timedelta64)) for kind in kinds):
        return np.append(_days(pd.to_timedelta(found).to_numpy(), name), np.nan)[codes]
    if all(issubclass(kind, (numbers.Real, Decimal, np.bool_)) for kind in kinds):
        values = np.array([*found, np.nan], dtype=np.float64)[codes]
        return Logical(values) if kinds and kinds <= {bool, np.bool_} else values
    return coded(codes, [label_of(value) for value in found], kind="text", order="collated")


def integer_factor(array: Any) -> Factor | None:
    """The factor of an array of integers, with the digits that floating point would lose; None for any other array."""
    if array.dtype.kind not in "iuO":
        return None
    codes, distinct = pd.factorize(array)
    found = distinct.tolist()
    if not all(isinstance(number, numbers.Integral) and not isinstance(number, np.timedelta64) for number in found):
        return None
    return Factor(codes, [str(number) for number in found], order="numeric")


def _arrow_factor(column: Any) -> pd.Categorical:
    chunks = getattr(column, "chunks", [column])
    if not any(chunk.dictionary.null_count for chunk in chunks):
        return column.to_pandas().array
    # Arrow may keep the null among the levels, where pandas refuses it.
    levels = dict.fromkeys(level for chunk in chunks for level in chunk.dictionary.drop_null().to_pylist())
    return pd.Categorical(column.to_pylist(), list(levels), ordered=column.type.ordered)


def arrow_array(column: Any) -> Any:
    """An Arrow column as a NumPy or pandas array."""
    if str(column.type).startswith("dictionary"):
        return _arrow_factor(column)
    if str(column.type) == "string_view":
        column = column.cast("large_string")
    array = pd.arrays.ArrowExtensionArray(column)
    return np.asarray(column) if array.dtype.kind in "fiub" and not column.null_count else array


def polars_array(column: Any) -> Any:
    """A Polars column as a NumPy or pandas array."""
    kind = column.dtype.base_type().__name__
    if kind in ("Enum", "Categorical"):
        return pd.Categorical.from_codes(*polars_codes(column))
    if column.dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    return np.array(column.to_list(), dtype=object) if kind == "Date" else column.to_numpy()


def polars_codes(column: Any) -> tuple[Array, list[str]]:
    import polars

    if column.dtype != polars.Enum:
        # Unlike an Enum, a Polars Categorical has no order of its own.
        column = column.cast(polars.String)
        column = column.cast(polars.Enum(sorted(column.drop_nulls().unique().to_list(), key=collation_key)))
    return column.to_physical().cast(polars.Int32).fill_null(-1).to_numpy(), column.dtype.categories.to_list()


def to_array(given: Any) -> Any:
    """A private NumPy or pandas array of what the caller gave: a scalar, a list, an array or a series."""
    if isinstance(given, (pd.Series, pd.Index)):
        given = given.to_numpy() if isinstance(given.dtype, np.dtype) else given.array
    elif hasattr(given, "null_count") and not hasattr(given, "columns"):
        # NumPy alone would make text of a Polars or Arrow factor, and so lose the order of its levels.
        given = arrow_array(given) if hasattr(given, "type") else polars_array(given)
    if isinstance(given, pd.api.extensions.ExtensionArray):
        return pandas_copy(given)
    if isinstance(given, np.ma.MaskedArray) and given.ndim == 1:
        return pd.Series(given).to_numpy(copy=True)
    if np.ma.is_masked(given) and given.dtype.kind in "fiub":
        given = given.astype(np.float64).filled(np.nan)
    if isinstance(given, (list, tuple)) and not (given and np.ndim(given[0])):
        # NumPy alone would turn a NaN among strings into "nan".
        return pd.Series(given).to_numpy(copy=True)
    return np.array(given, ndmin=1)


def from_python(given: Any, name: str) -> Value:
    value = from_array(to_array(given), name)
    if isinstance(given, pd.DataFrame) and isinstance(value, Columns):
        value.names = [str(column) for column in given.columns]
    return value


def to_python(value: Value) -> Any:
    """A new NumPy array of the value, or a Categorical for a factor."""
    if not isinstance(value, Factor):
        return np.array(value if isinstance(value, np.ndarray) else value.values)
    if value.kind == "text":
        return value.by_row(value.labels, None, object)
    if value.kind != "factor":
        return value.by_row(value.labels, "NaT", "datetime64[us]")
    levels = sort_levels(value.labels, value.order)
    return pd.Categorical.from_codes(value.codes_in(levels), levels, ordered=value.ordered)


def sort_levels(labels: Sequence[str], order: LevelOrder) -> list[str]:
    if order == "declared":
        return list(labels)
    return sorted(labels, key=Decimal) if order == "numeric" else sorted(labels, key=collation_key)


def is_dated(value: Value) -> bool:
    return isinstance(value, Factor) and value.kind in ("date", "time")


def as_numbers(value: Any) -> Array:
    """Double-precision numbers; dates count days and times count seconds since 1970, as in R."""
    if isinstance(value, (Logical, Columns)):
        value = value.values
    if isinstance(value, np.ndarray):
        return value.astype(np.float64, copy=False)
    if not isinstance(value, Factor):
        raise UnsuitableError("it needs numbers")
    if is_dated(value):
        elapsed = np.array(value.labels, dtype="datetime64[us]") - np.datetime64("1970-01-01")
        return value.by_row(elapsed / np.timedelta64(1, "D" if value.kind == "date" else "s"), np.nan, np.float64)
    present = value.codes[value.codes >= 0]
    if len(present):
        labels = [value.labels[code] for code in np.unique(present)]
        example = next((label for label in labels if exact_number(label) is None), labels[0])
        kind = "text" if value.kind == "text" else "a factor"
        raise UnsuitableError(f"it needs numbers, but got {kind} (such as {example!r}); convert the column first")
    return np.full(len(value), np.nan)


def as_factor(value: Any) -> Factor:
    if isinstance(value, Factor):
        return value
    if isinstance(value, Logical):
        codes = np.where(np.isnan(value.values), -1, value.values).astype(np.int8)
        return Factor(codes, ["FALSE", "TRUE"], order="collated")
    if isinstance(value, Columns) and len(value.names) == 1:
        value = value.values[:, 0]
    if not isinstance(value, np.ndarray):
        raise UnsuitableError("it needs a vector")
    codes, distinct = pd.factorize(value)
    if distinct.dtype.kind in "iu":
        return Factor(codes, list(map(str, distinct.tolist())), order="numeric")
    return coded(codes, [label_of(number) for number in distinct], order="numeric")


def in_any_column(mask: Array) -> Array:
    return np.asarray(mask.any(axis=1)) if mask.ndim == 2 else mask


def missing_rows(value: Value) -> Array:
    if isinstance(value, Factor):
        return value.codes < 0
    missing = np.isnan(value if isinstance(value, np.ndarray) else value.values)
    return in_any_column(missing)


def take(value: Value, rows: Array | None) -> Value:
    if rows is None:
        return value
    if isinstance(value, np.ndarray):
        return value[rows]
    if isinstance(value, Factor):
        return replace(value, codes=value.codes[rows])
    return replace(value, values=value.values[rows])


def common_length(values: Sequence[Value]) -> int:
    """The length of an element-wise result. Unlike R, only single values are recycled."""
    lengths = {len(value) for value in values} - {1}
    if len(lengths) > 1:
        sizes = " and ".join(map(str, sorted(lengths)))
        raise UnsuitableError(f"it combines vectors of lengths {sizes}; to test for one of several values, use %in%")
    return lengths.pop() if lengths else 1
