"""``dose_p``: the value of a predictor at which a GLM's mean reaches a given level."""

from __future__ import annotations

from typing import Any

import numpy as np

from rglm.errors import RglmError
from rglm.inference.checks import check_fit
from rglm.inference.protocol import kept_names
from rglm.models.glm.result import GlmFit
from rglm.report import Table, format_numbers


def _intercept_and_slope(fit: GlmFit, cf: Any) -> list[int]:
    """Their positions among the kept coefficients."""
    names, kept = fit._names, kept_names(fit)
    given = list(cf) if np.ndim(cf) == 1 else [cf]
    chosen = [names[one] if isinstance(one, (int, np.integer)) and 0 <= one < len(names) else one for one in given]
    if len(chosen) != 2 or chosen[0] == chosen[1] or any(name not in names for name in chosen):
        raise RglmError(
            f"cf must give an intercept and a slope, by name or by position from 0, not {cf!r}. "
            f"The model has {len(names)} coefficient{'s' * (len(names) != 1)}; coef(fit) lists them."
        )
    if aliased := [name for name in chosen if name not in kept]:
        raise RglmError(f"{aliased[0]} is aliased with other columns, so it gives no dose. Choose another in cf=.")
    return [kept.index(name) for name in chosen]


def dose_p(fit: Any, cf: Any = (0, 1), p: Any = 0.5) -> Table:
    """The doses x at which the mean is p, such as the LD50, with standard errors by the delta method.

    x solves link(p) = a + b x. As in ``MASS::dose.p``, the other columns and any offset are taken to be 0.

    Parameters
    ----------
    fit : a fit of `glm`, `glm_nb` or `logistf`
    cf : two names or 0-based positions
        The intercept a and the slope b.
    p : float or sequence of float
        Probabilities, or for another family means.

    Examples
    --------
    >>> dose_p(rglm.glm("am ~ wt", rglm.datasets.load("mtcars"), "binomial"), p=[0.25, 0.5])
                  Dose        SE
    p = 0.25: 3.265179 0.1547416
    p = 0.50: 2.992162 0.1512225
    """
    if not isinstance(check_fit(fit, "dose_p"), GlmFit):
        raise RglmError(f"dose_p inverts the link of a GLM, and {fit._name} is none. Use deltaMethod for a ratio.")
    pair = _intercept_and_slope(fit, cf)
    try:
        means = np.asarray(p, dtype=float).ravel()
    except (TypeError, ValueError):
        raise RglmError(f"p takes a number or several, such as [0.25, 0.5], not {p!r}.") from None
    with np.errstate(all="ignore"):
        etas = fit.family.linkfun(means)
    if not (len(means) and np.isfinite(etas).all() and np.all(fit.family.validmu(means))):
        raise RglmError(
            f"p must hold means that the {fit.family.family} family can reach under its link, not {p!r}. "
            "A probability lies strictly between 0 and 1."
        )
    intercept, slope = fit._fitted.coefficients[pair]
    doses = (etas - intercept) / slope
    gradients = np.column_stack([np.ones(len(doses)), doses]) / slope
    errors = np.sqrt(np.sum(gradients @ fit._covariance[np.ix_(pair, pair)] * gradients, axis=1))
    return Table({"Dose": doses, "SE": errors}, [f"p = {text}:" for text in format_numbers(means)], layout="plain")
