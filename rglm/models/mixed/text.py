"""The passages that the printed forms of all mixed models share."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from rglm.report import Matrix, format_numbers

# What R's abbreviate drops, from the right and in this order. The first letter of a word always stays.
_DROPPED = (r"[aeiou](?= |$)", r"[aeiou]", r"[a-z](?= |$)", r"[a-z]", r"[^ ]")


def groups_text(n_rows: int, n_levels: Mapping[str, int]) -> str:
    return f"Number of obs: {n_rows}, groups:  " + "; ".join(f"{name}, {count}" for name, count in n_levels.items())


def abbreviated(names: Sequence[str], length: int) -> list[str]:
    """R's ``abbreviate``. Names that would become alike are left longer."""
    short = {name: _shortened(name, length) for name in names}
    for longer in range(length + 1, max(map(len, names), default=0) + 1):
        counts = Counter(short.values())
        short |= {name: _shortened(name, longer) for name, own in short.items() if counts[own] > 1}
    return [short[name] for name in names]


def _shortened(name: str, length: int) -> str:
    name = name.strip()
    if len(name) <= length:
        return name
    for pattern in _DROPPED:
        for at in range(len(name) - 1, 0, -1):
            if len(name) - name.count(" ") > length and name[at - 1] != " " and re.match(pattern, name[at:]):
                name = name[:at] + name[at + 1 :]
    return name.replace(" ", "") if len(name) > length else name


def fixed_correlations(correlation: pd.DataFrame) -> Matrix:
    """The lower triangle under lme4's short names."""
    names, rounded = list(correlation.index), correlation.to_numpy().round(3) + 0.0
    cells = np.reshape(format_numbers(rounded.ravel(), nsmall=3, na="NaN"), rounded.shape)
    below = np.where(np.tri(len(cells), k=-1), cells, "")
    rows = abbreviated(names, 11)
    table = pd.DataFrame(below, rows, abbreviated(rows, 6))
    return Matrix(table.iloc[1:, :-1], "Correlation of Fixed Effects:", right=False)
