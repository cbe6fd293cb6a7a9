"""Steps for a design with one very large factor, whose own block of the information is diagonal."""

from __future__ import annotations

import numpy as np

from rglm.engine.blocks import Array, Coded
from rglm.engine.factor import cholesky
from rglm.engine.rows import Chunk


def diagonal_columns(chunk: Chunk) -> slice | None:
    """The columns of the widest factor whose columns are indicators, if they are most of the design."""
    start = 0
    for block in chunk.matrices[0].blocks:
        if isinstance(block, Coded) and block.contrast is None and 2 * block.width > chunk.widths[0]:
            return slice(start, start + block.width)
        start += block.width
    return None


def bordered_step(information: Array, score: Array, levels: slice) -> Array | None:
    """Solve by eliminating the diagonal block, in time linear in its size. None if the rest is near singular."""
    others = np.r_[: levels.start, levels.stop : len(score)]
    diagonal, strip = information.diagonal()[levels], information[others]
    if not diagonal.min() > 0:
        return None
    border, corner = strip[:, levels] / diagonal, strip[:, others]
    factor = cholesky(corner - border @ strip[:, levels].T)
    if factor is None or (factor.root.diagonal() ** 2 < 1e-11 * corner.diagonal()).any():
        return None
    step = np.empty(len(score))
    step[others] = factor.solve(score[others] - border @ score[levels])
    step[levels] = score[levels] / diagonal - step[others] @ border
    return step
