"""The formula language's functions that make and change factors."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.formula.calls import Context, flag, function, whole_number
from rglm.formula.contrasts import KINDS, Contrast, as_contrast
from rglm.formula.labels import listing
from rglm.formula.operators import as_vector
from rglm.formula.patsy_contrasts import PatsyContrast
from rglm.formula.patsy_functions import has_numbers_as_levels, with_patsy_coding
from rglm.formula.statistics import Moments
from rglm.formula.syntax import Bracketed
from rglm.formula.values import (
    Columns,
    Factor,
    Logical,
    UnsuitableError,
    Value,
    as_factor,
    coded,
    common_length,
    numbered,
)
from rglm.memory import check_fits

_MAX_LEVELS = 10_000_000


def _labels(value: Any, what: str) -> list[str]:
    factor = as_factor(value)
    if (factor.codes < 0).any():
        raise UnsuitableError(f"{what} cannot hold NA")
    return [factor.labels[code] for code in factor.codes.tolist()]


def _single_label(value: Any, what: str) -> str:
    labels = _labels(value, what)
    if len(labels) != 1:
        raise UnsuitableError(f"{what} must be a single value")
    return labels[0]


@function("as.factor")
def to_factor(call: Context, x: Any) -> Factor:
    return replace(as_factor(x), kind="factor")


@function("factor")
def make_factor(
    call: Context, x: Any, levels: Any = None, labels: Any = None, exclude: Any = None, ordered: Any = None
) -> Factor:
    factor = replace(as_factor(x), kind="factor", keeps_unused=False, contrast=None)
    is_ordered = flag(ordered, "ordered", factor.ordered)
    if levels is None and labels is None and exclude is None:
        return replace(factor, ordered=is_ordered)
    names = list(call.with_fit_levels(factor).labels) if levels is None else _labels(levels, "levels")
    if len(set(names)) < len(names):
        raise UnsuitableError("a level is given twice")
    if exclude is not None:
        excluded = set(as_factor(exclude).labels)
        names = [name for name in names if name not in excluded]
    codes = factor.codes_in(names)
    if labels is not None:
        given = _labels(labels, "labels")
        if len(given) not in (1, len(names)):
            raise UnsuitableError(f"there are {len(names)} levels but {len(given)} labels")
        names = given if len(given) == len(names) else [given[0] + number for number in numbered(len(names))]
    return coded(codes, names, keeps_unused=True, ordered=is_ordered)


@function("ordered", "as.ordered")
def make_ordered(call: Context, x: Any, levels: Any = None, labels: Any = None) -> Factor:
    return replace(make_factor(call, x, levels, labels), ordered=True)


@function("relevel")
def relevel(call: Context, x: Any, ref: Any) -> Factor:
    factor = call.with_fit_levels(as_factor(x))
    if factor.ordered:
        raise UnsuitableError("an ordered factor has no reference level; use factor(x, ordered = FALSE) inside")
    levels = list(factor.labels)
    if isinstance(ref, np.ndarray):
        if isinstance(x, np.ndarray) and not np.isnan(x).all():
            raise UnsuitableError('it needs a factor: write relevel(factor(x), ref = "level")')
        first = levels[whole_number(ref, "a number given as ref", 1, len(levels)) - 1]
    elif (first := _single_label(ref, "ref")) not in levels:
        raise UnsuitableError(f"{first!r} is not one of the levels ({listing(levels)})")
    levels = [first, *[level for level in levels if level != first]]
    return Factor(factor.codes_in(levels), levels, keeps_unused=True)


@function("dummy")
def indicators(call: Context, f: Any, levelstokeep: Any = None) -> Columns:
    """lme4's indicator columns: by default one for each level but the first."""
    factor = call.with_fit_levels(as_factor(f))
    levels = list(factor.labels)
    if levelstokeep is not None and not isinstance(levelstokeep, Factor):
        # lme4 would take a number for a position, even where it is a level too.
        raise UnsuitableError(f"write the levels to keep in quotes; they are {listing(map(repr, levels))}")
    kept = levels[1:] if levelstokeep is None else _labels(levelstokeep, "levelsToKeep")
    if unknown := [level for level in kept if level not in levels]:
        raise UnsuitableError(f"{unknown[0]!r} is not one of the levels ({listing(levels)})")
    if not kept:
        raise UnsuitableError("it needs two or more levels")
    check_fits(9 * len(factor) * len(kept), call.node.text, "Name fewer levels to keep.")
    columns = (factor.codes[:, None] == [levels.index(level) for level in kept]).astype(np.float64)
    columns[factor.codes < 0] = np.nan
    return Columns(columns, kept)


@function("interaction")
def interaction(call: Context, x: Any, *more: Any, drop: Any = None, sep: Any = None, lex_order: Any = None) -> Factor:
    factors = [call.with_fit_levels(as_factor(value), str(position)) for position, value in enumerate([x, *more])]
    separator = "." if sep is None else _single_label(sep, "sep")
    if math.prod(len(factor.labels) for factor in factors) > _MAX_LEVELS:
        raise UnsuitableError(f"it has more than {_MAX_LEVELS:,} combinations of levels")
    direction = 1 if flag(lex_order, "lex.order") else -1
    slowest_first = factors[::direction]
    codes = np.zeros(common_length(factors), dtype=np.int64)
    for factor in slowest_first:
        codes = np.where((codes < 0) | (factor.codes < 0), -1, codes * len(factor.labels) + factor.codes)
    cells = itertools.product(*[factor.labels for factor in slowest_first])
    return coded(codes, [separator.join(cell[::direction]) for cell in cells], keeps_unused=not flag(drop, "drop"))


