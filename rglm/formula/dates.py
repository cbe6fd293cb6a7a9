"""``as.Date``, and expressions in which timestamps, which count seconds, meet dates or durations, which count days."""

from __future__ import annotations

import datetime
import itertools
import re
from collections.abc import Callable, Container, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.formula.calls import Context, function
from rglm.formula.operators import COMPARISONS, as_vector, single_number
from rglm.formula.syntax import Call, Chain, Group, Name, Node
from rglm.formula.values import Factor, UnsuitableError, as_factor, as_numbers, coded, exact_number, is_dated

DAY, SECOND = 86_400, 1
# A key of the state. It is false for a saved model that mixed seconds with days, and must go on doing so.
UNITS_AGREE = "units agree"
OPERATORS_OF_ONE_UNIT = frozenset({"+", "-", *COMPARISONS})
FUNCTIONS_OF_ONE_UNIT = frozenset({"I", "mean", "median", "min", "max", "pmin", "pmax", "ifelse", "cut"})
_YEAR_FIRST = re.compile(r"\s*(\d{4})([-/])(\d\d?)\2(\d\d?)(?!\d)")
_CLOCK = re.compile(
    r"(?:[ T]+([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?)? *(Z|UTC|GMT|([-+])(\d\d):?(\d\d)?)?\s*"
)
_BEGINNING = re.compile(r"(\d{4}(-\d\d(-\d\d \d\d)?)?)?")
_ISO_SHAPED = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[ T][\d:.]+)?")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_LEFT_OVER = "unconverted data remains: "


def unit_of(node: Node, of_column: Callable[[str], int | None]) -> int | None:
    """The seconds in the unit of an expression that is a time or a span of time; None for any other."""
    if isinstance(node, Name):
        return of_column(node.name)
    name = node.function.rpartition(":")[2] if isinstance(node, Call) else None
    if name == "as.Date":
        return DAY
    is_sum = isinstance(node, Chain) and set(node.operators) <= {"+", "-"}
    if is_sum or isinstance(node, Group) or name in FUNCTIONS_OF_ONE_UNIT - {"cut"}:
        return coarsest([unit_of(child, of_column) for child in node.children])
    return None


def coarsest(units: Sequence[int | None]) -> int | None:
    return max(filter(None, units), default=None)


