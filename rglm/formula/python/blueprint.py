"""formulaic's ``ModelSpec`` behind the interface of `Blueprint`."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor as FormulaicFactor

from rglm.engine.blocks import Array
from rglm.engine.matrix import Matrix
from rglm.errors import DataError
from rglm.formula.blueprint import Blueprint
from rglm.formula.coding import NUMERIC, Coding
from rglm.formula.contrasts import Contrast
from rglm.formula.design import Part
from rglm.formula.parser import parse_expression
from rglm.formula.python.scope import TRANSFORMS, as_our_errors, categories_key, frame_for_formulaic
from rglm.formula.rows import Rows
from rglm.formula.syntax import Name
from rglm.formula.terms import Terms
from rglm.formula.values import Factor, Value, as_factor, from_array

if TYPE_CHECKING:
    from rglm.formula.python.formula import PythonFormula

# Beyond this many columns a design is mostly indicators, and is built sparse.
_MOST_DENSE_COLUMNS = 200


class PythonPart(Part):
    """The columns of a ``ModelSpec``. ``order`` puts them in the order of the terms, with the intercept first."""

    def __init__(self, terms: Terms, codings: Mapping[str, Coding], spec: Any) -> None:
        super().__init__(terms, codings)
        groups = [spec.term_indices[term] for term in sorted(spec.formula, key=lambda term: term.degree > 0)]
        self.order = [column for group in groups for column in group]
        self.column_names = [spec.column_names[column] for column in self.order]
        self.term_widths = [len(group) for group in groups[self.has_intercept :]]


@dataclass(eq=False)
class PythonBlueprint(Blueprint):
    """``specs`` has the ``ModelSpec`` of each part. formulaic completes them as it builds the first design."""

    specs: list[Any] = field(default_factory=list)

    intercept_name = "Intercept"

    @classmethod
    def like(cls, blueprint: Blueprint) -> PythonBlueprint:
        """One with the same variables, whose design is yet to be built."""
        return cls(**{entry.name: getattr(blueprint, entry.name) for entry in fields(Blueprint)})

    @classmethod
    def of_matrix(cls, formula: PythonFormula, offset_is_array: bool) -> PythonBlueprint:
        """That of a ``ModelMatrix``, whose data are not at hand."""
        (spec,), layout = formula.specs, formula.layout(1)
        codings = dict.fromkeys(layout.predictors, NUMERIC)
        for text in layout.predictors:
            kind, state = spec.encoder_state.get(formula.factors[text].expr, (None, {}))
            if kind is FormulaicFactor.Kind.CATEGORICAL and "categories" in state:
                labels = as_factor(from_array(pd.Categorical([], state["categories"]), text)).labels
                codings[text] = Coding("factor", tuple(labels), Contrast())
        sources = spec.variables_by_source
        read = {str(name) for variable in sources.get("data", ()) for name in (variable, variable.root)}
        others = {str(variable.root) for source in ("context", "transforms") for variable in sources.get(source, ())}
        names = dict.fromkeys(name for node in layout.variables.values() for name in node.names())
        columns = tuple(name for name in names if name in read or name not in others)
        state = {TRANSFORMS: spec.transform_state}
        return cls(layout, codings, columns, state, offset_is_array=offset_is_array, specs=[spec])

    @property
    def formula(self) -> PythonFormula:
        return cast("PythonFormula", self.layout.formula)

    @cached_property
    def parts(self) -> tuple[PythonPart, ...]:
        pairs = zip(self.layout.parts, self.specs * self.layout.n_parts, strict=False)
        return tuple(PythonPart(terms, self.codings, spec) for terms, spec in pairs)

    def used(self, env: Mapping[str, Any]) -> dict[str, Any]:
        names = {name for option in self.options.values() for name in parse_expression(option).names()}
        return {name: env[name] for name in names if name in env} | self.env

    def _matrices(self, rows: Rows, values: Mapping[str, Value]) -> list[Matrix]:
        if not rows.count:
            return [Matrix.of(np.empty((0, len(part.order)))) for part in self.parts]
        data = self._checked_data(rows.table, values)
        # A transform sees all the rows, as it did when it was evaluated, and formulaic then leaves some out.
        kept, repeats = np.unique(np.arange(rows.count) if rows.positions is None else rows.positions, False, True)
        dropped = np.setdiff1d(np.arange(len(data)), kept).tolist() if len(kept) < len(data) else []
        specs = self.specs or [self._draft(*pair) for pair in zip(self.formula.specs, self.layout.parts, strict=False)]
        with as_our_errors("build the design"):
            built = [copy.deepcopy(spec).get_model_matrix(data, self.env, set(dropped)) for spec in specs]
        self.specs = self.specs or [matrix.model_spec for matrix in built]
        matrices = [
            _as_matrix(matrix.__wrapped__, repeats, part.order) for matrix, part in zip(built, self.parts, strict=False)
        ]
        return matrices * (self.layout.n_parts // len(matrices))

    def _checked_data(self, table: Any, values: Mapping[str, Value]) -> pd.DataFrame:
        """The columns for formulaic, which by itself takes an unseen level, or numbers for levels, without an error."""
        nodes = {text: self.layout.variables[text] for text in self.layout.predictors}
        data = frame_for_formulaic(table, self._columns_of(list(nodes.values())))
        for text, node in nodes.items():
            coding, is_factor = self.codings[text], isinstance(values[text], Factor)
            if coding.kind == "factor" or is_factor:
                coding.conform(values[text], text)
            if coding.kind == "factor" and not is_factor and isinstance(node, Name):
                data[node.name] = data[node.name].astype("category")
            elif (coding.kind == "factor") != is_factor:
                raise DataError(f"{text} has another type here than in the fit. Give its columns the types they had.")
        return data

    def _draft(self, spec: Any, terms: Terms) -> Any:
        """The caller's ``ModelSpec`` with what the variables have learned. As in R, a level needs a row in use."""
        encoders = dict(spec.encoder_state)
        for text in terms.variables:
            if self.codings[text].kind == "factor":
                categories = [self.state[categories_key(text)][label] for label in self.codings[text].labels]
                state = FormulaicFactor.Kind.CATEGORICAL, {"categories": categories}
                encoders.setdefault(self.formula.factors[text].expr, state)
        is_sparse = spec.output == "sparse" or sum(Part(terms, self.codings).term_widths) > _MOST_DENSE_COLUMNS
        return for_our_rows(spec, is_sparse).update(transform_state=self.state[TRANSFORMS], encoder_state=encoders)


def for_our_rows(spec: Any, is_sparse: bool) -> Any:
    """A ``ModelSpec`` that reads `frame_for_formulaic`, and leaves the choice of rows to its caller."""
    output = "sparse" if is_sparse else "numpy"
    return spec.update(materializer="pandas", materializer_params=None, na_action="ignore", output=output)


def _as_matrix(built: Any, rows: Array, columns: list[int]) -> Matrix:
    if not columns:
        return Matrix(len(rows), [])
    if isinstance(built, np.ndarray):
        return Matrix.of(np.asarray(built.T[np.ix_(np.array(columns), rows)], dtype=np.float64).T)
    return Matrix.of(built.tocsr()[rows][:, columns])
