"""SPSS and SAS files, which pyreadstat reads. Times and durations stay the seconds that they are there and in R."""

from __future__ import annotations

import codecs
import re
from io import BytesIO
from typing import Any

import pandas as pd

from rglm.errors import DataError, import_extra, warn
from rglm.memory import check_fits
from rglm.reading.declared import calendar_column, labelled_column
from rglm.reading.options import ReadOptions

SPSS_SIGNATURE = rb"\$FL[23]"
SAS_SIGNATURE = rb"\0{12}\xc2\xea\x81\x60"
TRANSPORT_SIGNATURE = rb"HEADER RECORD\*{7}LIB(RARY|V8  ) HEADER RECORD"

_SPSS_ORIGIN, _SAS_ORIGIN = "1582-10-14", "1960-01-01"
# These match the name of a display format, without its width.
_SPSS_DATES = re.compile(r"[AEJS]?DATE|MOYR|QYR|WKYR")
_SPSS_TIMESTAMPS = re.compile(r"DATETIME|YMDHMS")
_SAS_TIMESTAMPS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)|NLDATM\w*|EURDFDT"
)
_SAS_DATES = re.compile(
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JUL(DAY|IAN)|MON(NAME|TH|YY)|QTRR?|YEAR|YYMON"
    r"|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|(B|E|IS)8601DA|NLDATE\w*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO"
)
_SAS_PLAIN = re.compile(
    r"|BESTD?X?|[DEFZ]|(COMMA|DOLLAR|EURO|NUM)X?|PERCENTN?|NEGPAREN|PVALUE|FRACT|ROMAN|WORD[FS]|SSN|YEN|NL(NUM|MN|PCT)\w*"
    r"|HEX|OCTAL|BINARY|FLOAT|TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|NLTIM\w*|(B|E|IS)8601(T[MXZ]|LZ)"
)
_SAS_PLAIN_TEXT = re.compile(r"\$?(|F|CHAR|UPCASE|QUOTE|VARYING|ASCII|HEX)")
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER |V8 ) HEADER RECORD!{7}")
_RECORD = 80
_BYTES_PER_CELL = 48  # Each is a Python object on its way into the frame.


def read_spss(data: bytes, options: ReadOptions) -> pd.DataFrame:
    frame, declared = _read("read_sav", "spss", data, options, user_missing=True)
    columns = {}
    for name, column in frame.items():
        labels = declared.variable_value_labels.get(name, {})
        for span in declared.missing_ranges.get(name, []):
            low, high = span["lo"], span["hi"]
            column = column.mask(column == low if low == high else column.between(low, high))
            labels = {code: label for code, label in labels.items() if not low <= code <= high}
        display = _format_name(declared, name)
        if _SPSS_DATES.fullmatch(display) or _SPSS_TIMESTAMPS.fullmatch(display):
            whole_days = not _SPSS_TIMESTAMPS.fullmatch(display)
            columns[name] = calendar_column(column, _SPSS_ORIGIN, "second", whole_days=whole_days)
        else:
            columns[name] = labelled_column(column, labels)
    return pd.DataFrame(columns, copy=False)


def read_sas(data: bytes, options: ReadOptions) -> pd.DataFrame:
    return _sas_frame(*_read("read_sas7bdat", "sas", data, options))


def read_transport(data: bytes, options: ReadOptions) -> pd.DataFrame:
    # The format states no number of rows, so only its records can show that the end is lost.
    if len(data) % _RECORD:
        raise DataError(f"It is cut short: a SAS transport file consists of records of {_RECORD} bytes.")
    return _sas_frame(*_read("read_xport", "sas", _one_member(data, options.name), options))


def _one_member(data: bytes, wanted: str | None) -> bytes:
    """Cut a transport file down to one data set, or the next one's bytes would be read as rows of the first."""
    headers = [header for header in _MEMBER.finditer(data) if header.start() % _RECORD == 0]
    if not headers:
        raise DataError("It holds no data set.")
    starts, members = [header.start() for header in headers], {}
    for header, start, end in zip(headers, starts, [*starts[1:], len(data)], strict=True):
        at, width = start + 2 * _RECORD + 8, 8 if header[1] == b"ER " else 32
        members[data[at : at + width].decode("latin-1").strip(" \0").upper()] = slice(start, end)
    if wanted is None and len(members) == 1:
        return data
    if wanted is None or wanted.upper() not in members:
        problem = "several data sets" if wanted is None else f"no data set {wanted!r}"
        raise DataError(f"It holds {problem}. Pass name= one of {list(members)}.")
    return data[: starts[0]] + data[members[wanted.upper()]]


def _sas_frame(frame: pd.DataFrame, declared: Any) -> pd.DataFrame:
    columns, coded = {}, []
    for name, column in frame.items():
        display = _format_name(declared, name)
        if column.dtype.kind == "O":
            columns[name] = labelled_column(column, {})
            if not _SAS_PLAIN_TEXT.fullmatch(display):
                coded.append(name)
        elif _SAS_DATES.fullmatch(display):
            columns[name] = calendar_column(column, _SAS_ORIGIN, "day", whole_days=True)
        elif _SAS_TIMESTAMPS.fullmatch(display):
            columns[name] = calendar_column(column, _SAS_ORIGIN, "second", whole_days=False)
        else:
            columns[name] = column
            if not _SAS_PLAIN.fullmatch(display):
                coded.append(name)
    if coded:
        warn(
            f"SAS keeps the formats of {', '.join(map(repr, coded))} in a catalog outside this file, so they were "
            f"read without labels. If numbers are codes, write factor({coded[0]}) in the formula."
        )
    return pd.DataFrame(columns, copy=False)


def _format_name(declared: Any, name: Any) -> str:
    return (declared.original_variable_types.get(name) or "").upper().rstrip("0123456789.")


def _read(function: str, extra: str, data: bytes, options: ReadOptions, **settings: Any) -> tuple[pd.DataFrame, Any]:
    pyreadstat = import_extra("pyreadstat", extra, f"Reading this {extra.upper()} file")
    read = getattr(pyreadstat, function)
    settings["encoding"] = options.encoding and codecs.lookup(options.encoding).name
    try:
        _, declared = read(BytesIO(data), metadataonly=True, **settings)
        # Where the file does not state its rows, a cell is taken to be a double.
        cells = (declared.number_rows or 0) * declared.number_columns or len(data) // 8
        check_fits(_BYTES_PER_CELL * cells, f"Its table of about {cells:,} cells", "Save fewer rows or columns.")
        # pyreadstat would leave dates in its less common formats as numbers, without a word.
        return read(BytesIO(data), disable_datetime_conversion=True, **settings)
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if isinstance(error, UnicodeDecodeError) or re.search("encoding|character set", str(error)):
            raise DataError('Its text cannot be decoded. Pass the right encoding=, such as "cp1252".') from error
        raise
