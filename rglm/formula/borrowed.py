"""Memory that a fit shares with its caller: copied if it is small, and otherwise watched for changes."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import DataError

MOST_CELLS_COPIED = 1 << 17
INDEX = "the index"
# Reading every cell would add a pass over the data to a fit that makes only a few.
_WATCHED_CELLS, _FEWEST_WATCHED_ROWS = 1 << 14, 16


class Watch:
    """Evenly spaced rows of some named arrays as they were, to compare with what they are now.

    Each of ``blocks`` is an array with a row for each of its names, which thousands of columns can share.
    """

    def __init__(
        self,
        columns: Sequence[tuple[str, Sequence[Any]]] = (),
        n_rows: int = 0,
        width: int = 1,
        blocks: Sequence[tuple[Sequence[str], Array]] = (),
    ) -> None:
        # An odd step does not fall in with the halves of a paired design.
        step = max(n_rows // max(_WATCHED_CELLS // max(width, 1), _FEWEST_WATCHED_ROWS) - 1, 0) | 1
        samples = [(names, array[:, ::step]) for names, array in blocks]
        samples += [([name], array[::step]) for name, arrays in columns for array in arrays]
        self._samples = [(names, sample, sample.tobytes()) for names, sample in samples]

    def check(self, names: Collection[str] | None = None) -> None:
        """Raise if one of these arrays (by default, any) has changed."""
        asked = None if names is None else set(names)
        for held, sample, before in self._samples:
            if (asked is not None and asked.isdisjoint(held)) or (now := sample.tobytes()) == before:
                continue
            size = len(before) // len(held)
            for name, start in zip(held, range(0, len(before), size), strict=True):
                if (asked is None or name in asked) and now[start : start + size] != before[start : start + size]:
                    raise DataError(
                        f"The data have changed since the fit: {name} was written to, and a large fit reads the "
                        "caller's arrays in place. Fit the model again, or give it a copy of data that you will change."
                    )

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle has arrays of its own, and would keep a change for good.
        self.check()
        return Watch, ()


NOTHING_BORROWED = Watch()


def arrow_memory(column: Any) -> list[Array]:
    """Views of the fixed-width values of an Arrow array, which may be a NumPy array's."""
    views = []
    for whole in getattr(column, "chunks", [column]):
        chunk = getattr(whole, "indices", whole)
        width = chunk.type.byte_width if _has_whole_bytes(chunk.type) else 0
        if width and len(chunk):
            views.append(np.frombuffer(chunk.buffers()[1], f"V{width}", len(chunk), chunk.offset * width))
    return views


def _has_whole_bytes(kind: Any) -> bool:
    from pyarrow import types

    return bool(types.is_primitive(kind) and not types.is_boolean(kind) and not types.is_null(kind))


def arrow_copy(column: Any) -> Any:
    import pyarrow

    if isinstance(column, pyarrow.ChunkedArray):
        return pyarrow.chunked_array([arrow_copy(chunk) for chunk in column.chunks], column.type)
    return pyarrow.concat_arrays([column]) if arrow_memory(column) else column


def pandas_memory(array: Any) -> list[Array]:
    """The NumPy arrays behind a column of a pandas frame."""
    if isinstance(array, np.ndarray):
        return [array]
    if isinstance(array.dtype, pd.ArrowDtype):
        return arrow_memory(array.__arrow_array__())
    if isinstance(array, pd.arrays.ArrowExtensionArray):
        return []
    behind = [getattr(array, name, None) for name in ("_ndarray", "_data", "_mask", "sp_values")]
    return [values for values in behind if isinstance(values, np.ndarray)]


def pandas_copy(array: Any) -> Any:
    """pandas takes Arrow's memory to be immutable, and so never copies it."""
    if isinstance(array.dtype, pd.ArrowDtype):
        return pd.arrays.ArrowExtensionArray(arrow_copy(array.__arrow_array__()))
    return array.copy()


def polars_memory(column: Any) -> list[Array]:
    """Views of the numbers or times of a Polars column, in which a missing value is a mark beside the values."""
    column = column.to_physical() if column.dtype.is_temporal() else column
    if not column.dtype.is_float() and not (column.dtype.is_integer() and "128" not in str(column.dtype)):
        return []
    views = []
    for chunk in [column] if column.n_chunks() == 1 else column.get_chunks():
        try:
            views.append(chunk.to_numpy(allow_copy=False))
        except RuntimeError:
            views.append(_PolarsRows(chunk))
    return views


def polars_copy(data: Any) -> Any:
    """Polars has no deep copy of a frame or a column, but joining two chunks makes one."""
    joined = data.vstack(data.head(1)) if hasattr(data, "columns") else data.clone().append(data.head(1))
    return joined.rechunk().head(len(data))


class _PolarsRows:
    """Stands for the view of a Polars column that NumPy cannot share, such as one with missing values."""

    def __init__(self, column: Any, step: int = 1) -> None:
        self.column, self.step = column, step

    def __getitem__(self, rows: slice) -> _PolarsRows:
        return _PolarsRows(self.column, rows.step)

    def tobytes(self) -> bytes:
        return self.column.gather_every(self.step).hash().to_numpy().tobytes()
