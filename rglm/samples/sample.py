"""The data of a fit: its rows for the engine, and the way back to their labels."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk, Rows
from rglm.errors import DataError, warn
from rglm.formula import Blueprint, Formula, ModelFrame, build_frame, needed_columns
from rglm.formula.borrowed import INDEX
from rglm.formula.faults import raise_first
from rglm.formula.formula import is_formulaic
from rglm.formula.statistics import Quantiles
from rglm.samples.responses import Findings, ResponseRule


class Sample:
    """Rows in memory. `rglm.samples.partitioned.PartitionedSample` is the same for rows in partitions.

    Attributes
    ----------
    n_missing
        The rows left out for a missing value.
    """

    in_memory = True
    has_formula = True
    # Whether the terms to add and drop are those of every part of the formula, or of the first alone.
    selects_in_all_parts = True

    def __init__(self, frame: ModelFrame, rule: ResponseRule) -> None:
        self._frame, self.rule = frame, rule
        self._rows: Rows = rule.chunk(frame)
        self.n_missing = frame.n_missing

    def check_unchanged(self) -> None:
        """Raise if the caller has written to an array that the design is read from."""
        if self.in_memory:
            self._frame.rows.table.watch.check((*self._frame.blueprint.columns, INDEX) if self.has_formula else None)

    @property
    def rows(self) -> Rows:
        """Every column of the design, aliased or not."""
        self.check_unchanged()
        return self._rows

    @rows.setter
    def rows(self, rows: Rows) -> None:
        self._rows = rows

    @property
    def frame(self) -> ModelFrame:
        # Through the frame, any column of the data can be read.
        self._frame.table.watch.check()
        return self._frame

    @property
    def chunk(self) -> Chunk:
        """All the rows at once, for the few things that need them so."""
        rows = self.rows
        assert isinstance(rows, Chunk)
        return rows

    @property
    def blueprint(self) -> Blueprint:
        return self._frame.blueprint

    @property
    def data(self) -> Any:
        """The caller's data as they were, for another fit."""
        return self.frame.table

    @cached_property
    def names(self) -> list[list[str]]:
        """The names of the columns of each linear predictor."""
        return self.rule.column_names(self.blueprint)

    @property
    def has_intercept(self) -> bool:
        first = self.names[0][:1]
        return first == ["(Intercept)"] or (first == ["Intercept"] and self.blueprint.parts[0].has_intercept)

    @property
    def is_python(self) -> bool:
        """Whether formulaic builds the design."""
        return self.blueprint.formula.is_python

    @property
    def term_variables(self) -> list[tuple[str, ...]]:
        """The variables of each of `terms`."""
        return list(self.blueprint.parts[0].term_variables)

    @property
    def terms(self) -> tuple[list[str], Array]:
        """The labels of the first predictor's terms, and for each column its term's number (0: the intercept)."""
        return self.blueprint.parts[0].term_labels, self.blueprint.parts[0].assign

    @cached_property
    def counts(self) -> tuple[float, float]:
        """The number of observations, and the sum of their weights."""
        return (self._rows if self.in_memory else self.rows).total(Chunk.counts)

    def per_row(self, function: Callable[..., Array], *args: Any, columns: Any = None, pad: bool = True) -> Any:
        """``function(chunk, *args)`` on the data's index: a Series, or with ``columns`` a DataFrame.

        With ``pad``, the rows that ``na.exclude`` left out are there as NaN.
        """
        return self._frame.per_row(function(self.chunk, *args), columns=columns, pad=pad)

    def per_new_row(self, newdata: Any, offset: Any, function: Callable[[Chunk], Array], columns: Any) -> Any:
        """`per_row` for the design of other data; a row with a missing value gives NaN."""
        if not is_dask(newdata):
            return predict_rows(read_if_path(newdata), self.blueprint, self.rule, offset, function, columns)
        if self.is_python:
            refuse_partitions(newdata)
        from rglm.engine.partitions import Steps, lazily
        from rglm.samples.partitioned import empty_result

        if np.ndim(offset):
            raise DataError('For data in partitions, offset must be an expression in a string, such as "log(t)".')
        self.blueprint.rebuild(newdata._meta, offset=offset)  # a missing column should fail now, not on compute()
        predict = Steps().then(predict_rows, self.blueprint, self.rule, offset, function, columns)
        return lazily(newdata, predict, empty_result(newdata, columns))

    def with_frames(self, function: Callable[..., Any], *args: Any, needs: Sequence[str] = ()) -> list[Any]:
        """``function(frame, chunk, *args)`` for each partition. The frame can also resolve ``needs``."""
        return [function(self.frame, self.chunk, *args)]

    def quantiles(self, function: Callable[..., Array], probabilities: Sequence[float], *args: Any) -> Array:
        """Quantiles of a per-row quantity, by R's default rule."""
        return np.array(Quantiles(tuple(probabilities)).of_whole(function(self.chunk, *args), self.chunk.freq))

    def with_formula(self, formula: str | Formula) -> Sample:
        """Another model's design on exactly these rows."""
        return Sample(self.frame.with_formula(formula), self.rule)

    def with_rows(self, rows: Rows, names: list[list[str]] | None = None) -> Sample:
        """Changed columns, weights or offsets, for a refit that no formula describes."""
        changed = copy.copy(self)
        changed.rows, changed.names = rows, self.names if names is None else names
        vars(changed).pop("counts", None)
        return changed

    def with_columns(self, keep: Array) -> Sample:
        """The columns that a mask over all linear predictors marks."""
        marks = iter(keep)
        names = [[name for name in part if next(marks)] for part in self.names]
        return self.with_rows(self.rows.derive(Chunk.select, keep), names)

    def findings(self) -> list[Findings]:
        assert isinstance(self._rows, Chunk)
        return [self.rule.check(self._frame, self._rows)]

    def checked(self) -> Sample:
        """Raise or warn about what is wrong with the response."""
        findings = self.findings()
        raise_first([fault for found in findings for fault in found.faults])
        if not self.counts[0]:
            raise DataError("No rows are left: every row has a weight of 0, or no trials.")
        try:
            raise_first([doubt for found in findings for doubt in found.doubts])
        except DataError as doubt:
            warn(str(doubt))
        return self


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "map_partitions") and hasattr(data, "columns")


