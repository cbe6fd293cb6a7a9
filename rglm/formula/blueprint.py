"""All that a model learned about its data, so that its design can be built again on other rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.matrix import Matrix
from rglm.errors import DataError, FormulaError, warn
from rglm.formula.coding import Coding, VariableSummary, draft_coding, finish_coding
from rglm.formula.contrasts import Contrast
from rglm.formula.design import Part, SizeCheck, check_design_size
from rglm.formula.faults import raise_first
from rglm.formula.formula import Formula, Layout, layout_of
from rglm.formula.labels import listing, quote_name, suggestion
from rglm.formula.lazy_table import LazyTable, is_lazy
from rglm.formula.parser import parse_expression
from rglm.formula.rows import Rows, evaluate_variable, numbers_of, observe
from rglm.formula.scope import Scope
from rglm.formula.statistics import Levels
from rglm.formula.syntax import Node
from rglm.formula.table import Table, as_table, one_row
from rglm.formula.values import Value, take

if TYPE_CHECKING:
    from rglm.formula.frame import ModelFrame


class Response(NamedTuple):
    """``values`` is float64, with two dimensions for ``cbind``; for a factor it is int32 codes into ``levels``."""

    label: str
    values: Array
    levels: Sequence[str] | None = None
    is_logical: bool = False


@dataclass(eq=False)
class NewDesign:
    """The design of the complete rows of new data."""

    rows: Rows
    matrices: tuple[Matrix, ...]
    offsets: tuple[Array | None, ...]
    values: Mapping[str, Value] = field(default_factory=dict)

    @property
    def n_rows(self) -> int:
        return self.rows.count

    def per_row(self, values: Any, *, name: Any = None, columns: Any = None) -> Any:
        """One value (or row of values) for each complete row, as a Series (or DataFrame) with NaN for the others."""
        return self.rows.labelled(values, True, name, columns)


@dataclass(eq=False)
class Blueprint:
    """How a formula turns a table into a design. It holds nothing of the rows themselves.

    Attributes
    ----------
    columns
        The columns of the data that the formula and its options read.
    state
        What ``poly``, ``scale``, ``ns``, ``mean`` and the like learned.
    options
        Those of ``weights``, ``freq_weights``, ``offset`` and ``subset`` that were given as expressions.
    screened
        Variables that are no longer in the formula, but still decide which rows of a partition are complete.
    """

    layout: Layout
    codings: dict[str, Coding]
    columns: tuple[str, ...]
    state: dict[str, Any] = field(default_factory=dict)
    env: dict[str, Any] = field(default_factory=dict)
    options: dict[str, str] = field(default_factory=dict)
    offset_is_array: bool = False
    na_action: str = "na.omit"
    screened: tuple[str, ...] = ()

    intercept_name: ClassVar[str] = "(Intercept)"

    @property
    def formula(self) -> Formula:
        """The formula, with its ``.`` spelt out."""
        return self.layout.formula

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        return tuple([Part(terms, self.codings) for terms in self.layout.parts])

    @property
    def levels(self) -> dict[str, list[str]]:
        """The levels of each predictor that is a factor or boolean, by the variable's text."""
        predictors = self.layout.predictors
        return {text: list(self.codings[text].labels) for text in predictors if self.codings[text].contrast}

    def columns_of(self, expression: str) -> list[str]:
        """The columns of the data that a variable or an option reads."""
        return self._columns_of([self.layout.variables.get(expression) or parse_expression(expression)])

    def _columns_of(self, nodes: Sequence[Node]) -> list[str]:
        known = set(self.columns)
        return list(dict.fromkeys(name for node in nodes for name in node.names() if name in known))

    @cached_property
    def predictor_columns(self) -> list[str]:
        """The columns that new data must have: those of the terms and the offsets."""
        nodes = list(self._design_variables().values())
        return self._columns_of(
            nodes + [parse_expression(self.options[name]) for name in self.options.keys() & {"offset"}]
        )

    def _design_variables(self) -> dict[str, Node]:
        return {text: self.layout.variables[text] for text in (*self.layout.predictors, *self.layout.offsets)}

    def _matrices(self, rows: Rows, values: Mapping[str, Value]) -> list[Matrix]:
        arrays = {text: self.codings[text].conform(values[text], text) for text in self.layout.predictors}
        matrices: list[Matrix] = []
        for part in self.parts:
            is_repeat = bool(matrices) and self.layout.parts[0] is self.layout.parts[1]
            matrices.append(matrices[0] if is_repeat else part.matrix(rows.count, arrays))
        return matrices

    def assemble(
        self, rows: Rows, values: Mapping[str, Value], offset: Array | None
    ) -> tuple[tuple[Matrix, ...], tuple[Array | None, ...], Response | None]:
        """The matrices, the offsets and the response, from the variables on the rows in use."""
        matrices = self._matrices(rows, values)
        offsets: list[Array | None] = []
        for part in self.parts:
            addends = [numbers_of(values[text], text) for text in part.offsets]
            addends += [] if offset is None or offsets else [offset]
            offsets.append(np.ascontiguousarray(sum(addends[1:], addends[0])) if addends else None)
        label = self.layout.response
        if label is None or label not in values:
            return tuple(matrices), tuple(offsets), None
        coding = self.codings[label]
        array = coding.conform(values[label], label)
        if coding.kind == "factor":
            return tuple(matrices), tuple(offsets), Response(label, array, coding.labels)
        numbers = np.asarray(array, dtype=np.float64, order="F")
        return tuple(matrices), tuple(offsets), Response(label, numbers, None, coding.kind == "logical")

    def _scope(self, table: Table, needed: Sequence[str]) -> Scope:
        """A scope in which every name means what it meant in the fit."""
        for name in needed:
            if name not in table.positions:
                hint = suggestion(name, set(table.names) - set(self.columns))
                raise FormulaError(f"The new data have no column {quote_name(name)}, which the model uses.{hint}")
        scope = self.layout.scope(table, self.env, dict(self.state))
        scope.constants, scope.is_new_data = dict(self.env), True
        return scope

    def rebuild(
        self, newdata: Any, *, offset: Any = None, also: Sequence[Node] = (), optional: Sequence[Node] = ()
    ) -> NewDesign:
        """The design of new data, by the fit's levels, centres and knots.

        ``offset`` replaces the fit's ``offset`` option, and is needed if that was an array. ``also`` are further
        variables to evaluate, and so are ``optional``, but a row may lack those.
        """
        if offset is None and self.offset_is_array:
            raise DataError(
                "The model's offset was given as an array, so it is not known for new data. "
                "Give it with predict(..., offset=), or fit with offset() in the formula."
            )
        variables = self._design_variables() | {node.text: node for node in also}
        nodes = [*variables.values(), *optional]
        if is_lazy(newdata):
            newdata = LazyTable(newdata)
            newdata.compute_for(nodes, [self.options.get("offset") if offset is None else offset])
        table = as_table(one_row(newdata) if isinstance(newdata, pd.Series) else newdata, snapshot=False)
        if offset is None and "offset" in self.options:
            offset = self.options["offset"]
            nodes.append(parse_expression(offset))
        elif isinstance(offset, (int, float)):
            offset = np.full(table.n_rows, offset)
        scope = self._scope(table, self._columns_of(nodes))
        scope.hidden = {name for node in nodes for name in node.names()} - set(self.columns)
        seen = observe(scope, variables, {} if offset is None else {"offset": offset}, "na.exclude")
        raise_first(seen.faults)
        seen.values |= {node.text: take(evaluate_variable(scope, node), seen.rows.positions) for node in optional}
        for note in scope.notes:
            warn(note)
        matrices, offsets, _ = self.assemble(seen.rows, seen.values, seen.options.get("offset"))
        return NewDesign(seen.rows, matrices, offsets, seen.values)

    def frame_of(self, partition: Any) -> ModelFrame:
        """The frame of one partition of the data that this was learned from. It may have no rows."""
        from rglm.formula.frame import ModelFrame

        scope = self._scope(as_table(partition, snapshot=False), self.columns)
        variables = self.layout.variables | {text: parse_expression(text) for text in self.screened}
        seen = observe(scope, variables, self.options, self.na_action, variables.keys() - self.layout.needed)
        raise_first(seen.faults)
        return ModelFrame.assembled(self, seen)

    def with_formula(self, formula: str | Formula) -> Blueprint:
        """The blueprint of a formula made of this one's variables, on the same rows."""
        layout = layout_of(formula, self.columns, self.layout.n_parts)
        known = dict.fromkeys([*self.layout.variables, *self.screened])
        coded = set(layout.coded)
        unknown = [text for text in layout.variables if text not in (self.codings if text in coded else known)]
        if unknown:
            raise FormulaError(f"{listing(unknown)} is not in the fitted model. Fit the larger model instead.")
        return replace(self, layout=layout, screened=tuple(text for text in known if text not in layout.variables))

    def used(self, env: Mapping[str, Any]) -> dict[str, Any]:
        """What the formula and its options name of an env, which may be all the caller's globals."""
        nodes = [*self.layout.variables.values(), *map(parse_expression, [*self.screened, *self.options.values()])]
        names = {name for node in nodes for name in node.names()}
        return {name: env[name] for name in names if name in env} | self.env


