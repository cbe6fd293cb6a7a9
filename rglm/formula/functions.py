"""The formula language's functions on numbers and vectors."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.formula.calls import Context, flag, function
from rglm.formula.operators import as_vector, elementwise, sequence, single_number
from rglm.formula.statistics import Moments, Quantiles
from rglm.formula.syntax import Name
from rglm.formula.values import (
    Columns,
    Factor,
    Logical,
    UnsuitableError,
    Value,
    as_factor,
    as_numbers,
    common_length,
    exact_number,
    is_dated,
    missing_rows,
)

_UFUNCS = (
    "log2",
    "log10",
    "log1p",
    "exp",
    "expm1",
    "sqrt",
    "abs",
    "sign",
    "floor",
    "trunc",
    "sin",
    "cos",
    "tan",
    "tanh",
)
_RENAMED_UFUNCS = {"ceiling": "ceil", "asin": "arcsin", "acos": "arccos", "atan": "arctan", "asinh": "arcsinh"}


def mathematical(call: Context, ufunc: Any, *values: Any) -> Value:
    """Apply an element-wise function, with R's warning where it is undefined."""
    result = elementwise(ufunc, *values)
    undefined = missing_rows(result)
    if undefined.any() and (undefined & ~reduce(np.logical_or, map(missing_rows, values))).any():
        call.warn(f"NaNs produced by {call.node.text}: those rows count as missing.")
    return result


def _offer_ufunc(name: str, ufunc: Any) -> None:
    @function(name)
    def apply(call: Context, x: Any) -> Value:
        return mathematical(call, ufunc, x)


for _name in (*_UFUNCS, *_RENAMED_UFUNCS):
    _offer_ufunc(_name, getattr(np, _RENAMED_UFUNCS.get(_name, _name)))


@function("I", "offset")
def identity(call: Context, x: Value) -> Value:
    return x


@function("log")
def logarithm(call: Context, x: Any, base: Any = None) -> Value:
    if base is None:
        return mathematical(call, np.log, x)
    radix = single_number(base, "base")
    exact = {2.0: np.log2, 10.0: np.log10}.get(radix)
    return mathematical(call, exact or (lambda numbers: np.log(numbers) / np.log(radix)), x)


@function("round")
def rounded(call: Context, x: Any, digits: Any = None) -> Value:
    places = 0 if digits is None else min(max(math.floor(single_number(digits, "digits") + 0.5), -308), 308)
    scale = 10.0 ** abs(places)

    def nearest(numbers: Array) -> Array:
        # The nearer of the two candidates as doubles, so that 0.15, stored a little low, goes down as in R.
        scaled = numbers * scale if places >= 0 else numbers / scale
        below, above = (end / scale if places >= 0 else end * scale for end in (np.floor(scaled), np.ceil(scaled)))
        down, up = numbers - below, above - numbers
        chosen = np.where((down < up) | ((down == up) & (np.floor(scaled) % 2 == 0)), below, above)
        return np.where(np.abs(scaled) < 1e15, chosen, numbers)

    return elementwise(nearest if places else np.rint, x)


@function("pmin", "pmax")
def parallel_extreme(call: Context, x: Any, *more: Any, na_rm: Any = None) -> Value:
    choices = (np.fmin, np.fmax) if flag(na_rm, "na.rm") else (np.minimum, np.maximum)
    choose: Any = choices[call.node.function.endswith("max")]
    return elementwise(lambda *arrays: reduce(choose, arrays), x, *more)


@function("is.na")
def is_missing(call: Context, x: Any) -> Logical:
    return Logical(missing_rows(x))


def _like(result: Array, sources: list[Any]) -> Value:
    """Numbers, or booleans if they came from booleans alone (a bare NA is a boolean in R)."""
    informative = [value for value in sources if not _is_bare_na(value)]
    return Logical(result) if informative and all(isinstance(value, Logical) for value in informative) else result


