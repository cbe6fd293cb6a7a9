"""New responses from a fitted model, and randomised quantile residuals."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.fitted import Fitted
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, warn
from rglm.families.distributions import NormalResponse
from rglm.families.standard import is_whole
from rglm.inference.checks import check_fit, check_positive, read_count, read_seed
from rglm.inference.protocol import Fit

# The rows with new random effects in their offsets, from a generator.
DrawnRows = Callable[[Any], Chunk]


@dataclass(eq=False)
class Responses:
    """The fitted distribution of each row, with a seed."""

    fitted: Fitted
    dispersion: float
    seed: int
    partitioned: bool

    def _generator(self, chunk: Chunk) -> Any:
        if not self.partitioned:
            return np.random.default_rng(self.seed)
        # A partition does not know its place, so its contents set its stream apart from the others.
        fitted = self.fitted
        centres = fitted.etas(chunk.matrices, chunk.offsets)[0] if fitted.outcomes else fitted.mean(chunk)
        contents = np.concatenate([chunk.y, centres]).astype(np.float32)
        return np.random.default_rng([self.seed, zlib.crc32(contents.tobytes())])

    def each_draw(self, chunk: Chunk, nsim: int, drawn_rows: DrawnRows | None) -> Iterator[Array]:
        distribution, generator = self.fitted.distribution(chunk, self.dispersion), self._generator(chunk)
        for _ in range(nsim):
            if drawn_rows is not None:
                distribution = self.fitted.distribution(drawn_rows(generator), self.dispersion)
            assert distribution is not None
            yield distribution.draw(generator)

    def draws(self, chunk: Chunk, nsim: int, two_columns: bool, drawn_rows: DrawnRows | None) -> Array:
        draws = np.column_stack(list(self.each_draw(chunk, nsim, drawn_rows)))
        if two_columns:
            trials = np.rint(chunk.filled(chunk.prior))[:, None]
            successes = np.rint(draws * trials)
            return np.stack([successes, trials - successes], axis=2).reshape(chunk.n_rows, 2 * nsim).astype(np.int64)
        undefined = self.fitted.undefined(chunk)
        return np.where(undefined[:, None], np.nan, draws) if undefined.any() else draws

    def quantile_residuals(self, chunk: Chunk) -> Array:
        from scipy.special import ndtri

        distribution = self.fitted.distribution(chunk, self.dispersion)
        with np.errstate(all="ignore"):
            if distribution is None or (
                "deviance" in self.fitted.residual_types and isinstance(distribution, NormalResponse)
            ):
                return self.fitted.residuals(chunk, "deviance") / np.sqrt(self.dispersion)
            (below, at, above), share = distribution.tails(chunk.y), self._generator(chunk).random(chunk.n_rows)
            lower, upper = below + share * at, above + (1 - share) * at
            values = np.where(lower < upper, ndtri(lower), -ndtri(upper))
        return np.where(self.fitted.undefined(chunk), np.nan, values)


def _oddities(chunk: Chunk) -> tuple[int, int, int, int]:
    """The numbers of prior weights that are not 1 and not whole, and of fractional responses and successes."""
    prior = chunk.filled(chunk.prior)
    masks = prior != 1, ~is_whole(prior), ~is_whole(chunk.y), np.abs(prior * chunk.y - np.rint(prior * chunk.y)) > 1e-3
    weighted, fractional, responses, successes = (int(np.count_nonzero(mask)) for mask in masks)
    return weighted, fractional, responses, successes


def _has_trials(chunk: Chunk) -> bool:
    return chunk.trials is not None


def simulate(fit: Fit, nsim: int, seed: Any, drawn_rows: DrawnRows | None = None) -> Any:
    nsim = read_count(nsim, "nsim", 1)
    sample, support = fit._sample, fit._fitted.support
    if support is None:
        raise RglmError(
            f"This {fit._comparison.family_name} model gives no distribution to draw from. "
            "Fit a model that does, such as glm_nb for overdispersed counts."
        )
    weighted, fractional, _, _ = sample.rows.total(_oddities)
    if support == "trials" and fractional:
        raise RglmError("The prior weights of a binomial model are its trials, so simulate needs them to be whole.")
    if support in ("counts", "levels") and weighted:
        warn(f"The prior weights are ignored: each row gets one {support[:-1]} from its fitted distribution.")
    responses = Responses(fit._fitted, fit._drawing_dispersion("simulate"), read_seed(seed), not sample.in_memory)
    names, two_columns = [f"sim_{number + 1}" for number in range(nsim)], bool(sample.rows.total(_has_trials))
    columns = pd.MultiIndex.from_product([names, ["successes", "failures"]]) if two_columns else names
    table = sample.per_row(responses.draws, nsim, two_columns, drawn_rows, columns=columns)
    if support == "levels":
        return as_levels(table, fit._fitted.outcomes)
    levels = sample.frame.response.levels if sample.in_memory and sample.frame.response else None
    return table if levels is None or len(levels) != 2 or weighted else as_levels(table, levels)


def as_levels(codes: Any, levels: Sequence[str]) -> Any:
    """A Series or a table of the numbers of levels, in memory or in Dask, as categoricals. NaN stays missing."""
    if isinstance(codes, pd.Series):
        return pd.Series(pd.Categorical.from_codes(codes.fillna(-1).to_numpy(dtype=int), levels), codes.index)
    if isinstance(codes, pd.DataFrame):
        return pd.DataFrame({name: as_levels(column, levels).array for name, column in codes.items()}, codes.index)
    return codes.map_partitions(as_levels, list(levels), meta=as_levels(codes._meta, levels))


def qresiduals(
    fit: Fit, seed: Any = None, *, dispersion: float | None = None, nsim: int = 250, re_form: Any = "~0"
) -> pd.Series:
    """Randomised quantile residuals, Φ⁻¹(F(y)), which are standard normal if the model is right (Dunn and Smyth).

    For a discrete response, F(y) is drawn uniformly from the step that the distribution function takes at y. A family
    without a distribution gives its deviance residuals over the root of the dispersion, as in statmod.

    For a mixed model F(y) is the rank of y among simulated responses, as in DHARMa, which shows F(y) itself.

    Parameters
    ----------
    fit : fitted model
    seed : int or numpy.random.Generator, optional
    dispersion : float, optional
        In place of the estimate, for a family that has one.
    nsim : int
        For a mixed model, the number of simulations.
    re_form : str or None
        For a mixed model, the random terms that are held at their modes, as in its ``simulate``. With None it is all
        of them, and F is exact.

    Examples
    --------
    >>> fit = rglm.glm("Volume ~ log(Girth)", rglm.datasets.load("trees"), "Gamma(link='log')")
    >>> qresiduals(fit).round(3).tolist()[:3]
    [0.233, -0.438, -0.945]
    """
    support = check_fit(fit, "qresiduals")._fitted.support
    _, trials, counts, successes = fit._sample.rows.total(_oddities)
    if (support == "trials" and (trials or successes)) or (support == "counts" and counts):
        raise RglmError(
            "qresiduals needs whole counts and, for a binomial model, whole prior weights, which are its trials. "
            "Use rstandard(), or a quasi family."
        )
    if (simulated := fit._simulated_residuals(seed, dispersion, nsim, re_form)) is not None:
        return simulated
    if support in ("trials", "counts", "levels"):
        if dispersion is not None:
            raise RglmError("The distribution of this model has no dispersion. Leave out dispersion=.")
        dispersion = 1.0
    elif dispersion is None:
        dispersion = fit._drawing_dispersion("qresiduals")
    else:
        check_positive(dispersion, "dispersion")
    responses = Responses(fit._fitted, float(dispersion), read_seed(seed), not fit._sample.in_memory)
    return fit._sample.per_row(responses.quantile_residuals)
