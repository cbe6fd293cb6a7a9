"""Has formulaic evaluate a formula's variables, which shows their missing values and their levels."""

from __future__ import annotations

import copy
import importlib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.materializers import PandasMaterializer
from formulaic.utils.stateful_transforms import stateful_eval

from rglm.errors import DataError, FormulaError, RglmError
from rglm.formula.labels import suggestion
from rglm.formula.python.variables import identifiers
from rglm.formula.scope import Scope
from rglm.formula.syntax import Node
from rglm.formula.table import Table
from rglm.formula.values import Columns, Factor, Value, from_array, missing_rows

if TYPE_CHECKING:
    from rglm.formula.python.formula import PythonFormula

# The key, in the state, of what formulaic's stateful transforms have learned.
TRANSFORMS = "formulaic transforms"


def categories_key(variable: str) -> str:
    """The key, in the state, of a factor's values by their labels."""
    return f"{variable} categories"


@contextmanager
def as_our_errors(task: str) -> Iterator[None]:
    """A formula runs any Python, so it can raise anything. Where formulaic would code a row as zeros, this stops."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            # pandas 3 says this when formulaic drops a level that no row has. A level that a row has stops above.
            warnings.filterwarnings("ignore", "Constructing a Categorical with a dtype and values")
            yield
    except (RglmError, MemoryError):
        raise
    except DataMismatchWarning as mismatch:
        values = str(mismatch).partition("{")[2].rpartition("}")[0]
        raise DataError(
            f"A factor has the value {values}, which is not among its levels. Check the column's type, and any levels=."
        ) from None
    except Exception as error:
        raise FormulaError(f"formulaic cannot {task}: {type(error).__name__}: {error}") from error


class _Module:
    """A module of the user's ``env``, in a form that can be pickled."""

    def __init__(self, name: str) -> None:
        self._module_name = name

    def __reduce__(self) -> tuple[Any, ...]:
        return _Module, (self._module_name,)

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module(self._module_name), name)


def frame_for_formulaic(table: Table, names: Iterable[str]) -> pd.DataFrame:
    """Copies of columns, in the types that formulaic tells apart, on an index without repeats."""
    columns = {name: _plain_column(table, name) for name in names}
    return pd.DataFrame(columns, index=pd.RangeIndex(table.n_rows), copy=True)


def _plain_column(table: Table, name: str) -> Any:
    array = table.array(name)
    if array.ndim != 1:
        raise DataError(f"{name} is a matrix, and formulaic reads only columns. Give each of its own a name.")
    if isinstance(array, pd.Categorical) or array.dtype.kind in "Mm":
        return array
    value = table.value(name)
    if isinstance(value, Factor):
        if value.kind == "factor":
            return pd.Categorical.from_codes(value.codes, value.labels, ordered=value.ordered)
        return pd.Series(np.asarray(array, dtype=object), dtype=object)
    numbers = value if isinstance(value, np.ndarray) else value.values
    # Products of narrow integers would wrap around.
    return numbers.astype(np.int64) if numbers.dtype.kind in "iu" else numbers


