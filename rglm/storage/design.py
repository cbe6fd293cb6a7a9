"""What a model learned about its variables, and the call that made it, to records and back."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from rglm.engine.control import Control
from rglm.errors import RglmError
from rglm.families import Family, Link
from rglm.formula import Blueprint, Formula
from rglm.formula.coding import Coding
from rglm.formula.contrasts import KINDS, Contrast
from rglm.formula.dates import UNITS_AGREE
from rglm.formula.formula import layout_of
from rglm.formula.labels import listing
from rglm.formula.operators import TESTS
from rglm.formula.parser import parse_expression
from rglm.formula.patsy_contrasts import PATSY_KINDS, PatsyContrast
from rglm.formula.rows import NA_ACTIONS
from rglm.formula.scope import as_text_key
from rglm.formula.syntax import Chain, Constant
from rglm.formula.values import to_array
from rglm.samples.call import Call
from rglm.samples.dataless import UnsavedArray
from rglm.storage.archive import Record, RefusedError, require
from rglm.storage.values import UnstorableError, read_value, write_value

_PER_ROW_OPTIONS = ("weights", "freq_weights", "offset", "subset")
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d+:\d\d:\d\d(\.\d+)?")


def write_array_like(value: Any) -> Any:
    """A value; one of a type that the format lacks, such as a Polars Series or a range, as the array it stands for."""
    try:
        return write_value(value)
    except UnstorableError:
        if callable(value) or not hasattr(value, "__len__"):
            raise
        return write_value(to_array(value))


def write_contrast(contrast: Contrast) -> dict[str, Any]:
    if isinstance(contrast, PatsyContrast):
        return {"kind": contrast.kind, "base": contrast.base, "scores": contrast.scores and list(contrast.scores)}
    return {
        "kind": contrast.kind,
        "base": contrast.base,
        "numbered": contrast.numbered,
        "columns": contrast.how_many,
        "matrix": contrast.rows,
        "row_names": contrast.row_names,
        "column_names": contrast.column_names,
    }


def read_contrast(record: Record) -> Contrast:
    kind = record.text("kind", (*KINDS, *PATSY_KINDS, "matrix"))
    if kind in PATSY_KINDS:
        require(kind != "Treatment", "treatment contrasts are not in their saved form")
        scores = tuple(map(float, record.items("scores"))) if record.has("scores") else None
        return PatsyContrast(kind, record.count("base", least=1), scores=scores)
    rows = [[float(entry) for entry in row] for row in record.items("matrix")] if kind == "matrix" else None
    require(rows is None or len(set(map(len, rows))) == 1, "a contrast matrix is ragged")
    return Contrast(
        kind,
        record.count("base", least=1),
        record.flag("numbered"),
        record.count("columns") if record.has("columns") else None,
        rows,
        record.texts("row_names") if record.has("row_names") else None,
        record.texts("column_names") if record.has("column_names") else None,
    )


def refuse_python(is_python: bool) -> None:
    if is_python:
        raise RglmError(
            "formulaic builds this model's design by running Python, and a saved file holds no code. "
            "Use pickle, or fit the model with the formula in a string."
        )


def write_blueprint(blueprint: Blueprint) -> dict[str, Any]:
    refuse_python(blueprint.formula.is_python)
    constants, own = [], []
    for name, value in blueprint.env.items():
        try:
            constants.append({"name": name, "value": write_array_like(value)})
        except UnstorableError:
            own.append(name)
    return {
        "formula": str(blueprint.formula),
        "two_part": blueprint.layout.n_parts == 2,
        "parts": blueprint.layout.n_parts,
        "reads": blueprint.columns,
        "variables": [write_coding(text, coding) for text, coding in blueprint.codings.items()],
        "dropped_variables": blueprint.screened,
        "learned": [{"key": key, "value": value} for key, value in blueprint.state.items()],
        "constants": constants,
        "own_functions": own,
        "expressions": blueprint.options,
        "offset_was_array": blueprint.offset_is_array,
        "na_action": blueprint.na_action,
    }


def write_coding(text: str, coding: Coding) -> dict[str, Any]:
    contrast = coding.contrast and write_contrast(coding.contrast)
    return {"text": text, "kind": coding.kind, "labels": list(coding.labels), "contrast": contrast}


def read_coding(record: Record, is_predictor: bool) -> Coding:
    kind: Any = record.text("kind", ("numeric", "matrix", "logical", "factor"))
    text, labels = record.text("text"), tuple(record.texts("labels"))
    contrast = read_contrast(record.record("contrast")) if record.has("contrast") else None
    require((contrast is not None) == (kind in ("logical", "factor")), f"the contrast of {text} does not suit its kind")
    require(kind != "logical" or len(labels) == 2, f"{text} is boolean, but has {len(labels)} levels")
    if contrast is not None and is_predictor:
        contrast.check(text, len(labels))
    return Coding(kind, labels, contrast)


def read_blueprint(record: Record, env: Mapping[str, Any]) -> Blueprint:
    own = record.texts("own_functions")
    if lacking := [name for name in own if name not in env]:
        raise RefusedError(
            f"The formula uses your own {listing(lacking)}. Code is not saved; give it again: "
            f'load(path, env={{"{lacking[0]}": ...}}).'
        )
    n_parts = record.count("parts", least=1) if "parts" in record else 1 + record.flag("two_part")
    require(n_parts <= 3, "the formula has too many parts")
    layout = layout_of(record.text("formula"), (), n_parts)
    variables = {variable.text("text"): variable for variable in record.records("variables")}
    require(variables.keys() >= set(layout.coded), "a variable of the formula is not described")
    constants = {constant.text("name"): read_value(constant.raw("value")) for constant in record.records("constants")}
    blueprint = Blueprint(
        layout,
        {text: read_coding(variable, text in layout.predictors) for text, variable in variables.items()},
        tuple(record.texts("reads")),
        {learned.text("key"): learned.raw("value") for learned in record.records("learned")},
        constants | {name: env[name] for name in own},
        {name: record.record("expressions").text(name) for name in record.raw("expressions")},
        record.flag("offset_was_array"),
        record.text("na_action", NA_ACTIONS),
        tuple(record.texts("dropped_variables")),
    )
    _keep_earlier_times(blueprint)
    if "parts" not in record:
        _keep_earlier_durations(blueprint)
    return blueprint


def _keep_earlier_times(blueprint: Blueprint) -> None:
    """Release 0.1.0 compared times with text by their letters, and did not convert a timestamp that met a date."""
    state = blueprint.state
    calendars = {str(kind) for key, kind in state.items() if key.endswith(" calendar")}
    if not calendars or UNITS_AGREE in state:
        return
    if calendars >= {"date", "time"}:
        state[UNITS_AGREE] = False
    others = map(parse_expression, [*blueprint.screened, *blueprint.options.values()])
    for node in [node for tree in (*blueprint.layout.variables.values(), *others) for node in tree.walk()]:
        is_test = isinstance(node, Chain) and not TESTS.isdisjoint(node.operators)
        if is_test and any(f"{name} calendar" in state for name in node.names()):
            state[as_text_key(node.text)] = True


def _keep_earlier_durations(blueprint: Blueprint) -> None:
    """Release 0.1.0 read durations among Python objects as text. Only their spelling shows where it did."""
    learned = [(key, value) for key, value in blueprint.state.items() if re.search(r"\) levels( \w+)?$", key)]
    for text, tree in blueprint.layout.variables.items():
        labels = [node.value for node in tree.walk() if isinstance(node, Constant)]
        labels += [label for key, levels in learned if key.rpartition(" levels")[0] in text for label in levels]
        labels += blueprint.codings[text].labels if text in blueprint.codings else ()
        if levels := [label for label in labels if isinstance(label, str) and _DURATION.fullmatch(label)]:
            for name in tree.names():
                blueprint.state.setdefault(as_text_key(name), []).extend(levels)


def with_saved_columns(blueprint: Blueprint, names: list[list[str]], *, intercept: bool = True) -> Blueprint:
    """Release 0.1.0 saved a whole contrast matrix, but used one column fewer than there are levels at most."""
    if names == [part.column_names[part.has_intercept and not intercept :] for part in blueprint.parts]:
        return blueprint
    codings = dict(blueprint.codings)
    for text, coding in codings.items():
        if coding.contrast is not None and (coding.contrast.how_many or 0) >= len(coding.labels):
            codings[text] = replace(coding, contrast=replace(coding.contrast, how_many=len(coding.labels) - 1))
    return replace(blueprint, codings=codings)


def write_control(control: Control) -> dict[str, Any]:
    return {"epsilon": float(control.epsilon), "maxit": control.maxit, "trace": bool(control.trace)}


def read_control(record: Record) -> Control:
    return Control(record.number("epsilon"), record.count("maxit"), record.flag("trace"))


def _write_option(name: str, value: Any, with_data: bool) -> dict[str, Any]:
    if name in ("data", "env") or isinstance(value, Family):
        return {"form": "elsewhere"}
    is_per_row = name in _PER_ROW_OPTIONS and value is not None and not isinstance(value, str)
    if isinstance(value, UnsavedArray) or (is_per_row and not with_data):
        return {"form": "unsaved"}
    if isinstance(value, Control):
        return {"form": "control", "value": write_control(value)}
    try:
        return {"form": "value", "value": write_array_like(str(value) if isinstance(value, (Formula, Link)) else value)}
    except UnstorableError as error:
        raise RglmError(f"{name}= holds a {error}, which cannot be saved. Fit again with plain values.") from None


def write_call(call: Call, with_data: bool) -> dict[str, Any]:
    options = [{"name": name} | _write_option(name, value, with_data) for name, value in call.options.items()]
    return {"fitter": call.fitter.__name__, "data_name": call.data_name, "options": options}


def read_call(record: Record, fitters: tuple[Callable[..., Any], ...], family: Family | None, env: Any) -> Call:
    by_name, options = {fitter.__name__: fitter for fitter in fitters}, {}
    elsewhere = {"data": None, "family": family, "env": env}
    for option in record.records("options"):
        name = option.text("name")
        match option.text("form", ("value", "control", "unsaved", "elsewhere")):
            case "value":
                options[name] = read_value(option.raw("value"))
            case "control":
                options[name] = read_control(option.record("value"))
            case "unsaved":
                options[name] = UnsavedArray(name)
            case "elsewhere":
                options[name] = elsewhere[name]
    if env:
        options["env"] = env
    return Call(by_name[record.text("fitter", by_name)], options, record.text("data_name"))
