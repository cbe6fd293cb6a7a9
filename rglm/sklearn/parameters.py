"""An estimator's parameters, read as a fitter and its arguments."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import rglm
from rglm.engine.blocks import Array
from rglm.errors import FormulaError, RglmError
from rglm.formula.labels import suggestion
from rglm.formula.parser import parse_expression

Fitter = Callable[..., Any]


def right_side(formula: Any) -> str:
    if not isinstance(formula, str):
        kind = f"{type(formula).__module__.partition('.')[0]}.{type(formula).__name__}"
        raise FormulaError(f'An estimator takes its formula as a string, such as "x + g", not as a {kind}.')
    if "~" in getattr(parse_expression(formula), "operators", ()):
        raise FormulaError(f"The response is the y of fit(X, y), so leave out the left side of {formula!r}.")
    return formula.strip().removeprefix("~").strip()


def read_fitter(fitter: Any, default: Fitter) -> Fitter:
    if fitter is None:
        return default
    if callable(fitter):
        found = fitter
    else:
        found = getattr(rglm, fitter.replace(".", "_"), None) if isinstance(fitter, str) else None
    if found is not None and (_is_fitter(found) or not (_is_rglms(found) or isinstance(fitter, str))):
        return found
    names = [name for name in dir(rglm) if _is_fitter(getattr(rglm, name))]
    raise RglmError(
        f"fitter must be a function of a formula and data, or one of {', '.join(names)}; "
        f"got {name_of(fitter)}.{suggestion(name_of(fitter), names)}"
    )


def _is_rglms(function: Any) -> bool:
    return inspect.isfunction(function) and function.__module__.startswith("rglm.")


def _is_fitter(function: Any) -> bool:
    if not _is_rglms(function):
        return False
    signature = inspect.signature(function)
    return list(signature.parameters)[:2] == ["formula", "data"] and "Fit" in str(signature.return_annotation)


def name_of(fitter: Any) -> str:
    return getattr(fitter, "__name__", str(fitter))


def read_options(given: Any, fitter: Fitter, family: Any, weights: Array | None) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise RglmError(f"options must be a dict of the fitter's arguments, not {type(given).__name__}.")
    options = dict(given or {})
    if own := [name for name in ("formula", "data", "family") if name in options]:
        raise RglmError(f"options cannot hold {own[0]}. The estimator takes formula= and family=, and fit the data.")
    if weights is not None and options.get("weights") is not None:
        raise RglmError('sample_weight and options["weights"] each set the weights. Give only one of them.')
    options |= {name: value for name, value in {"family": family, "weights": weights}.items() if value is not None}
    parameters = inspect.signature(fitter).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    if not takes_any and (unknown := [name for name in options if name not in parameters]):
        raise RglmError(f"{name_of(fitter)} takes no {unknown[0]}=. Its options are {', '.join([*parameters][2:])}.")
    return options
