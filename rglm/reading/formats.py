"""The formats of data files: how each is recognised, which reader it has, and which options apply to it."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import fields
from typing import NamedTuple

import pandas as pd

from rglm.errors import DataError
from rglm.reading.delimited import read_delimited
from rglm.reading.excel.sheets import EXCEL_SIGNATURE, read_excel
from rglm.reading.options import ReadOptions
from rglm.reading.parquet.frames import PARQUET_SIGNATURE, read_parquet
from rglm.reading.r.files import R_SIGNATURE, read_r
from rglm.reading.spss_sas import (
    SAS_SIGNATURE,
    SPSS_SIGNATURE,
    TRANSPORT_SIGNATURE,
    read_sas,
    read_spss,
    read_transport,
)
from rglm.reading.stata import STATA_SIGNATURE, read_stata


class _Format(NamedTuple):
    description: str
    signature: bytes
    read: Callable[[bytes, ReadOptions], pd.DataFrame]
    options: tuple[str, ...] = ()


_TABLE_OPTIONS = ("decimal", "thousands", "skip", "nrows", "header", "na_strings", "text")
# A file's first bytes tell its format more surely than its name does.
_FORMATS = (
    _Format("a Parquet file", PARQUET_SIGNATURE, read_parquet),
    _Format("an Excel workbook", EXCEL_SIGNATURE, read_excel, (*_TABLE_OPTIONS, "sheet")),
    _Format("a Stata file", STATA_SIGNATURE, read_stata),
    _Format("an SPSS file", SPSS_SIGNATURE, read_spss, ("encoding",)),
    _Format("a SAS file", SAS_SIGNATURE, read_sas, ("encoding",)),
    _Format("a SAS transport file", TRANSPORT_SIGNATURE, read_transport, ("name", "encoding")),
    _Format("an R data file", R_SIGNATURE, read_r, ("name", "encoding")),
    _Format("a text file", b"", read_delimited, (*_TABLE_OPTIONS, "sep", "encoding")),
)
_UNREAD = {
    rb"\0{12}\xc2\xea\x81\x63": "a catalog of SAS formats, which holds no data. Read the .sas7bdat file beside it",
    rb"(\*\*COMPRESSED\*\* ){2}": "a SAS file made by PROC CPORT. Save it as .sas7bdat, or with the XPORT engine",
    rb"(?s).{8}ENCRYPTEDSAV": "an SPSS file with a password. Save it without one",
    rb"(?s).{40}ASCII SPSS PORT FILE": "a portable SPSS file. Save it as .sav",
}


def read_content(data: bytes, options: ReadOptions) -> pd.DataFrame:
    for signature, description in _UNREAD.items():
        if re.match(signature, data):
            raise DataError(f"It is {description}.")
    kind = next(kind for kind in _FORMATS if re.match(kind.signature, data))
    refuse_options(options, kind.options, f"It is {kind.description}")
    return kind.read(data, options)


def refuse_options(options: ReadOptions, allowed: tuple[str, ...], statement: str) -> None:
    for option in fields(options):
        if option.name not in allowed and getattr(options, option.name) != option.default:
            raise DataError(f"{statement}, to which {option.name}= does not apply.")
