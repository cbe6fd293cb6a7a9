"""Refusals that many functions share: of the wrong kind of fit, and of an option out of range."""

from __future__ import annotations

import math
import numbers
from typing import Any, TypeGuard

import numpy as np

from rglm.errors import RglmError
from rglm.inference.protocol import Fit


def is_fit(thing: object) -> TypeGuard[Fit]:
    return hasattr(type(thing), "_refit")


def check_fit(fit: object, function: str) -> Fit:
    """The fit, if it meets the protocol."""
    if is_fit(fit):
        return fit
    reason = getattr(type(fit), "_why_no_inference", "")
    raise RglmError(
        f"{function} takes a fitted model with standard errors, not a {type(fit).__name__}. {reason}".rstrip()
    )


def check_likelihood(fit: Fit, function: str, cure: str) -> None:
    if np.isnan(fit.logLik()):
        raise RglmError(f"The {fit._comparison.family_name} family has no likelihood, which {function} needs. {cure}")


def check_not_aliased(fit: Fit, what: str, cure: str = "Drop it from the model.") -> None:
    if not fit._fitted.kept.all():
        name = fit._names[int(fit._fitted.kept.argmin())]
        raise RglmError(f"{what} has no meaning while {name} is aliased with other columns. {cure}")


def check_in_memory(fit: Fit, function: str, cure: str) -> None:
    if not fit._sample.in_memory:
        raise RglmError(f"{function} needs the rows in memory, and these are in Dask partitions. {cure}")


def one_name(value: str | None, component: str | None, option: str) -> str | None:
    """An option that glmmTMB calls ``component``."""
    if value is not None and component is not None:
        raise RglmError(f"{option} and component are the same option. Give one.")
    return component if value is None else value


def read_seed(seed: Any) -> int:
    if isinstance(seed, numbers.Integral) and int(seed) >= 0:
        return int(seed)
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    raise RglmError(f"seed takes a whole number of 0 or more, or a numpy Generator, not {seed!r}.")


def check_positive(value: Any, name: str, *, or_zero: bool = False) -> None:
    if not (isinstance(value, numbers.Real) and (0 < float(value) < math.inf or (or_zero and value == 0))):
        raise RglmError(f"{name} must be a number {'of at least' if or_zero else 'above'} 0, not {value!r}.")


def read_count(value: Any, name: str, least: int, most: float = math.inf) -> int:
    """A whole number, which as in R may be written 10.0."""
    is_whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer()
    if not (is_whole and least <= value <= most):
        bounds = f"of at least {least}" if math.isinf(most) else f"from {least} to {most:,}"
        raise RglmError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return int(value)