def learn_codings(
    layout: Layout,
    summaries: Mapping[str, Sequence[VariableSummary]],
    known: Mapping[str, Coding],
    contrasts: Mapping[str, Contrast],
    n_rows: int,
    check_size: SizeCheck,
) -> dict[str, Coding]:
    """Add the codings of the summarised variables to those that are known, refusing a design that is too large."""
    drafts = {text: draft_coding(text, seen, contrasts.get(text)) for text, seen in summaries.items()}
    drafts = {text: _without_stale_contrast(text, draft, summaries[text], layout) for text, draft in drafts.items()}
    codings = {**known, **drafts}
    check_design_size([Part(terms, codings) for terms in layout.parts], check_size, n_rows)
    for text, draft in drafts.items():
        is_predictor = text != layout.response or text in layout.predictors
        codings[text] = finish_coding(text, draft, summaries[text], n_rows if is_predictor else None)
    return codings


def _without_stale_contrast(text: str, draft: Coding, summaries: Sequence[VariableSummary], layout: Layout) -> Coding:
    """As in R, contrasts that came with the data give way to the default ones once a level has no rows."""
    contrast = draft.contrast
    if contrast is None or contrast.declared_for is None:
        return draft
    levels = Levels().combine([summary.levels for summary in summaries if summary.levels is not None])
    if tuple(levels) == contrast.declared_for:
        return draft
    if text in layout.predictors:
        absent = [repr(level) for level in contrast.declared_for if level not in levels]
        cause = f"no row in use has the level {listing(absent)}" if absent else "its levels have changed"
        warn(
            f"The contrasts that came with {text} were dropped, because {cause}. It gets contr.{contrast.otherwise}; "
            "for others, pass contrasts=."
        )
    return replace(draft, contrast=Contrast(contrast.otherwise))
