"""The container of a saved model: a zip of one JSON document and the arrays that it refers to."""

from __future__ import annotations

import contextlib
import errno
import json
import math
import os
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from rglm.config import __version__
from rglm.engine.blocks import Array
from rglm.errors import DataError, MissingExtraError, RglmError
from rglm.memory import TooLargeError, check_fits, exhaustion_refused

FORMAT = "rglm model"
VERSION = 1
DOCUMENT = "model.json"
PLAIN_KINDS = "biufcmMSU"
_STEP = 1 << 24
_CURE = "Load it where there is more memory, or save it again with data=False."
# What each mark in JSON costs once parsed: a list, a dict, an item and its slot, a field, and half of a string.
_PARSED_BYTES = {b"[": 88, b"{": 184, b",": 32, b":": 40, b'"': 16}
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ArithmeticError),
    *(ValueError, TypeError, LookupError, AttributeError, AssertionError, SyntaxError),
)


class RefusedError(DataError):
    """A reason, other than damage, why a file cannot be opened."""


@dataclass
class SideBySide:
    """Columns of one dtype, written as one matrix without being copied into one."""

    columns: Sequence[Array]
    n_rows: int


def write_archive(path: str, document: dict[str, Any]) -> None:
    """Write a document of JSON's types and arrays. The path holds its old content or all of the new, never a part."""
    arrays: list[Array | SideBySide] = []
    plain = _plain({"format": FORMAT, "version": VERSION, "written_by": f"rglm {__version__}"} | document, arrays)
    with _replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT), json.dumps(plain, allow_nan=False), zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(_member(number)), "w", force_zip64=True) as member:
                _write_array(member, array)


def _member(number: int) -> str:
    return f"arrays/{number}.npy"


def _plain(item: Any, arrays: list[Array | SideBySide]) -> Any:
    if isinstance(item, dict):
        return {key: _plain(value, arrays) for key, value in item.items()}
    if isinstance(item, (list, tuple)):
        return [value if type(value) is str else _plain(value, arrays) for value in item]
    if isinstance(item, (np.ndarray, SideBySide)):
        arrays.append(item)
        return {"$array": _member(len(arrays) - 1)}
    item = item.item() if isinstance(item, np.generic) else item
    return {"$float": str(float(item))} if isinstance(item, float) and not math.isfinite(item) else item


def _write_array(member: IO[bytes], array: Array | SideBySide) -> None:
    if isinstance(array, np.ndarray):
        npy.write_array(member, array, (1, 0), allow_pickle=False)
        return
    dtype = np.result_type(*{column.dtype for column in array.columns} or {np.dtype(float)})
    shape = (array.n_rows, len(array.columns))
    npy.write_array_header_1_0(member, {"descr": dtype.str, "fortran_order": True, "shape": shape})
    for column in array.columns:
        member.write(column.astype(dtype, copy=False).tobytes())


@contextlib.contextmanager
def _replacing(path: str) -> Iterator[IO[bytes]]:
    target = os.path.realpath(path)
    folder, exists = os.path.dirname(target), os.path.exists(target)
    if exists and not os.path.isfile(target):
        raise RglmError(f"Cannot save to {path}: it is a folder or a device. Give the name of a file.")
    if not os.path.isdir(folder):
        raise RglmError(f"Cannot save to {path}: there is no folder {folder}. Make it first.")
    if exists and not os.access(target, os.W_OK):  # Replacing a file asks only for the right to write to its folder.
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)
    draft = os.path.join(folder, f".rglm-{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, "xb") as file:
            if exists:
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), path) from error
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)


@contextlib.contextmanager
def opened(path: str) -> Iterator[Record]:
    """The document of a file. Whatever goes wrong while it is being interpreted is reported as damage to the file."""
    if not os.path.isfile(path):
        raise DataError(f"There is no file {path!r}.")
    with open(path, "rb") as file:
        if (start := file.read(4)) != b"PK\x03\x04":
            hint = " It looks like a pickle; if you trust it, use pickle.load." * start.startswith(b"\x80")
            raise DataError(f"{path} is {'not a model that rglm saved' if start else 'empty'}.{hint}")
        try:
            with exhaustion_refused(f"Loading {path}", _CURE), zipfile.ZipFile(file) as archive:
                yield Record(_document(path, archive))
        except (RefusedError, TooLargeError, MissingExtraError):
            raise
        except _DAMAGE as error:
            cause = "its end is missing" if str(error) == "File is not a zip file" else str(error).rstrip(".")
            raise DataError(f"{path} is truncated or damaged ({cause}). Copy or save it again.") from error


def _document(path: str, archive: zipfile.ZipFile) -> Any:
    text = _document_text(path, archive) if DOCUMENT in archive.namelist() else b"null"
    references: list[Any] = []

    def noting_arrays(item: dict[str, Any]) -> dict[str, Any]:
        if item.keys() == {"$array"}:
            references.append(item["$array"])
        return item

    _check_version(path, json.loads(text, object_hook=noting_arrays))
    check_fits(sum(archive.getinfo(name).file_size for name in references), f"Loading the arrays of {path}", _CURE)
    return json.loads(text, object_hook=lambda item: _revived(item, archive))


