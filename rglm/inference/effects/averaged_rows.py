"""Weighted means of predictions over the fitted rows or new ones, within groups, in memory or in partitions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.fitted import Fitted
from rglm.engine.passes import rmatvec
from rglm.engine.rows import Chunk
from rglm.errors import DataError, RglmError, warn
from rglm.formula import Blueprint, ModelFrame, needed_columns
from rglm.formula.labels import collation_key, suggestion
from rglm.inference.covariance.grouping import as_array, group_sums, number_groups
from rglm.inference.effects.averaging import read_type
from rglm.inference.effects.predictors import Predictor, columns_of, grid_blueprint
from rglm.inference.protocol import Fit
from rglm.samples.responses import ResponseRule
from rglm.samples.sample import is_dask, read_if_path

# From the predictors on some rows: the columns to put in their place, and a factor for the rows' weights.
Setting = Callable[[pd.DataFrame], tuple[dict[str, Any], Any]]


class _Sums(NamedTuple):
    """Of one partition. ``sums`` is by setting, outcome and group: a prediction, then its derivatives."""

    groups: pd.DataFrame
    weights: Array
    sums: Array


@dataclass(eq=False)
class _Summing:
    """What a partition needs to know. It holds no rows."""

    fitted: Fitted
    rule: ResponseRule
    predictors: dict[str, Predictor]
    quantities: list[Any]
    by: list[str]
    wts: Any

    def _weights(self, frame: ModelFrame, chunk: Chunk | None) -> Array:
        if isinstance(self.wts, (bool, np.bool_)):
            return np.ones(frame.n_rows) if chunk is None else chunk.filled(chunk.weights if self.wts else chunk.freq)
        is_column = isinstance(self.wts, str) and self.wts in frame.table.positions
        given = frame.resolve(f"`{self.wts}`" if is_column else self.wts, "wts")
        if given.ndim != 1 or given.dtype.kind not in "biuf" or not (np.isfinite(given) & (given >= 0)).all():
            raise DataError("wts must be one finite number for each row, and none of them negative.")
        return given.astype(float) * (1.0 if chunk is None else chunk.filled(chunk.freq))

    def _groups(self, frame: ModelFrame) -> tuple[Array, pd.DataFrame]:
        if not self.by:
            return np.zeros(frame.n_rows, dtype=np.intp), pd.DataFrame(index=[0])
        for name in self.by:
            if name not in frame.table.positions and name not in self.predictors:
                raise RglmError(
                    f"by names {name!r}, which is no column of the data.{suggestion(name, frame.table.names)}"
                )
        table = columns_of(frame, self.by)
        if (missing := table.isna().any()).any():
            raise DataError(f"{missing.idxmax()} is missing in some rows, which by= cannot place. Fill it in.")
        codes = number_groups([pd.factorize(table[name])[0] for name in self.by])[0]
        return codes, table.iloc[np.unique(codes, return_index=True)[1]]

    def _design(self, frame: ModelFrame, table: pd.DataFrame, columns: dict[str, Any]) -> Chunk:
        blueprint, changed = grid_blueprint(frame.blueprint, self.predictors), table.copy(deep=False)
        for name, values in columns.items():
            changed[name] = values
        offset = frame.options["offset"] if blueprint.offset_is_array else None
        problem = f"The model is undefined for some rows when {', '.join(columns)} changes. Leave it out of variables=."
        try:
            design = blueprint.rebuild(changed, offset=offset)
        except DataError as error:
            raise DataError(f"{problem} {error}") from None
        if design.n_rows < len(table):
            raise DataError(problem)
        return self.rule.design(blueprint, design)

    def _sums(self, rows: Chunk, weights: Array, codes: Array, count: int) -> list[Array]:
        def summed(matrix: Any, factors: Array) -> Array:
            return rmatvec(matrix, factors)[None] if count == 1 else as_array(group_sums(matrix, codes, count, factors))

        etas, found = self.fitted.etas(rows.matrices, rows.offsets), []
        for quantity in self.quantities:
            value, slopes, _ = self.fitted.predict(etas, quantity)
            total = np.array([weights @ value]) if count == 1 else np.bincount(codes, weights * value)
            parts = [summed(matrix, weights * slope) for matrix, slope in zip(rows.matrices, slopes, strict=True)]
            found.append(np.column_stack([total, *parts]))
        return found

    def of_frame(self, frame: ModelFrame, chunk: Chunk | None, settings: Sequence[Setting]) -> _Sums | None:
        if not frame.n_rows:
            return None
        table = columns_of(frame, frame.blueprint.predictor_columns).reset_index(drop=True)
        for own in filter(None, (p.covariate for p in self.predictors.values())):
            if own.kind == "score":
                table[own.name] = own.numbers(frame.blueprint, table[own.name])
        weights, (codes, groups), sums = self._weights(frame, chunk), self._groups(frame), []
        for setting in settings:
            columns, factor = setting(table)
            sums.append(self._sums(self._design(frame, table, columns), weights * factor, codes, len(groups)))
        return _Sums(groups, np.bincount(codes, weights), np.array(sums))

    def of_new(self, data: Any, blueprint: Blueprint, settings: Sequence[Setting]) -> tuple[_Sums | None, int]:
        """The sums over the complete rows of new data, and the number of the others."""
        design = blueprint.rebuild(data)
        frame = ModelFrame(blueprint, design.rows, {}, design.matrices, design.offsets, None, env=blueprint.env)
        return self.of_frame(frame, None, settings), frame.n_missing


def _ranks(column: pd.Series, predictor: Predictor | None) -> Any:
    """What sorts a column as R would."""
    if predictor is not None and predictor.is_factor and predictor.values is not None:
        return pd.Index(predictor.values.tolist()).get_indexer(column)
    if pd.api.types.infer_dtype(column) == "string":
        return pd.Index(sorted(column.unique(), key=collation_key)).get_indexer(column)
    return column.array


class AveragedRows:
    """The rows that ``by=``, ``newdata=`` and ``wts=`` describe. ``groups`` is known after the first `means`."""

    groups: pd.DataFrame

    def __init__(self, fit: Fit, predictors: dict[str, Predictor], type: str, by: Any, newdata: Any, wts: Any) -> None:
        by = [] if by is None or by is True else [by] if isinstance(by, str) else by
        if not isinstance(by, (list, tuple)) or not all(isinstance(name, str) for name in by):
            raise RglmError(f"by takes the name of a column, or a list of names, not {by!r}.")
        wts = False if wts is None else wts
        if isinstance(newdata, str) and newdata in ("mean", "median", "balanced", "grid", "tukey"):
            raise RglmError(
                f"newdata takes a table of rows, not {newdata!r}. For typical values, use emmeans or emtrends."
            )
        self.fit, self.newdata, self.n_missing = fit, read_if_path(newdata), 0
        in_memory = fit._sample.in_memory if newdata is None else not is_dask(self.newdata)
        if not isinstance(wts, (bool, np.bool_, str)) and not (in_memory and np.ndim(wts) == 1):
            raise RglmError(
                "wts is True for the prior weights, a column's name, or for rows in memory a number for each."
            )
        if isinstance(wts, (bool, np.bool_)) and wts and newdata is not None:
            raise RglmError("wts=True means the weights of the fitted rows. With newdata, name one of its columns.")
        if newdata is not None and fit._sample.blueprint.offset_is_array:
            raise DataError("The model's offset is an array, so it is unknown for newdata. Fit with offset() instead.")
        quantities = read_type(fit._fitted, type)
        self.outcomes = () if isinstance(quantities[0], str) else fit._fitted.outcomes
        self.type = "probs" if self.outcomes else quantities[0]
        self._summing = _Summing(fit._fitted, fit._sample.rule, predictors, quantities, list(dict.fromkeys(by)), wts)

    def _parts(self, settings: Sequence[Setting]) -> Sequence[_Sums | None]:
        summing, blueprint, data = self._summing, self.fit._sample.blueprint, self.newdata
        needs = [f"`{name}`" for name in summing.by]
        if isinstance(summing.wts, str):
            names = self.fit._sample.data if data is None and not self.fit._sample.in_memory else data
            needs.append(f"`{summing.wts}`" if is_dask(names) and summing.wts in names.columns else summing.wts)
        if data is None:
            return self.fit._sample.with_frames(summing.of_frame, settings, needs=needs)
        if is_dask(data):
            from rglm.engine.partitions import Partitions, Steps

            wanted = {*blueprint.predictor_columns, *needed_columns("~ 1", list(map(str, data.columns)), *needs)}
            partitions = Partitions(data[[c for c in data.columns if str(c) in wanted] or data.columns], resident=False)
            found = partitions.collect(Steps().then(summing.of_new, blueprint, settings))
        else:
            found = [summing.of_new(data, blueprint, settings)]
        self.n_missing = sum(count for _, count in found)
        return [part for part, _ in found]

    def means(self, settings: Sequence[Setting]) -> Array:
        """By setting, outcome and group: the mean prediction, followed by its derivatives in all coefficients."""
        parts = [part for part in self._parts(settings) if part is not None]
        if not any(part.weights.any() for part in parts):
            raise DataError("There is nothing to average over: no complete row has a weight above 0.")
        groups = pd.concat([part.groups for part in parts], ignore_index=True)
        ranks = pd.DataFrame({name: _ranks(groups[name], self._summing.predictors.get(name)) for name in groups})
        codes = (
            ranks.groupby(list(ranks), observed=True).ngroup().to_numpy() if ranks.size else np.zeros(len(groups), int)
        )
        weights = np.bincount(codes, np.concatenate([part.weights for part in parts]))
        sums = np.zeros((*parts[0].sums.shape[:2], len(weights), parts[0].sums.shape[3]))
        for part, own in zip(parts, np.split(codes, np.cumsum([len(part.groups) for part in parts])), strict=False):
            sums[:, :, own] += part.sums
        # A group without weight has no mean.
        self.groups = groups.iloc[np.unique(codes, return_index=True)[1][weights > 0]].reset_index(drop=True)
        return sums[:, :, weights > 0] / weights[weights > 0, None]

    def warn_of_missing(self) -> None:
        if self.n_missing:
            warn(f"The means leave out {self.n_missing:,} of the rows of newdata, for a missing value.")
