"""The numbers and strings of a serialized R object, in its binary and its ASCII form."""

from __future__ import annotations

import codecs
import re
from typing import Any

import numpy as np

from rglm.errors import DataError
from rglm.memory import check_fits

NA_INTEGER = -(2**31)
CURE = "In R, save only the rows and columns that you need, or write them to a Parquet file."
_NA_DOUBLE = float(np.uint64(0x7FF8_0000_0000_07A2).view(np.float64))
_STRING_TYPE = 9
# A string holds no zero byte, and the flags and length before it begin with one.
_STRING_HEADER = re.compile(rb"(\0.{7})", re.DOTALL)
_WINDOW = 2**18
_FEW = 16


def damaged(cause: str) -> DataError:
    return DataError(f"It is damaged or cut short: {cause}. Save it from R again.")


class Stream:
    """A place in a file. A string comes with its flags, which tell its encoding; a missing one has flags of -1."""

    def integer(self) -> int:
        raise NotImplementedError

    def numbers(self, kind: str, count: int) -> Any:
        """An array of ``"i4"``, ``"f8"`` or ``"u1"``."""
        raise NotImplementedError

    def characters(self, length: int) -> bytes:
        raise NotImplementedError

    def require(self, integers: int) -> None:
        """Refuse a length that the rest of the file cannot hold, before any memory is spent on it."""
        raise NotImplementedError

    def string(self, flags: int) -> tuple[bytes, int]:
        if flags & 0xFF != _STRING_TYPE:
            raise damaged("a string is expected where there is none")
        length = self.integer()
        return (b"", -1) if length == -1 else (self.characters(length), flags)

    def strings(self, count: int) -> tuple[list[bytes], Any]:
        pairs = [self.string(self.integer()) for _ in range(count)]
        return [text for text, _ in pairs], np.array([flags for _, flags in pairs], dtype=np.int32)


class BinaryStream(Stream):
    def __init__(self, data: bytes, start: int, big_endian: bool) -> None:
        self.data, self.position, self.big_endian = data, start, big_endian

    def _advance(self, size: int) -> int:
        start = self.position
        if not 0 <= size <= len(self.data) - start:
            raise damaged("it ends in the middle of an object")
        self.position += size
        return start

    def integer(self) -> int:
        return int.from_bytes(self.characters(4), "big" if self.big_endian else "little", signed=True)

    def numbers(self, kind: str, count: int) -> Any:
        dtype = np.dtype((">" if self.big_endian else "<") + kind)
        return np.frombuffer(self.data, dtype, count, self._advance(count * dtype.itemsize))

    def characters(self, length: int) -> bytes:
        start = self._advance(length)
        return self.data[start : start + length]

    def require(self, integers: int) -> None:
        self.position = self._advance(4 * integers)

    def strings(self, count: int) -> tuple[list[bytes], Any]:
        """Cut many strings out at once, since a step of Python for each would take most of the reading time."""
        if count <= _FEW or not self.big_endian:
            return super().strings(count)
        texts: list[bytes] = []
        flags = []
        while left := count - len(texts):
            window = self.data[self.position : self.position + min(_WINDOW, 256 * left)]
            pieces = _STRING_HEADER.split(window, maxsplit=left)
            # The last piece may be cut off by the window, or run on into the next object.
            whole = pieces[2:-1:2]
            marks, lengths = np.frombuffer(b"".join(pieces[1:-2:2]), ">i4").reshape(-1, 2).T
            sizes = np.fromiter(map(len, whole), np.int64, len(whole))
            if (sizes != lengths.clip(0)).any() or (marks & 0xFF != _STRING_TYPE).any():
                raise damaged("a string is not as long as it says")
            self.position += 8 * len(whole) + int(sizes.sum())
            last, last_flags = super().strings(1)
            texts += whole + last
            flags += [np.where(lengths < 0, -1, marks), last_flags]
        return texts, np.concatenate(flags)


class AsciiStream(Stream):
    """One word for each number or string; spaces within a string are escaped."""

    def __init__(self, data: bytes, start: int) -> None:
        check_fits(2 * len(data) + 60 * data.count(b"\n"), "Reading it", CURE)
        self.words, self.position = data[start:].split(), 0

    def _take(self, count: int) -> list[bytes]:
        self.require(count)
        self.position += count
        return self.words[self.position - count : self.position]

    def integer(self) -> int:
        return _integer(self._take(1)[0])

    def numbers(self, kind: str, count: int) -> Any:
        read: Any = {"i4": _integer, "f8": _double, "u1": lambda word: int(word, 16)}[kind]
        return np.fromiter(map(read, self._take(count)), kind, count)

    def characters(self, length: int) -> bytes:
        if not length:
            return b""
        word = re.sub(rb"\\(.)", lambda escape: b"?" if escape[1] == b"?" else escape[0], self._take(1)[0])
        text = codecs.decode(word, "unicode_escape").encode("latin-1")
        if len(text) != length:
            raise damaged("a string is not as long as it says")
        return text

    def require(self, integers: int) -> None:
        if not 0 <= integers <= len(self.words) - self.position:
            raise damaged("it ends in the middle of an object")


def _integer(word: bytes) -> int:
    return NA_INTEGER if word == b"NA" else int(word)


def _double(word: bytes) -> float:
    return _NA_DOUBLE if word == b"NA" else float.fromhex(word.decode()) if b"x" in word else float(word)
