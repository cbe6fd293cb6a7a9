"""The model frame: a formula's response, design, weights and offsets on the rows in use."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import KERNEL_DTYPES, Array, Block, Dense
from rglm.engine.matrix import Matrix, all_finite
from rglm.errors import FormulaError, warn
from rglm.formula.blueprint import Blueprint, Response, learn_codings
from rglm.formula.coding import NUMERIC, read_contrasts, summarise_variable
from rglm.formula.contrasts import Contrast
from rglm.formula.design import SizeCheck, information_fits, too_large_error
from rglm.formula.faults import raise_first, wrong_length
from rglm.formula.formula import Formula, Layout, layout_of
from rglm.formula.lazy_table import LazyTable, is_lazy
from rglm.formula.lookalike_levels import warn_of_lookalikes
from rglm.formula.parser import parse_expression
from rglm.formula.rows import (
    Observations,
    Rows,
    aligned,
    check_na_action,
    evaluate_variable,
    infinities,
    no_rows_error,
    observe,
    unaligned_fault,
)
from rglm.formula.scope import Scope
from rglm.formula.syntax import Name, Node
from rglm.formula.table import Table, as_table
from rglm.formula.values import Value, in_any_column, missing_rows, take, to_python
from rglm.memory import fits, size_text

_WORTH_A_SCAN = 500_000  # cells


@dataclass(eq=False)
class ModelFrame:
    """What a fitter needs of the data. Its arrays may be shared with the data, and must not be written to.

    ``matrices`` and ``offsets`` have one entry for each part of the formula.
    """

    blueprint: Blueprint
    rows: Rows
    values: dict[str, Value]
    matrices: tuple[Matrix, ...]
    offsets: tuple[Array | None, ...]
    response: Response | None
    options: dict[str, Array] = field(default_factory=dict)
    env: Mapping[str, Any] = field(default_factory=dict)
    contrasts: Mapping[str, Contrast] = field(default_factory=dict)
    all_repeats: Array | None = None

    @classmethod
    def assembled(cls, blueprint: Blueprint, seen: Observations, **more: Any) -> ModelFrame:
        design = blueprint.assemble(seen.rows, seen.values, seen.options.get("offset"))
        return cls(blueprint, seen.rows, seen.values, *design, seen.options, **{"env": blueprint.env, **more})

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"env": self.blueprint.used(self.env)}

    @property
    def n_rows(self) -> int:
        return self.rows.count

    @property
    def n_missing(self) -> int:
        """How many rows were left out for a missing value."""
        return self.rows.n_missing

    @property
    def positions(self) -> Array | None:
        """The places in `table` of the rows in use, or None for all."""
        return self.rows.positions

    @property
    def table(self) -> Table:
        """The caller's whole data as they were; accepted again as ``data``."""
        return self.rows.table

    @property
    def weights(self) -> Array | None:
        return self.options.get("weights")

    @property
    def freq_weights(self) -> Array | None:
        return self.options.get("freq_weights")

    @cached_property
    def index(self) -> pd.Index:
        """The data's labels of the rows in use."""
        return self.rows.labels(self.positions)

    def per_row(self, values: Any, *, name: Any = None, columns: Any = None, pad: bool = True) -> Any:
        """A copy of one value (or row of values) a row, as a Series (or DataFrame) on the data's index.

        Under ``na.exclude`` the incomplete rows are there too, as NaN, unless ``pad`` is false.
        """
        return self.rows.labelled(values, pad and self.blueprint.na_action == "na.exclude", name, columns)

    def data(self, columns: Iterable[str] | None = None) -> pd.DataFrame:
        """A copy of the data's own columns (by default, all) on the rows in use."""
        return self.table.to_pandas(columns, self.positions)

    def resolve(self, given: Any, name: str) -> Array:
        """A further per-row option of any type, such as ``cluster``, on the rows in use; none of it may be missing.

        It is an expression, a Series, or an array over all the rows of the data or over those in use.
        """
        if isinstance(given, str):
            node = parse_expression(given)
            if isinstance(node, Name) and node.name in self.table.positions:
                array = self.table.array(node.name)
            else:
                array = to_python(self._scope(self.blueprint.layout).per_row(node))
            array = array if self.positions is None else array[self.positions]
        else:
            is_labelled = isinstance(given, (pd.Series, pd.DataFrame)) and not given.index.equals(self.table.index)
            array, absent = aligned(given, name, self.index if is_labelled else self.table.index)
            if absent is not None:
                raise unaligned_fault(self.rows, absent, name).error()
            if not is_labelled and len(array) == self.table.n_rows and self.positions is not None:
                array = array[self.positions]
            elif len(array) != self.n_rows:
                raise wrong_length(name, len(array), self.table.n_rows)
        missing = in_any_column(np.asarray(pd.isna(array)))
        if missing.any():
            cure = "Fill it in, or fit the model without those rows."
            raise self.rows.fault(missing, name, "is missing", cure).error()
        return np.array(array)

    def _scope(self, layout: Layout) -> Scope:
        scope = layout.scope(self.table, self.env, dict(self.blueprint.state))
        scope.freq_weights = self.all_repeats
        return scope

    def with_formula(self, formula: str | Formula, *, check_size: bool = True) -> ModelFrame:
        """The frame of another formula on exactly these rows, with the same weights, levels and knots."""
        old = self.blueprint
        layout = layout_of(old.formula.read(formula), self.table.names, old.layout.n_parts)
        if isinstance(self.table, LazyTable):
            self.table.compute_for(layout.variables.values())
        scope, values = self._scope(layout), dict(self.values)
        for text in [text for text in layout.variables if text not in values]:
            values[text] = take(evaluate_variable(scope, layout.variables[text]), self.positions)
            if (missing := missing_rows(values[text])).any():
                cure = (
                    f"The model uses {self.n_rows:,} rows, and with it only {self.n_rows - missing.sum():,} would be "
                    "left. Fit the model again without those rows."
                )
                raise self.rows.fault(missing, text, "is missing", cure).error()
        added = [text for text in layout.variables if text in layout.needed and text not in old.layout.needed]
        raise_first(infinities(self.rows, {text: values[text] for text in added}))
        for note in scope.notes:
            warn(note)
        summaries = {text: [summarise_variable(values[text])] for text in layout.coded if text not in old.codings}
        blueprint = replace(
            old,
            layout=layout,
            codings=learn_codings(layout, summaries, old.codings, self.contrasts, self.n_rows, check_size),
            columns=tuple(dict.fromkeys([*old.columns, *scope.columns])),
            state=scope.state,
            env=old.env | scope.constants,
            screened=tuple(text for text in values if text not in layout.variables),
        )
        warn_of_lookalikes({text: blueprint.codings[text] for text in summaries}, self.table)
        seen = Observations(self.rows, values, self.options)
        blueprint = layout.finished(blueprint)
        return self.assembled(blueprint, seen, env=self.env, contrasts=self.contrasts, all_repeats=self.all_repeats)