def refuse_partitions(data: Any) -> None:
    if is_dask(data):
        raise DataError(
            "formulaic needs all the rows in memory, and these data are in Dask partitions. "
            "Give a pandas frame, such as data.compute(), or write the formula as a string."
        )


def predict_rows(
    data: Any, blueprint: Blueprint, rule: ResponseRule, offset: Any, function: Callable[[Chunk], Array], columns: Any
) -> Any:
    design = blueprint.rebuild(data, offset=offset)
    return design.per_row(function(rule.design(blueprint, design)), columns=columns)


def read_if_path(data: Any) -> Any:
    if not isinstance(data, (str, os.PathLike)):
        return data
    from rglm.reading import read_data

    return read_data(data)


def read_sample(formula: Any, data: Any, rule: ResponseRule, *, scan: Any = None, **options: Any) -> Sample:
    """Evaluate a formula on any kind of data. The options are those of `rglm.formula.build_frame`."""
    options["n_parts"] = len(rule.parts)
    if isinstance(data, (str, os.PathLike)):
        from rglm.reading.parquet.partitions import is_parquet, open_parquet

        expressions = [options.get(name) for name in ("weights", "freq_weights", "offset", "subset")]
        table = (
            open_parquet(data, lambda names: needed_columns(formula, names, *expressions)) if is_parquet(data) else None
        )
        data = read_if_path(data) if table is None else table
    if is_dask(data):
        if is_formulaic(formula) or getattr(formula, "is_python", False):
            refuse_partitions(data)
        from rglm.samples.partitioned import PartitionedSample

        return PartitionedSample.learn(formula, data, rule, options).checked()
    return Sample(build_frame(formula, data, scan=scan, **options), rule).checked()
