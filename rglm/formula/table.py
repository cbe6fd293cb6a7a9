"""One view of the tables that a model can be fitted to: pandas, Polars, Arrow and dictionaries."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import DataError, import_extra
from rglm.formula import borrowed
from rglm.formula.contrasts import declarations_in, declared_contrast
from rglm.formula.labels import quote_name
from rglm.formula.values import Factor, Value, arrow_array, from_array, polars_array, polars_codes, to_array

_ALWAYS_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
# Building a Series for each column would cost more than a small fit does.
_HAS_COLUMN_ARRAYS = hasattr(pd.DataFrame, "_get_column_array")
_REPEATED = -1


class Table:
    """Named columns of equal length. If they share memory with the caller's data, ``watch`` looks for later edits."""

    watch = borrowed.NOTHING_BORROWED

    def __init__(self, source: Any, names: Iterable[Any], n_rows: int) -> None:
        self.source = source
        self.names = tuple(map(str, names))
        self.n_rows = n_rows
        self.positions = dict(zip(self.names, range(len(self.names)), strict=True))
        if len(self.positions) < len(self.names):
            for position, name in enumerate(self.names):
                if self.positions[name] != position:
                    self.positions[name] = _REPEATED

    def __len__(self) -> int:
        return self.n_rows

    @cached_property
    def index(self) -> pd.Index:
        return pd.RangeIndex(self.n_rows)

    @cached_property
    def contrasts(self) -> dict[str, Any]:
        """The contrasts that came with the data, by column, in plain types."""
        return {}

    def _column(self, position: int) -> Any:
        return self.source[position]

    def _memory(self, position: int) -> list[Array]:
        """What a column may share with an array of the caller's."""
        return borrowed.pandas_memory(self._column(position))

    def _blocks(self) -> list[tuple[list[int], Array]]:
        """NumPy arrays that have columns of the table as their rows, each with the positions of those columns."""
        return []

    def _watched(self, *more: tuple[str, list[Array]]) -> Table:
        blocks, names = self._blocks(), self.names
        others = set(range(len(names))).difference(*(positions for positions, _ in blocks))
        columns = [(names[position], self._memory(position)) for position in sorted(others)]
        named = [([names[position] for position in positions], array) for positions, array in blocks]
        self.watch = borrowed.Watch([*columns, *more], self.n_rows, len(names), named)
        return self

    def array(self, name: str) -> Any:
        """A column as a NumPy or pandas array, which must not be written to."""
        position = self.positions[name]
        if position == _REPEATED:
            raise DataError(f"The data have {self.names.count(name)} columns named {quote_name(name)}. Rename one.")
        return self._column(position)

    def value(self, name: str) -> Value:
        value = from_array(self.array(name), f"Column {quote_name(name)}")
        if isinstance(value, Factor) and value.kind == "factor" and name in self.contrasts:
            value.contrast = declared_contrast(self.contrasts[name], name, value.ordered)
        return value

    def to_pandas(self, names: Iterable[str] | None = None, rows: Array | None = None) -> pd.DataFrame:
        """A copy of some columns and rows. A matrix gives one column for each of its own."""
        columns, labels = [], []
        for position, name in enumerate(self.names if names is None else names):
            array = self._column(position) if names is None else self.array(name)
            array = array if rows is None else array[rows]
            columns += [array] if array.ndim == 1 else list(array.T)
            labels += [name] if array.ndim == 1 else [f"{name}{number + 1}" for number in range(array.shape[1])]
        frame = pd.DataFrame(dict(enumerate(columns)), index=self.index if rows is None else self.index[rows])
        if self.contrasts:
            frame.attrs["contrasts"] = self.contrasts
        return frame.set_axis(labels, axis=1)


class _PandasTable(Table):
    @cached_property
    def index(self) -> pd.Index:
        return self.source.index

    @cached_property
    def contrasts(self) -> dict[str, Any]:
        return declarations_in(self.source.attrs)

    def _column(self, position: int) -> Any:
        if _HAS_COLUMN_ARRAYS:
            return self.source._get_column_array(position)
        return self.source.iloc[:, position].array

    def _blocks(self) -> list[tuple[list[int], Array]]:
        blocks = getattr(self.source._mgr, "blocks", ())
        return [(own.mgr_locs.as_array.tolist(), own.values) for own in blocks if type(own.values) is np.ndarray]

    def detached(self) -> Table:
        """Copy-on-write does not see a write to an array that the frame was built on."""
        if _is_small(self):
            return self._copied()
        is_shared = _ALWAYS_COPIES_ON_WRITE or pd.get_option("mode.copy_on_write") is True
        data = self.source = self.source.copy(deep=not is_shared)
        has_labels = not isinstance(data.index, (pd.RangeIndex, pd.MultiIndex))
        return self._watched((borrowed.INDEX, borrowed.pandas_memory(data.index.array) if has_labels else []))

    def _copied(self) -> Table:
        """Copies of the arrays alone. A copy of the frame, with all its ``attrs``, would take longer than the fit."""
        data, columns = self.source, list[Any]([None] * len(self.names))
        for positions, array in self._blocks():
            for position, column in zip(positions, array.copy(), strict=True):
                columns[position] = column
        for position, column in enumerate(columns):
            if column is None:
                columns[position] = borrowed.pandas_copy(self._column(position))
        table, index = Table(columns, self.names, self.n_rows), data.index
        table.index = index.view() if isinstance(index, (pd.RangeIndex, pd.MultiIndex)) else index.copy(deep=True)
        if "contrasts" in data.attrs:
            table.contrasts = copy.deepcopy(self.contrasts)
        return table


