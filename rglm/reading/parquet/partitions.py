"""Parquet files and folders as the data of a fit: only the columns needed, and in partitions when large."""

from __future__ import annotations

import importlib.util
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from rglm.errors import DataError, import_extra
from rglm.memory import memory_at_hand
from rglm.reading.parquet.dataset import Dataset, failures_named, open_dataset
from rglm.reading.parquet.frames import PARQUET_SIGNATURE, parquet_frame
from rglm.reading.parquet.size import cell_sizes, check_table_fits

# Decoded sizes. Reading takes a few times the size of what is read.
LARGEST_IN_MEMORY = 512 * 2**20
_PARTITION_BYTES = 64 * 2**20
_LABEL = "rglm-parquet"


def is_parquet(path: str | os.PathLike[str]) -> bool:
    path = os.path.expanduser(path)
    if os.path.isdir(path):
        return True
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return re.match(PARQUET_SIGNATURE, file.read(5)) is not None


def is_read_from_parquet(table: Any) -> bool:
    return str(table._name).startswith(_LABEL)


@dataclass(eq=False)
class _Partition:
    """Consecutive row groups, and the number of their first row."""

    groups: list[Any]
    schema: Any
    first_row: int
    n_rows: int = 0

    def __dask_tokenize__(self) -> Any:
        return [(group.path, group.row_groups[0].id, os.stat(group.path).st_mtime_ns) for group in self.groups]


def _read_partition(partition: _Partition, columns: Sequence[str] | None = None) -> pd.DataFrame:
    import pyarrow as pa

    names = partition.schema.names if columns is None else list(columns)
    tables = []
    for group in partition.groups:
        with failures_named(group.path):
            tables.append(group.to_table(partition.schema, columns=names, use_threads=False, batch_size=2**30))
    table = pa.concat_tables(tables) if tables else partition.schema.empty_table().select(names)
    frame = parquet_frame(table, split_blocks=True, use_threads=False, ignore_metadata=True)
    frame.index = pd.RangeIndex(partition.first_row, partition.first_row + partition.n_rows)
    return frame


def _checked(dataset: Dataset, needed: Sequence[str]) -> int:
    """The number of rows, if the columns can be read."""
    for name in needed:
        if name in dataset.conflicts:
            raise DataError(dataset.conflicts[name])
    return sum(group.row_groups[0].num_rows for group in dataset.groups)


def _row_sizes(dataset: Dataset, *choices: Sequence[str]) -> list[float]:
    """The decoded bytes of a row, for each choice of columns, judged by the first file."""
    import pyarrow.parquet as pq

    sizes = {}
    if dataset.groups:
        path = dataset.groups[0].path
        with failures_named(path), pq.ParquetFile(path, buffer_size=2**16, pre_buffer=False) as file:
            sizes = cell_sizes(file)
    return [sum(sizes.get(name, 8) for name in names) for names in choices]


def read_folder(path: str) -> pd.DataFrame:
    dataset = open_dataset(path)
    n_rows = _checked(dataset, list(dataset.conflicts))
    check_table_fits(n_rows, _row_sizes(dataset, dataset.schema.names)[0])
    return _read_partition(_Partition(dataset.groups, dataset.schema, 0, n_rows))


def open_parquet(path: str | os.PathLike[str], choose: Callable[[list[str]], list[str]]) -> Any:
    """A pandas frame, or a Dask one if the columns that ``choose`` picks are large; None for a small single file.

    The rows are numbered from 0, in the order of the files.
    """
    path = os.path.expanduser(path)
    groups, schema, conflicts = dataset = open_dataset(path)
    needed = choose([*schema.names, *conflicts])
    n_rows = _checked(dataset, needed)
    whole_row_size, row_size = _row_sizes(dataset, schema.names, needed)
    at_hand = memory_at_hand()
    limit = min(LARGEST_IN_MEMORY, at_hand // 8)
    if n_rows * whole_row_size <= limit:
        return _read_partition(_Partition(groups, schema, 0, n_rows)) if os.path.isdir(path) else None
    size = n_rows * row_size
    if size <= limit or (size <= at_hand // 4 and not importlib.util.find_spec("dask")):
        return _read_partition(_Partition(groups, schema, 0, n_rows), needed)
    partitions = [_Partition([], schema, 0)]
    for group in groups:
        rows = group.row_groups[0].num_rows
        if partitions[-1].groups and (partitions[-1].n_rows + rows) * row_size > min(_PARTITION_BYTES, at_hand // 16):
            partitions.append(_Partition([], schema, partitions[-1].first_row + partitions[-1].n_rows))
        partitions[-1].groups.append(group)
        partitions[-1].n_rows += rows
    check_table_fits(max(part.n_rows for part in partitions), row_size, "Write the file again with smaller row groups.")
    frames = import_extra("dask.dataframe", "dask", "Fitting a Parquet file of this size")
    empty = _read_partition(_Partition([], schema, 0))
    # Left on, Dask would turn every column of Python objects into text.
    with import_extra("dask.config", "dask", "Dask").set({"dataframe.convert-string": False}):
        return frames.from_map(_read_partition, partitions, meta=empty, label=_LABEL, enforce_metadata=False)
