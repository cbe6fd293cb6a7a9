"""The reference grid: every combination of a model's factors, with its covariates held at their means."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import RglmError
from rglm.formula.labels import label_of
from rglm.inference.effects.nesting import cells_seen, nests_of
from rglm.inference.effects.predictors import Predictor, grid_blueprint, named
from rglm.inference.protocol import Fit

_MAX_ROWS = 2_000_000


@dataclass(eq=False)
class Grid:
    """``codes`` has a column for each of ``values``, with each row's position in them.

    ``nests`` gives, for a nested factor, those that it lies within. ``weights`` make the levels within each nest
    count as one.
    """

    values: dict[str, pd.Series]
    codes: pd.DataFrame
    weights: Array
    nests: dict[str, list[str]]

    def table(self, codes: pd.DataFrame) -> pd.DataFrame:
        columns = {name: self.values[name].array.take(codes[name].to_numpy()) for name in codes}
        return pd.DataFrame(columns, index=range(len(codes)))

    def crossed(self, name: str, values: pd.Series) -> Grid:
        """The whole grid once for each value of a further factor."""
        codes = pd.concat([self.codes.assign(**{name: k}) for k in range(len(values))], ignore_index=True)
        return Grid(self.values | {name: values}, codes, np.tile(self.weights, len(values)), self.nests)


def cell_numbers(codes: pd.DataFrame, names: list[str]) -> Array:
    """A number for each row's combination of some variables, of which the first varies fastest."""
    return codes.groupby(names[::-1]).ngroup().to_numpy() if names else np.zeros(len(codes), dtype=np.intp)


def chosen_values(blueprint: Any, predictor: Predictor, given: Any, option: str = "at") -> pd.Series:
    wanted, covariate = list(given) if np.ndim(given) else [given], predictor.covariate
    if covariate is not None and not predictor.is_factor:
        numbers = covariate.read(blueprint, wanted, option)
        is_whole = covariate.kind == "number" and pd.api.types.is_integer_dtype(pd.Series(wanted))
        return (pd.Series(wanted) if is_whole else covariate.column(numbers)).drop_duplicates(ignore_index=True)
    assert predictor.values is not None
    if covariate is not None and covariate.unit is not None:
        known = covariate.numbers(blueprint, predictor.values)
        positions = pd.Index(known).get_indexer(covariate.read(blueprint, wanted, option))
    else:
        positions = pd.Index(predictor.labels).get_indexer([label_of(value) for value in wanted])
    if wanted and (positions >= 0).all():
        return predictor.values.iloc[pd.unique(positions)].reset_index(drop=True)
    raise RglmError(
        f"{option} gives {predictor.name} {given!r}, but its levels are {', '.join(predictor.labels[:10])}."
    )


def _within_nests(
    fit: Fit, predictors: dict[str, Predictor], values: dict[str, pd.Series], codes: pd.DataFrame, asked: Sequence[str]
) -> Grid:
    """The rows of a full grid in which each nested factor has a level that occurs in its nest."""
    positions = {
        name: pd.Index(p.values.tolist()).get_indexer(values[name])
        for name, p in predictors.items()
        if p.variables and p.values is not None
    }
    # A number with two values is no factor once at= gives it others.
    nests = {
        inner: outers
        for inner, outers in nests_of(fit, predictors).items()
        if all((positions[name] >= 0).all() for name in (inner, *outers))
    }
    shown = {*asked, *(outer for name in asked for outer in nests.get(name, ()))}
    # Factors that are averaged within the same nest take only the combinations that occur, as in emmeans.
    groups: dict[Any, list[str]] = {}
    for inner, outers in nests.items():
        groups.setdefault(inner if inner in shown else tuple(outers), list(outers)).append(inner)

    def occurs(names: list[str], cells: Array) -> Array:
        own = [positions[name][codes[name].to_numpy()] for name in names]
        return pd.MultiIndex.from_arrays(own).isin(pd.MultiIndex.from_arrays(cells.T[: len(names)]))

    seen = cells_seen(fit, [[predictors[name] for name in names] for names in groups.values()], only_used=True)
    for names, cells in zip(groups.values(), seen, strict=True):
        # An empty nest stays, so that a mean which needs it is not estimable rather than a mean of something else.
        is_empty = False if names[-1] in shown else ~occurs(nests[names[-1]], cells)
        codes = codes[occurs(names, cells) | is_empty]
    if not len(codes):
        raise RglmError("The levels in at= never occur together, because one factor is nested in the other.")
    weights = np.ones(len(codes))
    for names in groups.values():
        for k in range(len(nests[names[-1]]), len(names)):
            weights /= codes.groupby(names[:k])[names[k]].transform("nunique").to_numpy()
    return Grid(values, codes.reset_index(drop=True), weights, nests)