class _ArrowTable(Table):
    def _column(self, position: int) -> Any:
        return arrow_array(self.source.column(position))

    def _memory(self, position: int) -> list[Array]:
        return borrowed.arrow_memory(self.source.column(position))

    def detached(self) -> Table:
        if not _is_small(self):
            return self._watched()
        columns = [borrowed.arrow_copy(column) for column in self.source.columns]
        self.source = self.source.from_arrays(columns, schema=self.source.schema)
        return self


class _PolarsTable(Table):
    def _column(self, position: int) -> Any:
        return polars_array(self.source.to_series(position))

    def value(self, name: str) -> Value:
        column = self.source.get_column(name)
        if column.dtype.base_type().__name__ == "String":
            return Factor(*polars_codes(column), "text", "collated")
        return super().value(name)

    def _memory(self, position: int) -> list[Array]:
        return borrowed.polars_memory(self.source.to_series(position))

    def detached(self) -> Table:
        if not _is_small(self):
            return self._watched()
        self.source = borrowed.polars_copy(self.source)
        return self


def _is_small(table: Table) -> bool:
    return table.n_rows * len(table.names) <= borrowed.MOST_CELLS_COPIED


def _column_labels(data: pd.DataFrame) -> list[Any]:
    labels = data.columns
    # pandas 3 keeps them in Arrow, and its own way out is slow beside a small fit.
    if getattr(labels.dtype, "storage", None) == "pyarrow":
        return labels.array.__arrow_array__().to_pylist()
    return labels.tolist()


def as_table(data: Any, *, snapshot: bool = True) -> Table:
    """A `Table` of the data; without ``snapshot``, a frame is read in place and not watched."""
    table: _PandasTable | _PolarsTable | _ArrowTable
    if isinstance(data, pd.DataFrame):
        table = _PandasTable(data, _column_labels(data), len(data.index))
        return table.detached() if snapshot else table
    if isinstance(data, Table):
        data.watch.check()
        return data
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        frame = data.lazy().collect()
        table = _PolarsTable(frame, frame.columns, frame.height)
        return table.detached() if snapshot else table
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_mapping({name: data[name] for name in data.dtype.names})
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        frame = import_extra("pyarrow", "all", "Reading Arrow data").table(data)
        table = _ArrowTable(frame, frame.column_names, frame.num_rows)
        return table.detached() if snapshot else table
    raise DataError(f"data must be a pandas, Polars or Arrow frame, or a dict of arrays; got {type(data).__name__}.")


def one_row(row: pd.Series) -> pd.DataFrame:
    """The table of a row such as ``data.iloc[0]``, in which each cell has its own type again."""
    if not any(isinstance(label, str) for label in row.index):
        raise DataError("A Series is read as one row, labelled by the columns' names. For a column, use to_frame().")
    return pd.DataFrame([list(row.array)], [0 if row.name is None else row.name], row.index)


def _from_mapping(data: Mapping[Any, Any]) -> Table:
    arrays = [to_array(given) for given in data.values()]
    lengths = {len(array): name for name, array in zip(data, arrays, strict=True)}
    n_rows = max(lengths, default=0)
    for position, (name, given) in enumerate(data.items()):
        if pd.api.types.is_scalar(given):
            arrays[position] = arrays[position].repeat(n_rows)
        elif len(arrays[position]) != n_rows:
            raise DataError(
                f"The columns differ in length: {name} has {len(arrays[position])} values, {lengths[n_rows]} {n_rows}."
            )
    table = Table(arrays, data, n_rows)
    indexes = [given.index for given in data.values() if isinstance(given, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError("The Series in data have different indexes. Align them first, with pandas.DataFrame(data).")
    if indexes:
        table.index = indexes[0].copy(deep=True)
    return table
