"""The covariance of the estimates over resamples of the observations, or of clusters of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.progress import Progress
from rglm.engine.rows import Chunk
from rglm.errors import ConvergenceWarning, FitError, RglmError, warn
from rglm.inference.checks import check_fit, check_in_memory, read_count, read_seed
from rglm.inference.covariance.cluster_option import cluster_subsets, used_rows_and_labels
from rglm.inference.covariance.clusters import repaired
from rglm.inference.covariance.grouping import number_groups
from rglm.inference.covariance.robust import labelled
from rglm.inference.protocol import Fit, kept_names


def _resamples(fit: Fit, dimensions: Sequence[Any], count: int, generator: Any) -> Iterator[Chunk]:
    """Each holds the rows that were drawn, with the number of draws as their frequency."""
    chunk, labels = used_rows_and_labels(fit._sample.frame, fit._sample.chunk, dimensions)
    repeats = chunk.filled(chunk.freq)
    codes = number_groups(labels)[0] if labels else np.arange(chunk.n_rows)
    n_clusters = int(codes.max()) + 1
    if n_clusters < 2:
        raise RglmError("All rows are in one cluster, which leaves nothing to resample.")
    for _ in range(count):
        if labels or chunk.freq is None:
            drawn = repeats * np.bincount(generator.integers(n_clusters, size=n_clusters), minlength=n_clusters)[codes]
        else:
            drawn = generator.multinomial(fit.nobs(), repeats / repeats.sum()).astype(float)
        yield replace(chunk, freq=drawn).take(np.flatnonzero(drawn))


class _Refits:
    """Fits the model to resamples, and keeps the cause of each failure and each doubt."""

    def __init__(self, fit: Fit, start: bool) -> None:
        self.fit, self.start = fit, fit._fitted.spread(fit._fitted.coefficients) if start else None
        self.failures: list[str] = []
        self.doubts: list[str] = []

    def estimates(self, rows: Chunk) -> Array:
        """Those of the fit's own coefficients; NaN where the resample gives none."""
        fit = self.fit
        try:
            refit = fit._refit(fit._sample.with_rows(rows), self.start)
            problems = list(refit._problems().values())
            if not refit.converged:
                raise FitError(problems[0] if problems else "It did not converge.")
        except RglmError as error:
            self.failures.append(str(error))
            return np.full(fit.rank, np.nan)
        values = refit._fitted.spread(refit._fitted.coefficients, np.nan)[fit._fitted.kept]
        if (lost := np.flatnonzero(np.isnan(values))).size:
            problems.append(
                f"It has no estimate of {kept_names(fit)[lost[0]]}, as when no row of a level is drawn; the "
                "coefficients that share its columns then change their meaning."
            )
        self.doubts += problems[:1]
        return values

    def report(self, total: int) -> None:
        if self.failures:
            warn(
                f"{len(self.failures)} of {total} bootstrap refits failed and are left out, so the covariance may be "
                f"too small. The first: {self.failures[0]}",
                ConvergenceWarning,
            )
        if self.doubts:
            warn(f"{len(self.doubts)} of {total} bootstrap refits are in doubt, but count. The first: {self.doubts[0]}")


def _pairwise_covariance(draws: Array) -> Array:
    """Each entry comes from the draws that have both of its coefficients."""
    present = 1.0 * ~np.isnan(draws)
    with np.errstate(all="ignore"):
        centred = np.nan_to_num(draws - np.nansum(draws, axis=0) / present.sum(axis=0))
        pairs, sums = present.T @ present, centred.T @ present
        return np.where(pairs > 1, (centred.T @ centred - sums * sums.T / pairs) / (pairs - 1), np.nan)


def vcovBS(
    fit: Fit, cluster: Any = None, R: int = 250, seed: Any = None, *, start: bool = False, fix: bool = False
) -> pd.DataFrame:
    """The bootstrap covariance: that of the estimates over refits to clusters drawn with replacement.

    The design stays as it is, and θ is estimated again. A refit that fails or does not converge is left out. A warning
    gives the number of those, and so does the result's ``attrs["failed"]``.

    Parameters
    ----------
    fit : fitted model
    cluster : optional
        As in `vcovCL`, also for several variables. By default single observations are drawn.
    R : int
        The number of resamples.
    seed : int or numpy.random.Generator, optional
        The random stream is NumPy's, not R's.
    start : bool
        Start each refit from the fit's estimates.
    fix : bool
        Set negative eigenvalues to 0.

    Examples
    --------
    >>> fit = rglm.glm("y ~ lbase + trt", rglm.datasets.load("epil"), "poisson")
    >>> np.sqrt(np.diag(vcovBS(fit, "subject", R=100, seed=1))).round(1).tolist()
    [0.1, 0.2, 0.2]
    """
    # A model that is estimated in two stages refuses here: a refit would repeat only one of them.
    check_fit(fit, "vcovBS")._estimating_equations("vcovBS")
    check_in_memory(fit, "vcovBS", "vcovCL estimates the same covariance, and works on partitions.")
    R, generator, refits = read_count(R, "R", 2), np.random.default_rng(read_seed(seed)), _Refits(fit, start)
    subsets, covariance = cluster_subsets(fit, cluster), np.zeros((fit.rank, fit.rank))
    with Progress("bootstrap", R * len(subsets), "refit") as progress:
        for subset in subsets:
            draws, failed_before = [], len(refits.failures)
            for rows in _resamples(fit, subset, R, generator):
                draws.append(refits.estimates(rows))
                progress.advance()
            if (failed := len(refits.failures) - failed_before) > R - 2:
                raise FitError(f"{failed} of {R} bootstrap refits failed. The first: {refits.failures[0]}")
            covariance += (-1 if subset and len(subset) % 2 == 0 else 1) * _pairwise_covariance(np.array(draws))
    refits.report(R * len(subsets))
    table = labelled(fit, repaired(fit, covariance, fix))
    table.attrs["failed"] = len(refits.failures)
    return table
