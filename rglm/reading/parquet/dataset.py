"""A Parquet file or a folder of them as one table: its row groups in order, and a type for each column."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote

from rglm.errors import DataError, import_extra
from rglm.reading.parquet.frames import pandas_types

# These keep the files of earlier versions of the table, and a log that says which ones count.
_LOGGED_TABLES = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}
_MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"


class Dataset(NamedTuple):
    """``conflicts`` has a message for each column that no one type can hold. ``schema`` lacks those."""

    groups: list[Any]
    schema: Any
    conflicts: dict[str, str]


@contextlib.contextmanager
def failures_named(path: str) -> Iterator[None]:
    arrow = import_extra("pyarrow", "parquet", "Reading Parquet")
    try:
        yield
    except MemoryError:
        raise
    except (arrow.ArrowException, OSError) as error:
        raise DataError(f"Cannot read {path!r} as Parquet: {error}") from None


def open_dataset(path: str) -> Dataset:
    datasets = import_extra("pyarrow.dataset", "parquet", "Reading Parquet")
    import pyarrow as pa

    root = os.path.abspath(path)
    for log, kind in _LOGGED_TABLES.items():
        if os.path.isdir(os.path.join(root, log)):
            raise DataError(
                f"{path} is a {kind} table, whose files may hold deleted rows. Read it with its own library, and pass "
                "the frame."
            )
    with failures_named(path):
        # Left to itself, Arrow would take the columns and their types from the first file alone.
        files = sorted(datasets.dataset(root, format="parquet").get_fragments(), key=_natural)
        if not files:
            raise DataError(f"The folder {path} holds no Parquet files. Give the path of a file.")
        fields, conflicts = _stored_fields(files)
        first, stored = files[0].physical_schema, {field.name for field in fields} | conflicts.keys()
        keys = [
            pa.field(name, _key_type(values, pandas_types(first).get(name)))
            for name, values in _folder_keys(files, root).items()
            if name not in stored
        ]
        schema = pa.schema(fields + keys, first.metadata)
        if keys:
            hive = datasets.partitioning(pa.schema(keys), flavor="hive")
            files = sorted(datasets.dataset(root, schema, "parquet", partitioning=hive).get_fragments(), key=_natural)
        return Dataset([group for file in files for group in file.split_by_row_group()], schema, conflicts)


def _natural(file: Any) -> list[Any]:
    """Sorts part.2 before part.10."""
    return [int(piece) if piece.isdecimal() else piece for piece in re.split(r"(\d+)", file.path)]


def _stored_fields(files: list[Any]) -> tuple[list[Any], dict[str, str]]:
    """The columns of any file, but for those that hold a pandas index."""
    seen: dict[str, dict[Any, tuple[Any, str]]] = {}
    for file in files:
        schema = file.physical_schema
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        for field in schema:
            if field.name not in index and not field.name.startswith("__index_level_"):
                seen.setdefault(field.name, {}).setdefault(field.type, (field, file.path))
    fields, conflicts = [], {}
    for name, by_type in seen.items():
        if (common := _common_type(list(by_type))) is None:
            places = ", and ".join(f"{kind} in {path}" for kind, (_, path) in by_type.items())
            conflicts[name] = f"Column {name!r} is {places}. Write the files with one type."
        else:
            fields.append(next(iter(by_type.values()))[0].with_type(common).with_nullable(True))
    return fields, conflicts


def _common_type(types: list[Any]) -> Any:
    import pyarrow as pa

    without_factors = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types]
    for candidates in (types, without_factors):
        with contextlib.suppress(pa.ArrowException):
            schemas = [pa.schema([("column", kind)]) for kind in candidates]
            return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    return None


def _folder_keys(files: list[Any], root: str) -> dict[str, set[str]]:
    """The values of each column that is written in the names of folders, as in year=2024."""
    keys: dict[str, set[str]] = {}
    for file in files:
        for folder in os.path.relpath(file.path, root).split(os.sep)[:-1]:
            name, is_key, value = folder.partition("=")
            if is_key:
                keys.setdefault(unquote(name), set()).add(unquote(value))
    return keys


def _key_type(values: set[str], pandas_type: str | None) -> Any:
    import pyarrow as pa

    if pandas_type not in ("unicode", "object"):
        texts = pa.array(list(values - {_MISSING_KEY}), pa.string())
        dated = {"date": [pa.date32()], "datetime": [pa.timestamp("ns")], "datetimetz": [pa.timestamp("ns", "UTC")]}
        for kind in dated.get(pandas_type or "", [pa.int64(), pa.float64(), pa.bool_()]):
            with contextlib.suppress(pa.ArrowInvalid):
                # Keys such as 01 and 1 would become one number.
                return kind if len(texts.cast(kind).unique()) == len(texts) else pa.string()
    return pa.string()
