"""The per-row functions of the count models: negative binomial, the parts of a hurdle, and zero inflation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.likelihoods import Likelihood, RowTerms
from rglm.engine.rows import Chunk

BINARY_LINKS = ("logit", "probit", "cloglog", "cauchit", "log")
COUNT_LINK_POWERS = {"log": 0.0, "sqrt": 0.5, "identity": 1.0}


class LogProb(NamedTuple):
    """A log-probability with its derivatives in a linear predictor (e) and in log θ (t)."""

    value: Any
    e: Any
    ee: Any
    t: Any = 0.0
    et: Any = 0.0
    tt: Any = 0.0

    def plus(self, multiple: Any, other: LogProb) -> LogProb:
        return LogProb(*(a + multiple * b for a, b in zip(self, other, strict=True)))

    def where(self, condition: Array, other: LogProb) -> LogProb:
        return LogProb(*(np.where(condition, a, b) for a, b in zip(self, other, strict=True)))

    def complement(self) -> LogProb:
        """log(1 - p)."""
        rest = -np.expm1(self.value)
        odds = np.exp(self.value) / rest
        e, t = odds * self.e, odds * self.t
        return LogProb(
            np.log(rest),
            -e,
            -odds * self.ee - e * (self.e + e),
            -t,
            -odds * self.et - e * (self.t + t),
            -odds * self.tt - t * (self.t + t),
        )


def _bounded(log_mean: Array) -> Array:
    # Within these limits no product of two means overflows or vanishes.
    return np.clip(log_mean, -300, 300)


def binary_outcomes(link: str, eta: Array) -> tuple[LogProb, LogProb]:
    """log p and log(1 - p), exact far into the tails."""
    if link == "logit":
        yes, no = -np.logaddexp(0, -eta), -np.logaddexp(0, eta)
        p, q = np.exp(yes), np.exp(no)
        return LogProb(yes, q, -p * q), LogProb(no, -p, -p * q)
    if link == "cloglog":
        hazard = np.exp(_bounded(eta))
        survival = LogProb(-hazard, -hazard, -hazard)
        return survival.complement(), survival
    if link == "log":
        event = LogProb(np.where(eta < 0, eta, np.nan), np.ones_like(eta), np.zeros_like(eta))
        return event, event.complement()
    if link == "probit":
        from scipy.special import erfcx, log_ndtr

        yes, no, slope = log_ndtr(eta), log_ndtr(-eta), -eta
        up = math.sqrt(2 / math.pi) / erfcx(-eta / math.sqrt(2))
        down = -math.sqrt(2 / math.pi) / erfcx(eta / math.sqrt(2))
    else:
        below, above, spread = np.arctan2(1, -eta), np.arctan2(1, eta), 1 / (1 + eta**2)
        yes, no, slope = np.log(below / math.pi), np.log(above / math.pi), -2 * eta * spread
        up, down = spread / below, -spread / above
    return LogProb(yes, up, up * (slope - up)), LogProb(no, down, down * (slope - down))


def count_density(log_mean: Array, theta: Any) -> tuple[LogProb, LogProb]:
    """(zero, per_count) with log f(y) = zero + y per_count, apart from the terms in y and θ alone.

    An infinite θ gives the Poisson density.
    """
    log_mean = _bounded(log_mean)
    mu = np.exp(log_mean)
    if np.isscalar(theta) and theta == math.inf:
        return LogProb(-mu, -mu, -mu), LogProb(log_mean, 1.0, 0.0)
    ratio = mu / theta
    share, growth = 1 / (1 + ratio), np.log1p(ratio)
    rest = ratio * share
    both, t = rest * share, mu * share - theta * growth
    return (
        LogProb(-theta * growth, -mu * share, -mu * share**2, t, -mu * both, t + mu * both),
        LogProb(log_mean - growth, share, -both, rest, both, -both),
    )


def censored_zero(log_mean: Array, theta: Any) -> LogProb:
    """log f(0), for any mean. As a censored part's θ goes to 0, its log-means grow like 1/θ."""
    if np.isscalar(theta) and theta == math.inf:
        return count_density(log_mean, theta)[0]
    log_ratio = log_mean - np.log(theta)
    growth = np.logaddexp(0, log_ratio)
    rest = np.exp(-np.logaddexp(0, -log_ratio))
    t, both = theta * (rest - growth), theta * rest * rest
    return LogProb(-theta * growth, -theta * rest, -theta * rest * np.exp(-growth), t, -both, t + both)


