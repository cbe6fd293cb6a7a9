"""R's serialization format. Vectors and lists are kept; code, environments and pointers are only stepped over."""

from __future__ import annotations

import re
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from rglm.memory import check_fits
from rglm.reading.r.streams import CURE, AsciiStream, BinaryStream, Stream, damaged

_SYMBOL, _PAIRLIST, _ENVIRONMENT, _CALL, _STRING, _COMPLEX, _CHARACTER = 1, 2, 4, 6, 9, 15, 16
_BYTECODE, _POINTER, _WEAK_REFERENCE, _S4, _ALTREP, _NULL, _REFERENCE = 21, 22, 23, 25, 238, 254, 255
_CELLS = {_PAIRLIST, _CALL, 3, 5, 17}  # Closures, promises and "..." are chains of cells too.
_PRIMITIVES = {7, 8}
_LISTS = {19, 20}
_NUMBERS = {10: ("logical", "i4"), 13: ("integer", "i4"), 14: ("double", "f8"), 24: ("raw", "u1")}
_CONSTANTS = {241, 242, 250, 251, 252, 253, _NULL}  # The global environment and the like.
_KNOWN_BY_NAME = {247, 248, 249}  # Packages and namespaces.
_SHARED_CELL_USE, _SHARED_CELL, _CELLS_WITH_ATTRIBUTES = 243, 244, {239, 240}
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
_BYTES_OF_OBJECT, _BYTES_OF_STRING, _BYTES_BETWEEN_CHECKS = 300, 120, 2**24

# A step yields the steps that read its parts, and is sent their results. So no nesting is too deep for Python.
_Step: TypeAlias = Generator[Any, Any, Any]


@dataclass(slots=True, eq=False)
class RObject:
    """``values`` is an array for numbers, bytes for strings, and objects for a list or a pairlist.

    ``tags`` are the flags of each string, or the names of a pairlist's cells. A "sequence" has its length, start and
    step as values, and "deferred text" has the numbers that R had not yet turned into strings.
    """

    kind: str
    values: Any = ()
    tags: Any = ()
    attributes: dict[str, RObject] = field(default_factory=dict)


def parse(data: bytes) -> tuple[RObject, str | None]:
    """The object in a file, and the encoding that the file states."""
    header = re.match(rb"(?:RD[ABX][23]\r?\n)?([ABX])\r?\n", data)
    if header is None:
        raise damaged("its header is incomplete")
    form, start = header[1], header.end()
    stream = AsciiStream(data, start) if form == b"A" else BinaryStream(data, start, form == b"X")
    version = stream.numbers("i4", 3)[0]
    encoding = stream.characters(stream.integer()).decode("latin-1") if version == 3 else None
    return _Parser(stream, len(data)).run(), encoding


