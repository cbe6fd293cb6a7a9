"""Parquet files, which state their own column types."""

from __future__ import annotations

from typing import Any

import pandas as pd

from rglm.errors import import_extra
from rglm.formula.labels import collation_key
from rglm.formula.statistics import Levels, LevelSummary
from rglm.io.options import ReadOptions

# The fifth byte tells it from a text file whose first column is called PAR1.
PARQUET_SIGNATURE = rb"PAR1[\x00-\x08\x0e-\x1f]"


def read_parquet(data: bytes, options: ReadOptions) -> pd.DataFrame:
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading a Parquet file")
    import pyarrow as pa

    return parquet_frame(parquet.ParquetFile(pa.BufferReader(data)).read())


def parquet_frame(table: Any, **options: Any) -> pd.DataFrame:
    import pyarrow as pa

    frame, written_as = table.to_pandas(**options), pandas_types(table.schema)
    for field, stored in zip(table.schema, table.columns, strict=True):
        if field.name not in frame:
            continue
        column = frame[field.name]
        # Left alone, these two kinds arrive as columns of Python objects, which a model would take for labels.
        if pa.types.is_decimal(field.type) and column.dtype == object:
            frame[field.name] = column.astype("float64")
        elif pa.types.is_boolean(field.type) and column.dtype == object:
            frame[field.name] = column.astype("boolean")
        elif isinstance(column.dtype, pd.CategoricalDtype):
            frame[field.name] = _factor(column, stored, field.metadata or {})
        elif written_as.get(field.name) == "categorical" and column.dtype.kind != "O":
            # Only text comes back as a dictionary, and a factor's numeric codes must not become a slope.
            frame[field.name] = column.astype("category")
    return frame


def pandas_types(schema: Any) -> dict[str, str]:
    """What each column was, if pandas wrote the file."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {column.get("field_name", column["name"]): column["pandas_type"] for column in columns}


def _factor(column: pd.Series, stored: Any, metadata: dict[bytes, bytes]) -> pd.Series:
    """A dictionary column with the levels that it has in partitions, and in the Polars frame that it came from."""
    levels = column.cat.categories.tolist()
    if any(key.startswith(b"_PL_CATEGORICAL") for key in metadata):
        return column.cat.reorder_categories(sorted(levels, key=collation_key))
    if any(key.startswith(b"_PL_ENUM") for key in metadata):
        column = column.cat.as_unordered()
    orders = [chunk.dictionary for chunk in stored.chunks]
    if all(order.equals(orders[0]) for order in orders) or not all(isinstance(level, str) for level in levels):
        return column
    summaries = [LevelSummary(order.to_pylist(), levels, "declared") for order in orders]
    return column.cat.reorder_categories(Levels().combine(summaries))
