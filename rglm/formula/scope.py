"""Evaluates expressions on a table. Only the language's own functions, NumPy's ufuncs and ``env`` can be called."""

from __future__ import annotations

import copy
import math
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import DataError, FormulaError, RglmError
from rglm.formula import bases, dates, factors, functions, operators  # noqa: F401  (importing them fills FUNCTIONS)
from rglm.formula.calls import FUNCTIONS, ROW_PARAMETERS, Context, Function
from rglm.formula.contrasts import KINDS, Contrast
from rglm.formula.faults import Fault, wrong_length
from rglm.formula.labels import listing, suggestion
from rglm.formula.patsy_contrasts import PATSY_KINDS, PatsyContrast
from rglm.formula.patsy_functions import NUMPY, PATSY_FUNCTIONS
from rglm.formula.statistics import Levels, Statistic
from rglm.formula.syntax import Call, Chain, Constant, Group, Name, Node, Unary
from rglm.formula.table import Table
from rglm.formula.values import (
    VALUE_TYPES,
    Factor,
    Logical,
    UnsuitableError,
    Value,
    as_factor,
    as_numbers,
    exact_number,
    from_python,
    holds_durations,
    integer_factor,
    is_dated,
    missing_rows,
    take,
    to_python,
)

_PACKAGES = ("base::", "stats::", "splines::", "lme4::")
_FACTOR_MAKERS = [
    FUNCTIONS[name] for name in ("factor", "as.factor", "ordered", "interaction", "C", "as.character", "dummy")
]
_CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(["T", "True"], True),
    **dict.fromkeys(["F", "False"], False),
    "None": None,
    "pi": math.pi,
    **{f"{package}.{name}": getattr(math, name) for package in NUMPY for name in ("pi", "e", "inf", "nan")},
    **{f"contr.{kind}": Contrast(kind, numbered=True) for kind in KINDS},
}


def as_text_key(text: str) -> str:
    """The key, in the state, of a column of durations that the fit took for levels, or of a comparison of letters."""
    return f"{text} as text"


class PendingError(Exception):
    """A statistic is not known until every partition has been summarised."""


