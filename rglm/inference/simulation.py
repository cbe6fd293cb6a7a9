"""New responses from a fitted model, and randomised quantile residuals."""

from __future__ import annotations

import math
import numbers
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.fitted import FittedGlm
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, warn
from rglm.families import Gamma, Gaussian, InverseGaussian
from rglm.families.distributions import (
    BinomialResponse,
    CountResponse,
    Distribution,
    NormalResponse,
    ZeroModifiedResponse,
    response_distribution,
)
from rglm.families.standard import is_whole
from rglm.inference.checks import check_fit, check_positive, read_count
from rglm.inference.protocol import Fit


@dataclass(eq=False)
class _Responses:
    """The fitted distribution of each row, with a seed."""

    fitted: Any
    dispersion: float
    seed: int
    partitioned: bool

    def distribution(self, chunk: Chunk) -> Distribution | None:
        fitted = self.fitted
        if isinstance(fitted, FittedGlm):
            prior = chunk.filled(chunk.prior)
            weights, mean = np.where(prior > 0, prior, 1.0), fitted.mean(chunk)
            # A row of weight 0 may have an impossible mean.
            low, high = fitted.family.mean_range
            mean = np.where((mean >= low) & (mean <= high), mean, 0.5)
            return response_distribution(fitted.family, mean, weights, self.dispersion)
        etas = fitted.etas(chunk.matrices, chunk.offsets)
        counts = CountResponse(fitted.predict(etas, "count").value, fitted.theta)
        return ZeroModifiedResponse(counts, np.minimum(fitted.log_probability(etas, np.array(0.0)).value, 0))

    def _generator(self, chunk: Chunk) -> Any:
        if not self.partitioned:
            return np.random.default_rng(self.seed)
        # A partition does not know its place, so its contents set its stream apart from the others.
        contents = np.concatenate([chunk.y, self.fitted.mean(chunk)]).astype(np.float32)
        return np.random.default_rng([self.seed, zlib.crc32(contents.tobytes())])

    def _undefined(self, chunk: Chunk, distribution: Distribution) -> Array:
        """The rows whose weight of 0 means no trials or an infinite variance, or that have no valid mean."""
        unweighted = chunk.filled(chunk.prior) == 0
        if isinstance(distribution, CountResponse) and unweighted.any():
            return distribution.mean != self.fitted.mean(chunk)
        return unweighted & (not isinstance(distribution, ZeroModifiedResponse))

    def draws(self, chunk: Chunk, nsim: int, two_columns: bool) -> Array:
        distribution, generator = self.distribution(chunk), self._generator(chunk)
        assert distribution is not None
        draws = np.column_stack([distribution.draw(generator) for _ in range(nsim)])
        if two_columns:
            trials = np.rint(chunk.filled(chunk.prior))[:, None]
            successes = np.rint(draws * trials)
            return np.stack([successes, trials - successes], axis=2).reshape(chunk.n_rows, 2 * nsim).astype(np.int64)
        undefined = self._undefined(chunk, distribution)
        return np.where(undefined[:, None], np.nan, draws) if undefined.any() else draws

    def quantile_residuals(self, chunk: Chunk) -> Array:
        from scipy.special import ndtri

        distribution = self.distribution(chunk)
        with np.errstate(all="ignore"):
            if distribution is None or isinstance(distribution, NormalResponse):
                return self.fitted.residuals(chunk, "deviance") / np.sqrt(self.dispersion)
            (below, at, above), share = distribution.tails(chunk.y), self._generator(chunk).random(chunk.n_rows)
            lower, upper = below + share * at, above + (1 - share) * at
            values = np.where(lower < upper, ndtri(lower), -ndtri(upper))
        return np.where(self._undefined(chunk, distribution), np.nan, values)


def _read_seed(seed: Any) -> int:
    if isinstance(seed, numbers.Integral) and int(seed) >= 0:
        return int(seed)
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    raise RglmError(f"seed takes a whole number of 0 or more, or a numpy Generator, not {seed!r}.")


def _oddities(chunk: Chunk) -> tuple[int, int, int, int]:
    """The numbers of prior weights that are not 1 and not whole, and of fractional responses and successes."""
    prior = chunk.filled(chunk.prior)
    masks = prior != 1, ~is_whole(prior), ~is_whole(chunk.y), np.abs(prior * chunk.y - np.rint(prior * chunk.y)) > 1e-3
    weighted, fractional, responses, successes = (int(np.count_nonzero(mask)) for mask in masks)
    return weighted, fractional, responses, successes


def _kind_of_response(fit: Fit) -> type | None:
    if not isinstance(fit._fitted, FittedGlm):
        return ZeroModifiedResponse
    example = response_distribution(fit.family, np.full(1, 0.5), np.ones(1), 1.0)
    return None if example is None else type(example)


def _check_dispersion(fit: Fit, dispersion: float, name: str) -> float:
    if not 0 < dispersion < math.inf:
        raise RglmError(f"{name} needs the dispersion, and this {fit.family.family} fit has no residual variation.")
    return dispersion


