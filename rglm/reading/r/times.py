"""R's dates, times and durations, in the types that a fit counts in R's units."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd

from rglm.errors import warn

_DAY = 86_400
_FIRST_DAY, _LAST_DAY = ((day - datetime.date(1970, 1, 1)).days for day in (datetime.date.min, datetime.date.max))


def _off_the_calendar(days: Any, where: str, unit: str) -> bool:
    if is_off := bool(((days < _FIRST_DAY) | (days >= _LAST_DAY + 1)).any()):
        warn(f"{where} has dates outside the years 1 to 9999, so it was read as numbers: {unit} since 1970.")
    return is_off


def _elapsed(seconds: Any) -> Any:
    missing = np.isnan(seconds)
    fraction, whole = np.modf(np.where(missing, 0, seconds))
    elapsed = (whole.astype(np.int64) * 10**6 + np.rint(fraction * 1e6).astype(np.int64)).view("timedelta64[us]")
    elapsed[missing] = np.timedelta64("NaT", "us")
    return elapsed


def dates(days: Any, where: str) -> Any:
    """``datetime.date`` objects, since pandas' own timestamps would count seconds."""
    if _off_the_calendar(days, where, "days"):
        return days
    if (days % 1 > 0).any():
        warn(f"{where} has dates with fractions of a day, so it was read as numbers: days since 1970.")
        return days
    codes, distinct = pd.factorize(days)
    return np.append(distinct.astype(np.int64).astype("datetime64[D]").astype(object), np.array([None]))[codes]


def durations(days: Any) -> Any:
    return days if (np.abs(days) > _LAST_DAY).any() else _elapsed(days * _DAY)


def instants(seconds: Any, zone: str | None, where: str) -> Any:
    if _off_the_calendar(seconds / _DAY, where, "seconds"):
        return seconds
    times = pd.DatetimeIndex(_elapsed(seconds).view("datetime64[us]"), tz="UTC")
    if zone and not _is_known(zone):
        warn(f"{where} is in the unknown time zone {zone!r}, so its times are shown in UTC.")
    return times.tz_convert(zone if zone and _is_known(zone) else "UTC").array


def clock_times(fields: dict[str, Any], zone: str | None, where: str) -> Any:
    """The instants of a POSIXlt, which holds what a calendar and a clock showed."""
    months = (fields["year"] - 70) * 12 + fields["mon"]
    first_days = np.nan_to_num(months).astype(np.int64).astype("datetime64[M]").astype("datetime64[D]")
    days = np.where(np.isnan(months), np.nan, first_days.astype(np.int64)) + fields["mday"] - 1
    shown = days * _DAY + fields["hour"] * 3600 + fields["min"] * 60 + fields["sec"]
    if _off_the_calendar(shown / _DAY, where, "seconds"):
        return shown
    if zone and _is_known(zone):
        clock = pd.DatetimeIndex(_elapsed(shown).view("datetime64[us]"))
        is_summer = np.broadcast_to(fields["isdst"] != 0, shown.shape)
        return clock.tz_localize(zone, ambiguous=is_summer, nonexistent=pd.Timedelta(hours=-1)).array
    offsets = np.broadcast_to(fields.get("gmtoff", np.nan), shown.shape)
    if (np.isnan(offsets) & ~np.isnan(shown)).any():
        warn(f"{where} has clock times in no known time zone, which were taken to be UTC.")
        return instants(shown, None, where)
    return instants(shown - offsets, None, where)


def _is_known(zone: str) -> bool:
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, ValueError, OSError):
        return False
    return True
