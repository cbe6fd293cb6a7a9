"""Decides how each variable is coded: its kind, its levels and its contrast."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from rglm.errors import DataError, FormulaError, warn
from rglm.formula.contrasts import Contrast, as_contrast
from rglm.formula.formula import Layout
from rglm.formula.labels import listing, quote_name, suggestion
from rglm.formula.scope import codes_in_levels
from rglm.formula.statistics import Levels, LevelSummary
from rglm.formula.values import Columns, Factor, Logical, Value, as_factor

_NUMBER_LIKE = re.compile(r"\s*[-+−(]?\s*[$€£]?\s*-?[.,]?\d[\d.,' \u00a0]*(?:[eE][-+]?\d+)?\s*[%$€£)]?\s*")
_SAMPLED_LEVELS = 200


@dataclass(frozen=True)
class Coding:
    """``labels`` are a factor's levels, or the suffixes of a matrix's columns."""

    kind: Literal["numeric", "matrix", "logical", "factor"]
    labels: Sequence[str] = ()
    contrast: Contrast | None = None

    def conform(self, value: Value, variable: str) -> Any:
        """The value as the design reads it: int32 codes for a factor, else numbers with one or two dimensions."""
        if self.kind == "factor":
            return codes_in_levels(as_factor(value), self.labels, variable)
        kind = _kind_of(value)
        if not len(value):
            shape = (0, len(self.labels)) if self.kind == "matrix" else (0,)
            return np.empty(shape, dtype=np.int32 if self.kind == "logical" else np.float64)
        if self.kind == "logical" and kind == "factor":
            return codes_in_levels(as_factor(value), self.labels, variable)
        if kind != self.kind or (
            isinstance(value, Columns) and kind == "matrix" and len(value.names) != len(self.labels)
        ):
            raise DataError(f"{variable} was {_KIND_NAMES[self.kind]} in the fit, but is {_KIND_NAMES[kind]} here.")
        if isinstance(value, Logical):
            return value.values.astype(np.int32)
        if isinstance(value, Columns):
            return value.values if kind == "matrix" else value.values[:, 0]
        return value


NUMERIC = Coding("numeric")
_KIND_NAMES = {"numeric": "numeric", "matrix": "a matrix", "logical": "boolean", "factor": "text or a factor"}


def _kind_of(value: Value) -> Literal["numeric", "matrix", "logical", "factor"]:
    if isinstance(value, Columns):
        return "numeric" if len(value.names) == 1 else "matrix"
    return "factor" if isinstance(value, Factor) else "logical" if isinstance(value, Logical) else "numeric"


class VariableSummary(NamedTuple):
    """What one partition's rows in use show of a variable."""

    coding: Coding
    levels: LevelSummary | None = None
    is_text: bool = False


def summarise_variable(value: Value, numbers_are_levels: bool = False) -> VariableSummary:
    if numbers_are_levels and _kind_of(value) == "numeric":
        # Labelling every value of a measurement would take seconds, only for the fitter to refuse them.
        if isinstance(value, np.ndarray) and len(np.unique(value[:20_000])) > 10_000:
            raise DataError(
                "The response has over 10,000 different values, and each would be a level. Group them with cut(), "
                "or for a measurement use lm or glm."
            )
        value = as_factor(value)
    if isinstance(value, Factor):
        contrast = value.contrast or Contrast("poly" if value.ordered else "treatment")
        return VariableSummary(Coding("factor", (), contrast), Levels().summarise(value, None), value.kind == "text")
    if isinstance(value, Logical):
        return VariableSummary(Coding("logical", ("FALSE", "TRUE"), Contrast()))
    return VariableSummary(
        Coding("matrix", tuple(value.names)) if isinstance(value, Columns) and len(value.names) != 1 else NUMERIC
    )


def draft_coding(variable: str, summaries: Sequence[VariableSummary], contrast: Contrast | None) -> Coding:
    """The coding with its levels not yet in order, which is enough to know its size."""
    coding = summaries[0].coding
    if len(kinds := {summary.coding.kind for summary in summaries}) > 1:
        found = " and ".join(sorted(_KIND_NAMES[kind] for kind in kinds))
        raise DataError(f"{variable} differs between partitions: it is {found}. Give the column one type.")
    if contrast is not None:
        if coding.contrast is None:
            raise DataError(f"{variable} is numeric, and only factors have contrasts. Use factor({variable}).")
        coding = replace(coding, contrast=contrast)
    if coding.kind != "factor":
        return coding
    used = [summary.levels.wanted for summary in summaries if summary.levels is not None]
    return replace(coding, labels=used[0] if len(used) == 1 else list(set[str]().union(*used)))


def finish_coding(variable: str, draft: Coding, summaries: Sequence[VariableSummary], n_rows: int | None) -> Coding:
    """Order the levels. ``n_rows`` is None for the response, which needs no contrast."""
    coding = draft
    if draft.kind == "factor":
        level_summaries = [summary.levels for summary in summaries if summary.levels is not None]
        coding = replace(draft, labels=tuple(Levels().combine(level_summaries)))
    if n_rows is None or coding.contrast is None:
        return coding
    levels = coding.labels
    if len(levels) < 2:
        raise DataError(
            f"{variable} has only one level ({levels[0]!r}) in the rows used, and a factor needs two. "
            "Remove it from the formula."
        )
    contrast = coding.contrast.on_levels(variable, levels)
    contrast.check(variable, len(levels))
    if summaries[0].is_text and (hint := _numbers_as_text(levels)):
        warn(
            f"{variable} is text that looks like numbers ({hint}), so it is used as a factor of {len(levels):,} "
            f"levels. Convert the column to numbers, or write factor({variable}) if that is meant."
        )
    elif len(levels) == n_rows >= 10 or (len(levels) >= 20 and 2 * len(levels) > n_rows):
        warn(
            f"{variable} has {len(levels):,} levels in {n_rows:,} rows, and each gets a coefficient. "
            "If it is a row identifier, remove it from the formula."
        )
    return coding if contrast is coding.contrast else replace(coding, contrast=contrast)


def _numbers_as_text(levels: Sequence[str]) -> str:
    """Examples of the levels if most look like numbers, with first the ones that spoil the column."""
    sample = [*levels[:: len(levels) // _SAMPLED_LEVELS + 1], levels[-1]]
    looks = {level: bool(_NUMBER_LIKE.fullmatch(level)) for level in sample}
    if 2 * sum(looks.values()) <= len(looks):
        return ""
    others = [level for level in looks if not looks[level]][:2]
    return listing(map(repr, [*[level for level in looks if looks[level]][:2], *others]))


def read_contrasts(given: Any, layout: Layout, columns: Sequence[str]) -> dict[str, Contrast]:
    """The ``contrasts`` option, keyed by the texts of the variables."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise FormulaError('contrasts must be a dict such as {"g": "contr.sum"}.')
    spellings = {text.replace(" ", ""): text for text in layout.variables}
    contrasts = {}
    for key, contrast in given.items():
        name = str(key)
        text = quote_name(name) if name in columns else spellings.get(name.replace(" ", "").replace("'", '"'))
        if text is None and "(" not in name:
            raise FormulaError(f"contrasts names {name}, which is not in the data.{suggestion(name, columns)}")
        if text not in layout.variables:
            warn(f"{name} is not a variable of the formula, so its contrasts are ignored.")
        contrasts[text or name] = as_contrast(contrast, name)
    return contrasts
