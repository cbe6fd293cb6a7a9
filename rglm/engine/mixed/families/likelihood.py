"""A family with its link and its zero part, as a per-row likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.counts.likelihoods import LogProb
from rglm.engine.likelihoods import Likelihood, RowTerms
from rglm.engine.mixed.families import densities
from rglm.engine.rows import Chunk
from rglm.families.links import Link, Logit

_ANY_MEAN_LINKS = ("identity", "log", "inverse", "sqrt")
_COUNT_LINKS = ("log", "identity", "sqrt")
_CHANCE_LINKS = ("logit", "probit", "cloglog", "cauchit", "loglog", "log", "identity")


class FamilyTraits(NamedTuple):
    support: Literal["counts", "trials", "amounts"]
    links: tuple[str, ...]  # the default first
    dispersion: str | None  # what the dispersion predictor is the logarithm of
    truncated: bool = False


FAMILIES = {
    "gaussian": FamilyTraits("amounts", _ANY_MEAN_LINKS, "variance"),
    "binomial": FamilyTraits("trials", _CHANCE_LINKS, None),
    "poisson": FamilyTraits("counts", _COUNT_LINKS, None),
    "Gamma": FamilyTraits("amounts", ("inverse", "log", "identity", "sqrt"), "shape"),
    "nbinom1": FamilyTraits("counts", _COUNT_LINKS, "overdispersion"),
    "nbinom2": FamilyTraits("counts", _COUNT_LINKS, "size"),
    "truncated_poisson": FamilyTraits("counts", _COUNT_LINKS, None, truncated=True),
    "truncated_nbinom2": FamilyTraits("counts", _COUNT_LINKS, "size", truncated=True),
    "beta_family": FamilyTraits("amounts", _CHANCE_LINKS, "precision"),
}


def _compact(eta: Array) -> Any:
    """A predictor that is the same in every row as one number, so that its functions are computed once."""
    return eta[0] if len(eta) and eta[0] == eta[-1] and eta.min() == eta.max() else eta


def _at(values: Any, rows: Array) -> Any:
    return values.take(rows) if np.ndim(values) else values


def _per_row(values: Any, n_rows: int) -> Array:
    return values if np.shape(values) == (n_rows,) else np.full(n_rows, values)


@dataclass
class TmbLikelihood(Likelihood):
    """The whole log-likelihood, in the conditional predictor, then the zero part's logit, then the log dispersion.

    A model may lack either of the last two. The zero part is mixed with a family that has zeros of its own, and is a
    hurdle before any other. A weight multiplies a row's log-likelihood; a binomial row's weight includes its trials.
    """

    family: str
    link: Link
    has_zero_part: bool = False

    @property
    def traits(self) -> FamilyTraits:
        return FAMILIES[self.family]

    @property
    def is_hurdle(self) -> bool:
        return self.has_zero_part and (self.traits.truncated or self.traits.support == "amounts")

    @property
    def parts(self) -> tuple[str, ...]:
        return ("cond", *["zi"] * self.has_zero_part, *["disp"] * (self.traits.dispersion is not None))

    def log_dispersion(self, etas: Sequence[Array]) -> Any:
        # Within these limits no product of a dispersion and a mean overflows.
        return None if self.traits.dispersion is None else np.clip(_compact(etas[-1]), -200, 200)

    def density(self, y: Array, trials: Array | None, eta: Array, t: Any) -> LogProb:
        """Of the family alone, at the log dispersion ``t``."""
        family, link = self.family, self.link
        if family == "gaussian":
            return densities.gaussian(y, link, eta, t)
        if family == "binomial":
            return densities.binomial(y, trials, link, eta)
        if family == "beta_family":
            return densities.beta(y, link, eta, t)
        if family == "Gamma":
            return densities.through_link(lambda at: densities.gamma(y, at, t), link, eta)
        if family == "nbinom1":
            return densities.through_link(lambda at: densities.linear_counts(y, at, t), link, eta)
        return densities.through_link(lambda at: densities.counts(y, at, t, truncated=self.traits.truncated), link, eta)

    def terms(self, etas: Sequence[Array], chunk: Chunk) -> RowTerms:
        weights, t = chunk.weights, self.log_dispersion(etas)
        if chunk.trials is not None:
            weights = chunk.filled(weights) / np.maximum(chunk.trials, 1)
        with np.errstate(all="ignore"):
            if self.is_hurdle:
                return self._hurdle(chunk.y, etas, t).weighted(weights)
            density = self.density(chunk.y, chunk.trials, etas[0], t)
            terms = self._row_terms(density, chunk.n_rows)
            return (self._inflated(terms, chunk.y, etas[1]) if self.has_zero_part else terms).weighted(weights)

    def _row_terms(self, a: LogProb, n: int) -> RowTerms:
        score, information = [_per_row(a.e, n)], {(0, 0): _per_row(-a.ee, n)}
        if self.traits.dispersion is not None:
            last = 1 + self.has_zero_part
            score.append(_per_row(a.t, n))
            information |= {(0, last): _per_row(-a.et, n), (last, last): _per_row(-a.tt, n)}
        return RowTerms(a.value, score, information)

    def _hurdle(self, y: Array, etas: Sequence[Array], t: Any) -> RowTerms:
        is_zero, passed = y == 0, np.flatnonzero(y)

        def spread(values: Array) -> Array:
            whole = np.zeros(len(y))
            whole[passed] = values
            return whole

        own = self._row_terms(self.density(y.take(passed), None, etas[0].take(passed), _at(t, passed)), len(passed))
        zero = densities.binomial(1.0 * is_zero, None, Logit(), _compact(etas[1]))
        score, information = list(map(spread, own.score)), {pair: spread(v) for pair, v in own.information.items()}
        score.insert(1, zero.e)
        return RowTerms(zero.value + spread(own.value), score, information | {(1, 1): -zero.ee})

    def _inflated(self, own: RowTerms, y: Array, logit: Array) -> RowTerms:
        """Mix a point mass with the family's terms, which are changed in place. Only the zeros can come from both."""
        n, zeros, logit = len(y), np.flatnonzero(y == 0), _compact(logit)
        counted, slopes = own.value.take(zeros), [score.take(zeros) for score in own.score]
        # `mass` and `rest` are the posterior probabilities of the point mass and of the family.
        structural, sampled = densities.log_chances(Logit(), _at(logit, zeros) - counted)
        mass, rest, variance = -sampled.e, structural.e, -structural.ee
        own.value[zeros] = np.maximum(_at(logit, zeros), counted) - np.maximum(structural.value, sampled.value)
        information, slope_of = dict(own.information), dict(zip((0, 2), slopes, strict=False))
        for (k, m), values in own.information.items():
            values[zeros] = rest * values.take(zeros) - variance * slope_of[k] * slope_of[m]
        for (k, slope), score in zip(slope_of.items(), own.score, strict=True):
            score[zeros] = rest * slope
            cross = information[min(k, 1), max(k, 1)] = np.zeros(n)
            cross[zeros] = variance * slope
        passed = densities.log_chances(Logit(), logit)[1]
        score, curvature = _per_row(passed.e, n), _per_row(-passed.ee, n)
        score[zeros] += mass
        curvature[zeros] -= variance
        own.score.insert(1, score)
        return RowTerms(own.value + passed.value, own.score, information | {(1, 1): curvature})
