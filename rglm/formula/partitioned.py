"""Learns a blueprint from data in partitions, of which only small summaries ever come together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rglm.errors import DataError, warn
from rglm.formula.blueprint import Blueprint, learn_codings
from rglm.formula.coding import VariableSummary, read_contrasts, summarise_variable
from rglm.formula.design import SizeCheck
from rglm.formula.faults import Fault, raise_first
from rglm.formula.formula import Formula, check_parts, layout_of, parse_formula
from rglm.formula.frame import read_env
from rglm.formula.lookalike_levels import warn_of_lookalikes
from rglm.formula.parser import parse_expression
from rglm.formula.rows import check_na_action, no_rows_error, observe
from rglm.formula.scope import PendingError, Scope
from rglm.formula.statistics import Statistic
from rglm.formula.syntax import Call, Name, Node
from rglm.formula.table import as_table


class Learned(NamedTuple):
    """A blueprint, with the totals of rows in use and of rows left out for a missing value."""

    blueprint: Blueprint
    n_rows: int
    n_missing: int


@dataclass
class _PartitionSummary:
    """One partition's answer: summaries of what is still to be learned, or else what its rows in use show."""

    names: tuple[str, ...]
    n_table: int
    requests: dict[str, tuple[Statistic, Any]]
    n_rows: int = 0
    n_cases: int = 0
    n_missing: int = 0
    missing_counts: dict[str, int] = field(default_factory=dict)
    summaries: dict[str, VariableSummary] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    notes: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    constants: tuple[str, ...] = ()
    calendars: dict[str, str] = field(default_factory=dict)
    stopped_by: Fault | None = None


@dataclass
class _Summariser:
    formula: Formula
    n_parts: int
    options: dict[str, str]
    na_action: str
    env: dict[str, Any]
    state: dict[str, Any]
    factor_response: bool

    def __call__(self, partition: Any) -> _PartitionSummary:
        table = as_table(partition, snapshot=False)
        layout = layout_of(self.formula, table.names, self.n_parts)
        scope = Scope(table, self.env, dict(self.state))
        scope.requests = {}
        try:
            seen = observe(
                scope, layout.variables, self.options, self.na_action, layout.variables.keys() - layout.needed
            )
        except PendingError:
            return _PartitionSummary(table.names, table.n_rows, scope.requests)
        except DataError:
            if scope.fault is None:
                raise
            return _PartitionSummary(table.names, table.n_rows, {}, stopped_by=scope.fault)
        counts, as_levels = seen.options.get("freq_weights"), layout.response if self.factor_response else None
        return _PartitionSummary(
            table.names,
            table.n_rows,
            {},
            seen.rows.count,
            seen.rows.count if counts is None or seen.faults else int(counts.sum()),
            seen.rows.n_missing,
            seen.missing_counts,
            {text: summarise_variable(seen.values[text], text == as_levels) for text in layout.coded},
            seen.faults,
            tuple(scope.notes),
            tuple(scope.columns),
            tuple(scope.constants),
            scope.calendars,
        )


def _trees(formula: Formula, expressions: Sequence[str]) -> list[Node]:
    sides = [*([] if formula.response is None else [formula.response]), *formula.parts]
    return [*sides, *map(parse_expression, expressions)]


def needed_columns(formula: str | Formula, columns: Sequence[str], *expressions: Any) -> list[str]:
    """Those of ``columns``, in their order, that a formula and the strings among its options read."""
    formula = parse_formula(formula)
    trees = _trees(formula, [expression for expression in expressions if isinstance(expression, str)])
    names = {name for tree in trees for name in tree.names()}
    return [column for column in columns if formula.has_dot or column in names]


def learn_partitioned(
    formula: str | Formula,
    run: Callable[[Callable[[Any], Any]], Sequence[Any]],
    *,
    columns: Sequence[str] | None = None,
    n_parts: int = 1,
    fitter: str = "glm",
    weights: str | None = None,
    freq_weights: str | None = None,
    offset: str | None = None,
    subset: str | None = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    check_size: SizeCheck = True,
    factor_response: bool = False,
) -> Learned:
    """Learn the blueprint that `build_frame` would learn from all partitions put together.

    ``run(function)`` applies a picklable function to every partition and returns the results in order. It is called
    once for columns and factors, once more for each layer of ``scale``, ``poly``, ``mean`` and the like, and a few
    more times for quantiles. ``columns`` names all the columns of the data, if the partitions hold only some.
    """
    formula = parse_formula(formula)
    check_parts(formula, n_parts, fitter)
    check_na_action(na_action)
    passed = {"weights": weights, "freq_weights": freq_weights, "offset": offset, "subset": subset}
    options = {name: option for name, option in passed.items() if option is not None}
    for name, option in options.items():
        if not isinstance(option, str):
            raise DataError(f'For data in partitions, {name} must be an expression in a string, such as "column".')
    nodes = [node for tree in _trees(formula, list(options.values())) for node in tree.walk()]
    named = {node.name for node in nodes if isinstance(node, Name)}
    named |= {node.function for node in nodes if isinstance(node, Call)}
    env = {name: given for name, given in read_env(env).items() if name in named}
    state: dict[str, Any] = {}
    while True:
        summariser = _Summariser(formula, n_parts, options, na_action, env, dict(state), factor_response)
        reports: Sequence[_PartitionSummary] = run(summariser)
        raise_first([report.stopped_by for report in reports if report.stopped_by is not None])
        asked = {key: statistic for report in reports for key, (statistic, _) in report.requests.items()}
        if not asked:
            break
        for key, statistic in asked.items():
            state[key] = statistic.combine([report.requests[key][1] for report in reports if key in report.requests])
    if not reports:
        raise no_rows_error(0, 0, {})

    layout = layout_of(formula, reports[0].names, n_parts)
    chosen = read_contrasts(contrasts, layout, reports[0].names if columns is None else columns)
    for note in dict.fromkeys([*layout.notes, *[note for report in reports for note in report.notes]]):
        warn(note)
    raise_first([fault for report in reports for fault in report.faults])
    n_missing = sum(report.n_missing for report in reports)
    filled = [report for report in reports if report.n_rows]
    if not filled:
        missing_counts = sum((Counter(report.missing_counts) for report in reports), Counter[str]())
        raise no_rows_error(sum(report.n_table for report in reports), n_missing, missing_counts)
    summaries = {text: [report.summaries[text] for report in filled] for text in layout.coded}
    codings = learn_codings(layout, summaries, {}, chosen, sum(report.n_cases for report in filled), check_size)
    warn_of_lookalikes(codings)
    state |= {key: kind for report in filled for key, kind in report.calendars.items()}
    constants = {name: env[name] for name in filled[0].constants}
    blueprint = Blueprint(layout, codings, filled[0].columns, state, constants, options, False, na_action)
    return Learned(blueprint, sum(report.n_rows for report in reports), n_missing)
