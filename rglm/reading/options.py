"""What the user may say about a file."""

from __future__ import annotations

import codecs
from dataclasses import dataclass
from numbers import Integral

from rglm.errors import DataError


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read_data`; None means that the file itself must tell."""

    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    skip: int | None = None
    nrows: int | None = None
    header: bool | None = None
    na_strings: tuple[str, ...] = ("NA",)
    text: tuple[str, ...] = ()
    sheet: str | int | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        for option, mark in (("sep", self.sep), ("thousands", self.thousands)):
            if mark is not None and (not isinstance(mark, str) or len(mark) != 1 or mark in '"\r\n' or mark.isalnum()):
                raise DataError(f"{option} must be one punctuation mark, space or tab, not {mark!r}.")
        if self.sep is not None and not self.sep.isascii():
            raise DataError(f"sep must be an ASCII character, not {self.sep!r}.")
        if self.decimal not in (None, ".", ","):
            raise DataError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if self.decimal is not None and self.decimal == self.thousands:
            raise DataError(f"decimal and thousands cannot both be {self.decimal!r}.")
        for option, count, least in (("skip", self.skip, 0), ("nrows", self.nrows, 1)):
            if count is not None and (not isinstance(count, Integral) or count < least):
                raise DataError(f"{option} must be a whole number, {least} or more, not {count!r}.")
        if self.header is not None and not isinstance(self.header, bool):
            raise DataError(f"header must be True or False, not {self.header!r}. To pass over lines, use skip=.")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
            except LookupError:
                raise DataError(f'There is no encoding {self.encoding!r}. Try "utf-8" or "cp1252".') from None

    @property
    def stated_decimal(self) -> str | None:
        """The decimal mark, if it was given or follows from `thousands`."""
        return self.decimal or {".": ",", ",": "."}.get(self.thousands or "")
