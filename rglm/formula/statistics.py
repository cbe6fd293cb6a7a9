"""What a formula learns from the data, as summaries that can be taken of each partition and then combined.

Results are in plain JSON types. ``counts`` says how often each row is repeated (``freq_weights``), or is None.
"""

from __future__ import annotations

import graphlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.formula.values import Factor, LevelOrder, exact_number, sort_levels

_SKETCH_POINTS = 256


class Statistic:
    def summarise(self, values: Any, counts: Array | None) -> Any:
        """A small summary of one partition."""
        raise NotImplementedError

    def combine(self, summaries: Sequence[Any]) -> Any:
        """The result, or a statistic that is nearer to it and needs another round."""
        raise NotImplementedError

    def of_whole(self, values: Any, counts: Array | None) -> Any:
        result = self
        while isinstance(result, Statistic):
            result = result.combine([result.summarise(values, counts)])
        return result


def _present(values: Array, counts: Array | None) -> tuple[Array, Array | None]:
    keep = ~np.isnan(values) if counts is None else ~np.isnan(values) & (counts > 0)
    return (values, counts) if keep.all() else (values[keep], None if counts is None else counts[keep])


class Moments(Statistic):
    """Count, mean, sum of squares about the mean, and range, of the values that are not missing."""

    def summarise(self, values: Array, counts: Array | None) -> dict[str, float]:
        missing = int(np.isnan(values).sum())
        values, counts = _present(values, counts)
        if not len(values):
            return {"missing": missing, "count": 0}
        count = len(values) if counts is None else float(counts.sum())
        mean = float(np.average(values, weights=counts))
        if math.isfinite(mean):
            mean += float(np.average(values - mean, weights=counts))
        squares = float(np.average((values - mean) ** 2, weights=counts)) * count
        low, high = float(values.min()), float(values.max())
        return {"missing": missing, "count": count, "mean": mean, "squares": squares, "min": low, "max": high}

    def combine(self, summaries: Sequence[dict[str, float]]) -> dict[str, float]:
        filled = [summary for summary in summaries if summary["count"]]
        total = dict(filled[0]) if filled else {"count": 0} | dict.fromkeys(["mean", "squares", "min", "max"], math.nan)
        for other in filled[1:]:
            shift, share = other["mean"] - total["mean"], other["count"] / (total["count"] + other["count"])
            total["squares"] += other["squares"] + shift * shift * total["count"] * share
            total["mean"] += shift * share if math.isfinite(shift) else other["mean"]
            total["count"] += other["count"]
            total["min"], total["max"] = min(total["min"], other["min"]), max(total["max"], other["max"])
        return total | {"missing": sum(summary["missing"] for summary in summaries)}