def _is_bare_na(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.shape == (1,) and bool(np.isnan(value[0]))


def _common_labels(values: list[Any]) -> tuple[list[Array], list[str]]:
    factors = [as_factor(value) for value in values]
    labels = list(dict.fromkeys(label for factor in factors for label in factor.labels))
    return [factor.codes_in(labels) for factor in factors], labels


@function("ifelse")
def if_else(call: Context, test: Any, yes: Any, no: Any) -> Value:
    # As in R, a factor gives its level numbers and a date its number.
    branches = [
        _numbers_of(call, value, role)
        if call.was_factor(role) or (isinstance(value, Factor) and value.kind != "text")
        else value
        for role, value in (("yes", yes), ("no", no))
    ]
    condition = as_vector(test)
    if any(isinstance(branch, Factor) for branch in branches):
        codes, labels = _common_labels(branches)
        common_length([condition, *codes])
        return Factor(np.where(np.isnan(condition), -1, np.where(condition != 0, *codes)), labels, "text", "collated")
    numbers = [as_vector(branch) for branch in branches]
    common_length([condition, *numbers])
    return _like(np.where(np.isnan(condition), np.nan, np.where(condition != 0, *numbers)), branches)


@function("c")
def concatenate(call: Context, *more: Any) -> Value:
    if any(isinstance(value, Factor) for value in more):
        codes, labels = _common_labels(list(more))
        return Factor(np.concatenate(codes), labels, "text", "collated")
    return _like(np.concatenate([np.empty(0), *map(as_vector, more)]), list(more))


@function("seq")
def evenly_spaced(call: Context, from_: Any, to: Any, by: Any = None, length_out: Any = None) -> Value:
    start, end = single_number(from_, "from"), single_number(to, "to")
    if length_out is not None:
        count = math.ceil(single_number(length_out, "length.out"))
        values = sequence(start, (end - start) / max(count - 1, 1), count)
        return np.append(values[:-1], end) if count > 1 else values
    step = math.copysign(1, end - start) if by is None else single_number(by, "by")
    values = sequence(start, step, (end - start) / step + 1 + 1e-10 if step else 0)
    return np.minimum(values, end) if step > 0 else np.maximum(values, end)


@function("cbind")
def bind_columns(call: Context, *more: Any) -> Columns:
    if not more:
        raise UnsuitableError("it needs at least one column")
    arrays = [np.column_stack([as_numbers(value)]) for value in more]
    length = common_length(arrays)
    names: list[str] = []
    for value, node, keyword in zip(more, call.node.children, call.node.keywords, strict=True):
        names += (
            value.names if isinstance(value, Columns) else [keyword or (node.name if isinstance(node, Name) else "")]
        )
    stacked = np.vstack([np.broadcast_to(array, (length, array.shape[1])).T for array in arrays]).T
    return Columns(stacked, names if any(names) else [str(number + 1) for number in range(len(names))])


@function("as.numeric", "as.double")
def as_numeric(call: Context, x: Any) -> Array:
    return _numbers_of(call, x, "")


def _numbers_of(call: Context, x: Any, role: str) -> Array:
    if call.was_factor(role) or (isinstance(x, Factor) and x.kind == "factor"):
        factor = call.with_fit_levels(as_factor(x), role)
        return factor.by_row(np.arange(1, len(factor.labels) + 1), np.nan, np.float64)
    if not isinstance(x, Factor) or is_dated(x):
        return as_vector(x)
    parsed = [None if "_" in label else exact_number(label) for label in x.labels]
    numbers = x.by_row([np.nan if number is None else float(number) for number in parsed], np.nan, np.float64)
    if (np.isnan(numbers) & (x.codes >= 0)).any():
        call.warn(f"NAs introduced by coercion in {call.node.text}: those rows count as missing.")
    return numbers


@function("as.integer")
def as_integer(call: Context, x: Any) -> Array:
    numbers = np.trunc(as_numeric(call, x))
    return numbers.astype(np.int64) if (np.abs(numbers) < 2.0**63).all() else numbers


@function("as.character")
def as_text(call: Context, x: Any) -> Factor:
    return replace(as_factor(x), kind="text", order="collated", keeps_unused=False, ordered=False, contrast=None)


def _moments(call: Context, x: Any, na_rm: Any, role: str = "") -> dict[str, float]:
    moments: dict[str, float] = call.learn(Moments(), as_vector(x), role)
    if moments["missing"] and not flag(na_rm, "na.rm"):
        call.warn(f"{call.node.text} is missing because some of its values are. Add na.rm = TRUE.")
        return dict.fromkeys(moments, math.nan)
    return moments


@function("mean", "sum", "var", "sd", reduces=True)
def summarised(call: Context, x: Any, *, na_rm: Any = None) -> Array:
    moments = _moments(call, x, na_rm)
    variance = moments["squares"] / (moments["count"] - 1) if moments["count"] > 1 else math.nan
    total = moments["mean"] * moments["count"] if moments["count"] else 0.0
    results = {"mean": moments["mean"], "sum": total, "var": variance, "sd": math.sqrt(variance)}
    return np.array([results[call.node.function.rpartition(":")[2]]])


@function("min", "max", reduces=True)
def extreme(call: Context, x: Any, *more: Any, na_rm: Any = None) -> Array:
    which = call.node.function[-3:]
    found = [_moments(call, value, na_rm, str(position))[which] for position, value in enumerate([x, *more])]
    return np.array([np.min(found) if which == "min" else np.max(found)])


@function("quantile", reduces=True)
def quantile(call: Context, x: Any, probs: Any = None, na_rm: Any = None) -> Array:
    probabilities = np.linspace(0, 1, 5) if probs is None else as_vector(probs)
    if not len(probabilities) or not ((probabilities >= 0) & (probabilities <= 1)).all():
        raise UnsuitableError("probs must lie between 0 and 1")
    if math.isnan(_moments(call, x, na_rm, "moments")["count"]):
        return np.full(len(probabilities), np.nan)
    return np.array(call.learn(Quantiles(tuple(probabilities.tolist())), as_vector(x)))


@function("median", reduces=True)
def median(call: Context, x: Any, na_rm: Any = None) -> Array:
    return quantile(call, x, np.array([0.5]), na_rm)