def _shape_sums(chunk: Chunk, shape: float) -> tuple[float, float]:
    from scipy.special import digamma, polygamma

    prior = chunk.filled(chunk.prior)
    own = shape * np.where(prior > 0, prior, 1.0)
    return chunk.weighted_sum(np.log(own) - digamma(own)), chunk.weighted_sum(1 - own * polygamma(1, own))


def gamma_shape(fit: Fit) -> float:
    """The maximum-likelihood shape α, the root of Σ w (log wα - ψ(wα)) = deviance / 2."""
    shape = fit.nobs() / fit.deviance()
    for _ in range(50 if shape < 1e7 else 0):
        # The sum is nearly proportional to 1 / α, so Newton's method is taken on its logarithm against log α.
        value, slope = fit._sample.rows.total(_shape_sums, shape)
        step = math.log(2 * value / fit.deviance()) * value / slope
        shape *= math.exp(-step)
        if abs(step) < 1e-8:
            break
    return shape


def _simulation_dispersion(fit: Fit) -> float:
    """R's choice for each family."""
    if _kind_of_response(fit) in (CountResponse, ZeroModifiedResponse) or fit.family.dispersion is not None:
        return fit.dispersion
    dispersion = _check_dispersion(fit, fit.dispersion, "simulate")
    if isinstance(fit.family, Gaussian):
        return fit.deviance() / fit.df_residual()
    return 1 / gamma_shape(fit) if isinstance(fit.family, Gamma) and fit.deviance() > 0 else dispersion


def _has_trials(chunk: Chunk) -> bool:
    return chunk.trials is not None


def simulate(fit: Fit, nsim: int, seed: Any) -> Any:
    nsim = read_count(nsim, "nsim", 1)
    sample, kind = fit._sample, _kind_of_response(fit)
    if kind is None:
        raise RglmError(
            f"This {fit.family.family} family gives a mean and a variance, but no distribution to draw from. "
            "Fit a model with a likelihood, such as glm_nb for overdispersed counts."
        )
    weighted, fractional, _, _ = sample.rows.total(_oddities)
    if kind is BinomialResponse and fractional:
        raise RglmError("The prior weights of a binomial model are its trials, so simulate needs them to be whole.")
    if kind in (CountResponse, ZeroModifiedResponse) and weighted:
        warn("The prior weights are ignored: each row gets one count from its fitted distribution.")
    responses = _Responses(fit._fitted, _simulation_dispersion(fit), _read_seed(seed), not sample.in_memory)
    names, two_columns = [f"sim_{number + 1}" for number in range(nsim)], bool(sample.rows.total(_has_trials))
    columns = pd.MultiIndex.from_product([names, ["successes", "failures"]]) if two_columns else names
    table = sample.per_row(responses.draws, nsim, two_columns, columns=columns)
    levels = sample.frame.response.levels if sample.in_memory else None
    if levels is None or len(levels) != 2 or weighted:
        return table
    codes = table.fillna(-1).to_numpy(dtype=int).T
    return pd.DataFrame(
        {n: pd.Categorical.from_codes(c, levels) for n, c in zip(names, codes, strict=True)}, table.index
    )


def qresiduals(fit: Fit, seed: Any = None, *, dispersion: float | None = None) -> pd.Series:
    """Randomised quantile residuals, Φ⁻¹(F(y)), which are standard normal if the model is right (Dunn and Smyth).

    For a discrete response, F(y) is drawn uniformly from the step that the distribution function takes at y. A family
    without a distribution gives its deviance residuals over the root of the dispersion, as in statmod.

    Parameters
    ----------
    fit : fitted model
    seed : int or numpy.random.Generator, optional
    dispersion : float, optional
        In place of the estimate, for a family that has one.

    Examples
    --------
    >>> fit = rglm.glm("Volume ~ log(Girth)", rglm.datasets.load("trees"), "Gamma(link='log')")
    >>> qresiduals(fit).round(3).tolist()[:3]
    [0.233, -0.438, -0.945]
    """
    kind = _kind_of_response(check_fit(fit, "qresiduals"))
    _, trials, counts, successes = fit._sample.rows.total(_oddities)
    if (kind is BinomialResponse and (trials or successes)) or (kind is CountResponse and counts):
        raise RglmError(
            "qresiduals needs whole counts and, for a binomial model, whole prior weights, which are its trials. "
            "Use rstandard(), or a quasi family."
        )
    if kind in (BinomialResponse, CountResponse, ZeroModifiedResponse):
        if dispersion is not None:
            raise RglmError("The distribution of this model has no dispersion. Leave out dispersion=.")
        dispersion = 1.0
    elif dispersion is None:
        # statmod takes the maximum-likelihood form for the inverse Gaussian.
        from_deviance = isinstance(fit.family, InverseGaussian) and fit.df_residual() > 0
        estimate = fit.deviance() / fit.df_residual() if from_deviance else fit.dispersion
        dispersion = _check_dispersion(fit, estimate, "qresiduals")
    else:
        check_positive(dispersion, "dispersion")
    responses = _Responses(fit._fitted, float(dispersion), _read_seed(seed), not fit._sample.in_memory)
    return fit._sample.per_row(responses.quantile_residuals)
