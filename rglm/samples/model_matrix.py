"""The data of a fit to a formulaic ``ModelMatrix``, which knows its terms and how to code new rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import DataError, warn
from rglm.formula.formula import is_formulaic
from rglm.formula.python.blueprint import PythonBlueprint, for_our_rows
from rglm.formula.python.formula import from_formulaic
from rglm.samples.matrix import MatrixSample, column_names_of, read_matrix_sample
from rglm.samples.responses import ResponseRule
from rglm.samples.sample import refuse_partitions


class ModelMatrixSample(MatrixSample):
    """``recipe`` builds the columns of new rows, with the intercept first wherever the matrix has it."""

    is_python = True
    recipe: PythonBlueprint

    @property
    def terms(self) -> tuple[list[str], Array]:
        (part,) = self.recipe.parts
        numbers = dict(zip(part.column_names, part.assign, strict=True))
        return part.term_labels, np.array([numbers[name] for name in self.names[0]], dtype=int)

    @property
    def term_variables(self) -> list[tuple[str, ...]]:
        return list(self.recipe.parts[0].term_variables)

    def per_new_row(self, newdata: Any, offset: Any, function: Callable[[Chunk], Array], columns: Any) -> Any:
        refuse_partitions(newdata)
        if is_formulaic(newdata) and hasattr(newdata, "model_spec"):
            if list(newdata.model_spec.column_names) != self.names[0]:
                raise DataError("The new ModelMatrix has other columns than X. Give the raw rows instead.")
            newdata = newdata.__wrapped__
        elif self._is_raw(newdata):
            design = self.recipe.rebuild(newdata, offset=offset)
            (matrix,), order = design.matrices, self.recipe.parts[0].order
            if order != sorted(order):
                matrix = matrix.of(matrix.to_dense()[:, np.argsort(order)])
            return design.per_row(function(Chunk((matrix,), design.offsets, np.zeros(design.n_rows))), columns=columns)
        return super().per_new_row(newdata, offset, function, columns)

    def _is_raw(self, newdata: Any) -> bool:
        """Whether it is a table of the variables, and not of the design's columns."""
        names = list(newdata.keys()) if isinstance(newdata, (Mapping, pd.Series)) else column_names_of(newdata)
        if names is None or not any(isinstance(name, str) for name in names):
            return False
        return set(self.recipe.columns) <= set(names) or not set(self.names[0]) <= set(names)


def _plain_response(y: Any) -> Any:
    if not is_formulaic(y):
        return y
    if y.model_spec.factor_contrasts and y.shape[1] == 2:
        warn(
            f"y holds an indicator for each level of a factor, and the first, {y.model_spec.column_names[0]}, counts "
            "as the success. In R the second does. Give one of its columns, or give the formula to glm."
        )
    y = y.__wrapped__
    y = y.toarray() if hasattr(y, "toarray") else y
    return y if y.shape[1] > 1 else y.iloc[:, 0] if isinstance(y, pd.DataFrame) else np.asarray(y)[:, 0]


def read_model_matrix_sample(X: Any, y: Any, rule: ResponseRule, **options: Any) -> MatrixSample:
    """`read_matrix_sample` where X, y or both come from formulaic."""
    if not is_formulaic(X):
        return read_matrix_sample(X, _plain_response(y), rule, **options)
    if not hasattr(X, "shape"):
        raise DataError("X must be one ModelMatrix: y, X = formulaic.model_matrix(...). For a formula, use glm.")
    spec, names = X.model_spec, list(X.model_spec.column_names)
    plain = read_matrix_sample(X.__wrapped__, _plain_response(y), rule, **options)
    if len(plain.names[0]) != len(names) or (isinstance(X, pd.DataFrame) and plain.names[0] != names):
        return plain  # its columns were edited, so its ModelSpec describes another matrix
    sample = ModelMatrixSample(plain.frame, rule)
    sample.names, sample.intercept_column = [names], plain.intercept_column
    formula = from_formulaic(for_our_rows(spec, spec.output == "sparse"))
    sample.recipe = PythonBlueprint.of_matrix(formula, plain.blueprint.offset_is_array)
    return sample