class PythonScope(Scope):
    """The formula's variables go to formulaic. Options such as ``subset`` are R's expressions, as ever."""

    def __init__(self, formula: PythonFormula, table: Table, env: Mapping[str, Any], state: dict[str, Any]) -> None:
        super().__init__(table, env, state)
        self.formula = formula
        specs = [spec for spec in (formula.left, *formula.specs) if spec is not None]
        given = {call: learned for spec in specs for call, learned in spec.transform_state.items()}
        state[TRANSFORMS] = copy.deepcopy(given | state.get(TRANSFORMS, {}))

    def value_of(self, node: Node) -> Value:
        formula = self.formula
        if node is formula.response and len(formula.responses) > 1:
            columns = [self.per_row(formula.nodes[text]) for text in formula.responses]
            if not all(isinstance(column, np.ndarray) for column in columns):
                raise DataError(f"A response of several columns, {node.text}, must be counts: successes + failures.")
            return Columns(np.column_stack(columns).astype(float), formula.responses)  # type: ignore[arg-type]
        if formula.nodes.get(node.text) is not node:
            return super().value_of(node)
        data = self._read(node)
        before = copy.deepcopy(self.state[TRANSFORMS])
        value = self._variable(node, data)
        if self.state[TRANSFORMS].keys() != before.keys() and missing_rows(value).all() and len(data.dropna()):
            # One missing value makes the mean in center() or scale() missing, so they learn from the other rows.
            self.state[TRANSFORMS] = before
            self._variable(node, data.dropna())
            value = self._variable(node, data)
        return value

    def _read(self, node: Node) -> pd.DataFrame:
        """The columns of a variable. What it takes from ``env`` becomes a constant."""
        names = [name for name in node.names() if name in self.table.positions and name not in self.hidden]
        self.columns.update({name: self.table.value(name) for name in names})
        for name in (identifiers(self.formula.factors[node.text]) - set(names)) & self.env.keys():
            given = self.env[name]
            is_vector = isinstance(given, (np.ndarray, pd.Series, pd.DataFrame)) and given.ndim
            if is_vector and len(given) == self.table.n_rows > 1 and not self.is_new_data:
                raise DataError(f"env[{name!r}] has a value for each row. Add it to the data as a column.")
            is_data = is_vector or isinstance(given, (list, dict))
            kept = _Module(given.__name__) if isinstance(given, ModuleType) else copy.copy(given) if is_data else given
            self.constants.setdefault(name, kept)
        return frame_for_formulaic(self.table, names)

    def _variable(self, node: Node, data: pd.DataFrame) -> Value:
        factor, spec = self.formula.factors[node.text], ModelSpec(formula=[], output="numpy")
        context = PandasMaterializer(data, context=self.constants).layered_context
        if factor.eval_method.value == "lookup" and factor.expr not in data:
            hint = suggestion(factor.expr, self.table.names)
            raise FormulaError(f"{node.text} is not a column of the data.{hint}")
        with as_our_errors(f"compute {node.text}"):
            if factor.eval_method.value == "lookup":
                result = data[factor.expr]
            else:
                result = self._computed(factor, context, spec)
            traits = getattr(result, "__formulaic_metadata__", None)
            raw = getattr(result, "__wrapped__", result)
            is_marked = "categorical" in (factor.kind.value, traits and traits.kind.value)
            if not is_marked and not (isinstance(raw, (pd.Series, pd.Categorical)) and raw.dtype.kind == "O"):
                return _numbers(raw, node.text)
            if node is self.formula.response and not is_marked:
                return from_array(pd.Series(raw).array, node.text)
            levels = pd.Categorical(raw)
            if node is self.formula.response and traits and traits.encoder:
                # The order of the levels that C() was given decides what is a success.
                chosen: dict[str, Any] = {}
                absent = np.flatnonzero(levels.codes < 0).tolist()
                traits.encoder(result, reduced_rank=False, drop_rows=absent, encoder_state=chosen, model_spec=spec)
                levels = levels.set_categories(chosen["categories"])
        return self._factor(levels, node.text)

    def _computed(self, factor: Any, context: Any, spec: Any) -> Any:
        try:
            return stateful_eval(factor.expr, context, {factor.expr: factor.metadata}, self.state[TRANSFORMS], spec)
        except NameError as error:
            cure = "Give an offset as offset=." if error.name == "offset" else "Give it to the fitter in env={...}."
            raise FormulaError(
                f"{error.name}, in {factor.expr}, is neither a column nor a transform of formulaic's. {cure}"
            ) from None

    def _factor(self, levels: pd.Categorical, variable: str) -> Factor:
        factor = from_array(levels, variable)
        assert isinstance(factor, Factor)
        if len(factor.labels) < len(levels.categories):
            raise DataError(f"{variable} has different values that print alike. Give the column one type.")
        self.state.setdefault(categories_key(variable), dict(zip(factor.labels, levels.categories, strict=True)))
        return (
            replace(factor, order="numeric") if self.is_new_data and levels.categories.dtype.kind in "fiu" else factor
        )


def _numbers(raw: Any, variable: str) -> Value:
    if isinstance(raw, dict):
        raw = np.column_stack([column for key, column in raw.items() if not str(key).startswith("__")])
    array = np.array(raw.toarray() if hasattr(raw, "toarray") else raw, ndmin=1)
    if array.dtype.kind not in "fiub":
        raise DataError(f"{variable} has type {array.dtype}. Make it numbers, or a factor with C().")
    return from_array(array, variable)
