"""From a Parquet file's columns to pandas', keeping the types that the file declares."""

from __future__ import annotations

import contextlib
import graphlib
from decimal import Decimal
from itertools import chain, pairwise
from typing import Any

import pandas as pd

from rglm.errors import import_extra, warn
from rglm.reading.options import ReadOptions
from rglm.reading.parquet.size import cell_sizes, check_table_fits

# The fifth byte tells it from a text file whose first column is called PAR1.
PARQUET_SIGNATURE = rb"PAR1[\x00-\x08\x0e-\x1f]"
_DIGITS_OF_A_DOUBLE = 15


def read_parquet(data: bytes, options: ReadOptions) -> pd.DataFrame:
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading a Parquet file")
    import pyarrow as pa

    file = parquet.ParquetFile(pa.BufferReader(data))
    check_table_fits(file.metadata.num_rows, sum(cell_sizes(file).values()))
    return parquet_frame(file.read())


def parquet_frame(table: Any, **options: Any) -> pd.DataFrame:
    import pyarrow as pa

    times = [field.name for field in table.schema if pa.types.is_time(field.type)]
    for name in times:
        table = table.set_column(table.schema.get_field_index(name), name, _seconds_since_midnight(table[name]))
    # pandas' own record of such a column would turn the seconds back into times.
    frame = table.drop_columns(times).to_pandas(**options)
    for name in times:
        place = sum(other in frame for other in table.column_names[: table.schema.get_field_index(name)])
        frame.insert(place, name, table[name].to_numpy())
    written_as = pandas_types(table.schema)
    for field, stored in zip(table.schema, table.columns, strict=True):
        if field.name not in frame:
            continue
        column = frame[field.name]
        # Left alone, decimals and logicals with missing values arrive as Python objects.
        if pa.types.is_decimal(field.type):
            frame[field.name] = _doubles(column, field.type.precision)
        elif pa.types.is_boolean(field.type) and column.dtype == object:
            frame[field.name] = column.astype("boolean")
        elif pa.types.is_integer(field.type) and column.dtype.kind == "f" and column.abs().max() >= 2**53:
            frame[field.name] = pd.array(stored.to_pylist(), "UInt64" if field.type == pa.uint64() else "Int64")
        elif isinstance(column.dtype, pd.CategoricalDtype):
            frame[field.name] = _factor(column, stored, field.metadata or {})
        elif written_as.get(field.name) == "categorical":
            frame[field.name] = _factor_without_levels(column, is_text="string" in str(field.type))
    return frame


def pandas_types(schema: Any) -> dict[str, str]:
    """What each column was, if pandas wrote the file."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {column.get("field_name", column["name"]): column["pandas_type"] for column in columns}


def _seconds_since_midnight(times: Any) -> Any:
    """Times of day as R counts them. As Python's times they would be the levels of a factor."""
    import pyarrow as pa
    import pyarrow.compute as pc

    return pc.divide(times.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.float64()), 1e9)


def _doubles(decimals: pd.Series, precision: int) -> pd.Series:
    if precision > _DIGITS_OF_A_DOUBLE:
        rounded = next((value for value in decimals.dropna() if Decimal(repr(float(value))) != value), None)
        if rounded is not None:
            warn(
                f"Column {decimals.name!r} has more digits than a double holds, so {rounded} was read as "
                f"{float(rounded)!r}. If these are identifiers, write them as text."
            )
    return decimals.astype("float64")


def _factor_without_levels(column: pd.Series, is_text: bool) -> pd.Series:
    """A pandas factor of numbers, or one in the names of folders. Its codes must not become a slope."""
    if len(column):
        warn(
            f"Column {column.name!r} was a factor, but Parquet has not kept the order of its levels, so they are "
            "sorted and unordered. To keep the order, write the levels as text, in a column within the file."
        )
    return column if is_text else column.astype("category")


def _factor(column: pd.Series, stored: Any, metadata: dict[bytes, bytes]) -> pd.Series:
    """A dictionary column with the levels that it has in partitions, and in the Polars frame that it came from."""
    levels = column.cat.categories.tolist()
    if any(key.startswith(b"_PL_CATEGORICAL") for key in metadata):
        # It declares no order of levels, which is just what a column of text says to a fit.
        return column.astype(column.cat.categories.dtype)
    if any(key.startswith(b"_PL_ENUM") for key in metadata):
        column = column.cat.as_unordered()
    orders = [chunk.dictionary for chunk in stored.chunks]
    if all(order.equals(orders[0]) for order in orders) or not all(isinstance(level, str) for level in levels):
        return column
    return column.cat.reorder_categories(_common_order(column.name, [order.to_pylist() for order in orders]))


def _common_order(name: Any, orders: list[list[str]]) -> list[str]:
    """An order of the levels that agrees with that of each row group."""
    levels = list(dict.fromkeys(chain(*orders)))
    for key in (Decimal, str):
        with contextlib.suppress(ArithmeticError):
            if all(order == sorted(order, key=key) for order in orders):
                return sorted(levels, key=key)
    sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter(dict.fromkeys(levels, ()))
    for earlier, later in chain(*map(pairwise, orders)):
        sorter.add(later, earlier)
    try:
        return list(sorter.static_order())
    except graphlib.CycleError:
        warn(f"The files disagree on the order of the levels of {name!r}, so that of the first was taken.")
        return levels
