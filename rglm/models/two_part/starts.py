"""The ``start=`` option of a two-part model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.errors import RglmError
from rglm.formula.labels import listing


def _numbers(given: Any, key: str) -> list[float]:
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.zeros((0, 0))
    if values.ndim != 1 or np.isinf(values).any():
        raise RglmError(f'start["{key}"] must hold finite numbers, not {given!r}.')
    return values.tolist()


def _theta(given: Any) -> float:
    values = _numbers(given, "theta")
    if len(values) != 1 or not values[0] > 0:
        raise RglmError(f'start["theta"] takes a number above 0, or a dict of one for each part, not {given!r}.')
    return values[0]


def plain_start(start: Any) -> dict[str, Any] | None:
    """The option in plain numbers, which the call can print and save."""
    if start is None:
        return None
    if not isinstance(start, Mapping) or not set(start) <= {"count", "zero", "theta"}:
        raise RglmError('start must be a dict with any of the keys "count", "zero" and "theta".')
    plain: dict[str, Any] = {key: _numbers(start[key], key) for key in ("count", "zero") if start.get(key) is not None}
    theta = start.get("theta")
    if isinstance(theta, Mapping) and set(theta) <= {"count", "zero"}:
        plain["theta"] = {part: _theta(value) for part, value in theta.items()}
    elif theta is not None:
        plain["theta"] = _theta(theta)
    return plain


def part_start(start: Mapping[str, Any], part: str, names: list[str]) -> Array:
    """The coefficients of one part, and then its log θ. NaN stands for a value that was not given."""
    coefficients, theta = np.array(start.get(part, [math.nan] * len(names))), start.get("theta", math.nan)
    if len(coefficients) != len(names):
        raise RglmError(f'start["{part}"] needs {len(names)} number(s), one for each of {listing(names)}.')
    return np.append(coefficients, math.log(theta.get(part, math.nan) if isinstance(theta, Mapping) else theta))
