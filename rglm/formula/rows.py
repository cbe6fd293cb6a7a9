"""Chooses the rows of a model (``subset``, missing values) and reads its per-row options."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.matrix import all_finite
from rglm.errors import DataError, RglmError
from rglm.formula.faults import Fault, fault_in, wrong_length
from rglm.formula.labels import listing
from rglm.formula.operators import as_vector
from rglm.formula.parser import parse_expression
from rglm.formula.scope import PendingError, Scope
from rglm.formula.syntax import Node
from rglm.formula.table import Table
from rglm.formula.values import (
    Columns,
    Factor,
    Logical,
    UnsuitableError,
    Value,
    as_numbers,
    from_array,
    in_any_column,
    is_dated,
    missing_rows,
    take,
    to_array,
)

NA_ACTIONS = ("na.omit", "na.exclude", "na.fail")


@dataclass(slots=True, eq=False)
class Rows:
    """The rows in use. ``selected`` are those that ``subset`` chose, ``complete`` marks those of them that have no
    missing value, and ``positions`` are the latter's places in the table. None always means all.
    """

    table: Table
    count: int
    positions: Array | None = None
    selected: Array | None = None
    complete: Array | None = None

    @property
    def n_missing(self) -> int:
        return 0 if self.complete is None else len(self.complete) - self.count

    def labels(self, positions: Array | None) -> pd.Index:
        return self.table.index if positions is None else self.table.index[positions]

    def labelled(self, values: Any, pads: bool, name: Any = None, columns: Any = None) -> Any:
        """A Series or DataFrame of one value a row; with ``pads``, the incomplete rows are there too, as NaN."""
        values = np.asarray(values)
        if pads and self.complete is not None:
            dtype = np.float64 if values.dtype.kind in "fiub" else object
            padded = np.full((len(self.complete), *values.shape[1:]), np.nan, dtype=dtype)
            padded[self.complete] = values
            values = padded
        index = self.labels(self.selected if pads else self.positions).copy()
        if values.ndim == 1:
            return pd.Series(values, index=index, name=name, copy=True)
        return pd.DataFrame(values, index=index, columns=columns, copy=True)

    def fault(self, mask: Array, column: str, problem: str, cure: str = "", values: Any = None) -> Fault:
        return fault_in(self.table, self.positions, mask, column, problem, cure, values)


@dataclass(slots=True, eq=False)
class Observations:
    """The variables and the numeric options on the rows in use, and what is wrong with them."""

    rows: Rows
    values: dict[str, Value]
    options: dict[str, Array]
    faults: list[Fault] = field(default_factory=list)
    missing_counts: dict[str, int] = field(default_factory=dict)


def check_na_action(na_action: str) -> None:
    if na_action not in NA_ACTIONS:
        raise RglmError(f'na_action must be "na.omit", "na.exclude" or "na.fail", not {na_action!r}.')


def aligned(given: Any, name: str, index: pd.Index) -> tuple[Any, Array | None]:
    """An array option, or a Series put in the order of the index, with a mask of the labels that it lacks."""
    if not isinstance(given, (pd.Series, pd.DataFrame)) or given.index.equals(index):
        return to_array(given), None
    if not given.index.is_unique:
        raise DataError(f"{name} cannot be aligned with the data: its index repeats labels. Pass an array instead.")
    absent = given.index.get_indexer(index) < 0
    return to_array(given.reindex(index)), absent if absent.any() else None


def unaligned_fault(rows: Rows, absent: Array, name: str) -> Fault:
    cure = "A Series is aligned on the data's index; to match by position, pass an array."
    return rows.fault(absent, name, "lacks the data's index label", cure)


def option_label(name: str, given: Any) -> str:
    return f"{name} ({given})" if isinstance(given, str) else name


def _numeric_option(scope: Scope, name: str, given: Any, absences: dict[str, Array]) -> Array:
    if isinstance(given, str):
        value = scope.per_row(parse_expression(given), recycles=True)
    else:
        array, absent = aligned(given, name, scope.table.index)
        if len(array) != scope.table.n_rows:
            raise wrong_length(name, len(array), scope.table.n_rows)
        if absent is not None:
            absences[name] = absent
        value = from_array(array, name)
    return numbers_of(value, option_label(name, given))


def numbers_of(value: Value, label: str) -> Array:
    try:
        return as_vector(value)
    except UnsuitableError as error:
        raise DataError(f"Cannot use {label}: {error}.") from None


def _selection(scope: Scope, subset: Any) -> tuple[Array, Array | None]:
    """The positions that ``subset`` chooses, and which of them it leaves undecided by being missing."""
    table = scope.table
    if isinstance(subset, str):
        value = scope.value_of(parse_expression(subset))
        if isinstance(value, Logical):
            value = scope.fitted_to_rows(value, "subset", recycles=True)
    else:
        if isinstance(subset, pd.Series) and subset.dtype.kind in "iu":
            subset = subset.to_numpy()
        array, absent = aligned(subset, "subset", table.index)
        if absent is not None:
            raise unaligned_fault(Rows(table, table.n_rows), absent, "subset").error()
        value = from_array(array, "subset")
    if isinstance(value, Logical):
        if len(value) != table.n_rows:
            raise wrong_length("subset", len(value), table.n_rows)
        selected = np.flatnonzero(value.values)
        return selected, None if value.values.dtype.kind == "b" else np.isnan(value.values[selected])
    if not isinstance(value, np.ndarray) or scope.requests is not None:
        raise DataError('subset must be true or false for each row, as in subset="x > 0".')
    return row_positions(value, table.n_rows, from_one=isinstance(subset, str)), None


def row_positions(numbers: Array, n_rows: int, from_one: bool) -> Array:
    if len(numbers) == n_rows > 2 and np.isin(numbers, (0, 1)).all():
        raise DataError("subset holds zeros and ones, which would be read as row numbers. Give booleans: x == 1.")
    excludes = from_one and bool((numbers < 0).all())
    positions = (-numbers if excludes else numbers) - from_one
    if not ((positions >= 0) & (positions < n_rows) & (positions == np.floor(positions))).all():
        raise DataError(f"subset must be booleans, or row numbers from {int(from_one)} to {n_rows - 1 + from_one:,}.")
    positions = positions.astype(np.intp)
    return np.setdiff1d(np.arange(n_rows), positions) if excludes else positions


def _float_columns(values: Iterable[Value]) -> list[Array]:
    arrays = [value.values if isinstance(value, (Columns, Logical)) else value for value in values]
    floats = [array for array in arrays if isinstance(array, np.ndarray) and array.dtype.kind == "f"]
    return [column for array in floats for column in ([array] if array.ndim == 1 else array.T)]


def infinities(rows: Rows, values: Mapping[str, Value]) -> list[Fault]:
    faults = []
    for label, value in values.items():
        numbers = value.values if isinstance(value, Columns) else value
        if isinstance(numbers, np.ndarray) and (infinite := np.isinf(numbers)).any():
            mask = in_any_column(infinite)
            faults.append(rows.fault(mask, label, "is infinite", "Correct those rows, or use subset=.", numbers))
    return faults


def evaluate_variable(scope: Scope, node: Node) -> Value:
    value = scope.per_row(node)
    return as_numbers(value) if is_dated(value) else value


def observe(
    scope: Scope, variables: Mapping[str, Node], options: Mapping[str, Any], na_action: str, unused: Container[str] = ()
) -> Observations:
    """Evaluate on all rows, as R does, and then keep the chosen rows that are complete.

    ``unused`` are variables whose infinite values do no harm.
    """
    table = scope.table
    absences: dict[str, Array] = {}
    numbers: dict[str, Array] = {}
    values: dict[str, Value] = {}
    selected = undecided = None
    if "freq_weights" in options:
        numbers["freq_weights"] = _numeric_option(scope, "freq_weights", options["freq_weights"], absences)
        scope.freq_weights = numbers["freq_weights"]
    for name in ("weights", "offset"):
        if name in options:
            with contextlib.suppress(PendingError):
                numbers[name] = _numeric_option(scope, name, options[name], absences)
    for text, node in variables.items():
        with contextlib.suppress(PendingError):
            values[text] = evaluate_variable(scope, node)
    if "subset" in options:
        selected, undecided = _selection(scope, options["subset"])
    if scope.requests:
        raise PendingError

    labels = {name: option_label(name, options[name]) for name in numbers}
    everything = values | {labels[name]: array for name, array in numbers.items()}
    columns = _float_columns(everything.values())
    is_finite = not columns or not table.n_rows or all_finite(columns)
    missing = {
        label: mask if selected is None else mask[selected]
        for label, value in everything.items()
        if (isinstance(value, Factor) or not is_finite) and (mask := missing_rows(value)).any()
    }
    if undecided is not None and undecided.any():
        missing["subset"] = undecided
    rows = Rows(table, table.n_rows if selected is None else len(selected), selected, selected)
    faults = []
    for name, absent in absences.items():
        needed = absent if selected is None else absent[selected]
        for label, mask in missing.items():
            needed = needed if label == name else needed & ~mask
        if needed.any():
            faults.append(unaligned_fault(rows, needed, name))
    if missing:
        if na_action == "na.fail":
            cure = 'Fill them in, or leave them out with na_action="na.omit".'
            faults += [rows.fault(mask, label, "is missing", cure) for label, mask in missing.items()]
        complete = ~functools.reduce(np.logical_or, missing.values())
        positions = np.flatnonzero(complete) if selected is None else selected[complete]
        rows = Rows(table, len(positions), positions, selected, complete)
    if rows.positions is not None:
        values = {text: take(value, rows.positions) for text, value in values.items()}
        numbers = {name: array[rows.positions] for name, array in numbers.items()}
    if not is_finite:
        checked = values | {labels[name]: array for name, array in numbers.items()}
        faults += [fault for fault in infinities(rows, checked) if fault.column not in unused]
    faults += _weight_faults(rows, numbers, labels)
    numbers = {name: np.ascontiguousarray(array) for name, array in numbers.items()}
    return Observations(rows, values, numbers, faults, {label: int(mask.sum()) for label, mask in missing.items()})


def _weight_faults(rows: Rows, numbers: Mapping[str, Array], labels: Mapping[str, str]) -> list[Fault]:
    faults = []
    for name in ("weights", "freq_weights"):
        if name in numbers and (negative := numbers[name] < 0).any():
            faults.append(rows.fault(negative, labels[name], "is negative", "A weight is 0 or more.", numbers[name]))
    counts = numbers.get("freq_weights")
    if counts is not None and (broken := counts != np.floor(counts)).any():
        cure = "freq_weights count repeats of a row; for other weights use weights=."
        faults.append(rows.fault(broken, labels["freq_weights"], "is not a whole number", cure, counts))
    return faults


def no_rows_error(n_table: int, n_missing: int, missing_counts: Mapping[str, int]) -> DataError:
    if not n_table:
        return DataError("The data have no rows.")
    if not n_missing:
        return DataError(f"No rows are left: subset chose none of the {n_table:,}.")
    worst = sorted(missing_counts, key=missing_counts.__getitem__, reverse=True)
    counts = listing(f"{label} in {missing_counts[label]:,}" for label in worst)
    return DataError(f"No rows are left: each of the {n_missing:,} has a missing value ({counts}).")