@dataclass(frozen=True)
class Recurrence(Statistic):
    """The three-term recurrence of the orthonormal polynomials of the values, or None if too few are distinct.

    A partition is summarised by its Gauss quadrature rule, which has the same moments as far as they matter.
    """

    degree: int

    def summarise(self, values: Array, counts: Array | None) -> tuple[Array, Array]:
        nodes, weights = _tally(*_present(values, counts))
        if len(nodes) <= self.degree + 1:
            return nodes, weights
        middle = nodes[len(nodes) // 2]
        centres, norms = _lanczos(nodes - middle, weights, self.degree + 1)
        roots, vectors = np.linalg.eigh(np.diag(centres) + np.diag(norms[1:], -1))
        return roots + middle, weights.sum() * vectors[0] ** 2

    def combine(self, summaries: Sequence[tuple[Array, Array]]) -> dict[str, list[float]] | None:
        nodes, weights = (np.concatenate(arrays) for arrays in zip(*summaries, strict=True))
        return self.of_whole(nodes, weights)

    def of_whole(self, values: Array, counts: Array | None) -> dict[str, list[float]] | None:
        nodes, weights = _tally(*_present(values, counts))
        if len(nodes) <= self.degree:
            return None
        middle = nodes[len(nodes) // 2]
        centres, norms = _lanczos(nodes - middle, weights, self.degree + 1)
        return {"centres": (centres + middle).tolist(), "norms": norms.tolist()}


def _tally(values: Array, counts: Array | None) -> tuple[Array, Array]:
    """The distinct values in order, and how often each occurs."""
    if counts is None:
        distinct, tally = np.unique(values, return_counts=True)
        return distinct, tally.astype(np.float64)
    distinct, which = np.unique(values, return_inverse=True)
    return distinct, np.bincount(which, counts, len(distinct))


def _lanczos(nodes: Array, weights: Array, size: int) -> tuple[Array, Array]:
    centres, norms = np.empty(size), np.empty(size)
    basis = np.empty((size, len(nodes)))
    vector = np.sqrt(weights)
    for degree in range(size):
        norms[degree] = np.linalg.norm(vector)
        basis[degree] = vector / norms[degree]
        vector = nodes * basis[degree]
        centres[degree] = vector @ basis[degree]
        # Twice, because one sweep loses orthogonality at high degrees.
        for _ in range(2):
            vector -= (basis[: degree + 1] @ vector) @ basis[: degree + 1]
    return centres, norms


class _Sketch(NamedTuple):
    """Some of a partition's values in a bracket. Each count has an extra entry, for values beyond those given."""

    values: Array
    fewer: Array
    at_most: Array


@dataclass(frozen=True)
class Quantiles(Statistic):
    """Exact quantiles of R's default type. Each round narrows a bracket around every order statistic needed."""

    probabilities: tuple[float, ...]
    count: int = 0
    brackets: tuple[tuple[int, float, float], ...] = ()

    def _ranges(self) -> set[tuple[float, float]]:
        return {(low, high) for _, low, high in self.brackets if low < high} or {(-math.inf, math.inf)}

    def _places(self, count: int) -> list[float]:
        # Rounded as when counting from one, which decides in R whether a quantile equals a value exactly.
        return [(1 + (count - 1) * probability) - 1 for probability in self.probabilities]

    def _ranks(self, count: int) -> list[int]:
        return sorted({rank for place in self._places(count) for rank in (math.floor(place), math.ceil(place))})

    def _interpolate(self, count: int, ranked: dict[int, float]) -> list[float]:
        results = []
        for place in self._places(count):
            low, high, share = ranked[math.floor(place)], ranked[math.ceil(place)], place % 1
            results.append(low if low == high else (1 - share) * low + share * high)
        return results

    def of_whole(self, values: Array, counts: Array | None) -> list[float]:
        distinct, tally = _tally(*_present(values, counts))
        if not len(distinct):
            return [math.nan] * len(self.probabilities)
        count, ranks = int(tally.sum()), self._ranks(int(tally.sum()))
        found = distinct[np.searchsorted(np.cumsum(tally), ranks, side="right")]
        return self._interpolate(count, dict(zip(ranks, found.tolist(), strict=True)))

    def summarise(self, values: Array, counts: Array | None) -> dict[tuple[float, float], _Sketch]:
        distinct, tally = _tally(*_present(values, counts))
        before = np.concatenate([[0.0], np.cumsum(tally)])
        sketches = {}
        for low, high in self._ranges():
            start, end = int(np.searchsorted(distinct, low)), int(np.searchsorted(distinct, high, side="right"))
            chosen = np.arange(start, end)
            if len(chosen) > _SKETCH_POINTS:
                # Spaced by rank between the two ends, whose own ties could otherwise take every point.
                ranks = np.linspace(before[start + 1], before[end - 1], _SKETCH_POINTS)
                chosen = np.union1d([start], np.searchsorted(before, ranks, side="right") - 1)
            fewer, at_most = before[np.append(chosen, end)], before[np.append(start, chosen + 1)]
            sketches[low, high] = _Sketch(distinct[chosen], fewer, at_most)
        return sketches

    def combine(self, summaries: Sequence[dict[tuple[float, float], _Sketch]]) -> Quantiles | list[float]:
        count = self.count or int(sum(summary[-math.inf, math.inf].fewer[-1] for summary in summaries))
        if not count:
            return [math.nan] * len(self.probabilities)
        bounds = {bracket: _rank_bounds([summary[bracket] for summary in summaries]) for bracket in self._ranges()}
        brackets = []
        for rank, low, high in self.brackets or [(rank, -math.inf, math.inf) for rank in self._ranks(count)]:
            if low < high:
                values, fewer, at_most = bounds[low, high]
                low, high = float(values[fewer <= rank][-1]), float(values[at_most > rank][0])
            brackets.append((rank, low, high))
        if any(low < high for _, low, high in brackets):
            return replace(self, count=count, brackets=tuple(brackets))
        return self._interpolate(count, {rank: low for rank, low, _ in brackets})


def _rank_bounds(sketches: Sequence[_Sketch]) -> tuple[Array, Array, Array]:
    """For each value reported: the most rows that can lie below it, and the fewest that lie at or below it."""
    values = np.unique(np.concatenate([sketch.values for sketch in sketches]))
    fewer, at_most = np.zeros(len(values) + 1), np.zeros(len(values) + 1)
    for sketch in sketches:
        places = np.searchsorted(values, sketch.values)
        fewer[np.append(0, places + 1)] += np.diff(sketch.fewer, prepend=0)
        at_most[0] += sketch.at_most[0]
        at_most[places] += np.diff(sketch.at_most)
    return values, np.cumsum(fewer)[:-1], np.cumsum(at_most)[:-1]


class LevelSummary(NamedTuple):
    labels: Sequence[str]
    wanted: Sequence[str]
    order: LevelOrder


@dataclass(frozen=True)
class Levels(Statistic):
    """A factor's levels, in order."""

    keeps_unused: bool = False

    def summarise(self, values: Factor, counts: Array | None) -> LevelSummary:
        wanted = values.labels
        if not self.keeps_unused and not (used := values.used()).all():
            wanted = [values.labels[code] for code in np.flatnonzero(used).tolist()]
        return LevelSummary(values.labels if values.order == "declared" else (), wanted, values.order)

    def combine(self, summaries: Sequence[LevelSummary]) -> list[str]:
        orders = {summary.order for summary in summaries if summary.wanted}
        wanted = dict.fromkeys(label for summary in summaries for label in summary.wanted)
        if orders == {"numeric"}:
            return sort_levels(list({exact_number(label): label for label in wanted}.values()), "numeric")
        if orders != {"declared"}:
            return sort_levels(list(wanted), "collated")
        return [label for label in _merge_orders([summary.labels for summary in summaries]) if label in wanted]


def _merge_orders(declared: Sequence[Sequence[str]]) -> Sequence[str]:
    """One order of the categories that agrees with each partition's own, if there is one."""
    orders = [list(order) for order in dict.fromkeys(map(tuple, declared))]
    if len(orders) == 1:
        return orders[0]
    labels = list(dict.fromkeys(label for order in orders for label in order))
    if all(exact_number(label) is not None for label in labels) and all(
        order == sort_levels(order, "numeric") for order in orders
    ):
        return sort_levels(labels, "numeric")
    if all(order == sorted(order) for order in orders):
        return sorted(labels)
    sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter(dict.fromkeys(labels, ()))
    for order in orders:
        for earlier, later in pairwise(order):
            sorter.add(later, earlier)
    try:
        return list(sorter.static_order())
    except graphlib.CycleError:
        return labels
