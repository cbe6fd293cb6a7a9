"""Which columns of the data a model uses as numbers, and the way between such a column and its numbers.

Besides plain numbers they are dates, times, durations, and factors that are read only as ``as.numeric(f)``, whose
numbers are called scores here.
"""

from __future__ import annotations

import contextlib
import datetime
import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import RglmError
from rglm.formula.blueprint import Blueprint
from rglm.formula.syntax import Call, Name, Node
from rglm.formula.table import as_table
from rglm.formula.values import Factor, Logical, from_array, is_dated

_TO_NUMBERS = ("as.numeric", "as.double", "as.integer")
_TO_LEVELS = ("factor", "as.factor", "ordered", "as.ordered", "as.character", "relevel")
_EPOCH = np.datetime64("1970-01-01", "us")
_MICROSECONDS = {"day": 86_400e6, "second": 1e6}


@dataclass(frozen=True)
class Covariate:
    """A column that the model uses as a number. ``unit`` is what a date or a duration is counted in."""

    name: str
    kind: Literal["number", "date", "duration", "score"]
    unit: str | None = None
    zone: Any = None

    def numbers(self, blueprint: Blueprint, column: pd.Series) -> Array:
        """The numbers that the fit saw in a column."""
        if self.kind == "number":
            return column.to_numpy(dtype=float, na_value=np.nan)
        if self.kind == "score":
            scope = blueprint._scope(as_table({self.name: column}), [self.name])
            return np.asarray(scope.per_row(_conversions(blueprint, self.name)[0]), dtype=float)
        if self.kind == "date":
            times = column.array if isinstance(column.dtype, pd.DatetimeTZDtype) else column.to_numpy()
            elapsed = pd.to_datetime(times, utc=True).tz_localize(None).to_numpy() - _EPOCH
        else:
            elapsed = pd.to_timedelta(column.to_numpy()).to_numpy()
        return elapsed / np.timedelta64(1, "us") / _MICROSECONDS[str(self.unit)]

    def column(self, numbers: Any) -> pd.Series:
        """The values that some numbers stand for. Scores stay numbers, which `reading_scores` can take."""
        if self.unit is None:
            return pd.Series(numbers)
        elapsed = np.rint(np.asarray(numbers, dtype=float) * _MICROSECONDS[self.unit]).astype("timedelta64[us]")
        if self.kind == "duration":
            return pd.Series(elapsed)
        times = pd.Series(_EPOCH + elapsed)
        return times if self.zone is None else times.dt.tz_localize("UTC").dt.tz_convert(self.zone)

    @property
    def resolution(self) -> float:
        """The least change that `column` is sure to keep."""
        return 0.0 if self.unit is None else 2 / _MICROSECONDS[self.unit]

    def read(self, blueprint: Blueprint, given: Sequence[Any], option: str = "at") -> Array:
        """The numbers of the values in an option like ``at``. Each is a number, or a value like the column's."""
        if self.kind == "score" and all(isinstance(value, numbers.Real) for value in given):
            # Where the levels are themselves numbers, numbers that are all levels mean those.
            with contextlib.suppress(RglmError):
                if len(given) and np.isfinite(scores := self.numbers(blueprint, pd.Series(given))).all():
                    return scores
        try:
            found = np.array([self._read_one(blueprint, value) for value in given], dtype=float)
        except (TypeError, ValueError, OverflowError, RglmError):
            found = np.empty(0)
        if not len(found) or not np.isfinite(found).all():
            others = {"number": "", "date": "dates or ", "duration": "durations or ", "score": "its levels or "}
            raise RglmError(f"{option} must give {self.name} {others[self.kind]}finite numbers, not {list(given)!r}.")
        return found

    def _read_one(self, blueprint: Blueprint, value: Any) -> float:
        if isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64):
            return float(value)
        if self.kind == "number":
            return np.nan if isinstance(value, str) else float(value)
        if self.kind == "date":
            value = pd.Timestamp(value)
            value = value if value.tzinfo else value.tz_localize(self.zone)
        return self.numbers(blueprint, pd.Series([value]))[0]


def time_label(value: Any) -> str:
    """A date, a time or a duration for a reader: without a midnight, or microseconds that come from averaging."""
    return re.sub(r"(?<=:\d\d\.\d{3})\d+", "", str(value)).removesuffix(" 00:00:00")


def readers_of(blueprint: Blueprint, name: str) -> list[str]:
    """The texts of the variables of the terms that read a column."""
    return [text for text in blueprint.layout.predictors if name in blueprint.columns_of(text)]


def covariate_of(blueprint: Blueprint, name: str, column: pd.Series) -> Covariate | None:
    """What a column with at least one value is to the model; None if it has levels and nothing between them."""
    is_typed = column.dtype != object
    sample = (
        column.iloc[:1] if is_typed and pd.notna(column.iloc[0]) else column.dropna().iloc[: 1 if is_typed else None]
    )
    value = from_array(sample.array, name)
    if isinstance(value, Factor) and is_dated(value):
        unit = "day" if blueprint.state.get(f"{name} calendar", value.kind) == "date" else "second"
        return Covariate(name, "date", unit, getattr(sample.iloc[0], "tzinfo", None))
    if len(sample) and isinstance(sample.iloc[0], (datetime.timedelta, np.timedelta64)):
        return Covariate(name, "duration", "day")
    if isinstance(value, Logical):
        return None
    conversions = _conversions(blueprint, name)
    if conversions and (isinstance(value, Factor) or not isinstance(conversions[0].children[0], Name)):
        return Covariate(name, "score")
    return None if isinstance(value, Factor) else Covariate(name, "number")


def _is_call(node: Node, functions: Sequence[str]) -> bool:
    return isinstance(node, Call) and node.function.removeprefix("base::") in functions and bool(node.children)


def _converts(node: Node, name: str) -> bool:
    """Whether it is ``as.numeric`` of a column, or of a factor made of that column."""
    if not _is_call(node, _TO_NUMBERS):
        return False
    inner = node.children[0]
    while _is_call(inner, _TO_LEVELS):
        inner = inner.children[0]
    return isinstance(inner, Name) and inner.name == name


def _conversions(blueprint: Blueprint, name: str) -> list[Node]:
    """The calls that give a column's scores; none unless the design reads it only through them, and as a number."""
    if any(blueprint.codings[text].contrast for text in readers_of(blueprint, name)):
        return []
    if "offset" in blueprint.options and name in blueprint.columns_of(blueprint.options["offset"]):
        return []
    found, waiting = [], list(blueprint._design_variables().values())
    while waiting:
        node = waiting.pop()
        if _converts(node, name) and blueprint._columns_of([node]) == [name]:
            found.append(node)
        elif isinstance(node, Name) and node.name == name:
            return []
        else:
            waiting += node.children
    return found if len({node.children[0].text for node in found}) == 1 else []


def reading_scores(blueprint: Blueprint, covariates: Iterable[Covariate | None]) -> Blueprint:
    """The blueprint for new data that hold scores in place of levels, and so can lie between two levels."""
    names = [covariate.name for covariate in covariates if covariate is not None and covariate.kind == "score"]
    if not names:
        return blueprint

    def substituted(node: Node) -> Node:
        for name in names:
            if _converts(node, name):
                # What poly() or scale() learned is filed under the text of its call, so the text must stay.
                column = Name(name)
                column.text = node.text
                return column
        return node.with_children([substituted(child) for child in node.children])

    layout = object.__new__(type(blueprint.layout))
    vars(layout).update(vars(blueprint.layout))
    layout.variables = {text: substituted(node) for text, node in layout.variables.items()}
    return replace(blueprint, layout=layout)
