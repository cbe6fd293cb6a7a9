"""The reference grid: every combination of a model's factors, with its covariates held at their means."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import RglmError
from rglm.formula.labels import label_of
from rglm.inference.predictors import Predictor, columns_of, named
from rglm.inference.protocol import GLM_KINDS, Fit

_MAX_ROWS = 2_000_000


@dataclass(eq=False)
class Grid:
    """``codes`` has a column for each of ``values``, with each row's position in them.

    ``nests`` gives, for a nested factor, those that each of its levels lies within. ``weights`` make the levels within
    each nest count as one.
    """

    values: dict[str, pd.Series]
    codes: pd.DataFrame
    weights: Array
    nests: dict[str, list[str]]

    def table(self, codes: pd.DataFrame) -> pd.DataFrame:
        columns = {name: self.values[name].array.take(codes[name].to_numpy()) for name in codes}
        return pd.DataFrame(columns, index=range(len(codes)))


def _chosen_values(predictor: Predictor, given: Any) -> pd.Series:
    wanted = list(given) if np.ndim(given) else [given]
    if predictor.is_factor:
        assert predictor.values is not None
        positions = pd.Index(predictor.labels).get_indexer([label_of(value) for value in wanted])
        if wanted and (positions >= 0).all():
            return predictor.values.iloc[pd.unique(positions)].reset_index(drop=True)
        raise RglmError(f"at gives {predictor.name} {given!r}, but its levels are {', '.join(predictor.labels[:10])}.")
    if not wanted or not all(isinstance(value, numbers.Real) and math.isfinite(value) for value in wanted):
        raise RglmError(f"at must give {predictor.name} finite numbers, not {given!r}.")
    return pd.Series(wanted).drop_duplicates(ignore_index=True)


def _pairs_seen(frame: Any, chunk: Chunk, levels: dict[str, pd.Series]) -> list[Array]:
    """For each pair of factors, the combinations that occur, as one number each."""
    table = columns_of(frame, list(levels))[chunk.filled(chunk.freq) > 0]
    codes = {name: pd.Index(levels[name].tolist()).get_indexer(table[name]) for name in levels}
    return [pd.unique(codes[a] * len(levels[b]) + codes[b]) for a, b in itertools.combinations(levels, 2)]


def _nestings(fit: Fit, levels: dict[str, pd.Series]) -> dict[tuple[str, str], Array]:
    """For (inner, outer) where each inner level occurs with one outer level only, that level's position."""
    if len(levels) < 2:
        return {}
    found, parts = {}, fit._sample.with_frames(_pairs_seen, levels)
    for position, (a, b) in enumerate(itertools.combinations(levels, 2)):
        cells = np.unique(np.concatenate([part[position] for part in parts]))
        codes = dict(zip((a, b), np.divmod(cells, len(levels[b])), strict=True))
        outer, inner = sorted((a, b), key=lambda name: len(levels[name]))
        if len(cells) == len(levels[inner]) > len(levels[outer]) > 1:
            found[inner, outer] = codes[outer][np.argsort(codes[inner])]
    return found


def reference_grid(fit: Fit, predictors: dict[str, Predictor], at: Any) -> Grid:
    if at is not None and not isinstance(at, Mapping):
        raise RglmError('at must be a dict such as {"x": [0, 1]}.')
    levels = {name: p.values for name, p in predictors.items() if p.variables and p.values is not None}
    values = {name: levels.get(name, pd.Series([p.mean])) for name, p in predictors.items() if p.variables}
    if fit._kind not in GLM_KINDS:
        # A two-part model evaluates its offset() on the grid, where any column with two values takes both.
        blueprint = fit._sample.blueprint
        exposures = [predictors[name] for text in blueprint.layout.offsets for name in blueprint.columns_of(text)]
        values |= {p.name: p.values for p in exposures if p.values is not None}
    for given, chosen in (at or {}).items():
        predictor = named(given, predictors)
        values[predictor.name] = _chosen_values(predictor, chosen)
    shape = [len(own) for own in values.values()]
    if math.prod(shape) > _MAX_ROWS:
        raise RglmError(
            f"The reference grid would have {math.prod(shape):,} rows. Hold some factors with at=, or use avg_slopes."
        )
    positions = np.unravel_index(np.arange(math.prod(shape)), shape, order="F") if shape else ()
    codes = pd.DataFrame(dict(zip(values, positions, strict=True)), index=range(math.prod(shape)))
    nests: dict[str, list[str]] = {}
    for (inner, outer), within in _nestings(fit, levels).items():
        own = [pd.Index(levels[n].tolist()).get_indexer(values[n])[codes[n].to_numpy()] for n in (inner, outer)]
        if (own[0] >= 0).all() and (own[1] >= 0).all():
            codes = codes[within[own[0]] == own[1]]
            nests.setdefault(inner, []).append(outer)
    if not len(codes):
        raise RglmError("The levels in at= never occur together, because one factor is nested in the other.")
    weights = np.ones(len(codes))
    for inner, outers in nests.items():
        weights /= codes.groupby(outers)[inner].transform("nunique").to_numpy()
    return Grid(values, codes.reset_index(drop=True), weights, nests)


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


def grid_design(fit: Fit, predictors: dict[str, Predictor], grid: Grid, offset: float | None) -> Chunk:
    """The design of the grid. As in emmeans, a GLM takes its mean offset, and a two-part model that of the mean row."""
    table = grid.table(grid.codes)
    for name, predictor in predictors.items():
        if name not in table:
            table[name] = predictor.values[0] if predictor.is_factor else predictor.mean  # type: ignore[index]
    option: Sequence[float] = (0.0, 1.0)
    if fit._kind in GLM_KINDS:
        offset = _typical_offset(fit) if offset is None else offset
    else:
        option = np.sum(fit._sample.with_frames(_option_sums), axis=0)
    design = fit._sample.blueprint.rebuild(table, offset=float(option[0] / option[1]))
    if design.n_rows < len(table):
        raise RglmError("Some term is undefined on the reference grid. Choose other values with at=.")
    chunk = Chunk(design.matrices, design.offsets, np.zeros(design.n_rows))
    if offset is None:
        return chunk
    return replace(chunk, offsets=(np.full(chunk.n_rows, float(offset)), *chunk.offsets[1:]))
