"""The data of a fit to a Dask DataFrame."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.partitions import PartitionedRows, Partitions, Steps, lazily
from rglm.engine.progress import Progress
from rglm.engine.rows import Chunk
from rglm.errors import DataError, FormulaError, RglmError
from rglm.formula import Blueprint, Formula, Learned, ModelFrame, learn_partitioned, needed_columns
from rglm.formula.formula import layout_of
from rglm.formula.frame import read_env
from rglm.formula.parser import parse_expression
from rglm.formula.rows import row_positions
from rglm.formula.scope import Scope
from rglm.formula.statistics import Quantiles, Statistic
from rglm.formula.table import Table
from rglm.reading.parquet.partitions import is_read_from_parquet
from rglm.samples.responses import Findings, ResponseRule
from rglm.samples.sample import Sample

_EXPRESSIONS = ("weights", "freq_weights", "offset", "subset")

# The column that stands for a subset of row numbers, which no partition could evaluate by itself.
_CHOSEN = "<subset>"


def _frame_of(partition: Any, blueprint: Blueprint) -> ModelFrame:
    return blueprint.frame_of(partition)


def _with_chunk(frame: ModelFrame, rule: ResponseRule, changes: Steps, function: Callable[..., Any], *args: Any) -> Any:
    return function(frame, changes(rule.chunk(frame)), *args)


def _labelled(frame: ModelFrame, chunk: Chunk, function: Steps, columns: Any, pad: bool) -> Any:
    return frame.per_row(function(chunk), columns=columns, pad=pad)


def _summarise(chunk: Chunk, statistic: Statistic, function: Steps) -> Any:
    return statistic.summarise(function(chunk), chunk.freq)


def _survey(frame: ModelFrame, chunk: Chunk, rule: ResponseRule) -> tuple[Findings, tuple[float, float]]:
    return rule.check(frame, chunk), chunk.counts()


def empty_result(table: Any, columns: Any) -> Any:
    index = table._meta.index
    return pd.Series(index=index, dtype=float) if columns is None else pd.DataFrame(None, index, columns, dtype=float)


def _partitions(table: Any, formula: str | Formula, expressions: Sequence[Any]) -> Partitions:
    names = {str(column): column for column in table.columns}
    needed = [names[name] for name in needed_columns(formula, list(names), *expressions)]
    return Partitions(table[needed or list(table.columns[:1])], resident=not is_read_from_parquet(table))


def _with_chosen(partition: Any, positions: Array, starts: Array, partition_info: Any = None) -> Any:
    start = starts[partition_info["number"]]
    return partition.assign(**{_CHOSEN: np.isin(np.arange(start, start + len(partition)), positions)})


def _numbered(table: Any, subset: str, env: Any) -> Any:
    """The table with the rows marked that ``subset`` gives by number, or None if it does not give numbers."""
    node = parse_expression(subset)
    if set(node.names()) & {str(column) for column in table.columns}:
        return None
    numbers = Scope(Table([], [], 0), read_env(env), {}).value_of(node)
    if not isinstance(numbers, np.ndarray):
        return None
    ends = np.cumsum([0, *table[list(table.columns[:1])].map_partitions(len).compute()])
    positions = row_positions(numbers, int(ends[-1]), from_one=True)
    if len(np.unique(positions)) < len(positions):
        raise DataError("On data in partitions, subset cannot repeat a row. Use freq_weights.")
    return table.map_partitions(_with_chosen, positions, ends, meta=table._meta.assign(**{_CHOSEN: True}))


class PartitionedSample(Sample):
    """Holds the Dask DataFrame and what was learned from it, and no rows."""

    in_memory = False
    rows: PartitionedRows

    def __init__(
        self, table: Any, partitions: Partitions, learned: Learned, rule: ResponseRule, options: dict[str, Any]
    ) -> None:
        self._table, self._learned, self._options, self.rule = table, learned, options, rule
        self.n_missing = learned.n_missing
        empty = rule.chunk(learned.blueprint.frame_of(partitions.table._meta))
        prepare = Steps().then(_frame_of, learned.blueprint).then(rule.chunk)
        self.rows = PartitionedRows(partitions, prepare, empty, learned.n_rows)

    @classmethod
    def learn(cls, formula: Any, table: Any, rule: ResponseRule, options: dict[str, Any]) -> PartitionedSample:
        subset, columns = options.get("subset"), [str(column) for column in table.columns]
        if isinstance(subset, str) and (marked := _numbered(table, subset, options.get("env"))) is not None:
            formula = layout_of(formula, columns, options.get("n_parts", 1), options["fitter"]).formula
            table, options = marked, options | {"subset": f"`{_CHOSEN}`"}
        partitions = _partitions(table, formula, [options.get(name) for name in _EXPRESSIONS])
        try:
            with Progress("reading"):
                learned = learn_partitioned(formula, partitions.collect, columns=columns, **options)
        except FormulaError:
            # The same error, but from a table with every column, in which it can find the nearest name.
            with suppress(DataError):
                learn_partitioned(formula, lambda function: [function(table._meta)], **options)
            raise
        return cls(table, partitions, learned, rule, options)

    @property
    def frame(self) -> NoReturn:
        raise RglmError("This needs all the rows in memory, and the data are in partitions. Fit on data.compute().")

    chunk = frame

    @property
    def blueprint(self) -> Blueprint:
        return self._learned.blueprint

    @property
    def data(self) -> Any:
        return self._table.drop(columns=_CHOSEN) if _CHOSEN in self._table.columns else self._table

    def _on_frames(self, function: Callable[..., Any], *args: Any) -> Steps:
        return Steps().then(_frame_of, self.blueprint).then(_with_chunk, self.rule, self.rows.changes, function, *args)

    def with_frames(self, function: Callable[..., Any], *args: Any, needs: Sequence[str] = ()) -> list[Any]:
        partitions = self.rows.partitions
        more = needed_columns("~ 1", [str(column) for column in self._table.columns], *needs)
        if extra := [name for name in more if name not in partitions.table.columns]:
            partitions = Partitions(self._table[[*partitions.table.columns, *extra]], resident=False)
        return partitions.collect(self._on_frames(function, *args))

    def per_row(self, function: Callable[..., Array], *args: Any, columns: Any = None, pad: bool = True) -> Any:
        table = self.rows.partitions.table
        labelled = self._on_frames(_labelled, Steps().then(function, *args), columns, pad)
        return lazily(table, labelled, empty_result(table, columns))

    def quantiles(self, function: Callable[..., Array], probabilities: Sequence[float], *args: Any) -> Array:
        result: Any = Quantiles(tuple(probabilities))
        while isinstance(result, Statistic):
            result = result.combine(self.rows.collect(_summarise, result, Steps().then(function, *args)))
        return np.array(result)

    def with_formula(self, formula: str | Formula) -> PartitionedSample:
        known, wider = self.blueprint, self
        layout = layout_of(formula, [str(column) for column in self._table.columns], known.layout.n_parts)
        if not layout.needed <= known.layout.needed | known.codings.keys():
            # Learning the old variables again keeps out the rows that they lack.
            variables = [*known.layout.variables, *known.screened, *layout.variables]
            others = [text for text in dict.fromkeys(variables) if text != layout.response]
            wider = self.learn(f"{layout.response} ~ {' + '.join(others)}", self._table, self.rule, self._options)
            if wider.rows.n_rows != self.rows.n_rows:
                raise DataError(
                    f"The model uses {self.rows.n_rows:,} rows, and the new terms are known on {wider.rows.n_rows:,} "
                    "of them. Fit the model again without the others."
                )
        learned = wider._learned._replace(blueprint=wider.blueprint.with_formula(layout.formula))
        return PartitionedSample(self._table, wider.rows.partitions, learned, self.rule, self._options)

    def findings(self) -> list[Findings]:
        findings, counts = zip(*self.with_frames(_survey, self.rule), strict=True)
        observations, weight = np.sum(counts, axis=0).tolist()
        self.counts = observations, weight
        return list(findings)