@dataclass
class CountLikelihood(Likelihood):
    """A count model's log-likelihood, without its log-gamma terms (see `rglm.engine.counts.table`).

    Attributes
    ----------
    rule
        "count": f(y). "truncated": f(y) / (1 - f(0)) on the positive counts. "binary": whether y > 0, by ``link``.
        "censored": whether y > 0, with probability 1 - f(0). "inflated": a point mass at zero, whose probability is
        the second predictor through ``link``, mixed with f.
    theta
        Infinite for Poisson, 1 for geometric, None to estimate: log θ is then the last predictor, and a constant.
    barrier
        The weight of a log barrier at the edge of the domain of ``link``, for the links that have an edge.
    observed
        False gives a zero-inflated model the information of the complete data, and so the step of EM.
    """

    rule: str
    link: str = "log"
    theta: float | None = math.inf
    barrier: float = 0.0
    observed: bool = True

    @property
    def has_edge(self) -> bool:
        if self.rule == "count":
            return self.link != "log"
        return self.rule in ("binary", "inflated") and self.link == "log"

    @property
    def has_counts(self) -> bool:
        """Whether the size of a positive count matters."""
        return self.rule not in ("binary", "censored")

    def describe(self) -> dict[str, Any]:
        return {
            "rule": self.rule,
            "link": self.link,
            "link_power": COUNT_LINK_POWERS.get(self.link, 0.0),
            "variance": "mu" if self.theta == math.inf else "negbin",
            "variance_parameter": self.theta or 0.0,
            "estimates_theta": self.theta is None,
            "barrier": self.barrier,
            "observed": self.observed,
        }

    def terms(self, etas: Sequence[Array], chunk: Chunk) -> RowTerms:
        y, eta, weights = chunk.y, etas[0], chunk.weights
        theta = np.exp(etas[-1]) if self.theta is None else self.theta
        if self.rule == "binary":
            yes, no = binary_outcomes(self.link, eta)
            return self._row_terms(yes.where(y > 0, no).plus(self.barrier, no), len(etas)).weighted(weights)
        if self.rule == "count" and self.link != "log":
            return self._row_terms(self._through_power_link(y, eta, theta), len(etas)).weighted(weights)
        zero, per_count = count_density(eta, theta)
        count = zero.plus(y, per_count)
        if self.rule == "inflated":
            return self._inflate(count, y, etas).weighted(weights)
        if self.rule == "censored":
            count = zero.complement().where(y > 0, zero)
        elif self.rule == "truncated":
            count, weights = count.plus(-1, zero.complement()), chunk.filled(weights) * (y > 0)
        return self._row_terms(count, len(etas)).weighted(weights)

    def _row_terms(self, a: LogProb, predictors: int) -> RowTerms:
        score, information = [a.e], {(0, 0): -a.ee}
        if self.theta is None:
            last = predictors - 1
            score.append(a.t)
            information.update({(0, last): -a.et, (last, last): -a.tt})
        return RowTerms(a.value, score, information)

    def _through_power_link(self, y: Array, eta: Array, theta: Any) -> LogProb:
        power = COUNT_LINK_POWERS[self.link]
        log_mean, slope = np.where(eta > 0, np.log(eta) / power, np.nan), 1 / (power * eta)
        zero, per_count = count_density(log_mean, theta)
        a = zero.plus(y, per_count)
        e = (a.e + self.barrier) * slope
        return LogProb(a.value + self.barrier * log_mean, e, a.ee * slope**2 - e / eta, a.t, a.et * slope, a.tt)

    def _inflate(self, count: LogProb, y: Array, etas: Sequence[Array]) -> RowTerms:
        yes, no = binary_outcomes(self.link, etas[1])
        counted = no.value + count.value
        value = np.where(y > 0, counted, np.logaddexp(yes.value, counted))
        # The posterior probabilities that the row comes from the point mass, and from the count.
        mass, rest = np.where(y > 0, 0.0, np.exp(yes.value - value)), np.exp(counted - value)
        variance, gap, on_no = mass * rest * self.observed, yes.e - no.e, rest + self.barrier
        mixed = LogProb(
            value + self.barrier * no.value,
            rest * count.e,
            rest * count.ee + variance * count.e * count.e,
            rest * count.t,
            rest * count.et + variance * count.e * count.t,
            rest * count.tt + variance * count.t * count.t,
        )
        terms = self._row_terms(mixed, len(etas))
        terms.score.insert(1, mass * yes.e + on_no * no.e)
        information = dict(terms.information)
        information[1, 1] = -(mass * yes.ee + on_no * no.ee + variance * gap * gap)
        information[0, 1] = variance * gap * count.e
        if self.theta is None:
            information[1, 2] = variance * gap * count.t
        return terms._replace(information=information)


class UnboundedCensored(CountLikelihood):
    """The "censored" rule with an estimated θ and without the limits on the log-means, in NumPy alone."""

    def describe(self) -> None:  # type: ignore[override]
        return None

    def terms(self, etas: Sequence[Array], chunk: Chunk) -> RowTerms:
        zero = censored_zero(etas[0], np.exp(etas[-1]))
        return self._row_terms(zero.complement().where(chunk.y > 0, zero), len(etas)).weighted(chunk.weights)
