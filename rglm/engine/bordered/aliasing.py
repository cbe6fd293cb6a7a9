"""The dependencies among the columns of a bordered design, and which columns R's rule drops for them."""

from __future__ import annotations

from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.bordered.information import Bordered
from rglm.engine.irls.least_squares import dependencies

# Beside the largest entry of a dependency among columns of unit length, a smaller one than this is rounding error.
_NO_PART = 1e-9


def with_levels(information: Bordered, mixes: Array) -> Array:
    """Mixes of the other columns, completed by the levels that cancel their means."""
    whole = np.empty((len(information), mixes.shape[1]))
    whole[information.others], whole[information.levels] = mixes, -information.level_means() @ mixes
    return whole


def vanishing_mixes(information: Bordered) -> Array:
    """A basis of the dependencies, without those of the levels that have no weight."""
    within = information.within_levels(information.level_means())
    return with_levels(information, dependencies(within, information.corner.diagonal()))


def weightless_levels(information: Bordered) -> Array:
    return information.levels.start + np.flatnonzero(~(information.weights > 0))


def beside_weightless_levels(information: Bordered, mixes: Array, scale: Array) -> Any:
    """`vanishing_mixes` and the remaining dependencies, which may be thousands, as a sparse array."""
    from scipy import sparse

    units = sparse.diags_array(1 / scale, format="csc")[:, weightless_levels(information)]
    return sparse.hstack([sparse.csc_array(mixes), units], format="csc")


def kept_in_order(information: Bordered, mixes: Array) -> Array:
    """A mask of the columns that earlier ones do not explain: each dependency costs the last column that it holds."""
    kept = information.diagonal() > 0
    scaled = np.ascontiguousarray(mixes.T * np.sqrt(information.diagonal()))
    open_mixes = {number: mix for number, mix in enumerate(scaled) if mix.any()}
    ends = {number: _last_column(mix) for number, mix in open_mixes.items()}
    while ends:
        column = max(ends.values())
        sharing = [number for number, end in ends.items() if end == column]
        pivot = max(sharing, key=lambda number: abs(open_mixes[number][column]))
        kept[column] = False
        for number in sharing:
            del ends[number]
            if number != pivot:
                mix = open_mixes[number]
                mix -= mix[column] / open_mixes[pivot][column] * open_mixes[pivot]
                mix[column:] = 0.0
                if mix.any():
                    ends[number] = _last_column(mix)
    return kept


def _last_column(mix: Array) -> int:
    """Also scales the mix to a largest entry of 1."""
    mix /= np.abs(mix).max()
    return int(np.flatnonzero(np.abs(mix) > _NO_PART)[-1])
