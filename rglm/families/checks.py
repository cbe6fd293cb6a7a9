"""Checks on a user's own family and link. Methods that contradict each other would still give a fit, and a wrong one.

They are tried on one value at a time, which also suits a link with a parameter for each row. Agreement at any one value
passes, since a method may be clipped, or undefined, at the others.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from itertools import product
from typing import Any

import numpy as np

from rglm.errors import RglmError
from rglm.families.base import Family
from rglm.families.links import Array, Link, central_difference, is_built_in_link
from rglm.families.standard import is_built_in

_METHODS = {kind: {name for name, value in vars(kind).items() if callable(value)} for kind in (Family, Link)}
_OF_THE_LINK = ("linkfun", "linkinv", "mu_eta")
# Wide enough for a derivative that the user takes numerically.
_TOLERANCE = 1e-3


def check_family(family: Family) -> None:
    """Raise an error that names the method at fault."""
    link = getattr(family, "link", None)
    if not isinstance(link, Link):
        raise RglmError(f"{type(family).__name__} has no link. Call super().__init__(link) in its __init__")
    for part, kind in ((family, Family), (link, Link)):
        if replaced := vars(part).keys() & _METHODS[kind]:
            name = type(part).__name__
            raise RglmError(f"{min(replaced)} was assigned to a {name} object. Define it in a subclass of {name}")
    own_family, own_link = not is_built_in(family), not is_built_in_link(link)
    if not own_family and not own_link:
        return
    with np.errstate(all="ignore"):
        if own_family:
            _check_attributes(family)
            _check_deviance(family)
        if own_link:
            _check_link(link, _means(family))


def _check_attributes(family: Family) -> None:
    name, ends, dispersion = type(family).__name__, family.mean_range, family.dispersion
    for method in _OF_THE_LINK:
        if getattr(type(family), method) is not getattr(Family, method):
            raise RglmError(f"{name} defines {method}, which belongs in a subclass of Link. Give that as its link")
    if not (isinstance(ends, tuple) and len(ends) == 2 and ends[0] < ends[1]):
        raise RglmError(f"{name}.mean_range must be a tuple (low, high), such as (0, np.inf), not {ends!r}")
    if dispersion is not None and not (isinstance(dispersion, numbers.Real) and 0 < dispersion < math.inf):
        raise RglmError(f"{name}.dispersion must be a number above 0, or None to estimate it, not {dispersion!r}")


def _means(family: Family) -> list[float]:
    """Possible means, none of them so round that two different formulas agree there by chance."""
    low, high = family.mean_range
    if math.isfinite(high - low):
        return [low + (high - low) * share for share in (0.37, 0.83, 0.071, 0.987)]
    origin, sign = (high, -1) if math.isfinite(high) else (low if math.isfinite(low) else 0, 1)
    return [origin + sign * distance for distance in (0.37, 2.83, 0.071, 47.3)]


def _guarded(owner: object, name: str) -> Callable[..., Array]:
    """A method that must leave its arguments alone, and return an array."""
    label = f"{type(owner).__name__}.{name}"

    def call(*values: Array | float) -> Array:
        arguments = [np.array(value, dtype=float, ndmin=1) for value in values]
        for argument in arguments:
            argument.flags.writeable = False
        try:
            result = getattr(owner, name)(*arguments)
        except (ArithmeticError, IndexError, ValueError) as error:
            if "read-only" in str(error):
                raise RglmError(f"{label} changes its argument, which Python does not copy. Use np.where") from error
            # The value may be outside the method's domain. If the fault is general, the fit will meet it too.
            return np.full(1, np.nan)
        if not isinstance(result, np.ndarray) or not result.ndim:
            raise RglmError(
                f"{label} must return a NumPy array with a value for each row, but gave {result!r}. "
                "Use NumPy's functions, no sum, and np.ones_like for a constant"
            )
        return result

    return call


def _require_equal(pairs: Iterable[tuple[Any, Any]], rule: str) -> None:
    """``pairs`` hold what a method gives and what it should give."""
    example = ""
    for pair in pairs:
        found, due = np.broadcast_arrays(*pair)
        if (telling := np.isfinite(found) & np.isfinite(due) & (due != 0)).any():
            found, due = found[telling], due[telling]
            if np.allclose(found, due, rtol=_TOLERANCE, atol=0):
                return
            example = example or f"it is {found[0]:.4g} where {due[0]:.4g} is due"
    if example:
        raise RglmError(f"{rule}, but {example}")


def _check_link(link: Link, means: list[float]) -> None:
    name = type(link).__name__
    linkfun, linkinv, mu_eta = (_guarded(link, method) for method in _OF_THE_LINK)
    etas = [linkfun(mu) for mu in means]
    _require_equal(((linkfun(linkinv(eta)), eta) for eta in etas), f"{name}.linkfun must be the inverse of linkinv")
    _require_equal(
        ((mu_eta(eta), central_difference(linkinv, eta, 1e-4 * np.abs(eta))) for eta in etas),
        f"{name}.mu_eta must be the derivative of linkinv",
    )


def _check_deviance(family: Family) -> None:
    name, means = type(family).__name__, _means(family)
    variance, dev_resids = _guarded(family, "variance"), _guarded(family, "dev_resids")
    # Some deviances are written for whole responses only.
    responses = [y for y in (1.0, 3.0, *means) if family.mean_range[0] <= y <= family.mean_range[1]]
    points = [(y, np.array([mu])) for y, mu in product(responses, means) if y != mu]

    def slope(y: float, mu: Array) -> Array:
        return central_difference(lambda mean: dev_resids(y, mean, 1), mu, 1e-4 * np.abs(y - mu))

    _require_equal(
        ((slope(y, mu), -2 * (y - mu) / variance(mu)) for y, mu in points),
        f"{name}.dev_resids does not match variance: its derivative in mu must be -2 wt (y - mu) / variance(mu)",
    )
    _require_equal(
        ((dev_resids(y, mu, 3), 3 * dev_resids(y, mu, 1)) for y, mu in points),
        f"{name}.dev_resids must be proportional to wt",
    )
