"""The call that made a fit: printed as R prints it, and repeated by ``update``."""

from __future__ import annotations

import array
import copy
import numbers
import os
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.control import Control
from rglm.errors import name_in_caller
from rglm.families import Family, family_call
from rglm.formula.borrowed import arrow_copy, pandas_copy, polars_copy
from rglm.formula.formula import is_formulaic, parse_formula
from rglm.report import format_number

_EXPRESSIONS = ("weights", "freq_weights", "offset", "subset", "na_action")
_FRAME_OPTIONS = (*_EXPRESSIONS, "contrasts", "env")


@dataclass(slots=True, eq=False)
class Call:
    """A fitter with the options that were given to it, in the order in which R prints them. It holds no data."""

    fitter: Callable[..., Any]
    options: dict[str, Any]
    data_name: str

    @classmethod
    def of(cls, fitter: Callable[..., Any], arguments: Mapping[str, Any], order: str | None = None) -> Call:
        """Record a call from the fitter's ``locals()``, and their names in the order in which R prints them.

        An argument at its default was not given. ``data`` only marks its place and gives its name.
        """
        defaults, options = fitter.__kwdefaults__ or {}, dict[str, Any]()
        for name in arguments if order is None else order.split():
            value = arguments[name]
            if name == "data":
                options[name] = None
            elif value is None or value is defaults.get(name):
                continue
            elif name == "formula" and not isinstance(value, str) and is_formulaic(value):
                options[name] = parse_formula(value)
            elif not (isinstance(value, (str, int, float)) and value == defaults.get(name)):
                is_mapping = not isinstance(value, (str, Family)) and isinstance(value, Mapping)
                options[name] = _with_entries_copied(name, value, arguments) if is_mapping else _snapshot(value)
        return cls(fitter, options, _name_of(arguments.get("data")))

    def frame_options(self) -> dict[str, Any]:
        """The options that decide the rows and the design."""
        given = {name: self.options[name] for name in _FRAME_OPTIONS if name in self.options}
        return given | {"fitter": self.fitter.__name__}

    def changed(self, **options: Any) -> Call:
        return replace(self, options=self.options | options)

    def __str__(self) -> str:
        shown = [
            f"{name.replace('_', '.')} = {self.data_name if name == 'data' else r_text(name, value)}"
            for name, value in self.options.items()
            if name != "env"
        ]
        return f"{self.fitter.__name__.replace('_', '.')}({', '.join(shown)})"


def _snapshot(value: Any) -> Any:
    """A copy of an option that the caller could change later."""
    if isinstance(value, (str, int, float, Family)):
        return value
    if type(value) is list and value and isinstance(value[0], (list, np.ndarray)):
        return [_snapshot(item) for item in value]
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.ArrowDtype):
        return pd.Series(pandas_copy(value.array), value.index, name=value.name)
    if isinstance(value, (pd.Series, pd.Index, pd.DataFrame)):
        return value.copy(deep=True)
    if isinstance(value, (np.ndarray, list, dict, array.array)):
        return copy.copy(value)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return pandas_copy(value)
    library = type(value).__module__.partition(".")[0]
    if library in ("pyarrow", "polars") and hasattr(value, "null_count") and hasattr(value, "__len__"):
        return arrow_copy(value) if library == "pyarrow" else polars_copy(value)
    return value


def _with_entries_copied(option: str, entries: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    if option != "env":
        return {name: _snapshot(value) for name, value in entries.items()}
    # It may be all the caller's globals, so only what the formula and its options mention is copied.
    texts = [
        str(options.get("formula")),
        *(given for given in map(options.get, _EXPRESSIONS) if isinstance(given, str)),
    ]
    text = " ".join(texts)
    words = set(re.findall(r"[\w.]+", text))
    return {
        name: _snapshot(value) if name in words or f"`{name}`" in text else value for name, value in entries.items()
    }


def _name_of(data: Any) -> str:
    if isinstance(data, (str, os.PathLike)):
        return r_text("data", os.fspath(data))
    datasets = sys.modules.get("rglm.datasets")
    return name_in_caller(data) or (datasets and datasets.name_of(data)) or "<data>"


def r_text(name: str, value: Any) -> str:
    if isinstance(value, Family):
        return family_call(value)
    if name == "formula" or (name in _EXPRESSIONS and isinstance(value, str)):
        return str(value)
    if isinstance(value, str):
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    if isinstance(value, (bool, np.bool_)):
        return str(value).upper()
    if isinstance(value, numbers.Real):
        return format_number(float(value), 10)
    if isinstance(value, Control):
        return r_text(name, {"epsilon": value.epsilon, "maxit": value.maxit})
    if isinstance(value, Mapping):
        return f"list({', '.join(f'`{key}` = {r_text(name, item)}' for key, item in value.items())})"
    if isinstance(value, (list, tuple)) and len(value) <= 10 and all(isinstance(v, numbers.Real) for v in value):
        return f"c({', '.join(r_text('', item) for item in value)})"
    return "<array>" if hasattr(value, "__len__") else f"<{type(value).__name__}>"
