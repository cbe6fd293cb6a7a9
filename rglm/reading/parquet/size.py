"""How large a Parquet table is once decoded, which can be thousands of times the size of its file."""

from __future__ import annotations

from typing import Any

from rglm.memory import check_fits

_SAMPLE_ROWS = 32
_COPIES = 2  # Arrow's table and pandas' frame.
_CURE = "Give its path to the fitter as data=, which reads only the formula's columns, and in parts if need be."


def cell_sizes(file: Any) -> dict[str, float]:
    """The bytes of a cell in each column of a ParquetFile: 8, and for text and lists the mean of the first cells."""
    import pyarrow as pa

    sizes = dict.fromkeys(file.schema_arrow.names, 8.0)
    is_fixed = (pa.types.is_primitive, pa.types.is_dictionary)
    varying = [field.name for field in file.schema_arrow if not any(test(field.type) for test in is_fixed)]
    if varying and file.metadata.num_rows:
        head = next(file.iter_batches(_SAMPLE_ROWS, columns=varying, use_threads=False))
        for name, cells in zip(head.schema.names, head.columns, strict=True):
            sizes[name] = max(8.0, cells.nbytes / len(cells))
    return sizes


def check_table_fits(n_rows: int, row_size: float, cure: str = _CURE) -> None:
    check_fits(_COPIES * n_rows * row_size, f"Reading {n_rows:,} rows of Parquet at once", cure)
