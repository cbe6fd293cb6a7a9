"""The data of a mixed model: the fixed effects' sample, with the random terms on the same rows."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from rglm.engine.mixed.terms import RandomTerm
from rglm.engine.rows import Rows
from rglm.errors import DataError, RglmError
from rglm.formula import Blueprint, Formula, ModelFrame, build_frame
from rglm.formula.groupings import Grouping, learn_groupings
from rglm.formula.random_terms import MixedFormula, has_random_terms, read_mixed_formula
from rglm.formula.syntax import Chain, Group
from rglm.samples.dataless import DatalessSample, _refuse
from rglm.samples.responses import ResponseRule
from rglm.samples.sample import Sample, is_dask, read_if_path


class GroupedSample(Sample):
    """``rows`` and ``blueprint`` describe the fixed effects.

    Attributes
    ----------
    formulas
        The model's formulas, with their random terms.
    groupings
        The names, levels and columns of each of `random_terms`.
    reorders
        Whether the terms with the most levels come first, as in lme4, or all stay as written.
    """

    selects_in_all_parts = False

    def __init__(self, frame: ModelFrame, rule: ResponseRule, formulas: MixedFormula, reorders: bool) -> None:
        super().__init__(frame, rule)
        self.formulas, self.reorders = formulas.with_fixed(frame.blueprint.formula), reorders
        groupings, terms = learn_groupings(frame, formulas.bars)
        order = _most_levels_first(groupings) if reorders else range(len(terms))
        self.groupings: list[Grouping] = [groupings[position] for position in order]
        self._random_terms = [terms[position] for position in order]

    @property
    def random_terms(self) -> list[RandomTerm]:
        return self._random_terms

    def with_formula(self, formula: str | Formula) -> GroupedSample:
        """Other fixed terms on exactly these rows. Random terms in the formula replace those of the first part."""
        formula = self.blueprint.formula.read(formula)
        if has_random_terms(formula):
            return self.with_formulas([formula, *self.formulas.written[1:]])
        if formula.n_parts < self.blueprint.formula.n_parts:
            formula = Formula(formula.response, [*formula.parts, *self.blueprint.formula.parts[formula.n_parts :]])
        changed = copy.copy(self)
        vars(changed).pop("names", None)
        vars(changed).pop("counts", None)
        Sample.__init__(changed, self.frame.with_formula(formula), self.rule)
        changed.formulas = self.formulas.with_fixed(changed.blueprint.formula)
        return changed

    def with_formulas(self, written: Sequence[str | Formula]) -> GroupedSample:
        """Another model on exactly these rows, from a whole formula for each part."""
        formulas, frame = read_mixed_formula(written), self.frame
        if new := [node for bar in formulas.bars for node in bar.variables if node.text not in frame.values]:
            # Variables that are added and then subtracted are evaluated, and get no columns.
            everything = Group(Chain(new, ["+"] * (len(new) - 1)) if len(new) > 1 else new[0])
            frame = frame.with_formula(Formula(formulas.fixed.response, [Chain([everything] * 2, ["-"])]))
        return GroupedSample(frame.with_formula(formulas.fixed), self.rule, formulas, self.reorders)

    def with_rows(self, rows: Rows, names: list[list[str]] | None = None) -> Sample:
        if rows.n_rows != self._rows.n_rows:
            raise RglmError("A mixed model cannot be refitted to some of its rows in this way. Use update(subset=).")
        return super().with_rows(rows, names)

    def checked(self) -> GroupedSample:
        super().checked()
        used = None if self.chunk.weights is None else self.chunk.weights > 0
        for grouping, term in zip(self.groupings, self.random_terms, strict=True):
            codes = term.codes if used is None else term.codes[used]
            if codes.min() == codes.max():
                raise DataError(
                    f"The grouping factor {grouping.name} has only one level ({grouping.levels[codes[0]]!r}) in the "
                    f"rows used, so it has no variance. Remove {grouping.bar.text} from the formula."
                )
            if not (varies := np.any(term.values if used is None else term.values[used], axis=0)).all():
                raise DataError(
                    f"{grouping.columns[varies.argmin()]} is 0 in every row used, so {grouping.bar.text} can tell "
                    "nothing of its variance. Remove it from the term."
                )
        return self


class DatalessGroupedSample(DatalessSample, GroupedSample):  # type: ignore[misc]
    """Knows the groups too, and so can predict with their effects."""

    random_terms = property(_refuse)

    def __init__(
        self, blueprint: Blueprint, rule: ResponseRule, formulas: MixedFormula, groupings: list[Grouping]
    ) -> None:
        super().__init__(blueprint, rule)
        self.formulas, self.groupings = formulas, groupings


def _most_levels_first(groupings: Sequence[Grouping]) -> list[int]:
    """lme4 leaves terms that are in order alone. Otherwise it sorts them, and those that tie come out reversed."""
    sizes = np.array([grouping.n_levels for grouping in groupings])
    order = np.argsort(sizes, kind="stable")[::-1] if (np.diff(sizes) > 0).any() else np.arange(len(sizes))
    return [int(position) for position in order]


def refuse_dask(data: Any, fitter: str) -> None:
    if is_dask(data):
        raise DataError(
            f"{fitter} needs all the rows in memory, and these data are in Dask partitions. Give data.compute()."
        )


def read_grouped_sample(
    formulas: Sequence[Any], data: Any, rule: ResponseRule, *, reorders: bool, fitter: str, **options: Any
) -> GroupedSample:
    """Evaluate one formula for each of ``rule.parts``. The options are those of `rglm.formula.build_frame`."""
    mixed = read_mixed_formula(formulas, fitter)
    refuse_dask(data, fitter)
    variables = [node for bar in mixed.bars for node in bar.variables]
    frame = build_frame(
        mixed.fixed, read_if_path(data), n_parts=len(rule.parts), fitter=fitter, screened=variables, **options
    )
    return GroupedSample(frame, rule, mixed, reorders).checked()
