"""What Stata, SPSS and SAS declare about a column: that it counts time, or that its codes have labels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rglm.errors import warn

MICROSECONDS = {"day": 86_400_000_000, "second": 1_000_000, "millisecond": 1_000}
_FIRST_DAY, _LAST_DAY = np.datetime64("0001-01-01"), np.datetime64("9999-12-31")


def calendar_column(column: pd.Series, origin: str, unit: str, *, whole_days: bool) -> pd.Series:
    """Turn a count of units since the origin into dates, which a fit counts in days, or into timestamps."""
    counts, start = column.to_numpy(dtype=np.float64), np.datetime64(origin, "D")
    per_day = MICROSECONDS["day"] // MICROSECONDS[unit]
    days = np.floor(counts / per_day)
    if ((days < (_FIRST_DAY - start).astype(int)) | (days > (_LAST_DAY - start).astype(int))).any():
        warn(f"Column {column.name!r} has dates outside the years 1 to 9999, so it was read as {unit}s since {origin}.")
        return column
    missing = np.isnan(days)
    times = start + np.where(missing, 0, days).astype("timedelta64[D]")
    if whole_days:
        return pd.Series(np.where(missing, np.array(None), times.astype(object)), dtype=object)
    # The days are taken off first, since a double cannot hold the microseconds of four centuries.
    rest = np.where(missing, 0, counts - days * per_day) * MICROSECONDS[unit]
    return pd.Series(times + np.rint(rest).astype("timedelta64[us]")).mask(missing)


def labelled_column(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Make a factor of a column whose values all have labels, with its levels in the order of their codes.

    `labels` holds none for missing codes.
    """
    is_text = column.dtype.kind == "O"
    if is_text:
        column = column.mask(column == "", np.nan)  # These programs have no other missing text.
    labels = {code: label for code, label in labels.items() if label and code != ""}
    if not labels:
        return column
    present = column.dropna().unique().tolist()
    unlabelled = [code for code in present if code not in labels]
    if len(unlabelled) == len(present) > 0:
        return column
    if unlabelled and not is_text:
        # Such labels mark the ends of a scale, or codes for no answer, as often as they mark groups.
        code = min(code for code in present if code in labels)
        warn(
            f"Only some values of {column.name!r} have labels ({code:.15g} is {labels[code]!r}, {min(unlabelled):.15g} "
            f"has none), so it was read as numbers. If they are codes, write factor({column.name}) in the formula; if "
            "one stands for a missing value, set it to NaN."
        )
        return column
    labels |= {code: code for code in unlabelled}
    codes = sorted(labels)
    levels = _distinct_levels(column.name, {code: labels[code] for code in codes})
    return pd.Series(pd.Categorical.from_codes(pd.Index(codes).get_indexer(column), levels))


def _distinct_levels(name: Any, labels: dict[Any, str]) -> list[str]:
    uses = Counter(labels.values())
    levels = [
        label if uses[label] == 1 else f"{label} ({code if isinstance(code, str) else format(code, '.15g')})"
        for code, label in labels.items()
    ]
    if renamed := [level for level in levels if level not in uses]:
        warn(f"Some codes of {name!r} share a label. They were kept apart, as {renamed[0]!r} and so on.")
    return levels
