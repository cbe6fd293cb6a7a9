"""Native shortcuts for fits so small that Python would take longer between the passes than the passes do."""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rglm.engine import native, newton
from rglm.engine.blocks import Array
from rglm.engine.cholesky import WELL_CONDITIONED, Cholesky
from rglm.engine.control import IRLS_CONTROL, Control
from rglm.engine.irls.estimate import GlmEstimate
from rglm.engine.likelihoods import GlmLikelihood, Review
from rglm.engine.rows import Chunk, Rows
from rglm.engine.sums import Sums

SKIPPED_REVIEW = Review(math.nan, 0.0, math.nan, math.nan)
_MOST_COLUMNS, _MOST_CELLS = 48, 100_000


@cache
def _lapack() -> Any:
    """SciPy's own routines for the extension to call; None unless they take the 32-bit sizes that it passes."""
    from scipy.linalg import cython_lapack

    routines = [cython_lapack.__pyx_capi__[name] for name in ("dpotrf", "dpotrs", "dtrtri")]
    return native.extension.Lapack(*routines) if all("char *, int *" in repr(each) for each in routines) else None


def _native_arguments(rows: Rows, likelihood: GlmLikelihood) -> tuple[Any, Any, Any] | None:
    """What each shortcut is given first; None unless the rows are few and the kernel reads them as they are."""
    width = rows.widths[0]
    if not native.enabled or not isinstance(rows, Chunk) or not 0 < width <= _MOST_COLUMNS:
        return None
    if rows.n_rows * width > _MOST_CELLS or rows.expansion is not None or likelihood.compiled is None:
        return None
    return None if _lapack() is None else (_lapack(), rows.compiled, likelihood.compiled)


def plain_steps(rows: Rows, likelihood: GlmLikelihood, control: Control) -> tuple[GlmEstimate, float] | None:
    """Fisher scoring from the starting means, and the gain of its last step; None if any step needs care."""
    arguments = None if control.trace else _native_arguments(rows, likelihood)
    if arguments is None:
        return None
    family, width = likelihood.family, rows.widths[0]
    coefficients, previous, root = np.empty(width), np.empty(width), np.empty((width, width))
    # The last step that maxit allows has rules of its own.
    most_steps = min(control.maxit, IRLS_CONTROL.maxit) - 1
    may_predict = family.dispersion is not None and bool(family.self_concordant)
    outcome = native.extension.plain_steps(
        *arguments, control.epsilon, most_steps, 100 * WELL_CONDITIONED, may_predict, coefficients, previous, root
    )
    if outcome is None:
        return None
    iterations, deviance, gain, review = outcome
    review, kept = SKIPPED_REVIEW if review is None else Review(*review), np.ones(width, dtype=bool)
    return GlmEstimate(coefficients, kept, previous, Cholesky(root.T), deviance + 0.0, review, iterations, True), gain


class Adjusted(NamedTuple):
    """Firth's sums with the leverages held fixed. R'R is the plain information, and C its inverse."""

    sums: Sums
    inverse_root: Array  # R⁻¹
    trace: float  # of C times the information in ``sums``
    size: float  # score' C score


def adjusted_sums(rows: Rows, likelihood: GlmLikelihood, point: Array) -> Adjusted | None:
    """Both passes of Firth's method and the factorisation between them; None if the shortcut does not apply."""
    arguments = _native_arguments(rows, likelihood)
    if arguments is None:
        return None
    width = len(point)
    score, information, inverse_root = np.empty(width), np.zeros((width, width)), np.zeros((width, width))
    value, trace, size = native.extension.adjusted_sums(*arguments, point, score, information, inverse_root)
    return None if math.isnan(value) else Adjusted(Sums(value, score, information), inverse_root.T, trace, size)


def adjusted_steps(
    rows: Rows, likelihood: GlmLikelihood, search: newton.Search, start: Array, last_size: float
) -> tuple[newton.Optimum, float, float] | None:
    """The search on `adjusted_sums`, with their last trace and size; None if any step needs care or they are slow."""
    arguments = None if search.control.trace else _native_arguments(rows, likelihood)
    if arguments is None:
        return None
    width, control = len(start), search.control
    point, score, information, step = start.copy(), np.empty(width), np.zeros((width, width)), np.empty(width)
    limits = newton.FIRST_RADIUS, 1e-4 * control.epsilon * search.unit, min(control.maxit, 100), last_size
    outcome = native.extension.adjusted_steps(*arguments, search.metric, *limits, point, score, information, step)
    if outcome is None:
        return None
    iterations, value, trace, size = outcome
    return newton.Optimum(point, Sums(value, score, information), step, iterations, True), trace, size


def damped_step(score: Array, information: Array, metric: Array, radius: float) -> tuple[Array, float, bool]:
    """`rglm.engine.newton.damped_step` in one call."""
    if native.enabled and 0 < len(score) <= _MOST_COLUMNS and _lapack() is not None:
        step = np.empty(len(score))
        if outcome := native.extension.damped_step(_lapack(), score, information, metric, radius, step):
            gain, damped = outcome
            return step, gain, damped
    return newton.damped_step(score, information, metric, radius)
