"""The working space of each model with levels, and a start in it: the fit without covariates."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.categorical.ordinal import quantile
from rglm.engine.categorical.sharing import first_alike
from rglm.engine.irls.estimate import first_step
from rglm.engine.matrix import Matrix
from rglm.engine.passes import rmatvec
from rglm.engine.rows import Chunk, Rows
from rglm.engine.space import Mixing, Space, block_diagonal, conditioned_part
from rglm.errors import FitError
from rglm.families import Gaussian


class _Columns(NamedTuple):
    """How one design enters a working space."""

    kept: Array
    mixing: Mixing | None
    metric: Array
    constant: Array  # the coefficients whose predictor is nearest to 1

    def apply(self, matrix: Matrix) -> Matrix:
        return matrix.select(self.kept) if self.mixing is None else self.mixing.apply(matrix.select(self.kept))

    def transform(self) -> Array:
        return np.eye(len(self.metric)) if self.mixing is None else self.mixing.as_matrix()


def _ones_on_design(chunk: Chunk, predictor: int) -> Chunk:
    return Chunk((chunk.matrices[predictor],), (None,), np.broadcast_to(1.0, chunk.n_rows), chunk.prior, chunk.freq)


def _columns_of(rows: Rows, predictor: int, weight: float) -> _Columns:
    step = first_step(rows.derive(_ones_on_design, predictor), Gaussian())
    kept = np.ones(rows.widths[predictor], dtype=bool) if step.kept is None else step.kept
    return _Columns(kept, *conditioned_part(step, weight))


def _survey(chunk: Chunk, levels: int) -> tuple[Array, bool, list[int]]:
    totals = np.bincount(chunk.y.astype(np.intp), chunk.weights, levels).astype(float)
    return totals, any(offset is not None for offset in chunk.offsets), first_alike(chunk.matrices)


def _offset_products(chunk: Chunk) -> tuple[Array, ...]:
    """X'W times the offset, for each predictor."""
    weights = chunk.filled(chunk.weights)
    return tuple(
        np.zeros(matrix.width) if offset is None else rmatvec(matrix, np.where(weights > 0, weights * offset, 0.0))
        for matrix, offset in zip(chunk.matrices, chunk.offsets, strict=True)
    )


def _shared_designs(chunk: Chunk, sources: list[int], columns: dict[int, _Columns]) -> Chunk:
    designs = {source: own.apply(chunk.matrices[source]) for source, own in columns.items()}
    return replace(chunk, matrices=tuple(designs[source] for source in sources))


def multinomial_space(rows: Rows, weight: float) -> Space:
    """Predictors that share a design go on sharing it."""
    totals, has_offsets, alike = zip(*rows.collect(_survey, len(rows.widths) + 1), strict=True)
    # Designs are the same only if they are so in every partition.
    seen: dict[tuple[int, ...], int] = {}
    sources = [seen.setdefault(firsts, k) for k, firsts in enumerate(zip(*alike, strict=True))]
    columns = {source: _columns_of(rows, source, weight) for source in seen.values()}
    rows, parts = rows.derive(_shared_designs, sources, columns), [columns[source] for source in sources]

    shares = np.sum(totals, axis=0) / weight
    log_shares = np.log(np.where(shares > 0, shares, shares[shares > 0].min() / 2))
    starts = [(log_share - log_shares[0]) * own.constant for log_share, own in zip(log_shares[1:], parts, strict=True)]
    if any(has_offsets):
        for start, own, products in zip(starts, parts, rows.total(_offset_products), strict=True):
            start -= np.linalg.solve(own.metric, products / weight)
    is_mixed = any(own.mixing is not None for own in columns.values())
    return Space(
        rows,
        np.concatenate([own.kept for own in parts]),
        block_diagonal([own.transform() for own in parts]) if is_mixed else None,
        block_diagonal([own.metric for own in parts]),
        np.concatenate(starts),
    )


def _with_constants(chunk: Chunk) -> Chunk:
    """η gets an intercept, and each cut point a column."""
    ones = Matrix.ones(chunk.n_rows)
    return replace(chunk, matrices=(ones.beside(chunk.matrices[0]), *[ones] * (len(chunk.matrices) - 1)))


def _with_design(chunk: Chunk, columns: _Columns, intercept: bool) -> Chunk:
    design = columns.apply(chunk.matrices[0])
    if not intercept:
        design = design.select(np.arange(design.width) > 0)
    return replace(chunk, matrices=(design, *chunk.matrices[1:]))


def ordinal_space(rows: Rows, link: str, weight: float) -> Space:
    """The cut points stand for an intercept, so columns are judged, and if need be centred, beside one.

    Every cut point has a coefficient here, even one that ``rows`` holds in an offset.
    """
    cuts = len(rows.widths) - 1
    totals, has_offsets, _ = zip(*rows.collect(_survey, cuts + 1), strict=True)
    shares = np.sum(totals, axis=0) / weight
    if not shares.all():
        raise FitError("a level of the response has no rows, so its cut points would coincide. Drop the level")
    rows = rows.derive(_with_constants)
    columns = _columns_of(rows, 0, weight)
    width, mixes = len(columns.metric) - 1, columns.transform()

    start = np.r_[np.zeros(width), quantile(link, shares.cumsum()[:-1], shares[::-1].cumsum()[-2::-1])]
    if any(has_offsets):
        products, *cut_sums = rows.derive(_with_design, columns, True).total(_offset_products)
        explained = np.linalg.solve(columns.metric, products / weight)
        start -= np.r_[explained[1:], np.concatenate(cut_sums) / weight - mixes[0, 0] * explained[0]]

    # The mean squared change of ζk - η, over the rows and the cut points.
    metric = block_diagonal([columns.metric[1:, 1:], np.eye(cuts) / cuts])
    metric[width:, :width] = -columns.metric[0, 1:] / mixes[0, 0] / cuts
    metric[:width, width:] = metric[width:, :width].T
    transform = None
    if columns.mixing is not None:
        transform = block_diagonal([mixes[1:, 1:], np.eye(cuts)])
        transform[width:, :width] = -mixes[0, 1:]
    kept = np.r_[columns.kept[1:], np.ones(cuts, dtype=bool)]
    return Space(rows.derive(_with_design, columns, False), kept, transform, metric, start)


def start_holding(space: Space, cuts: int, held: Array) -> Array:
    """The nearest start at which the held coefficients are 0. The cut points move as one, and so stay in order."""
    width = len(space.start) - cuts
    moves = np.eye(width + cuts, width + 1)
    moves[width:, width] = 1.0
    effects = space.coefficients(moves)[held]
    cheapest = np.linalg.solve(moves.T @ space.metric @ moves, effects.T)
    wanted = -space.coefficients(space.start)[held]
    start = space.start + moves @ cheapest @ np.linalg.lstsq(effects @ cheapest, wanted, rcond=None)[0]
    start[held] -= space.coefficients(start)[held]
    return start
