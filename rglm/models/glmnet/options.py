"""The options of a penalised fit, read and checked."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.control import as_control
from rglm.engine.penalized.path import PATH_CONTROL, Settings
from rglm.errors import RglmError
from rglm.families import Gaussian, as_family
from rglm.formula.labels import listing
from rglm.inference.checks import read_count


def read_lambdas(given: Any, name: str) -> Array:
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values):
        raise RglmError(f"{name} takes a number or a list of numbers, not {given!r}.")
    if (wrong := ~np.isfinite(values) | (values < 0)).any():
        raise RglmError(f"{name} must be finite and 0 or more, but holds {values[wrong][0]:g}.")
    return values


def read_flag(given: Any, name: str) -> bool:
    if not isinstance(given, (bool, np.bool_, numbers.Integral)):
        raise RglmError(f"{name} must be True or False, not {given!r}.")
    return bool(given)


def read_settings(options: Mapping[str, Any]) -> Settings:
    """All but the intercept and the penalty factors, which depend on the columns."""
    family, alpha, lambdas, ratio = (options[name] for name in ("family", "alpha", "lambda_", "lambda_min_ratio"))
    if not isinstance(alpha, numbers.Real) or not 0 <= float(alpha) <= 1:
        raise RglmError(f"alpha must be a number from 0 (ridge) to 1 (lasso), not {alpha!r}.")
    if ratio is not None and not (isinstance(ratio, numbers.Real) and 0 <= float(ratio) < 1):
        raise RglmError(f"lambda_min_ratio must be at least 0 and below 1, not {ratio!r}.")
    return Settings(
        Gaussian() if family is None else as_family(family),
        float(alpha),
        None if lambdas is None else np.sort(read_lambdas(lambdas, "lambda_"))[::-1].copy(),
        read_count(options["nlambda"], "nlambda", 1),
        None if ratio is None else max(float(ratio), 1e-6),
        read_flag(options["standardize"], "standardize"),
        control=as_control(options["control"], PATH_CONTROL),
    )


def read_factors(given: Any, names: list[str]) -> Array | None:
    """One factor for each column. A dict, or a Series labelled by text, names those that are not 1."""
    if given is None:
        return None
    if isinstance(given, Mapping) or (isinstance(given, pd.Series) and given.index.inferred_type == "string"):
        named = dict(given.items())
        if unknown := sorted(map(str, named.keys() - set(names))):
            raise RglmError(f"penalty_factor names {listing(unknown)}, but the penalised columns are {listing(names)}.")
        given = [named.get(name, 1.0) for name in names]
    try:
        factors = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise RglmError(f"penalty_factor takes numbers, not {given!r}.") from None
    if factors.shape != (len(names),):
        raise RglmError(
            f"penalty_factor has {factors.size:,} value(s), but needs {len(names):,}: one for each of {listing(names)}."
            " The intercept has none."
        )
    if (wrong := np.flatnonzero(~(factors >= 0))).size:
        raise RglmError(f"penalty_factor must be 0 or more, but is {factors[wrong[0]]:g} for {names[wrong[0]]}.")
    if not factors.any():
        raise RglmError("Every penalty_factor is 0. For a fit without a penalty, use glm or lambda_=0.")
    return factors