def build_frame(
    formula: str | Formula,
    data: Any,
    *,
    n_parts: int = 1,
    fitter: str = "glm",
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    check_size: SizeCheck = True,
    factor_response: bool = False,
    scan: Callable[[ModelFrame], bool] | None = None,
    screened: Iterable[Node] = (),
) -> ModelFrame:
    """Evaluate a formula and its options on a table, as R's ``model.frame`` and ``model.matrix`` do.

    With several parts, ``y ~ x`` has the same terms and ``offset()`` in each, and the ``offset`` option goes to
    the first. ``fitter`` is the caller's name, for messages. Without ``check_size``, a design is accepted even if its
    information matrix would not fit in memory. A large frame of plain numeric columns is given to ``scan``, if there is
    one, to tell whether all its cells are finite: a fitter can find that out in a pass that it needs anyway. With
    ``factor_response``, each value of a numeric response is a level. The variables in ``screened`` get no columns, but
    are evaluated too, and help to decide which rows are complete.
    """
    table = LazyTable(data) if is_lazy(data) else as_table(data)
    layout = layout_of(formula, table.names, n_parts, fitter)
    check_na_action(na_action)
    others = {node.text: node for node in screened if node.text not in layout.variables}
    if isinstance(table, LazyTable):
        table.compute_for([*layout.variables.values(), *others.values()], (weights, freq_weights, offset, subset))
    if weights is freq_weights is offset is subset is contrasts is env is None and not (factor_response or others):
        frame = _plain_frame(layout, table, na_action, scan)
        if frame is not None:
            return frame
    given = {"weights": weights, "freq_weights": freq_weights, "offset": offset, "subset": subset}
    options = {name: option for name, option in given.items() if option is not None}
    if contrasts is not None and layout.formula.is_python:
        raise FormulaError("contrasts= is for a formula in a string. In a formulaic one, write C(g, contr.sum).")
    scope = layout.scope(table, read_env(env), {})
    seen = observe(scope, layout.variables | others, options, na_action, layout.variables.keys() - layout.needed)
    chosen = read_contrasts(contrasts, layout, table.names)
    for note in (*layout.notes, *scope.notes):
        warn(note)
    raise_first(seen.faults)
    if not seen.rows.count:
        raise no_rows_error(table.n_rows, seen.rows.n_missing, seen.missing_counts)
    as_levels = layout.response if factor_response else None
    summaries = {text: [summarise_variable(seen.values[text], text == as_levels)] for text in layout.coded}
    n_cases = seen.rows.count if freq_weights is None else int(seen.options["freq_weights"].sum())
    blueprint = Blueprint(
        layout,
        learn_codings(layout, summaries, {}, chosen, n_cases, check_size),
        tuple(scope.columns),
        scope.state,
        scope.constants,
        {name: option for name, option in options.items() if isinstance(option, str)},
        offset is not None and not isinstance(offset, str),
        na_action,
        tuple(others),
    )
    warn_of_lookalikes(blueprint.codings, table)
    blueprint = layout.finished(blueprint)
    return ModelFrame.assembled(blueprint, seen, env=scope.env, contrasts=chosen, all_repeats=scope.freq_weights)


