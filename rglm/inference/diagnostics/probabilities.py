"""`predprob`: the probability of each outcome in each row."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.fitted import Fitted
from rglm.engine.rows import Chunk
from rglm.errors import RglmError
from rglm.families.distributions import CountDistribution
from rglm.inference.checks import check_fit
from rglm.inference.protocol import Fit
from rglm.memory import fits

_LARGEST_COUNT = 100_000


def _count_probabilities(chunk: Chunk, fitted: Fitted, outcomes: list[int]) -> Array:
    table, wanted = np.empty((chunk.n_rows, len(outcomes))), np.array(outcomes)
    with np.errstate(all="ignore"):
        distribution = fitted.distribution(chunk, 1.0)
        assert isinstance(distribution, CountDistribution)
        for count, logs in enumerate(distribution.log_probabilities(max(outcomes))):
            if count in wanted:
                table[:, wanted == count] = np.exp(logs)[:, None]
        table[~(fitted.mean(chunk) >= 0)] = np.nan
    return table


def _trial_probabilities(chunk: Chunk, fitted: Fitted, outcomes: list[int]) -> Array:
    success = fitted.mean(chunk)
    success = np.where((success >= 0) & (success <= 1), success, np.nan)
    return np.column_stack([success if outcome else 1 - success for outcome in outcomes])


def chosen_counts(fit: Fit, at: Any, newdata: Any) -> list[int]:
    """Read an ``at=`` option. None is every count up to the largest observed."""
    if at is None:
        largest = int(fit._largest_response)
        n_rows = fit.nobs() if newdata is None and fit._sample.in_memory else 1
        if largest > _LARGEST_COUNT or not fits(32 * largest * n_rows):
            raise RglmError(f"A column for each count up to {largest:,} is too many. Choose the counts with at=.")
        return list(range(largest + 1))
    try:
        counts = np.atleast_1d(at)
    except ValueError:  # a ragged list
        counts = np.zeros(0)
    is_numeric = counts.dtype.kind in "iuf" and counts.ndim == 1 and counts.size and np.isfinite(counts).all()
    if not is_numeric or (counts < 0).any() or (counts % 1 != 0).any():
        raise RglmError(f"at takes whole numbers of 0 or more, not {at!r}.")
    return [int(count) for count in counts]


def predprob(fit: Fit, newdata: Any = None, at: Any = None, *, offset: Any = None) -> Any:
    """The predicted probabilities, with a column for each count, as in pscl.

    A binomial model has the columns 0 and 1: failure and success in one trial. A row with a missing value or an
    impossible mean is NaN.

    Parameters
    ----------
    fit : fitted model of counts, or a binomial one
    newdata : data, optional
    at : sequence of int, optional
        The counts. The default is 0 to the largest observed.
    offset : array or expression, optional
        The offset of the new rows, if the fit's ``offset`` was an array.

    Examples
    --------
    >>> fit = rglm.glm_nb("art ~ ment", rglm.datasets.load("bioChemists"))
    >>> predprob(fit, {"ment": [5]}, at=[0, 1, 2]).round(2).to_numpy().tolist()
    [[0.33, 0.29, 0.18]]
    """
    check_fit(fit, "predprob")._check_independent_rows("predprob")
    fitted = fit._fitted
    if fitted.support == "counts":
        function, outcomes = _count_probabilities, chosen_counts(fit, at, newdata)
    elif fitted.support == "trials":
        function, outcomes = _trial_probabilities, chosen_counts(fit, [0, 1] if at is None else at, newdata)
    else:
        raise RglmError(
            f"predprob needs the probabilities of counts or of successes, which this {fit._name} model does not give. "
            'It suits Poisson, negative binomial and binomial models. For categories, use predict(type="probs").'
        )
    if max(outcomes) > (most := _LARGEST_COUNT if fitted.support == "counts" else 1):
        raise RglmError(f"For this model, at takes whole numbers from 0 to {most:,}, not {max(outcomes):,}.")
    if newdata is not None:
        return fit._sample.per_new_row(newdata, offset, partial(function, fitted=fitted, outcomes=outcomes), outcomes)
    if offset is not None:
        raise RglmError("offset= belongs to new rows. Give newdata too, or leave it out.")
    return fit._sample.per_row(function, fitted, outcomes, columns=outcomes)