def in_one_unit(values: Sequence[Any], units: Sequence[int | None]) -> list[Any]:
    """Those values that have a unit as numbers in the coarsest one, if two or more have."""
    known = [unit for unit in units if unit]
    if len(known) < 2:
        return list(values)
    return [
        as_numbers(value) / (max(known) // unit)
        if unit and (is_dated(value) or isinstance(value, np.ndarray))
        else value
        for value, unit in zip(values, units, strict=True)
    ]


def durations_as_levels(durations: Any, levels: Container[str]) -> Factor:
    """Python and pandas spell a duration differently, and the levels may have either spelling."""
    codes, distinct = pd.factorize(pd.to_timedelta(durations))
    labels = [str(span) if str(span) in levels else str(span.to_pytimedelta()) for span in distinct]
    return coded(codes, labels, kind="text", order="collated")


def days_of_durations(text: Factor) -> Array:
    """Text such as "1 day, 6:00:00" or "36 hours", in days."""
    days = np.full(len(text.labels), np.nan)
    for code in np.flatnonzero(text.used()).tolist():
        label = text.labels[code]
        try:
            # pandas would take a bare number for nanoseconds, and Python's "-1 day, 23:00:00" for -47 hours.
            number = exact_number(label)
            spans = map(pd.Timedelta, label.split(","))
            days[code] = sum(spans, pd.Timedelta(0)) / pd.Timedelta(days=1) if number is None else float(number)
        except ValueError:
            raise UnsuitableError(f'{label!r} is not a duration like "2 days" or "12:30:00"') from None
    return text.by_row(days, np.nan, np.float64)


def _parsed(text: str, layout: str | None) -> float:
    """The days since 1970, or NaN. As in R, what follows the date is ignored."""
    try:
        if layout is not None:
            return datetime.datetime.strptime(text.strip(), layout).toordinal() - _EPOCH
        if found := _YEAR_FIRST.match(text):
            return datetime.date(*map(int, found.group(1, 3, 4))).toordinal() - _EPOCH
    except re.error as error:
        raise UnsuitableError(f"the format {layout!r} repeats a field") from error
    except ValueError as error:
        if "directive" in str(error):
            raise UnsuitableError(str(error)) from None
        if str(error).startswith(_LEFT_OVER):
            return _parsed(text.strip().removesuffix(str(error).removeprefix(_LEFT_OVER)), layout)
    return np.nan


def _days_of_text(call: Context, text: Factor, layout: str | None) -> Any:
    days = np.array([_parsed(label, layout) for label in text.labels], dtype=np.float64)
    unread = [label for label in itertools.compress(text.labels, np.isnan(days) & text.used()) if label.strip()]
    if unread and layout is None:
        raise UnsuitableError(f'{unread[0]!r} is not a date like "2020-12-31"; give a format, such as "%d/%m/%Y"')
    if unread and not call.varies(text):
        raise UnsuitableError(f"{unread[0]!r} is not a date in the format {layout!r}")
    if unread:
        call.warn(f"Some text does not suit the format in {call.node.text}: those rows count as missing.")
    return text.by_row(days, np.nan, np.float64)


def only_begins_dates(text: Factor) -> bool:
    """Whether it is like "2020" or "2020-06", which sorts rightly among dates that are written year first."""
    return all(_BEGINNING.fullmatch(text.labels[code]) for code in np.flatnonzero(text.used()).tolist())


def _place_off_calendar(label: str, unit: int, is_ordering: bool) -> float:
    """Where a bound that is no date, such as "2020-02-31" or "9999-99-99", stands among times; else NaN."""
    if not (found := _ISO_SHAPED.fullmatch(label)):
        # A word such as "none" equals no time, and is neither before nor after one.
        return np.nan if is_ordering or re.search(r"\d", label) else np.inf
    year, month, day = map(int, found.groups())
    if year in (0, 9999):
        return np.inf if year else -np.inf
    if not 1 <= month <= 12:
        return np.nan
    following = (np.datetime64(label[:7]) + (day > 0)).astype("datetime64[D]").astype(float) * (DAY // unit)
    return np.nextafter(following, -np.inf)


def times_of_text(text: Factor, unit: int, whole_days: bool, is_ordering: bool) -> tuple[Array, bool]:
    """The units since 1970, and whether every text states its offset from UTC. A date ignores the clock, as in R."""
    times, has_offsets = np.full(len(text.labels), np.nan), True
    for code in np.flatnonzero(text.used()).tolist():
        if not (label := text.labels[code]).strip():
            continue
        days, date = _parsed(label, None), _YEAR_FIRST.match(label)
        if np.isnan(days) and not np.isnan(place := _place_off_calendar(label, unit, is_ordering)):
            times[code] = place
            has_offsets &= bool(np.isinf(place))
            continue
        if np.isnan(days) or not date or not (clock := _CLOCK.fullmatch("" if whole_days else label[date.end() :])):
            raise UnsuitableError(
                f'{label!r} is not like "2020-12-31" or "2020-12-31 23:59:00"; give it to as.Date with a format'
            )
        hours, minutes, seconds, east_hours, east_minutes = (float(part or 0) for part in clock.group(1, 2, 3, 6, 7))
        offset = (east_hours * 60 + east_minutes) * (-1 if clock[5] == "-" else 1)
        elapsed = datetime.timedelta(days, seconds, minutes=minutes - offset, hours=hours)
        times[code] = elapsed / datetime.timedelta(seconds=unit)
        has_offsets &= clock[4] is not None
    return text.by_row(times, np.nan, np.float64), has_offsets


def is_zoned(array: Any) -> bool:
    """Whether a column holds timestamps in a time zone other than UTC."""
    zone = getattr(getattr(array.dtype, "pyarrow_dtype", array.dtype), "tz", None)
    return zone is not None and str(zone) not in ("UTC", "Etc/UTC", "GMT", "+00:00")


@function("as.Date")
def as_date(call: Context, x: Any, format: Any = None, *, origin: Any = None) -> Factor:
    if is_dated(x):
        days = as_numbers(x) / (DAY if x.kind == "time" else 1)
    elif isinstance(x, Factor):
        if format is not None and not (isinstance(format, Factor) and len(format) == len(format.labels) == 1):
            raise UnsuitableError('format must be one text, such as "%d/%m/%Y"')
        days = _days_of_text(call, x, None if format is None else format.labels[0].replace("%F", "%Y-%m-%d"))
    else:
        # For numbers, R's second argument is the origin.
        origin = format if origin is None else origin
        days = as_vector(x) + (0 if origin is None else single_number(as_date(call, origin), "origin"))
    if (np.abs(days) > 2_900_000).any():
        raise UnsuitableError("a number is too large to be days since the origin")
    whole = as_factor(np.floor(days))
    labels = np.array([float(label) for label in whole.labels]).astype("datetime64[D]").astype(str).tolist()
    return Factor(whole.codes, labels, "date", "collated")