def read_env(env: Mapping[str, Any] | None) -> dict[str, Any]:
    if env is not None and not isinstance(env, Mapping):
        raise FormulaError('env must be a dict such as {"f": my_function}.')
    return dict(env or {})


@lru_cache(maxsize=64)
def _plain_blueprint(layout: Layout, na_action: str) -> Blueprint:
    """It learns nothing from the data, so the fits of one formula share it, with the names of its columns."""
    return Blueprint(layout, dict.fromkeys(layout.coded, NUMERIC), layout.plain_columns or (), na_action=na_action)


def _plain_frame(
    layout: Layout, table: Table, na_action: str, scan: Callable[[ModelFrame], bool] | None
) -> ModelFrame | None:
    """The frame of main effects of finite numeric columns, or None if the formula or the data are anything else."""
    if layout.plain_columns is None or layout.response is None or not table.n_rows:
        return None
    arrays = []
    for name in layout.plain_columns:
        array = table.array(name) if name in table.positions else None
        if (
            type(array) is not np.ndarray
            or array.dtype not in KERNEL_DTYPES
            or array.ndim != 1
            or not array.flags.aligned
        ):
            return None
        arrays.append(array)
    # The first rows show most missing values, before a whole pass is spent on them.
    scan = scan if table.n_rows * len(arrays) > _WORTH_A_SCAN else None
    first_look = arrays if scan is None else [array[:2048] for array in arrays]
    if not information_fits(len(layout.parts) * len(arrays)) or not all_finite(first_look):
        return None
    values: dict[str, Any] = dict(zip(layout.variables, arrays, strict=True))
    matrices = []
    for part in layout.parts:
        blocks: list[Block] = [Dense()] if part.has_intercept else []
        matrices.append(Matrix(table.n_rows, blocks + [Dense(values[text]) for (text,) in part.terms]))
    blueprint = _plain_blueprint(layout, na_action)
    response = Response(layout.response, np.ascontiguousarray(arrays[0], dtype=np.float64))
    frame = ModelFrame(blueprint, Rows(table, table.n_rows), values, tuple(matrices), (None,) * len(matrices), response)
    return frame if scan is None or scan(frame) else None


def model_matrix(
    formula: str | Formula,
    data: Any,
    *,
    contrasts: Mapping[str, Any] | None = None,
    subset: Any = None,
    na_action: str = "na.omit",
    env: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The design matrix of a formula, with R's columns, order and names.

    Parameters
    ----------
    formula
        An R formula. The response may be left out, as in ``"~ x + g"``. A formulaic ``Formula`` or
        ``ModelSpec`` gives formulaic's columns and names.
    data
        A pandas, Polars or Arrow frame, or a dict of arrays.
    contrasts
        For example ``{"g": "contr.sum"}``; a matrix may stand for the name.
    subset
        The rows to use: an expression, booleans, or positions.
    na_action
        ``"na.omit"`` and ``"na.exclude"`` leave out rows with a missing value, and ``"na.fail"`` refuses them.
    env
        Your own functions and values that the formula names.

    Returns
    -------
    pandas.DataFrame
        One row for each row in use, on the index of the data.

    Examples
    --------
    >>> model_matrix("~ x * g", {"x": [1.5, 2.0, 4.0], "g": ["a", "b", "b"]})
       (Intercept)    x   gb  x:gb
    0          1.0  1.5  0.0   0.0
    1          1.0  2.0  1.0   2.0
    2          1.0  4.0  1.0   4.0
    """
    frame = build_frame(
        formula,
        data,
        fitter="model_matrix",
        contrasts=contrasts,
        subset=subset,
        na_action=na_action,
        env=env,
        check_size=False,
    )
    matrix, (part,) = frame.matrices[0], frame.blueprint.parts
    if not fits(size := 8 * matrix.n_rows * matrix.width):
        raise too_large_error([part], f"as a dense matrix it needs {size_text(size)}")
    dense = matrix.to_dense()
    # Adding zero turns the -0.0 of a product into 0.0.
    dense += 0.0
    return pd.DataFrame(dense, index=frame.index.copy(), columns=part.column_names, copy=False)