@function("cut")
def cut(
    call: Context,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = None,
    right: Any = None,
    dig_lab: Any = None,
    ordered_result: Any = None,
) -> Value:
    values, edges = as_vector(x), np.sort(as_vector(breaks))
    if len(edges) == 1:
        edges = _equal_intervals(call.learn(Moments(), values), whole_number(edges, "breaks", 2, _MAX_LEVELS))
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise UnsuitableError("the breaks must be distinct numbers")
    closed_right, closed_end = flag(right, "right", True), flag(include_lowest, "include.lowest")
    count = len(edges) - 1
    codes = np.searchsorted(edges, values, side="left" if closed_right else "right") - 1
    if closed_end:
        codes[values == edges[0 if closed_right else -1]] = 0 if closed_right else count - 1
    codes[codes == count] = -1
    if isinstance(labels, Logical) and len(labels) == 1 and not labels.values[0]:
        return np.where(codes < 0, np.nan, codes + 1.0)
    if labels is None:
        digits = 3 if dig_lab is None else whole_number(dig_lab, "dig.lab", 1, 50)
        names = _interval_labels(edges, digits, closed_right, closed_end)
    elif len(names := _labels(labels, "labels")) != count:
        raise UnsuitableError(f"there are {count} intervals but {len(names)} labels")
    return coded(codes, names, keeps_unused=True, ordered=flag(ordered_result, "ordered_result"))


def _equal_intervals(moments: dict[str, float], count: int) -> Array:
    low, high = moments["min"], moments["max"]
    if not math.isfinite(high - low):
        raise UnsuitableError("the values have no finite range")
    margin = (high - low or abs(low) or 1) / 1000
    if low == high:
        return np.linspace(low - margin, high + margin, count + 1)
    return np.concatenate([[low - margin], np.linspace(low, high, count + 1)[1:-1], [high + margin]])


def _interval_labels(edges: Array, digits: int, closed_right: bool, closed_end: bool) -> list[str]:
    # R pads Inf to the width of -Inf when both occur.
    infinity = " Inf" if edges[0] == -math.inf else "Inf"
    for precision in range(digits, max(digits, 12) + 1):
        ends = [infinity if edge == math.inf else f"{edge + 0.0:.{precision}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    else:
        return [f"Range_{number}" for number in numbered(len(edges) - 1)]
    names = [f"({low},{high}]" if closed_right else f"[{low},{high})" for low, high in itertools.pairwise(ends)]
    if closed_end and closed_right:
        names[0] = "[" + names[0][1:]
    elif closed_end:
        names[-1] = names[-1][:-1] + "]"
    return names


def _with_levels(factor: Factor, levels: Any, is_numeric: bool) -> Factor:
    """As in patsy, a value outside the levels is refused, where ``factor`` would make it missing."""
    names = _labels(levels, "levels")
    if len(set(names)) < len(names):
        raise UnsuitableError("a level is given twice")
    codes = (replace(factor, order="numeric") if is_numeric else factor).codes_in(names)
    if (outside := (codes < 0) & (factor.codes >= 0)).any():
        found = listing(repr(factor.labels[code]) for code in np.unique(factor.codes[outside]))
        raise UnsuitableError(f"the data have {found}, which is not among the levels given")
    return Factor(codes, names, keeps_unused=True)


@function("C")
def with_contrast(
    call: Context, x: Any, contr: Any = None, how_many: Any = None, *, base: Any = None, levels: Any = None
) -> Factor:
    factor = to_factor(call, x)
    if levels is None and isinstance(how_many, (np.ndarray, Factor, Logical)) and len(how_many) > 1:
        # patsy's third argument is the levels.
        levels, how_many = how_many, None
    is_patsy = levels is not None or isinstance(contr, PatsyContrast)
    is_numeric = is_patsy and has_numbers_as_levels(call, factor)
    if levels is not None:
        factor = _with_levels(factor, levels, is_numeric)
    if isinstance(contr, PatsyContrast):
        if how_many is not None or base is not None:
            raise UnsuitableError(f"how.many and base go with R's contrasts, not with {contr.kind}")
        return with_patsy_coding(call, factor, contr, is_numeric)
    if contr is None:
        contrast = Contrast("poly" if factor.ordered else "treatment")
    elif isinstance(contr, Columns):
        names = None if list(contr.names) == numbered(len(contr.names)) else list(contr.names)
        # R completes a matrix that has too few columns; patsy uses a list of lists as it is.
        pairs = zip(call.arguments, call.node.children, strict=True)
        width = (
            len(contr.names) if any(value is contr and isinstance(node, Bracketed) for value, node in pairs) else None
        )
        contrast = replace(as_contrast(contr.values, call.node.text), how_many=width, column_names=names)
    else:
        contrast = as_contrast(_single_label(contr, "contr") if isinstance(contr, Factor) else contr, call.node.text)
    if how_many is not None:
        contrast = replace(contrast, how_many=whole_number(how_many, "how.many", 1, _MAX_LEVELS))
    if base is not None:
        if contrast.kind != "treatment":
            raise UnsuitableError("only treatment contrasts have a base")
        contrast = replace(contrast, base=whole_number(base, "base", 1, _MAX_LEVELS))
    return replace(factor, contrast=contrast)


@function(*[f"contr.{kind}" for kind in KINDS], reduces=True)
def contrast_matrix(call: Context, n: Any, base: Any = None) -> Columns:
    given = as_factor(n)
    levels = _labels(given, "n") if len(given) > 1 else numbered(whole_number(n, "n", 2, 5000))
    first = 1 if base is None else whole_number(base, "base", 1, len(levels))
    contrast = Contrast(call.node.function.rpartition(".")[2], first)
    contrast.check(call.node.text, len(levels))
    matrix = contrast.matrix(levels)
    return Columns(matrix if isinstance(matrix, np.ndarray) else matrix.toarray(), contrast.names(levels))
