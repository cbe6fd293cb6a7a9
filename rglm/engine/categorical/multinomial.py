"""The multinomial logit model: each predictor is the log odds of one level against the first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.categorical.levels import LevelProbabilities, PairInformation, native_sums, sums_at, weigh
from rglm.engine.categorical.sharing import merge_designs
from rglm.engine.likelihoods import Likelihood, RowTerms
from rglm.engine.rows import Chunk


def _shares(etas: Sequence[Array]) -> tuple[Array, Array, Array]:
    """log p, p and 1 - p, with a row for each level. The likeliest level is left out of the sum, to keep its digits."""
    shifted = np.array([np.zeros(len(etas[0])), *etas])
    likeliest = shifted.argmax(axis=0) == np.arange(len(shifted))[:, None]
    shifted -= shifted.max(axis=0)
    odds = np.exp(shifted)
    others = odds.sum(axis=0, where=~likeliest)
    shares = odds / (1 + others)
    return shifted - np.log1p(others), shares, np.where(likeliest, others / (1 + others), 1 - shares)


def multinomial_probabilities(etas: Sequence[Array]) -> LevelProbabilities:
    """The probability of each level, the baseline first."""
    _, shares, rest = _shares(etas)
    return LevelProbabilities(
        shares, lambda k: [shares[k] * (rest[k] if m == k else -shares[m]) for m in range(1, len(shares))]
    )


@dataclass
class MultinomialLikelihood(Likelihood):
    levels: int

    def own_native_pass(self, chunk: Chunk, coefficients: Any, order: int) -> tuple[float, Any, Any] | None:
        """Every predictor runs on the columns of them all, with a coefficient of 0 for each that it lacks."""
        design, width, positions = merge_designs(chunk.matrices)
        if design.width > 3 * max(chunk.widths):
            return None
        padded = np.bincount(positions, coefficients, width * len(chunk.matrices))
        one_design = replace(chunk, matrices=(design,), offsets=(None,))
        sums = native_sums(one_design, chunk.offsets, padded, order, rule="multinomial")
        return sums if np.array_equal(positions, np.arange(len(padded))) else sums_at(sums, positions)

    def terms(self, etas: Sequence[Array], chunk: Chunk) -> RowTerms:
        logs, shares, rest = _shares(etas)
        value = logs[chunk.y.astype(np.intp), np.arange(chunk.n_rows)]
        score = [weigh(np.where(chunk.y == k, rest[k], -shares[k]), chunk) for k in range(1, self.levels)]

        def information(k: int, m: int) -> Array:
            return weigh(shares[k + 1] * (rest[k + 1] if k == m else -shares[m + 1]), chunk)

        pairs = [(k, m) for m in range(self.levels - 1) for k in range(m + 1)]
        return RowTerms(weigh(value, chunk), score, PairInformation(pairs, information))