def reference_grid(fit: Fit, predictors: dict[str, Predictor], at: Mapping[str, Any], asked: Sequence[str]) -> Grid:
    """The grid for means that keep the predictors ``asked`` apart."""
    blueprint = fit._sample.blueprint
    values = {name: p.central if p.values is None else p.values for name, p in predictors.items() if p.variables}
    if not fit._averaging.averages_offset:
        # The offset() is evaluated on the grid, where any column with two values takes both.
        exposures = [predictors[name] for text in blueprint.layout.offsets for name in blueprint.columns_of(text)]
        values |= {p.name: p.values for p in exposures if p.values is not None}
    for given, chosen in at.items():
        predictor = named(given, predictors)
        values[predictor.name] = chosen_values(blueprint, predictor, chosen)
    shape = [len(own) for own in values.values()]
    if math.prod(shape) > _MAX_ROWS:
        raise RglmError(
            f"The reference grid would have {math.prod(shape):,} rows. Hold some factors with at=, or use avg_slopes."
        )
    positions = np.unravel_index(np.arange(math.prod(shape)), shape, order="F") if shape else ()
    codes = pd.DataFrame(dict(zip(values, positions, strict=True)), index=range(math.prod(shape)))
    return _within_nests(fit, predictors, values, codes, asked)


def _offset_survey(chunk: Chunk) -> tuple[float, float, Array]:
    offset, repeats = chunk.offsets[0], chunk.filled(chunk.freq)
    offset = np.zeros(chunk.n_rows) if offset is None else offset
    return float(offset @ repeats), float(repeats.sum()), pd.unique(offset[repeats > 0])[:3]


def _typical_offset(fit: Fit) -> float:
    """The mean; like any covariate with two values, such an offset is averaged over them."""
    totals, counts, seen = zip(*fit._sample.rows.collect(_offset_survey), strict=True)
    distinct = np.unique(np.concatenate(seen))
    return float(distinct.mean()) if len(distinct) <= 2 else sum(totals) / sum(counts)


def _option_sums(frame: Any, chunk: Chunk) -> tuple[float, float]:
    repeats = chunk.filled(chunk.freq)
    return float(frame.options["offset"] @ repeats) if "offset" in frame.options else 0.0, float(repeats.sum())


def grid_design(fit: Fit, predictors: dict[str, Predictor], table: pd.DataFrame, offset: float | None) -> Chunk:
    """The design of the grid's rows. As in emmeans, it has the mean offset, or else the offset of the mean row."""
    table = table.copy(deep=False)
    for name, predictor in predictors.items():
        if name not in table:
            table[name] = predictor.central.array.repeat(len(table))
    option: Sequence[float] = (0.0, 1.0)
    if fit._averaging.averages_offset:
        offset = _typical_offset(fit) if offset is None else offset
    else:
        option = np.sum(fit._sample.with_frames(_option_sums), axis=0)
    design = grid_blueprint(fit._sample.blueprint, predictors).rebuild(table, offset=float(option[0] / option[1]))
    if design.n_rows < len(table):
        raise RglmError("Some term is undefined on the reference grid. Choose other values with at=.")
    chunk = fit._sample.rule.design(fit._sample.blueprint, design)
    if offset is None:
        return chunk
    return replace(chunk, offsets=(np.full(chunk.n_rows, float(offset)), *chunk.offsets[1:]))
