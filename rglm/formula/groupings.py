"""What a random term learned of its data: the levels of its factor, and the columns of its effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.mixed.terms import RandomTerm
from rglm.errors import DataError
from rglm.formula.blueprint import learn_codings
from rglm.formula.coding import Coding, summarise_variable
from rglm.formula.design import Part
from rglm.formula.formula import Formula, Layout
from rglm.formula.frame import ModelFrame
from rglm.formula.lookalike_levels import warn_of_lookalikes
from rglm.formula.random_terms import Bar
from rglm.formula.statistics import Levels
from rglm.formula.syntax import Name
from rglm.formula.terms import expand
from rglm.formula.values import Factor, Value, as_factor
from rglm.memory import TooLargeError, fits, size_text

_MOST_EFFECTS = 100


def _in_order(factor: Factor) -> tuple[list[str], Array]:
    """The levels that occur, in R's order, and each row's."""
    if factor.order == "numeric":
        # Groups are often numbered, and by the hundred thousand. Floats sort them unless two have the same float.
        used, numbers = np.flatnonzero(factor.used()), np.array(factor.labels, dtype=float)
        order = used[np.argsort(numbers[used])]
        if np.diff(numbers[order]).all():
            ranks = np.empty(len(numbers), dtype=np.int32)
            ranks[order] = np.arange(len(order))
            return np.array(factor.labels, dtype=object)[order].tolist(), ranks[factor.codes]
    levels = Levels().combine([Levels().summarise(factor, None)])
    return levels, factor.codes_in(levels)


@dataclass(eq=False)
class GroupLevels:
    """The combinations of some factors that occur, with the first factor varying slowest, as in R's ``a:b``."""

    labels: list[list[str]]  # the levels of each factor
    cells: Array  # a row for each combination, with its level of each factor

    @classmethod
    def learn(cls, values: Sequence[Value]) -> tuple[GroupLevels, Array]:
        """The levels, and each row's."""
        factors = [_in_order(as_factor(value)) for value in values]
        codes, cells = factors[0][1], np.arange(len(factors[0][0]))[:, None]
        for labels, own in factors[1:]:
            pairs, codes = np.unique(codes.astype(np.int64) * len(labels) + own, return_inverse=True)
            cells = np.column_stack([cells[pairs // len(labels)], pairs % len(labels)])
        return cls([labels for labels, _ in factors], cells), codes.astype(np.int32)

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def names(self) -> list[str]:
        columns = [np.array(own, dtype=object)[codes] for own, codes in zip(self.labels, self.cells.T, strict=True)]
        return [":".join(cell) for cell in zip(*columns, strict=True)]

    def codes_of(self, values: Sequence[Value]) -> Array:
        """Each row's level, or -1 if it is new or missing."""
        codes = [as_factor(value).codes_in(own) for value, own in zip(values, self.labels, strict=True)]
        if len(codes) == 1:
            return codes[0]
        known = pd.MultiIndex.from_arrays(list(self.cells.T))
        return np.asarray(known.get_indexer(pd.MultiIndex.from_arrays(codes)), dtype=np.int32)


@dataclass(eq=False)
class Grouping:
    """A random term without its rows. ``codings`` are those of the variables on the left of its bar."""

    bar: Bar
    groups: GroupLevels
    codings: dict[str, Coding]

    @property
    def name(self) -> str:
        """That of the grouping factor, which several terms may share."""
        group = self.bar.group
        return group.name if isinstance(group, Name) else group.text

    @property
    def part(self) -> int:
        return self.bar.part

    @property
    def levels(self) -> list[str]:
        return self.groups.names

    @property
    def n_levels(self) -> int:
        return len(self.groups)

    @cached_property
    def _design(self) -> Part:
        return Part(expand(self.bar.effects), self.codings)

    @property
    def columns(self) -> list[str]:
        return self._design.column_names

    @property
    def effect_labels(self) -> list[str]:
        """For each column, its term among the bar's `effect_labels`."""
        return [self.bar.effect_labels[term - (not self._design.has_intercept)] for term in self._design.assign]

    def columns_in(self, bar: Bar) -> Array:
        """A mask of the columns that another random term has too."""
        is_same_group = {node.text for node in bar.factors} == {node.text for node in self.bar.factors}
        return np.isin(self.effect_labels, bar.effect_labels) & is_same_group

    def term(self, values: Mapping[str, Value], n_rows: int, codes: Array | None = None) -> RandomTerm:
        """The term on any rows, from the values of its variables. A new level has the code -1."""
        if codes is None:
            codes = self.groups.codes_of([values[node.text] for node in self.bar.factors])
        if not fits(size := 8 * n_rows * len(self.columns)):
            raise TooLargeError(f"{self.bar.text} needs {size_text(size)} for its columns. Let fewer effects vary.")
        arrays = {text: coding.conform(values[text], text) for text, coding in self.codings.items()}
        return RandomTerm(self.part, codes, self.n_levels, self._design.matrix(n_rows, arrays).to_dense())


def learn_groupings(frame: ModelFrame, bars: Sequence[Bar]) -> tuple[list[Grouping], list[RandomTerm]]:
    """The frame holds the values of the bars' variables. As in lme4, ``contrasts=`` is for the fixed terms alone."""
    groupings, terms, learned = [], [], dict[str, tuple[GroupLevels, Array]]()
    for bar in bars:
        if bar.group.text not in learned:
            learned[bar.group.text] = GroupLevels.learn([frame.values[node.text] for node in bar.factors])
            _warn_of_lookalike_groups(frame, bar, learned[bar.group.text][0])
        groups, codes = learned[bar.group.text]
        layout = Layout(Formula(None, [bar.effects]), 1)
        summaries = {text: [summarise_variable(frame.values[text])] for text in layout.coded}
        grouping = Grouping(bar, groups, learn_codings(layout, summaries, {}, {}, frame.n_rows, False))
        if (width := sum(grouping._design.term_widths) + grouping._design.has_intercept) > _MOST_EFFECTS:
            raise DataError(
                f"{bar.text} lets {width:,} effects vary together, and their covariance cannot be estimated. The "
                "grouping factor goes after the bar; for an effect of each level of f, write (1 | g) + (1 | g:f)."
            )
        groupings.append(grouping)
        terms.append(grouping.term(frame.values, frame.n_rows, codes))
    return groupings, terms


def _warn_of_lookalike_groups(frame: ModelFrame, bar: Bar, groups: GroupLevels) -> None:
    for node, labels in zip(bar.factors, groups.labels, strict=True):
        if as_factor(frame.values[node.text]).order != "numeric":
            warn_of_lookalikes({node.children[0].text: Coding("factor", labels)}, frame.table)
