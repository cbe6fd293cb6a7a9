"""The formula language's functions that come from Python: patsy's own, lists, and NumPy's that are not ufuncs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.formula.calls import Context, flag, function, whole_number
from rglm.formula.functions import as_text, concatenate, if_else
from rglm.formula.labels import format_number, listing
from rglm.formula.operators import as_vector, elementwise, single_number
from rglm.formula.patsy_contrasts import PATSY_KINDS, PatsyContrast
from rglm.formula.statistics import Moments, Quantiles
from rglm.formula.syntax import Bracketed, Name
from rglm.formula.values import (
    Columns,
    Factor,
    UnsuitableError,
    Value,
    as_factor,
    as_numbers,
    exact_number,
    numbered,
)

NUMPY = ("np", "numpy")
PATSY_FUNCTIONS = frozenset({*PATSY_KINDS, "center", "standardize"})
_MAX_DDOF = 1_000_000


@function("[")
def python_list(call: Context, *more: Any) -> Value:
    """A vector; a list of lists is a matrix, by rows."""
    nested = [isinstance(child, Bracketed) for child in call.node.children]
    if not any(nested):
        if any(len(value) != 1 for value in more):
            raise UnsuitableError("a list holds single values; to bind columns, write cbind(a, b)")
        return concatenate(call, *more)
    rows = [as_vector(value) for value in more]
    if not all(nested) or len(set(map(len, rows))) > 1:
        raise UnsuitableError("the rows of a matrix must be lists of one length")
    return Columns(np.array(rows), numbered(len(rows[0])))


@function("Q")
def unquoted_name(call: Context, x: Any) -> Value:
    """The parser has already made a name of every ``Q("name")``."""
    raise UnsuitableError('it takes the name of a column in quotes, as in Q("my var")')


def _level(given: Any, what: str) -> str | float | None:
    if given is None:
        return None
    if isinstance(given, np.ndarray):
        return single_number(given, what)
    factor = as_factor(given)
    if len(factor) != 1 or factor.codes[0] < 0:
        raise UnsuitableError(f"{what} must be one level, or its position")
    return factor.labels[factor.codes[0]]


@function("Treatment", reduces=True)
def treatment_coding(call: Context, reference: Any = None) -> PatsyContrast:
    return PatsyContrast("Treatment", level=_level(reference, "reference"))


@function("Sum", reduces=True)
def sum_coding(call: Context, omit: Any = None) -> PatsyContrast:
    return PatsyContrast("Sum", level=_level(omit, "omit"))


@function("Poly", reduces=True)
def polynomial_coding(call: Context, scores: Any = None) -> PatsyContrast:
    if scores is None:
        return PatsyContrast("Poly")
    if not np.isfinite(numbers := as_vector(scores)).all():
        raise UnsuitableError("the scores must be finite numbers")
    return PatsyContrast("Poly", scores=tuple(numbers.tolist()))


@function("Helmert", "Diff", reduces=True)
def plain_coding(call: Context) -> PatsyContrast:
    return PatsyContrast(call.node.function.rpartition(":")[2])


def has_numbers_as_levels(call: Context, factor: Factor) -> bool:
    """Whether the levels of the factor in ``C(x)`` were numbers before they became labels."""
    source, table = call.node.children[0], call.scope.table
    if isinstance(source, Name) and source.name in table.positions:
        dtype = table.array(source.name).dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return bool(dtype.categories.dtype.kind in "fiu")
    return factor.order == "numeric"


def with_patsy_coding(call: Context, factor: Factor, coding: PatsyContrast, is_numeric: bool) -> Factor:
    """The factor with its levels in patsy's order, and the coding's arguments tied to those levels."""
    if call.scope.is_new_data:
        return factor
    is_text = factor.order == "collated"
    factor = call.with_fit_levels(factor)
    # Python sorts capitals before all small letters, where R sorts by the alphabet.
    levels = sorted(factor.labels) if is_text else list(factor.labels)
    if coding.scores is not None:
        if len(coding.scores) != len(levels):
            raise UnsuitableError(f"there are {len(levels)} levels but {len(coding.scores)} scores")
        coding = replace(coding, scored=tuple(levels))
    if coding.level is not None:
        coding = replace(coding, level=_label(coding.level, levels, is_numeric))
    return Factor(factor.codes_in(levels), levels, keeps_unused=True, contrast=coding)


def _label(wanted: str | float, levels: Sequence[str], is_numeric: bool) -> str:
    """The level that equals ``wanted``, or else the one at that position, counted as Python counts."""
    known = listing(map(repr, levels))
    if isinstance(wanted, str):
        if wanted not in levels:
            raise UnsuitableError(f"{wanted!r} is not one of the levels ({known})")
        return wanted
    number = exact_number(format_number(wanted))
    if is_numeric and (equal := [level for level in levels if exact_number(level) == number]):
        return equal[0]
    if not wanted.is_integer() or not -len(levels) <= wanted < len(levels):
        raise UnsuitableError(
            f"{format_number(wanted)} is neither one of the levels ({known}) nor a position from 0 to {len(levels) - 1}"
        )
    return levels[int(wanted)]


def _variance(moments: dict[str, float], ddof: Any) -> float:
    freedom = moments["count"] - (0 if ddof is None else whole_number(ddof, "ddof", 0, _MAX_DDOF))
    if freedom <= 0:
        raise UnsuitableError("it needs more values than ddof")
    return moments["squares"] / freedom


def _standardized(call: Context, x: Any, centres: bool, rescales: bool, ddof: Any) -> Value:
    values = np.column_stack([as_numbers(x)])
    out = np.empty(values.shape, order="F")
    for position, column in enumerate(values.T):
        moments = call.learn(Moments(), call.finite(column), str(position))
        if rescales and moments["min"] == moments["max"]:
            raise UnsuitableError("the values are all the same, so they cannot be scaled")
        spread = math.sqrt(_variance(moments, ddof)) if rescales and moments["count"] else 1.0
        out[:, position] = (column - (moments["mean"] if centres else 0.0)) / spread
    return Columns(out, x.names) if isinstance(x, Columns) else out[:, 0]


@function("center")
def centred(call: Context, x: Any) -> Value:
    return _standardized(call, x, True, False, None)


@function("standardize")
def standardized(call: Context, x: Any, center: Any = None, rescale: Any = None, ddof: Any = None) -> Value:
    return _standardized(call, x, flag(center, "center", True), flag(rescale, "rescale", True), ddof)


def _in_numpy(*names: str) -> list[str]:
    return [f"{package}.{name}" for package in NUMPY for name in names]


@function(*_in_numpy("where"))
def numpy_where(call: Context, test: Any, yes: Any, no: Any) -> Value:
    # NumPy takes the labels of a factor, where ifelse takes their numbers.
    yes, no = (as_text(call, way) if isinstance(way, Factor) and way.kind == "factor" else way for way in (yes, no))
    return if_else(call, test, yes, no)


@function(*_in_numpy("clip"))
def numpy_clip(call: Context, x: Any, a_min: Any = None, a_max: Any = None) -> Value:
    low, high = np.array([-np.inf]) if a_min is None else a_min, np.array([np.inf]) if a_max is None else a_max
    return elementwise(np.clip, x, low, high)


@function(*_in_numpy("round"))
def numpy_round(call: Context, x: Any, decimals: Any = None) -> Value:
    places = 0 if decimals is None else whole_number(decimals, "decimals", -308, 308)
    return elementwise(lambda numbers: np.round(numbers, places), x)


@function(*_in_numpy("mean", "min", "max"), reduces=True)
def numpy_summary(call: Context, x: Any) -> Array:
    return np.array([call.learn(Moments(), as_vector(x))[call.node.function.rpartition(".")[2]]])


@function(*_in_numpy("std", "var"), reduces=True)
def numpy_spread(call: Context, x: Any, *, ddof: Any = None) -> Array:
    variance = _variance(call.learn(Moments(), as_vector(x)), ddof)
    return np.array([variance if call.node.function.endswith("var") else math.sqrt(variance)])


@function(*_in_numpy("median"), reduces=True)
def numpy_median(call: Context, x: Any) -> Array:
    return np.array(call.learn(Quantiles((0.5,)), as_vector(x)))
