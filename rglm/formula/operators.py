"""R's operators on vectors, with its rules for missing values."""

from __future__ import annotations

from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.formula.values import (
    Columns,
    Factor,
    Logical,
    UnsuitableError,
    Value,
    as_factor,
    as_numbers,
    common_length,
    is_dated,
    missing_rows,
    sort_levels,
)

_MAX_SEQUENCE = 10_000_000
_ARITHMETIC: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
COMPARISONS: dict[str, Any] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
ORDERINGS = frozenset({"<", "<=", ">", ">="})
TESTS = frozenset({*COMPARISONS, "%in%"})


def elementwise(function: Any, *values: Any) -> Value:
    """Apply a function of numbers; a matrix keeps its shape and its names."""
    arrays = [as_numbers(value) for value in values]
    common_length(arrays)
    matrix = next((value for value in values if isinstance(value, Columns)), None)
    if matrix is not None:
        return Columns(as_numbers(function(*[np.column_stack([array]) for array in arrays])), matrix.names)
    result = function(*arrays)
    return Logical(result) if result.dtype.kind == "b" else result


def logical(truth: Array, missing: Array) -> Logical:
    return Logical(np.where(missing, np.nan, truth) if missing.any() else truth)


def as_vector(value: Any) -> Array:
    numbers = as_numbers(value)
    if numbers.ndim == 2 and numbers.shape[1] != 1:
        raise UnsuitableError("it needs a vector, not a matrix")
    return numbers.reshape(-1)


def single_number(value: Any, what: str) -> float:
    numbers = as_numbers(value)
    if numbers.shape != (1,) or not np.isfinite(numbers[0]):
        raise UnsuitableError(f"{what} must be a single number")
    return float(numbers[0])


def sequence(start: float, step: float, count: float) -> Array:
    if not 1 <= count <= _MAX_SEQUENCE:
        raise UnsuitableError(f"a sequence must have from 1 to {_MAX_SEQUENCE:,} values")
    return start + step * np.arange(int(count), dtype=np.float64)


def unary(operator: str, value: Any) -> Value:
    if operator == "!":
        numbers = as_vector(value)
        return logical(numbers == 0, np.isnan(numbers))
    return elementwise(np.negative if operator == "-" else np.positive, value)


def binary(operator: str, left: Any, right: Any) -> Value:
    if operator in _ARITHMETIC:
        return elementwise(_ARITHMETIC[operator], left, right)
    if operator == ":":
        start, end = single_number(left, "each end of a range"), single_number(right, "each end of a range")
        return sequence(start, 1 if end >= start else -1, abs(end - start) + 1 + 1e-10)
    if operator == "%in%":
        return _is_in(left, right)
    if operator in COMPARISONS and (isinstance(left, Factor) or isinstance(right, Factor)):
        return _compare_labels(operator, left, right)
    first, second = as_vector(left), as_vector(right)
    length = common_length([first, second])
    missing = np.isnan(first) | np.isnan(second)
    if operator in COMPARISONS:
        return logical(COMPARISONS[operator](first, second), missing)
    if operator not in ("&", "|") and length != 1:
        raise UnsuitableError(f"{operator} does not work row by row; write & or |")
    if operator.startswith("&"):
        false = (first == 0) | (second == 0)
        return logical(~false, missing & ~false)
    true = (np.abs(first) > 0) | (np.abs(second) > 0)
    return logical(true, missing & ~true)


def _is_in(left: Any, right: Any) -> Logical:
    if isinstance(left, Factor) or isinstance(right, Factor):
        items, wanted = as_factor(left), as_factor(right)
        found = items.codes_in([label for label, used in zip(wanted.labels, wanted.used(), strict=True) if used]) >= 0
    else:
        found = np.isin(as_vector(left), as_vector(right))
    return Logical(found | missing_rows(left) if missing_rows(right).any() else found)


def _compare_labels(operator: str, left: Any, right: Any) -> Logical:
    first, second = as_factor(left), as_factor(right)
    common_length([first, second])
    missing = missing_rows(first) | missing_rows(second)
    levels = list(dict.fromkeys([*first.labels, *second.labels]))
    if operator not in ("==", "!=") and not missing.all():
        if first.ordered or second.ordered:
            ranked = list((first if first.ordered else second).labels)
            if unknown := set(levels) - set(ranked):
                raise UnsuitableError(f"{min(unknown)!r} is not a level of the ordered factor")
            levels = ranked
        elif first is not left or second is not right:
            dated = is_dated(first) or is_dated(second)
            raise UnsuitableError(
                'compare a date with text such as "2020-12-31"'
                if dated
                else f"{operator} cannot compare text or a factor with a number; convert the column first"
            )
        elif "factor" in (first.kind, second.kind):
            raise UnsuitableError(f"{operator} has no meaning for a factor that is not ordered")
        else:
            levels = sort_levels(levels, "collated")
    return logical(COMPARISONS[operator](first.codes_in(levels), second.codes_in(levels)), missing)
