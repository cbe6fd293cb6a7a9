"""Which columns the predictors of a multinomial model have in common, judged by the memory that they read."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from rglm.engine.blocks import Array, Block, Coded, Dense
from rglm.engine.matrix import Matrix


def _memory(array: Array | None) -> Hashable:
    return None if array is None else (array.ctypes.data, array.strides, array.dtype)


def _identity(block: Block) -> Hashable:
    if isinstance(block, Dense):
        return _memory(block.values)
    if isinstance(block, Coded):
        return _memory(block.codes), block.levels, _memory(block.values), id(block.contrast)
    return id(block.csr)


def first_alike(matrices: Sequence[Matrix]) -> list[int]:
    """For each design, the position of the first that is the same."""
    identities = {matrix: tuple(map(_identity, matrix.blocks)) for matrix in set(matrices)}
    seen: dict[Hashable, int] = {}
    return [seen.setdefault(identities[matrix], k) for k, matrix in enumerate(matrices)]


def merge_designs(matrices: Sequence[Matrix]) -> tuple[Matrix, int, Array]:
    """A design with each distinct block once, and its raw width.

    Also where each raw column of the designs lies, when the merged design is repeated for each of them.
    """
    blocks: list[Block] = []
    spans: dict[Hashable, range] = {}
    columns: dict[Matrix, Array] = {}
    width = 0
    for matrix in dict.fromkeys(matrices):
        own: list[int] = []
        for block in matrix.blocks:
            if (identity := _identity(block)) not in spans:
                spans[identity] = range(width, width + (block.levels if isinstance(block, Coded) else block.width))
                width = spans[identity].stop
                blocks.append(block)
            own += spans[identity]
        columns[matrix] = np.array(own, dtype=np.intp)
    first = matrices[0]
    merged = first if tuple(blocks) == first.blocks else Matrix(first.n_rows, blocks)
    return merged, width, np.concatenate([k * width + columns[matrix] for k, matrix in enumerate(matrices)])
