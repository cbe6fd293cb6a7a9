"""The data of a fit to a ready matrix, which has no formula."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array, Dense
from rglm.engine.matrix import PIECE_CELLS, Matrix, all_finite
from rglm.engine.rows import Chunk
from rglm.errors import DataError, RglmError
from rglm.formula import Formula, build_frame
from rglm.formula.borrowed import MOST_CELLS_COPIED, Watch
from rglm.formula.design import information_fits
from rglm.formula.formula import is_formulaic
from rglm.formula.rows import aligned
from rglm.formula.table import as_table, one_row
from rglm.samples.responses import ResponseRule
from rglm.samples.sample import Sample

_NO_FORMULA = "This needs a formula, and the model was fitted to a matrix. Fit it with glm(formula, data)."


class MatrixSample(Sample):
    """Each column is a term of its own, but for a column of ones, which is the intercept."""

    has_formula = False
    intercept_column: int | None

    @property
    def has_intercept(self) -> bool:
        return self.intercept_column is not None

    @property
    def terms(self) -> tuple[list[str], Array]:
        is_term = np.arange(len(self.names[0])) != self.intercept_column
        return [name for name, own in zip(self.names[0], is_term, strict=True) if own], np.cumsum(is_term) * is_term

    @property
    def term_variables(self) -> list[tuple[str, ...]]:
        return [(label,) for label in self.terms[0]]

    @property
    def data(self) -> NoReturn:
        raise RglmError(_NO_FORMULA)

    def with_formula(self, formula: str | Formula) -> NoReturn:
        raise RglmError(_NO_FORMULA)

    def per_new_row(self, newdata: Any, offset: Any, function: Callable[[Chunk], Array], columns: Any) -> Any:
        return predict_matrix_rows(newdata, self.names[0], self.blueprint.offset_is_array, offset, function, columns)


def predict_matrix_rows(
    newdata: Any, names: list[str], needs_offset: bool, offset: Any, function: Callable[[Chunk], Array], columns: Any
) -> Any:
    """A per-row function of a new matrix, whose columns must be those that ``names`` lists."""
    newdata = _as_rows(newdata, names)
    given = column_names_of(newdata)
    if given is not None and set(names) <= set(given):
        newdata = newdata.rename(columns=str)[names] if isinstance(newdata, pd.DataFrame) else newdata.select(names)
    elif given is not None and names != default_names(len(names)):
        raise DataError(f"The new data need the columns of X: {', '.join(names[:10])}.")
    matrix = read_matrix(newdata, "newdata")[0]
    if matrix.width != len(names):
        raise DataError(f"The new matrix has {matrix.width} column(s), but X had {len(names)}.")
    if offset is None and needs_offset:
        raise DataError("The model has an offset. Give that of the new rows with predict(..., offset=).")
    index = newdata.index if isinstance(newdata, pd.DataFrame) else None
    if isinstance(offset, pd.Series) and index is not None:
        offset, absent = aligned(offset, "offset", index)
        if absent is not None:
            raise DataError("offset lacks some index labels of the new data. To match by position, pass an array.")
    if offset is not None and np.shape(offset) not in ((), (matrix.n_rows,)):
        raise DataError(f"offset has the shape {np.shape(offset)}, but the new matrix has {matrix.n_rows} rows.")
    zeros = np.zeros(matrix.n_rows)
    values = function(Chunk((matrix,), (None if offset is None else zeros + np.asarray(offset),), zeros))
    return pd.Series(values, index) if columns is None else pd.DataFrame(values, index, columns)


def _as_rows(newdata: Any, names: list[str]) -> Any:
    """A dict as a table, and a vector with one value for each of several columns as one row."""
    if isinstance(newdata, Mapping):
        return as_table(newdata).to_pandas()
    if isinstance(newdata, pd.Series):
        is_row = len(newdata) == len(names) > 1 or set(names) <= set(map(str, newdata.index))
        return one_row(newdata.rename(index=str)) if is_row else newdata
    is_vector = newdata.ndim == 1 if isinstance(newdata, np.ndarray) else _is_flat_list(newdata)
    return np.asanyarray(newdata)[None] if is_vector and len(newdata) == len(names) else newdata


def _is_flat_list(given: Any) -> bool:
    return isinstance(given, (list, tuple)) and all(map(np.isscalar, given))


def column_names_of(given: Any) -> list[str] | None:
    """Those of a pandas, Polars or Arrow frame; None for a matrix."""
    if not hasattr(given, "columns"):
        return None
    is_arrow = type(given).__module__.startswith("pyarrow")
    return [str(name) for name in (given.column_names if is_arrow else given.columns)]


def default_names(width: int) -> list[str]:
    return [f"x{column + 1}" for column in range(width)]


def read_matrix(given: Any, name: str = "X") -> tuple[Matrix, list[str]]:
    """A dense or sparse matrix with the names of its columns."""
    if hasattr(given, "tocsr") and given.ndim == 2:
        return Matrix.of(given), default_names(given.shape[1])
    try:
        if (names := column_names_of(given)) is not None:
            array = np.array(given.to_numpy() if hasattr(given, "to_numpy") else given, dtype=float, order="F")
            return Matrix.of(array), names
        array = np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else np.asarray(given)
        if array.dtype.kind not in "fiubO":
            raise TypeError(f"its dtype is {array.dtype}")
        if array.ndim in (1, 2):
            matrix = Matrix.of(array[:, None] if array.ndim == 1 else array)
            return matrix, default_names(matrix.width)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers only ({error}). For factors and text, use a formula.") from None
    raise DataError(f"{name} must have two dimensions, not {array.ndim}.")


def _refuse_non_finite(matrix: Matrix, names: list[str]) -> None:
    if matrix.is_dense:
        columns = [block.values for block in matrix.blocks if isinstance(block, Dense) and block.values is not None]
        if all_finite(columns):
            return
        column = next(j for j, values in enumerate(columns) if not all_finite([values]))
        rows = np.flatnonzero(~np.isfinite(columns[column]))
    else:
        csr = matrix.blocks[0].indicators()  # type: ignore[union-attr]
        if all_finite([csr.data]):
            return
        entries = csr.tocoo()
        bad = ~np.isfinite(entries.data)
        column = entries.col[bad].min()
        rows = entries.row[bad & (entries.col == column)]
    raise DataError(
        f"Column {names[column]} of X is NaN or infinite in {len(rows):,} row(s); the first is row {rows[0]}. "
        "Drop those rows, or use a formula, which leaves out missing values."
    )


def _column_of_ones(matrix: Matrix) -> int | None:
    columns, start = np.arange(matrix.width), 0
    while len(columns) and start < matrix.n_rows:
        # The first few rows rule out nearly every column.
        stop = start + max(min(8 * start, PIECE_CELLS // len(columns)), 1)
        ones = (matrix.take(slice(start, stop)).to_dense() == 1).all(axis=0)
        matrix, columns, start = matrix.select(ones), columns[ones], stop
    return int(columns[0]) if len(columns) else None


def _watch_on(X: Any, matrix: Matrix) -> Watch:
    """Other kinds of X than these were copied when they were read."""
    if not matrix.is_dense:
        csr = matrix.blocks[0].indicators()  # type: ignore[union-attr]
        return Watch([("X", [csr.data, csr.indices, csr.indptr])], csr.nnz, 2)
    if matrix.width and not hasattr(X, "columns") and not isinstance(X, (list, tuple)):
        array = np.asarray(X)
        if np.may_share_memory(array, matrix.blocks[0].values):  # type: ignore[union-attr]
            return Watch([("X", [array])], matrix.n_rows, matrix.width)
    return Watch()


def read_matrix_sample(X: Any, y: Any, rule: ResponseRule, *, check_size: bool = True, **options: Any) -> MatrixSample:
    """The options are ``weights`` and ``offset``."""
    if is_formulaic(X) or is_formulaic(y):
        from rglm.samples.model_matrix import read_model_matrix_sample

        return read_model_matrix_sample(X, y, rule, check_size=check_size, **options)
    if (isinstance(X, np.ndarray) or hasattr(X, "tocsr")) and X.size <= MOST_CELLS_COPIED:
        X = copy.deepcopy(X) if hasattr(X, "tocsr") else copy.copy(X)
    matrix, names = read_matrix(X)
    if np.ndim(y) == 0 or len(y) != matrix.n_rows:
        raise DataError(f"X has {matrix.n_rows:,} rows, but y has {len(y) if np.ndim(y) else 'no'} values.")
    if check_size and not information_fits(matrix.width):
        raise DataError(f"X has {matrix.width:,} columns, too many for X'WX to fit in memory. glmnet_fit needs none.")
    if isinstance(X, pd.DataFrame):
        if isinstance(y, (pd.Series, pd.DataFrame)) and not y.index.equals(X.index):
            raise DataError("X and y have different indexes. Align them, or pass y.to_numpy().")
        data = {"y": y, "index": pd.Series(0, X.index)}
    else:
        data = {"y": y}
    _refuse_non_finite(matrix, names)
    frame = build_frame("y ~ 0", data, na_action="na.fail", **options)
    frame.table.watch = _watch_on(X, matrix)
    sample = MatrixSample(replace(frame, matrices=(matrix,)), rule)
    sample.names, sample.intercept_column = [names], _column_of_ones(matrix)
    sample.checked()
    return sample
