"""How much each row of a reference grid counts in a marginal mean."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, one_of
from rglm.formula.labels import label_of
from rglm.inference.effects.contrasts import in_order_of
from rglm.inference.effects.predictors import Predictor, columns_of, level_codes
from rglm.inference.effects.reference_grid import Grid, cell_numbers
from rglm.inference.protocol import Fit


def _cell_totals(frame: Any, chunk: Chunk, factors: Sequence[Predictor], positions: Sequence[Array]) -> Array:
    """The weight of the rows in each combination of the levels at ``positions``."""
    table, shape = columns_of(frame, [factor.name for factor in factors]), [len(own) for own in positions]
    codes = np.array(
        [
            pd.Index(own).get_indexer(level_codes(frame.blueprint, factor, table[factor.name]))
            for factor, own in zip(factors, positions, strict=True)
        ]
    )
    # As in emmeans, the weights= of the fit count, and the trials of cbind(successes, failures) do not.
    weights, on_grid = chunk.filled(chunk.freq) * chunk.filled(frame.weights), (codes >= 0).all(axis=0)
    cells = np.ravel_multi_index(tuple(codes[:, on_grid]), shape)
    return np.bincount(cells, weights[on_grid], math.prod(shape)).reshape(shape)


def _frequencies(fit: Fit, predictors: dict[str, Predictor], grid: Grid) -> Array:
    """The weight of the data in each row's combination of factors. The values of a covariate share it."""
    positions = {
        name: pd.Index(p.values.tolist()).get_indexer(grid.values[name])
        for name, p in predictors.items()
        if p.variables and p.values is not None
    }
    positions = {name: own for name, own in positions.items() if (own >= 0).all()}
    if not positions:
        return np.ones(len(grid.codes))
    factors = [predictors[name] for name in positions]
    totals = np.sum(fit._sample.with_frames(_cell_totals, factors, list(positions.values())), axis=0)
    return totals[tuple(grid.codes[name].to_numpy() for name in positions)]


def _given(weights: Any, grid: Grid, averaged: list[str]) -> Array:
    combinations = cell_numbers(grid.codes, averaged)
    if isinstance(weights, pd.Series) and averaged:
        if len(averaged) > 1 and set(weights.index.names) == set(averaged):
            weights = weights.reorder_levels(averaged)
        levels = grid.table(grid.codes[averaged].iloc[np.unique(combinations, return_index=True)[1]])
        labels = [" ".join(map(label_of, row)) for row in levels.itertuples(index=False)]
        weights = in_order_of(labels, weights, "weights")
    try:
        numbers = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    count = combinations.max() + 1
    if numbers.shape != (count,) or not (np.isfinite(numbers).all() and numbers.min() >= 0 and numbers.any()):
        raise RglmError(
            f"weights needs {count} numbers, none negative and not all 0: one for each combination of what is "
            f"averaged over ({', '.join(averaged) or 'nothing'})."
        )
    return numbers[combinations]


def grid_weights(fit: Fit, predictors: dict[str, Predictor], grid: Grid, shown: Sequence[str], weights: Any) -> Array:
    """Weights in any unit, for means that keep the factors ``shown`` apart."""
    is_named = weights is None or isinstance(weights, str)
    kind = (
        one_of(weights or "equal", ("equal", "proportional", "outer", "cells", "flat"), "weights") if is_named else ""
    )
    averaged = [name for name, values in grid.values.items() if name not in shown and len(values) > 1]
    if kind == "equal" or (kind and not averaged):
        return grid.weights
    if kind != "cells" and (nested := [name for name in averaged if name in grid.nests]):
        raise RglmError(
            f"{nested[0]} is nested in {', '.join(grid.nests[nested[0]])}, so its levels have no weights that hold "
            'for every mean. Use weights="cells" or "equal".'
        )
    if not kind:
        return _given(weights, grid, averaged)
    frequencies = _frequencies(fit, predictors, grid)
    if kind in ("cells", "flat"):
        return frequencies if kind == "cells" else (frequencies > 0).astype(float)
    margins = [averaged] if kind == "proportional" else [[name] for name in averaged]
    cells = [cell_numbers(grid.codes, names) for names in margins]
    return np.prod([np.bincount(own, frequencies)[own] for own in cells], axis=0)