class Scope:
    """A table, the user's ``env``, and the ``state`` that has been learned, to which evaluation adds.

    With ``requests`` set, the table is one partition: what is not yet learned is summarised there instead.
    ``hidden`` are the names that do not mean a column even if there is one.
    The ``columns`` and the ``constants`` from ``env`` are recorded as they are read, and so is the ``fault`` in
    the rows that stopped an evaluation. ``calendars`` is the part of the state that tells dates from timestamps.
    """

    def __init__(self, table: Table, env: Mapping[str, Any], state: dict[str, Any]) -> None:
        self.table = table
        self.env = env
        self.state = state
        self.requests: dict[str, tuple[Statistic, Any]] | None = None
        self.freq_weights: Array | None = None
        self.columns: dict[str, Value] = {}
        self.constants: dict[str, Any] = {}
        self.calendars: dict[str, Any] = {}
        self.hidden: Container[str] = ()
        self.is_new_data = False
        self.fault: Fault | None = None
        self.notes: dict[str, None] = {}
        self._in_setting = False

    def value_of(self, node: Node) -> Value:
        if isinstance(node, Name):
            value = self._name(node)
        else:
            with np.errstate(all="ignore"):
                value = self._evaluate(node)
        if not isinstance(value, VALUE_TYPES):
            raise node.place.error(f"{node.text} is not a variable.")
        return value

    def per_row(self, node: Node, recycles: bool = False) -> Value:
        """The value of an expression that must have one value a row."""
        return self.fitted_to_rows(self.value_of(node), node.text, recycles)

    def fitted_to_rows(self, value: Value, label: str, recycles: bool) -> Value:
        if recycles and len(value) == 1:
            return take(value, np.zeros(self.table.n_rows, dtype=np.intp))
        if len(value) != self.table.n_rows:
            raise wrong_length(label, len(value), self.table.n_rows)
        return value

    def varies(self, node: Node) -> bool:
        """Whether an expression that has been evaluated depends on the row."""
        if isinstance(node, Name):
            return node.name in self.columns
        if isinstance(node, Call) and (function := self._own_function(node)) and function.reduces:
            return False
        return any(self.varies(child) for child in node.children)

    def learn(self, key: str, statistic: Statistic, values: Value) -> Any:
        known = self.state.get(key, statistic)
        if not isinstance(known, Statistic):
            return known
        counts = None
        if self.freq_weights is not None and len(values) == self.table.n_rows:
            counts = np.floor(np.nan_to_num(self.freq_weights, posinf=0).clip(0))
        if self.requests is not None:
            self.requests[key] = (known, known.summarise(values, counts))
            raise PendingError
        self.state[key] = statistic.of_whole(values, counts)
        return self.state[key]

    def with_fit_levels(self, key: str, factor: Factor, variable: str) -> Factor:
        if self.is_new_data and key not in self.state:
            raise DataError(f"{variable} meets a factor here, where the fit had none. Give the column the fit's type.")
        levels = self.learn(key, Levels(factor.keeps_unused), factor)
        codes = codes_in_levels(factor, levels, variable)
        return replace(factor, codes=codes, labels=levels, order="declared", keeps_unused=True)

    def _evaluate(self, node: Node) -> Any:
        if isinstance(node, Name):
            return self._name(node)
        if isinstance(node, Constant):
            return _constant(node.value)
        if isinstance(node, Group):
            return self._evaluate(node.children[0])
        try:
            if isinstance(node, Call):
                return self._call(node)
            if isinstance(node, Unary):
                return operators.unary(node.operator, self._evaluate(node.children[0]))
            assert isinstance(node, Chain)
            return self._chain(node)
        except UnsuitableError as error:
            if any(self.varies(child) for child in node.children):
                raise DataError(f"Cannot compute {node.text}: {error}.") from None
            raise node.place.error(f"Cannot compute {node.text}: {error}.") from None

    def _each(self, nodes: Sequence[Node], settings: Iterable[bool]) -> list[Any]:
        """Evaluate all of them even if one must wait, so that their statistics share a round."""
        values, outer, is_pending = [], self._in_setting, False
        for node, is_setting in zip(nodes, settings, strict=True):
            self._in_setting = outer or is_setting
            try:
                values.append(self._evaluate(node))
            except PendingError:
                is_pending = True
        self._in_setting = outer
        if is_pending:
            raise PendingError
        return values

    def _chain(self, node: Chain) -> Value:
        value, *rest = self._each(node.children, [False, *[operator == "%in%" for operator in node.operators]])
        unit = self._unit(node.children[0])
        for operator, operand, other in zip(node.operators, node.children[1:], rest, strict=True):
            if operator in operators.TESTS and as_text_key(node.text) not in self.state:
                is_ordering = operator in operators.ORDERINGS
                value, other = self._comparable(node, value, other, unit, is_ordering)
                other, value = self._comparable(node, other, value, self._unit(operand), is_ordering)
            if unit or self.calendars:
                units = [unit, self._unit(operand)] if operator in dates.OPERATORS_OF_ONE_UNIT else [None, None]
                (value, other), unit = dates.in_one_unit([value, other], units), dates.coarsest(units)
            if operator == "%in%" and self.requests is not None and self.varies(operand):
                raise UnsuitableError("on data in partitions, the right side of %in% cannot be a column")
            if operator in operators.ORDERINGS:
                value, other = self._ranked(value, node.children[0]), self._ranked(other, operand)
            value = operators.binary(operator, value, other)
        return value

    def _comparable(self, node: Chain, value: Any, other: Any, unit: int | None, is_ordering: bool) -> tuple[Any, Any]:
        """Text beside a time is read as a time, since its letters would sort otherwise."""
        is_time = is_dated(value) or isinstance(value, np.ndarray)
        is_text = isinstance(other, Factor) and other.kind == "text"
        columns = [name for name in node.names() if name in self.columns and name in self.table.positions]
        own = [name for name in columns if self.columns[name] is value]
        if is_time and is_text and own and holds_durations(self.table.array(own[0])):
            return value, dates.days_of_durations(other)
        if unit and is_time and is_text and not dates.only_begins_dates(other):
            whole_days = isinstance(value, Factor) and value.kind == "date"
            times, has_offsets = dates.times_of_text(other, unit, whole_days, is_ordering)
            if (
                unit == dates.SECOND
                and not has_offsets
                and any(dates.is_zoned(self.table.array(name)) for name in columns)
            ):
                self.notes[
                    f"The text in {node.text} is read as UTC, which is not the column's time zone. "
                    'Give its offset, as in "2024-01-31 09:00-05:00", or end it in Z.'
                ] = None
            return as_numbers(value), times
        is_labelled = isinstance(value, Factor) and value.kind == "factor" and value.keeps_unused and value.labels
        is_number = isinstance(other, np.ndarray) and not np.isnan(other).all()
        if is_labelled and is_number and all(exact_number(label) is None for label in value.labels):
            self.notes[
                f"{node.text} compares a factor with a number, which none of its levels is. "
                f"Write the level in quotes: {listing(map(repr, value.labels))}."
            ] = None
        return value, other

    def _unit(self, node: Node) -> int | None:
        return dates.unit_of(node, self._unit_of_column) if self.state.get(dates.UNITS_AGREE, True) else None

    def _unit_of_column(self, name: str) -> int | None:
        value = self.columns.get(name)
        if isinstance(value, Factor):
            return {"date": dates.DAY, "time": dates.SECOND}.get(value.kind)
        # The unit of a duration matters only beside a date or a timestamp.
        is_candidate = self.calendars and value is not None and name in self.table.positions
        return dates.DAY if is_candidate and holds_durations(self.table.array(name)) else None

    def _ranked(self, value: Any, node: Node) -> Any:
        """An ordered factor with the fit's levels; new data may give it as plain text."""
        key = f"{node.text} ranks"
        if key in self.state or (isinstance(value, Factor) and value.ordered):
            return replace(self.with_fit_levels(key, as_factor(value), node.text), ordered=True)
        return value

    def _name(self, node: Name) -> Any:
        name = node.name
        if name in self.columns:
            return self.columns[name]
        if name in self.table.positions and name not in self.hidden:
            self.columns[name] = self._column(name)
            return self.columns[name]
        if name in self.env and not callable(self.env[name]):
            return self._from_env(name)
        if name in _CONSTANTS:
            return _constant(_CONSTANTS[name])
        if name == ".":
            raise node.place.error("'.' stands for the other columns only among the terms, not inside a function.")
        hint = suggestion(name, [*self.table.names, *self.env]) or f" The columns are {listing(self.table.names)}."
        raise node.place.error(
            f"There is no column {node.text} in the data.{hint} A value of your own comes through env={{...}}."
        )

    def _column(self, name: str) -> Value:
        if (levels := self.state.get(as_text_key(name))) and holds_durations(array := self.table.array(name)):
            return dates.durations_as_levels(array, set(levels))
        value = self.table.value(name)
        if not isinstance(value, Factor) or not is_dated(value):
            return value
        # Dates count days and timestamps seconds, and one library's dates are another's timestamps.
        key = f"{name} calendar"
        self.calendars[key] = self.state.setdefault(key, value.kind)
        self.calendars[dates.UNITS_AGREE] = self.state.setdefault(dates.UNITS_AGREE, True)
        return replace(value, kind=self.calendars[key])

    def _with_every_digit(self, node: Node, value: Any) -> Any:
        """A column of integers that was read as floats, for its NAs or its size, as the factor of the integers."""
        if not isinstance(node, Name) or node.name not in self.table.positions or node.name not in self.columns:
            return value
        if not isinstance(value, np.ndarray) or value.dtype != np.float64:
            return value
        factor = integer_factor(self.table.array(node.name))
        return value if factor is None else factor

    def _from_env(self, name: str) -> Any:
        given = self.env[name]
        value: Any = None if given is None else from_python(given, f"env[{name!r}]")
        n_rows = self.table.n_rows
        is_column = value is not None and len(value) == n_rows > 1 and not self._in_setting and self.requests is None
        if not is_column or name in self.constants:
            self.constants[name] = copy.copy(given)
            return value
        if isinstance(given, pd.Series) and not given.index.equals(self.table.index):
            raise DataError(f"env[{name!r}] has another index than the data. Add it to the data as a column.")
        self.columns[name] = value
        return value

    def _own_function(self, node: Call) -> Function | None:
        if callable(given := self.env.get(node.function)) and not _is_from_patsy(node.function, given):
            return None
        has_prefix = node.function.startswith(_PACKAGES)
        return FUNCTIONS.get(node.function.partition("::")[2] if has_prefix else node.function)

    def _call(self, node: Call) -> Any:
        function = self._own_function(node)
        if function is None:
            return self._users_call(node) if callable(self.env.get(node.function)) else self._numpy_call(node)
        is_labelled = function in (FUNCTIONS["c"], FUNCTIONS["cbind"])
        keywords = node.keywords
        if function is FUNCTIONS["C"]:
            keywords = tuple("contr" if keyword == "contrast" else keyword for keyword in keywords)
        parameters = function.match(keywords, is_labelled)
        arguments = [
            self._contrast_named(argument) if parameter == "contr" and isinstance(argument, Name) else argument
            for parameter, argument in zip(parameters, node.children, strict=True)
        ]
        values = self._each(arguments, [parameter not in ROW_PARAMETERS for parameter in parameters])
        if self.calendars and node.function.rpartition(":")[2] in dates.FUNCTIONS_OF_ONE_UNIT:
            units = [self._unit(argument) for argument in arguments]
            values = dates.in_one_unit(values, units) if {dates.DAY, dates.SECOND} <= set(units) else values
        if function in _FACTOR_MAKERS:
            values = [
                self._with_every_digit(argument, value) if parameter in ROW_PARAMETERS else value
                for parameter, argument, value in zip(parameters, arguments, values, strict=True)
            ]
        named = dict(zip(parameters, values, strict=True))
        for parameter, value in zip(parameters, values, strict=True):
            if parameter in ROW_PARAMETERS and not isinstance(value, VALUE_TYPES):
                raise UnsuitableError("it needs a vector")
        more = [value for parameter, value in zip(parameters, values, strict=True) if parameter == "more"]
        named.pop("more", None)
        leading = [named.pop(parameter, None) for parameter in function.positional]
        return function.implementation(Context(self, node, values), *leading, *more, **named)

    def _contrast_named(self, node: Name) -> Node:
        """The second argument of ``C`` may be the bare name of one of R's or patsy's codings."""
        if node.name in KINDS:
            return Constant(node.name, node.text)
        if node.name in self.env and not callable(self.env[node.name]):
            return node
        if node.name in PATSY_KINDS:
            return Constant(PatsyContrast(node.name), node.text)
        if node.name in _CONSTANTS or node.name in self.table.positions:
            return node
        known = [*KINDS, *PATSY_KINDS]
        raise node.place.error(
            f"There are no contrasts {node.text}.{suggestion(node.name, known)} Choose one of {', '.join(known)}, "
            "or give a matrix through env={...}."
        )

    def _numpy_call(self, node: Call) -> Value:
        package, _, name = node.function.partition(".")
        ufunc = vars(np).get(name) if package in NUMPY else None
        if not isinstance(ufunc, np.ufunc) or ufunc.nout != 1 or ufunc.signature:
            ufuncs = [f"{package}.{key}" for key, value in vars(np).items() if isinstance(value, np.ufunc)]
            known = [*FUNCTIONS, *[key for key, value in self.env.items() if callable(value)]]
            hint = suggestion(node.function, {*known, *(ufuncs if package in NUMPY else ())} - {node.function})
            raise node.place.error(
                f"There is no function {node.function}.{hint} A formula can call "
                "R's and patsy's common functions, NumPy's ufuncs, and your own through env={...}."
            )
        if len(node.children) != ufunc.nin or any(node.keywords):
            raise node.place.error(f"{node.function} takes {ufunc.nin} unnamed argument(s).")
        values = self._each(node.children, [False] * ufunc.nin)
        try:
            result = functions.mathematical(Context(self, node, values), ufunc, *values)
        except TypeError as error:
            raise UnsuitableError("it does not work on real numbers") from error
        if isinstance(result, Logical) and name not in ("isnan", "isinf", "isfinite"):
            missing = np.logical_or.reduce(np.broadcast_arrays(*map(missing_rows, values)))
            return operators.logical(result.values, missing)
        return result

    def _users_call(self, node: Call) -> Value:
        self.constants[node.function] = self.env[node.function]
        values = self._each(node.children, [False] * len(node.children))
        arguments = [self._for_user(value, child) for value, child in zip(values, node.children, strict=True)]
        pairs = list(zip(node.keywords, arguments, strict=True))
        try:
            result = self.env[node.function](
                *[argument for keyword, argument in pairs if keyword is None],
                **{keyword: argument for keyword, argument in pairs if keyword is not None},
            )
        except RglmError:
            raise
        except Exception as error:
            raise node.place.error(f"{node.text} raised {type(error).__name__}: {error}") from error
        if result is None:
            raise FormulaError(f"{node.text} returned None instead of an array.")
        return from_python(result, node.text)

    def _for_user(self, value: Any, node: Node) -> Any:
        if isinstance(node, Name) and node.name in self.constants:
            return self.constants[node.name]
        if not isinstance(value, VALUE_TYPES):
            return value
        array = to_python(value)
        if self.varies(node) or array.shape != (1,):
            return array.astype(np.float64) if isinstance(value, np.ndarray) else array
        single = array.tolist()[0]
        return int(single) if isinstance(single, float) and single.is_integer() else single


def _is_from_patsy(name: str, given: Any) -> bool:
    """patsy's own ``center`` learns nothing outside patsy, so ours stands in when ``env=globals()`` brings it."""
    return name in PATSY_FUNCTIONS and str(getattr(given, "__module__", "")).startswith("patsy.")


def _constant(value: Any) -> Any:
    if isinstance(value, str):
        return Factor(np.arange(1), [value], "text", "collated")
    if isinstance(value, bool):
        return Logical(np.array([value]))
    return np.array([value]) if isinstance(value, (int, float)) else value


def codes_in_levels(factor: Factor, levels: Sequence[str], variable: str) -> Array:
    """The factor's codes among the fit's levels, refusing a level that the fit never saw."""
    codes = factor.codes_in(levels)
    if len(codes) and codes.min() < 0 and (unseen := (codes < 0) & (factor.codes >= 0)).any():
        new = listing(repr(factor.labels[code]) for code in np.unique(factor.codes[unseen]))
        raise DataError(f"{variable} has the new level {new}. The levels in the fit are {listing(map(repr, levels))}.")
    return codes
