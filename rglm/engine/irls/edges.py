"""The edges of a GLM's linear predictor: the finite values past which the mean is impossible."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.likelihoods import GlmLikelihood, Likelihood, RowTerms
from rglm.engine.rows import Chunk
from rglm.families import Family


class Edge(NamedTuple):
    eta: float
    side: float  # 1 if the possible values lie above, and -1 if below

    def slack(self, eta: Array) -> Array:
        return self.side * (eta - self.eta)


def edges_of(family: Family) -> list[Edge]:
    """They lie where the link meets an end of the mean's range, or at 0, where a power link's domain ends."""
    edges = []
    with np.errstate(all="ignore"):
        ends = family.linkfun(np.array(family.mean_range, dtype=float))
        # tan(π/2) is finite in floating point.
        for eta in sorted({0.0, *ends[np.abs(ends) < 1e15].tolist()}):
            probes = eta + np.array([-1e-6, 1e-6])
            below, above = np.ones(2, bool) & family.link.valideta(probes) & family.validmu(family.linkinv(probes))
            if below != above:
                edges.append(Edge(eta, 1.0 if above else -1.0))
    return edges


def least_slack(eta: Array, edges: Sequence[Edge]) -> float:
    return min((float(edge.slack(eta).min(initial=math.inf)) for edge in edges), default=math.inf)


class BarrierLikelihood(Likelihood):
    """A GLM with its observed information, plus ``strength`` times a logarithmic barrier at each edge.

    The barrier fades smoothly to nothing at the distance ``reach``, so that it drives no estimate to infinity. With
    ``concave``, each row's curvature counts by its size, which makes the information positive.
    """

    def __init__(
        self, family: Family, edges: Sequence[Edge], strength: float, reach: float, *, concave: bool = False
    ) -> None:
        self.plain = GlmLikelihood(family, observed=True)
        self.edges, self.strength, self.reach, self.concave = edges, strength, reach, concave

    def terms(self, etas: Sequence[Array], chunk: Chunk) -> RowTerms:
        terms = self.plain.terms(etas, chunk)
        value, score, information = terms.value, terms.score[0], terms.information[0, 0]
        if self.concave:
            information = np.abs(information)
        weights = self.strength * chunk.filled(chunk.weights)
        for edge in self.edges:
            near = np.where(weights > 0, np.minimum(edge.slack(etas[0]) / self.reach, 1.0), 1.0)
            value = value + weights * (np.log(near) + (1 - near) * (3 - near) / 2)
            score = score + weights * edge.side * (1 - near) ** 2 / (near * self.reach)
            information = information + weights * (1 / near**2 - 1) / self.reach**2
        return RowTerms(value, [score], {(0, 0): information})


class ConstraintViolation(Likelihood):
    """Minus half the squared distance by which a linear predictor fails to stay ``margin`` inside the edges."""

    def __init__(self, edges: Sequence[Edge], margin: float) -> None:
        self.edges, self.margin = edges, margin

    def terms(self, etas: Sequence[Array], chunk: Chunk) -> RowTerms:
        shortfall = np.zeros(chunk.n_rows)
        for edge in self.edges:
            shortfall += edge.side * np.maximum(self.margin - edge.slack(etas[0]), 0.0)
        terms = RowTerms(-0.5 * shortfall**2, [shortfall], {(0, 0): 1.0 * (shortfall != 0)})
        return terms.weighted(None if chunk.weights is None else 1.0 * (chunk.weights > 0))