def _document_text(path: str, archive: zipfile.ZipFile) -> bytes:
    size, what = archive.getinfo(DOCUMENT).file_size, f"Loading {path}"
    check_fits(3 * size, what, _CURE)  # The bytes, the text that they decode to, and the strings in it.
    with _open_member(archive, DOCUMENT) as member:
        text = member.read(size)
    # One wide character makes Python store every character of a string in four bytes.
    characters = size * (2 if text.isascii() else 8)
    check_fits(characters + sum(cost * text.count(mark) for mark, cost in _PARSED_BYTES.items()), what, _CURE)
    return text


def _open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    # With any other method, zipfile unpacks more than it is asked for, without a bound.
    is_bounded = archive.getinfo(name).compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    require(is_bounded, f"{name} is neither stored nor deflated")
    return archive.open(name)


def _check_version(path: str, head: Any) -> None:
    if not isinstance(head, dict) or head.get("format") != FORMAT:
        raise RefusedError(f"{path} is a zip file, but not a model that rglm saved.")
    if (version := Record(head).count("version", least=1)) > VERSION:
        raise RefusedError(
            f"{path} has format version {version}, and rglm {__version__} reads up to version {VERSION}. "
            "Upgrade rglm to open it."
        )


def _revived(item: dict[str, Any], archive: zipfile.ZipFile) -> Any:
    if item.keys() == {"$array"}:
        return _read_array(archive, item["$array"])
    return float(item["$float"]) if item.keys() == {"$float"} else item


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    size = archive.getinfo(name).file_size
    with _open_member(archive, name) as member:
        require(npy.read_magic(member) == (1, 0), f"{name} is not a .npy file of version 1.0")
        shape, by_column, dtype = npy.read_array_header_1_0(member)
        require(dtype.kind in PLAIN_KINDS, f"{name} holds objects, which are never loaded")
        require(math.prod(shape) * dtype.itemsize == size - member.tell(), f"{name} is not as long as it says")
        content = np.empty(size - member.tell(), np.uint8)
        # Reading a member to its end is what verifies its checksum.
        for start in range(0, len(content), _STEP):
            piece = content[start : start + _STEP]
            piece[:] = np.frombuffer(member.read(len(piece)), np.uint8).reshape(piece.shape)
    array = content.view(dtype).reshape(shape, order="F" if by_column else "C")
    return array.astype(dtype.newbyteorder("="), copy=False)


def require(condition: Any, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


class Record:
    """A JSON object whose fields are checked as they are read."""

    def __init__(self, fields: Any) -> None:
        require(isinstance(fields, dict), "a record is expected")
        self._fields = fields

    def __contains__(self, name: str) -> bool:
        """Whether a field exists. One that a later release added may not."""
        return name in self._fields

    def has(self, name: str) -> bool:
        """Whether a field, which must exist, is not null."""
        return self.raw(name) is not None

    def raw(self, name: str) -> Any:
        require(name in self._fields, f"the field {name} is missing")
        return self._fields[name]

    def _typed(self, name: str, *types: type) -> Any:
        require(type(self.raw(name)) in types, f"the field {name} has the wrong type")
        return self._fields[name]

    def flag(self, name: str) -> bool:
        return self._typed(name, bool)

    def number(self, name: str) -> float:
        return float(self._typed(name, int, float))

    def count(self, name: str, least: int = 0) -> int:
        require(self._typed(name, int) >= least, f"{name} is below {least}")
        return self._fields[name]

    def text(self, name: str, choices: Any = None) -> str:
        text = self._typed(name, str)
        require(choices is None or text in choices, f"{name} cannot be {text[:40]!r}")
        return text

    def items(self, name: str) -> list[Any]:
        return self._typed(name, list)

    def texts(self, name: str) -> list[str]:
        require(all(type(item) is str for item in self.items(name)), f"{name} must hold text")
        return self._fields[name]

    def record(self, name: str) -> Record:
        return Record(self._typed(name, dict))

    def records(self, name: str) -> list[Record]:
        return [Record(item) for item in self.items(name)]

    def array(self, name: str, kinds: str, *shape: int | None) -> Array:
        """An array with one of NumPy's ``kinds``; None in the shape is any length."""
        array = self._typed(name, np.ndarray)
        fits = array.ndim == len(shape) and all(want in (None, got) for want, got in zip(shape, array.shape))  # noqa: B905
        require(fits and array.dtype.kind in kinds, f"{name} does not fit the rest: it is {array.dtype} {array.shape}")
        return array

    def numbers(self, name: str, *shape: int | None) -> Array:
        return self.array(name, "f", *shape).astype(np.float64, copy=False)

    def positions(self, name: str, limit: int, least: int = 0) -> Array:
        """Integers from ``least`` to below ``limit``."""
        array = self.array(name, "i", None)
        require(not len(array) or least <= array.min() <= array.max() < limit, f"{name} points outside its range")
        return array


def file_name(path: Any) -> str:
    if not isinstance(path, (str, os.PathLike)):
        raise RglmError(f'path must be the name of a file, such as "model.rglm", not a {type(path).__name__}.')
    return os.path.expanduser(os.fsdecode(path))
