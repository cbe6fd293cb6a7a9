"""The formula language's functions that expand a variable into columns: scale, poly, bs and ns."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.formula.calls import Context, flag, function, whole_number
from rglm.formula.operators import as_vector
from rglm.formula.statistics import Moments, Quantiles, Recurrence
from rglm.formula.values import Columns, Logical, UnsuitableError, as_numbers, common_length, numbered

_MAX_DEGREE = 100
_MAX_COLUMNS = 10_000


@function("scale")
def standardise(call: Context, x: Any, center: Any = None, scale: Any = None) -> Columns:
    values = np.column_stack([as_numbers(x)])
    width = values.shape[1]
    out = np.empty(values.shape, order="F")
    for column in range(width):
        moments = call.learn(Moments(), call.finite(values[:, column]), str(column))
        centre = _chosen(center, "center", column, width, moments["mean"], 0.0)
        squares = moments["squares"] + moments["count"] * (moments["mean"] - centre) ** 2
        spread = _chosen(scale, "scale", column, width, math.sqrt(squares / max(moments["count"] - 1, 1)), 1.0)
        if spread == 0:
            raise UnsuitableError("the values are all the same, so they cannot be scaled")
        out[:, column] = (values[:, column] - centre) / spread
    return Columns(out, x.names if isinstance(x, Columns) else ["1"])


def _chosen(setting: Any, what: str, column: int, width: int, learned: float, neutral: float) -> float:
    if setting is None or isinstance(setting, Logical):
        return learned if flag(setting, what, True) else neutral
    if len(given := as_vector(setting)) != width:
        raise UnsuitableError(f"{what} must be TRUE, FALSE or one number for each column")
    return float(given[column])


@function("poly", "polym")
def polynomial(call: Context, x: Any, *more: Any, degree: Any = None, raw: Any = None) -> Columns:
    if degree is None and len(more) == 1 and not call.varies(more[0]):
        degree, more = more[0], ()
    highest = 1 if degree is None else whole_number(degree, "degree", 1, _MAX_DEGREE)
    variables = [column for value in (x, *more) for column in np.column_stack([as_numbers(value)]).T]
    if any(len(variable) != common_length(variables) for variable in variables):
        raise UnsuitableError("its variables differ in length; give the degree as degree =")
    if math.comb(highest + len(variables), highest) > _MAX_COLUMNS:
        raise UnsuitableError(f"it has more than {_MAX_COLUMNS:,} columns")
    if flag(raw, "raw"):
        bases = [np.array([variable**power for power in range(highest + 1)]) for variable in variables]
    else:
        bases = [_orthonormal(call, variable, highest, str(position)) for position, variable in enumerate(variables)]
    if len(bases) == 1:
        return Columns(bases[0][1:].T, numbered(highest))
    powers: list[tuple[int, ...]] = [()]
    for _ in bases:
        powers = [
            (*others, power) for power in range(highest + 1) for others in powers if sum(others) + power <= highest
        ]
    columns = [math.prod(basis[power] for basis, power in zip(bases, each, strict=True)) for each in powers[1:]]
    return Columns(np.array(columns).T, [".".join(map(str, each)) for each in powers[1:]])


def _orthonormal(call: Context, values: Array, degree: int, role: str) -> Array:
    """One row a degree, from zero; the row of degree zero is all ones."""
    recurrence = call.learn(Recurrence(degree), call.finite(values), role)
    if recurrence is None:
        raise UnsuitableError("the degree must be less than the number of distinct values")
    centres, norms = recurrence["centres"], recurrence["norms"]
    basis = np.empty((degree + 1, len(values)))
    basis[0] = 1 / norms[0]
    for power in range(degree):
        lower = norms[power] * basis[power - 1] if power else 0.0
        basis[power + 1] = ((values - centres[power]) * basis[power] - lower) / norms[power + 1]
    basis[0] = 1.0
    return basis


@function("bs")
def b_spline(
    call: Context,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = None,
    intercept: Any = None,
    boundary_knots: Any = None,
) -> Columns:
    values, keeps_first = as_vector(x), flag(intercept, "intercept")
    power = 3 if degree is None else whole_number(degree, "degree", 1, _MAX_DEGREE)
    sequence = _knot_sequence(call, values, df, knots, boundary_knots, power, power + keeps_first)
    if ((values < sequence[0]) | (values > sequence[-1])).any():
        call.warn(
            f"Some values in {call.node.text} lie beyond the boundary knots ({sequence[0]:g}, {sequence[-1]:g}): "
            "the spline is extrapolated there, and may be unreliable."
        )
    basis = _spline_basis(sequence, values, power)[:, 0 if keeps_first else 1 :]
    return Columns(basis, numbered(basis.shape[1]))


@function("ns")
def natural_spline(
    call: Context, x: Any, df: Any = None, knots: Any = None, intercept: Any = None, boundary_knots: Any = None
) -> Columns:
    values, keeps_first = as_vector(x), flag(intercept, "intercept")
    sequence = _knot_sequence(call, values, df, knots, boundary_knots, 3, 1 + keeps_first)
    if sequence[-5] == sequence[-1]:
        raise UnsuitableError("so many values equal the largest that a knot falls on it; lower df or give knots")
    ends, first = sequence[[0, -1]], 0 if keeps_first else 1
    inside = np.clip(values, *ends)
    basis = _spline_basis(sequence, inside, 3)
    beyond = np.flatnonzero(np.abs(values - inside) > 0)
    basis[beyond] += (values - inside)[beyond, None] * _spline_basis(sequence, inside[beyond], 3, derivative=1)
    # A natural spline has no curvature at either end; these columns span the combinations with none.
    curvature = _spline_basis(sequence, ends, 3, derivative=2)[:, first:]
    natural = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    return Columns((natural.T @ basis[:, first:].T).T, numbered(natural.shape[1]))


def _knot_sequence(call: Context, values: Array, df: Any, knots: Any, boundary: Any, degree: int, least: int) -> Array:
    """All knots in order, the outer ones repeated; ``least`` is the df of a spline with no inner knot."""
    values = call.finite(values)
    if boundary is None:
        moments = call.learn(Moments(), values, "range")
        ends = np.array([moments["min"], moments["max"]])
    elif len(ends := np.sort(as_vector(boundary))) != 2:
        raise UnsuitableError("Boundary.knots must be two numbers")
    if not -math.inf < ends[0] < ends[1] < math.inf:
        raise UnsuitableError("a spline needs at least two distinct values")
    inner = np.empty(0) if knots is None else np.sort(as_vector(knots))
    if knots is None and df is not None:
        count = whole_number(df, "df", 0, _MAX_COLUMNS) - least
        if count < 0:
            call.warn(f"The df of {call.node.text} was too small; {least} is used.")
        elif count:
            probabilities = np.linspace(0, 1, count + 2)[1:-1].tolist()
            within = np.where((values >= ends[0]) & (values <= ends[1]), values, np.nan)
            inner = np.array(call.learn(Quantiles(tuple(probabilities)), within, "knots"))
    if not ((inner >= ends[0]) & (inner <= ends[1])).all():
        raise UnsuitableError(f"the knots must lie between the boundary knots, {ends[0]:g} and {ends[1]:g}")
    return np.concatenate([np.full(degree + 1, ends[0]), inner, np.full(degree + 1, ends[1])])


def _spline_basis(knots: Array, values: Array, degree: int, derivative: int = 0) -> Array:
    """B-splines by the Cox–de Boor recurrence; beyond the ends, the outermost polynomial pieces go on."""
    pieces = np.flatnonzero(np.diff(knots) > 0)
    piece = np.clip(np.searchsorted(knots, values, side="right") - 1, pieces[0], pieces[-1])
    active = [np.ones(len(values))]
    for step in range(1, degree + 1):
        raised = [np.zeros(len(values))]
        for position, spline in enumerate(active):
            start, end = knots[piece + position + 1 - step], knots[piece + position + 1]
            share = spline / (end - start)
            falling, rising = (-step, step) if step > degree - derivative else (end - values, values - start)
            raised[-1] += falling * share
            raised.append(rising * share)
        active = raised
    basis = np.zeros((len(values), len(knots) - degree - 1), order="F")
    rows = np.arange(len(values))
    for position, spline in enumerate(active):
        basis[rows, piece - degree + position] = spline
    basis[np.isnan(values)] = np.nan
    return basis
