"""Classic data sets, with R's factor levels and each one's credit."""

from __future__ import annotations

import difflib
import json
import textwrap
from functools import cache
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import pandas as pd

from rglm.errors import DataError

__all__ = ["describe", "load", "names"]

_loaded: WeakValueDictionary[tuple[str, int], pd.DataFrame] = WeakValueDictionary()


def names() -> list[str]:
    """List the data sets that `load` knows.

    Examples
    --------
    >>> names()[:3]
    ['airquality', 'bioChemists', 'birthwt']
    """
    return list(_catalogue())


def load(name: str) -> pd.DataFrame:
    """Return a fresh copy of a bundled data set.

    Factors are Categoricals with R's levels in R's order. Where R has row names, they are the index.

    Parameters
    ----------
    name : str
        One of `names()`.

    Examples
    --------
    >>> quine = load("quine")
    >>> quine.shape, list(quine["Age"].cat.categories)
    ((146, 5), ['F0', 'F1', 'F2', 'F3'])
    """
    entry = _entry(name)
    columns = entry["columns"]
    # Doubles are read as text and then converted, since pandas 2 can miss their last digit.
    frame = pd.read_csv(
        _folder() / f"{name}.csv",
        dtype={label: object for label, column in columns.items() if column["type"] != "integer"},
        index_col=0 if entry["row_names"] else None,
        keep_default_na=False,
        na_values=["NA"],
    )
    for label, column in columns.items():
        if "levels" in column:
            frame[label] = pd.Categorical(frame[label], column["levels"], ordered=column["type"] == "ordered")
        elif column["type"] == "double":
            frame[label] = frame[label].astype("float64")
    _loaded[name, id(frame)] = frame
    return frame


def name_of(data: Any) -> str | None:
    """The name under which `load` returned this very frame, for the call that a summary prints."""
    return next((name for name, identity in list(_loaded) if identity == id(data)), None)


def describe(name: str) -> str:
    """Say what a bundled data set holds, whose it is and under which licence it is published.

    Examples
    --------
    >>> print(describe("trees").splitlines()[0])
    trees: Black cherry trees
    """
    entry = _entry(name)
    columns = ", ".join(
        f"{label} ({(' < ' if column['type'] == 'ordered' else ', ').join(column['levels'])})"
        if "levels" in column
        else label
        for label, column in entry["columns"].items()
    )
    kind = "Python" if entry["package"] == "statsmodels" else "R"
    facts = [
        f"Columns: {columns}",
        f"Credit:  {entry['credit']}",
        f"Source:  the {kind} package {entry['package']} {entry['version']}",
        f"Licence: {entry['licence']}",
    ]
    return "\n".join(
        [f"{name}: {entry['title']}", "", textwrap.fill(entry["description"], 80), ""]
        + [textwrap.fill(fact, 80, subsequent_indent=" " * 9, break_on_hyphens=False) for fact in facts]
    )


def _folder() -> Path:
    """Find the files: inside the package once it is installed, beside it in a checkout."""
    here = Path(__file__).parent
    return here / "data" if (here / "data").is_dir() else here.parent.parent / "datasets"


@cache
def _catalogue() -> dict[str, dict[str, Any]]:
    return json.loads((_folder() / "catalogue.json").read_text(encoding="utf-8"))


def _entry(name: str) -> dict[str, Any]:
    catalogue = _catalogue()
    if isinstance(name, str) and name in catalogue:
        return catalogue[name]
    by_lower_case = {known.lower(): known for known in catalogue}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    raise DataError(f"There is no data set {name!r}.{hint} The data sets are: {', '.join(catalogue)}.")
