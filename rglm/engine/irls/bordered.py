"""Linear algebra for a design with one very large factor, whose own block of the information is diagonal."""

from __future__ import annotations

import numpy as np

from rglm.engine.blocks import Array, Coded
from rglm.engine.cholesky import cholesky
from rglm.engine.rows import Chunk


def diagonal_columns(chunk: Chunk) -> slice | None:
    """The columns of the widest factor whose columns are indicators, if they are most of the design."""
    start = 0
    for block in chunk.matrices[0].blocks:
        if isinstance(block, Coded) and block.contrast is None and 2 * block.width > chunk.widths[0]:
            return slice(start, start + block.width)
        start += block.width
    return None


def eliminate(information: Array, levels: slice) -> tuple[Array, Array, Array]:
    """Regress the other columns on the levels that have weight: their mask, the slopes, and what is left of them."""
    diagonal, others = information.diagonal(), np.ones(len(information), dtype=bool)
    others[levels] = ~(diagonal[levels] > 0)
    strip = information[others]
    border = strip[:, ~others] / diagonal[~others]
    return others, border, strip[:, others] - border @ strip[:, ~others].T


def bordered_step(information: Array, score: Array, levels: slice) -> Array | None:
    """Solve by eliminating the diagonal block, in time linear in its size. None if the rest is near singular."""
    diagonal = information.diagonal()
    if not diagonal[levels].min() > 0:
        return None
    others, border, rest = eliminate(information, levels)
    factor = cholesky(rest)
    if factor is None or (factor.root.diagonal() ** 2 < 1e-11 * diagonal[others]).any():
        return None
    step = np.empty(len(score))
    step[others] = factor.solve(score[others] - border @ score[levels])
    step[levels] = score[levels] / diagonal[levels] - step[others] @ border
    return step