class _Parser:
    def __init__(self, stream: Stream, size: int) -> None:
        self.stream = stream
        self.references: list[RObject] = []
        self.spent = self.checked = size

    def run(self) -> RObject:
        steps, result, deepest = [self._object()], None, 0
        while steps:
            try:
                steps.append(steps[-1].send(result))
                result = None
                if len(steps) > deepest:
                    deepest = len(steps)
                    self._spend(2 * _BYTES_OF_OBJECT)
            except StopIteration as finished:
                steps.pop()
                result = finished.value
        assert result is not None
        return result

    def _spend(self, size: int) -> None:
        self.spent += size
        if self.spent > self.checked + _BYTES_BETWEEN_CHECKS:
            check_fits(self.spent, "Reading it", CURE)
            self.checked = self.spent

    def _length(self) -> int:
        length = self.stream.integer()
        return (self.stream.integer() << 32) + self.stream.integer() % 2**32 if length == -1 else length

    def _remembered(self, kind: str, values: Any = ()) -> RObject:
        self._spend(_BYTES_OF_OBJECT)
        self.references.append(RObject(kind, values))
        return self.references[-1]

    def _skip(self, count: int) -> _Step:
        for _ in range(count):
            yield self._object()

    def _object(self, flags: int | None = None) -> _Step:
        stream = self.stream
        flags = stream.integer() if flags is None else flags
        code = flags & 0xFF
        if code in _CONSTANTS:
            return RObject("NULL" if code == _NULL else "environment")
        if code == _REFERENCE:
            number = flags >> 8 or stream.integer()
            if not 1 <= number <= len(self.references):
                raise damaged("it refers to an object that it does not hold")
            return self.references[number - 1]
        if code == _SYMBOL:
            return self._remembered("symbol", RObject("character", *stream.strings(1)))
        if code in _KNOWN_BY_NAME:
            stream.integer()
            stream.strings(stream.integer())
            return self._remembered("environment")
        if code == _ENVIRONMENT:
            stream.integer()
            found = self._remembered("environment")
            yield from self._skip(4)
            return found
        if code in _CELLS:
            return (yield from self._cells(flags))
        if code == _ALTREP:
            found = _from_altrep((yield self._object()), (yield self._object()))
        else:
            found = yield from self._body(flags)
        if code == _ALTREP or flags & _HAS_ATTRIBUTES:
            attributes = yield self._object()
            if attributes.kind == "pairlist":
                found.attributes = dict(zip(map(_symbol_name, attributes.tags), attributes.values, strict=True))
        return found

    def _body(self, flags: int) -> _Step:
        stream, code = self.stream, flags & 0xFF
        if code in _NUMBERS:
            kind, dtype = _NUMBERS[code]
            return RObject(kind, stream.numbers(dtype, self._length()))
        if code == _COMPLEX:
            return RObject("complex", stream.numbers("f8", 2 * self._length()).astype(float).view(complex))
        if code == _CHARACTER or code in _LISTS:
            stream.require(length := self._length())
            if code == _CHARACTER:
                self._spend(length * _BYTES_OF_STRING)
                return RObject("character", *stream.strings(length))
            self._spend(length * _BYTES_OF_OBJECT)
            items = []
            for _ in range(length):
                items.append((yield self._object()))
            return RObject("list", items)
        if code in (_POINTER, _WEAK_REFERENCE):
            found = self._remembered("pointer")
            yield from self._skip(2 if code == _POINTER else 0)
            return found
        if code == _STRING:
            stream.string(flags)
        elif code in _PRIMITIVES:
            stream.characters(stream.integer())
        elif code == _BYTECODE:
            stream.integer()
            yield self._bytecode()
        elif code != _S4:
            raise damaged(f"R has no object of type {code}")
        return RObject("S4 object" if code == _S4 else "code")

    def _cells(self, flags: int) -> _Step:
        chain = RObject("pairlist" if flags & 0xFF == _PAIRLIST else "code", [], [])
        while flags & 0xFF in _CELLS:
            self._spend(_BYTES_OF_OBJECT)
            if flags & _HAS_ATTRIBUTES:
                yield self._object()
            chain.tags.append((yield self._object()) if flags & _HAS_TAG else RObject("NULL"))
            chain.values.append((yield self._object()))
            flags = self.stream.integer()
        if (end := (yield self._object(flags))).kind != "NULL":
            chain.tags.append(RObject("NULL"))
            chain.values.append(end)
        return chain

    def _bytecode(self) -> _Step:
        yield self._object()
        for _ in range(self.stream.integer()):
            code = self.stream.integer()
            yield self._bytecode() if code == _BYTECODE else self._constant_of_bytecode(code)

    def _constant_of_bytecode(self, code: int) -> _Step:
        if code == _SHARED_CELL_USE:
            self.stream.integer()
            return
        if code == _SHARED_CELL:
            code = self.stream.numbers("i4", 2)[1]
        is_cell = code in (_PAIRLIST, _CALL, *_CELLS_WITH_ATTRIBUTES)
        yield from self._skip(2 if code in _CELLS_WITH_ATTRIBUTES else 1)
        for _ in range(2 if is_cell else 0):
            yield self._constant_of_bytecode(self.stream.integer())


def _symbol_name(symbol: RObject) -> str:
    return symbol.values.values[0].decode("latin-1") if symbol.kind == "symbol" else ""


def _from_altrep(description: RObject, state: RObject) -> RObject:
    """A vector in one of the compact forms of base R. Those of other packages can be read only by their own code."""
    form = _symbol_name(description.values[0])
    if form in ("compact_intseq", "compact_realseq"):
        if len(state.values) != 3 or not np.isfinite(state.values).all() or state.values[0] < 0:
            raise damaged("a sequence has no length")
        return RObject("sequence", state.values, "integer" if form == "compact_intseq" else "double")
    if form == "deferred_string":
        return RObject("deferred text", state.values[0], int(state.values[1].values[0]))
    if form.startswith("wrap_"):
        wrapped = state.values[0]
        return RObject(wrapped.kind, wrapped.values, wrapped.tags)
    return RObject(f"{form} vector")
