"""The cumulative link model: P(Y <= k) = F(ζk - η), where the predictors are η and then the cut points ζ."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rglm.engine.blocks import Array, Dense
from rglm.engine.categorical.levels import LevelProbabilities, PairInformation, native_sums, sums_at, weigh
from rglm.engine.counts.likelihoods import LogProb, binary_outcomes
from rglm.engine.likelihoods import Likelihood, RowTerms
from rglm.engine.rows import Chunk

ORDINAL_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchit")
_CERTAIN, _IMPOSSIBLE = LogProb(0.0, 0.0, 0.0), LogProb(-np.inf, 0.0, 0.0)


class Interval(NamedTuple):
    """log(F(upper) - F(lower)), with its derivatives in the two ends, and minus its second derivatives."""

    value: Array
    lower: Array
    upper: Array
    lower_lower: Array
    lower_upper: Array
    upper_upper: Array


def _tails(link: str, z: Array) -> tuple[LogProb, LogProb]:
    """log F(z) and log(1 - F(z))."""
    if link != "loglog":
        return binary_outcomes(link, z)
    above, below = (LogProb(tail.value, -tail.e, tail.ee) for tail in binary_outcomes("cloglog", -z))
    return below, above


def _interval(link: str, lower: Array, upper: Array, is_first: Array, is_last: Array) -> Interval:
    """The probability is a whole tail less its far part. Taking the smaller tail loses no digit far from the centre."""
    (below_lower, above_lower), (below_upper, above_upper) = _tails(link, lower), _tails(link, upper)
    below_lower, above_lower = _IMPOSSIBLE.where(is_first, below_lower), _CERTAIN.where(is_first, above_lower)
    below_upper, above_upper = _CERTAIN.where(is_last, below_upper), _IMPOSSIBLE.where(is_last, above_upper)
    from_below = is_first | (below_upper.value < above_lower.value)
    whole, far = below_upper.where(from_below, above_lower), below_lower.where(from_below, above_upper)
    log_share = far.value - whole.value
    rest = -np.expm1(log_share)
    odds = np.exp(log_share) / rest
    near_slope, far_slope = whole.e / rest, -odds * far.e
    near_near = odds * whole.e * near_slope - whole.ee / rest
    far_far = odds * far.ee - far_slope * far.e / rest
    return Interval(
        whole.value + np.log(rest),
        np.where(from_below, far_slope, near_slope),
        np.where(from_below, near_slope, far_slope),
        np.where(from_below, far_far, near_near),
        near_slope * far_slope,
        np.where(from_below, near_near, far_far),
    )


def quantile(link: str, below: Array, above: Array) -> Array:
    """The z at which F(z) is ``below`` and 1 - F(z) is ``above``."""
    if link == "logit":
        return np.log(below / above)
    if link == "cloglog":
        return np.log(np.log1p(below / above))
    if link == "loglog":
        return -np.log(np.log1p(above / below))
    from scipy.special import ndtri

    tail = np.minimum(below, above)
    return np.sign(below - above) * (-ndtri(tail) if link == "probit" else 1 / np.tan(np.pi * tail))


def ordinal_probabilities(link: str, etas: Sequence[Array]) -> LevelProbabilities:
    """The probability of each level, from η and the cut points."""
    ends = np.array([cut - etas[0] for cut in etas[1:]])
    count, zero = len(ends), np.zeros(ends.shape[1])
    level = np.arange(count + 1)[:, None]
    with np.errstate(all="ignore"):
        lower, upper = np.vstack([ends[:1], ends]), np.vstack([ends, ends[-1:]])
        values = np.exp(_interval(link, lower, upper, level == 0, level == count).value)
        # Far enough out, both tails of an interval round to the same number.
        values[np.isnan(values) & (lower <= upper)] = 0.0
        below, above = _tails(link, ends)
        density = np.where(ends < 0, np.exp(below.value) * below.e, -np.exp(above.value) * above.e)

    def slopes(k: int) -> list[Array]:
        at_lower, at_upper = density[k - 1] if k else zero, density[k] if k < count else zero
        return [at_lower - at_upper, *(at_upper if m == k else -at_lower if m == k - 1 else zero for m in range(count))]

    return LevelProbabilities(values, slopes)


@dataclass
class OrdinalLikelihood(Likelihood):
    """The value is NaN in a row whose two cut points are out of order."""

    link: str
    levels: int

    def own_native_pass(self, chunk: Chunk, coefficients: Any, order: int) -> tuple[float, Any, Any] | None:
        cuts = [matrix.blocks for matrix in chunk.matrices[1:]]
        if not all(
            len(cut) == 1 and isinstance(block, Dense) and block.values is None for cut in cuts for block in cut
        ):
            return None
        # A cut point without a column is all offset.
        present = np.array([True] * (len(coefficients) - sum(chunk.widths[1:])) + [bool(cut) for cut in cuts])
        padded = np.zeros(len(present))
        padded[present] = coefficients
        sums = native_sums(chunk.parts([0]), chunk.offsets[1:], padded, order, rule="ordinal", link=self.link)
        return sums if present.all() else sums_at(sums, np.flatnonzero(present))

    def terms(self, etas: Sequence[Array], chunk: Chunk) -> RowTerms:
        level, last = chunk.y.astype(np.intp), self.levels - 1
        cuts, rows = np.array(etas[1:]), np.arange(chunk.n_rows)
        lower, upper = (cuts[np.clip(k, 0, last - 1), rows] - etas[0] for k in (level - 1, level))
        own = Interval(*(weigh(part, chunk) for part in _interval(self.link, lower, upper, level == 0, level == last)))

        def at_cut(m: int, as_lower: Array | float, as_upper: Array | float) -> Array:
            """Predictor m is the lower end of level m, and the upper end of the level before."""
            return np.where(level == m, as_lower, np.where(level == m - 1, as_upper, 0.0))

        def information(k: int, m: int) -> Array:
            if m == 0:
                return own.lower_lower + 2 * own.lower_upper + own.upper_upper
            if k == 0:
                return -at_cut(m, own.lower_lower + own.lower_upper, own.upper_upper + own.lower_upper)
            if k == m:
                return at_cut(m, own.lower_lower, own.upper_upper)
            return at_cut(m, 0.0, own.lower_upper if m == k + 1 else 0.0)

        score = [-own.lower - own.upper, *(at_cut(m, own.lower, own.upper) for m in range(1, self.levels))]
        pairs = [(k, m) for m in range(self.levels) for k in sorted({0, max(m - 1, 0), m})]
        return RowTerms(own.value, score, PairInformation(pairs, information))
