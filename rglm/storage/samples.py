"""The data of a model, to a record and back.

The file holds the user's table and which of its rows were used. The design is built from them again on loading, so
that the format does not depend on how the engine lays out a matrix.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rglm.engine.blocks import Array, Coded, Sparse
from rglm.engine.matrix import Matrix
from rglm.engine.passes import rmatvec
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, warn
from rglm.formula import Blueprint, ModelFrame, Table
from rglm.formula.contrasts import Contrast, declarations_in
from rglm.formula.labels import listing
from rglm.formula.parser import parse_expression
from rglm.formula.rows import Observations, Rows, evaluate_variable
from rglm.formula.scope import Scope
from rglm.formula.values import take
from rglm.samples.dataless import DatalessMatrixSample, DatalessSample
from rglm.samples.matrix import MatrixSample
from rglm.samples.responses import ResponseRule
from rglm.samples.sample import Sample
from rglm.storage import design
from rglm.storage.archive import Record, RefusedError, SideBySide, require
from rglm.storage.values import UnstorableError, read_column, read_index, read_value, write_column, write_index

_OPTIONS = ("weights", "freq_weights", "offset")


def write_sample(sample: Any, with_data: bool) -> dict[str, Any]:
    if with_data and isinstance(sample, DatalessSample):
        raise RglmError(
            "The data of this model were not saved, so they cannot be saved now. Use save(path, data=False)."
        )
    design.refuse_python(sample.is_python and sample.has_formula)
    if sample.is_python:
        # Release 0.1.0 saved such a fit as that of a plain matrix, so it cannot be refused.
        warn(
            "formulaic builds this model's design by running Python, and a saved file holds no code. The fit is saved "
            "as that of a plain matrix: it will have no terms, and predict from matrices only. pickle keeps it whole."
        )
    if with_data and not sample.in_memory:
        raise RglmError(
            "The rows of this model are in partitions, and cannot go into its file. Use save(path, data=False), or fit "
            "the model to data.compute()."
        )
    if sample.has_formula and sample.names != sample.rule.column_names(sample.blueprint):
        raise RglmError("No formula describes the columns of this model, so it cannot be saved.")
    return {
        "design": design.write_blueprint(sample.blueprint),
        "columns": [{"names": names} for names in sample.names],
        "matrix": None if sample.has_formula else {"intercept": sample.intercept_column},
        "observations": float(sample.counts[0]),
        "total_weight": float(sample.counts[1]),
        "incomplete_rows": sample.n_missing,
        "data": _write_data(sample) if with_data else None,
    }


def _write_data(sample: Sample) -> dict[str, Any]:
    frame = sample.frame
    from_env = [name for name in frame.blueprint.columns if name not in frame.table.positions]
    if lost := [name for name in from_env if name not in frame.env]:
        raise RglmError(f"{listing(lost)} came from env=, which a pickle does not keep. Use save(path, data=False).")
    sums = _check_sums(sample.chunk)
    # What a function reads, or an array that only a later term named, may have changed. The file would then never open.
    outside = [*from_env, *(name for name, value in frame.blueprint.env.items() if callable(value))]
    if outside and not _builds_again(sample, sums):
        raise RglmError(
            f"What env= gives for {listing(outside)} has changed since the fit. Fit the model again, with such "
            "values as columns of the data, or use save(path, data=False)."
        )
    return {
        "table": _write_table(frame.table, frame.blueprint.columns),
        "env_columns": [{"name": name, "value": design.write_array_like(frame.env[name])} for name in from_env],
        "chosen_rows": frame.rows.selected,
        "complete": frame.rows.complete,
        **{name: frame.options.get(name) for name in _OPTIONS},
        "all_freq_weights": frame.all_repeats,
        "contrasts": [{"text": text} | design.write_contrast(contrast) for text, contrast in frame.contrasts.items()],
        "X": None if sample.has_formula else _write_matrix(sample.chunk.matrices[0]),
        "check_sums": sums,
    }


def _builds_again(sample: Sample, sums: Array) -> bool:
    frame = sample.frame
    try:
        again = _frame_on(frame.rows, frame.blueprint, frame.env, frame.options, frame.contrasts, frame.all_repeats)
        return _agree(_check_sums(Sample(again, sample.rule).chunk), sums, frame.n_rows)
    except ValueError:
        return False


def _write_table(table: Table, used: tuple[str, ...]) -> dict[str, Any]:
    cure = "Convert it to text or numbers and fit again, or use save(path, data=False)."
    columns = []
    for position, name in enumerate(table.names):
        try:
            columns.append({"name": name, "values": write_column(table._column(position))})
        except UnstorableError as error:
            if name in used:
                raise RglmError(f"Column {name} holds {error} values, which cannot be saved. {cure}") from None
            warn(
                f"Column {name} holds {error} values, which cannot be saved. The model does not use it; it is left out."
            )
    try:
        return {"index": write_index(table.index), "columns": columns, "contrasts": table.contrasts}
    except UnstorableError as error:
        raise RglmError(f"The index of the data holds {error} values, which cannot be saved. {cure}") from None


def _write_matrix(matrix: Any) -> dict[str, Any]:
    if matrix.is_dense:
        columns = [np.ones(matrix.n_rows) if block.values is None else block.values for block in matrix.blocks]
        return {"layout": "dense", "values": SideBySide(columns, matrix.n_rows)}
    (block,) = matrix.blocks
    return {"layout": "csr", "values": block.csr.data, "columns": block.csr.indices, "row_starts": block.csr.indptr}


def _read_matrix(record: Record, n_rows: int, width: int) -> Matrix:
    if record.text("layout", ("dense", "csr")) == "dense":
        return Matrix.of(record.array("values", "fi", n_rows, width))
    from scipy import sparse

    columns = record.positions("columns", width)
    starts = record.positions("row_starts", len(columns) + 1)
    is_ordered = len(starts) == n_rows + 1 and (starts[0], starts[-1]) == (0, len(columns))
    require(is_ordered and (np.diff(starts) >= 0).all(), "the rows of the sparse matrix are out of order")
    csr = sparse.csr_array((record.numbers("values", len(columns)), columns, starts), shape=(n_rows, width))
    csr.sum_duplicates()
    return Matrix(n_rows, [Sparse(csr)])


def _check_sums(chunk: Chunk) -> Array:
    """Two sums of each column of the design, of each offset, of the response and of the weights."""
    vectors = [*chunk.offsets, chunk.y, chunk.weights]
    sums = []
    for probe in (np.cos(np.arange(chunk.n_rows)), np.ones(chunk.n_rows)):
        of_vectors = [0.0 if vector is None else vector @ probe for vector in vectors]
        sums.append(np.concatenate([*(rmatvec(matrix, probe) for matrix in chunk.matrices), of_vectors]))
    return np.array(sums)


def _agree(found: Array, saved: Array, n_rows: int) -> bool:
    # Wide enough for another platform's rounding, in single precision too.
    return bool((np.abs(found - saved) <= 1e-5 * np.abs(saved).max(axis=0) + 1e-9 * n_rows).all())


def read_sample(record: Record, rule: ResponseRule, env: Mapping[str, Any]) -> tuple[Sample, dict[str, Any]]:
    """The sample, and the ``env`` for further fits."""
    blueprint = design.read_blueprint(record.record("design"), env)
    names = [part.texts("names") for part in record.records("columns")]
    counts, env = (record.number("observations"), record.number("total_weight")), {**env, **blueprint.env}
    require(counts[0] >= 1 and counts[0].is_integer(), "the number of observations is impossible")
    is_matrix = record.has("matrix")
    if names != rule.column_names(blueprint):
        blueprint = design.with_saved_columns(blueprint, names)
    described = names[:1] if is_matrix else rule.column_names(blueprint)
    require(names == described and names, "the names of the columns are not those of the formula")
    sample: Any
    if record.has("data"):
        data = record.record("data")
        env |= {column.text("name"): read_value(column.raw("value")) for column in data.records("env_columns")}
        sample = _with_rows(data, blueprint, rule, env, len(names[0]) if is_matrix else None)
        require(sample.counts[0] == counts[0], "the rows are not as many as the observations")
    else:
        sample = (DatalessMatrixSample if is_matrix else DatalessSample)(blueprint, rule)
    sample.names, sample.counts, sample.n_missing = names, counts, record.count("incomplete_rows")
    if is_matrix:
        matrix = record.record("matrix")
        sample.intercept_column = matrix.count("intercept") if matrix.has("intercept") else None
        require(sample.intercept_column in (None, *range(len(names[0]))), "the intercept is not among the columns")
    return sample, env


def _with_rows(
    data: Record, blueprint: Blueprint, rule: ResponseRule, env: dict[str, Any], width: int | None
) -> Sample:
    own = [name for name, value in blueprint.env.items() if callable(value)]
    try:
        frame = _read_frame(data, blueprint, env)
        if width is None:
            sample = Sample(frame, rule)
        else:
            sample = MatrixSample(replace(frame, matrices=(_read_matrix(data.record("X"), frame.n_rows, width),)), rule)
        found = _check_sums(sample.chunk)
        if not _agree(found, data.numbers("check_sums", *found.shape), frame.n_rows):
            raise RglmError("The data do not give the design that the model was fitted to.")
    except RglmError as error:
        if not own or isinstance(error, ImportError):
            raise
        raise RefusedError(f"{error} Give env= the same {listing(own)} as in the fit.") from error
    return sample


def _read_rows(data: Record) -> Rows:
    stored = data.record("table")
    index, columns = read_index(stored.record("index")), stored.records("columns")
    arrays = [read_column(column.record("values")) for column in columns]
    require(all(len(array) == len(index) for array in arrays), "the columns of the data differ in length")
    table = Table(arrays, [column.text("name") for column in columns], len(index))
    table.index = index
    table.contrasts = declarations_in(stored._fields)
    chosen = data.positions("chosen_rows", len(index)).astype(np.intp) if data.has("chosen_rows") else None
    count = len(index if chosen is None else chosen)
    if not data.has("complete"):
        return Rows(table, count, chosen, chosen)
    complete = data.array("complete", "b", count)
    positions = np.flatnonzero(complete) if chosen is None else chosen[complete]
    return Rows(table, len(positions), positions, chosen, complete)


def _read_frame(data: Record, blueprint: Blueprint, env: dict[str, Any]) -> ModelFrame:
    rows = _read_rows(data)
    options = {name: data.numbers(name, rows.count) for name in _OPTIONS if data.has(name)}
    contrasts = {contrast.text("text"): design.read_contrast(contrast) for contrast in data.records("contrasts")}
    repeats = data.numbers("all_freq_weights", rows.table.n_rows) if data.has("all_freq_weights") else None
    return _frame_on(rows, blueprint, env, options, contrasts, repeats)


def _frame_on(
    rows: Rows,
    blueprint: Blueprint,
    env: Mapping[str, Any],
    options: dict[str, Array],
    contrasts: Mapping[str, Contrast],
    repeats: Array | None,
) -> ModelFrame:
    # Of what load() was given, only what the fit used may give a name its meaning.
    used = {name: value for name, value in env.items() if name in blueprint.columns and not callable(value)}
    scope = Scope(rows.table, used | blueprint.env, dict(blueprint.state))
    scope.constants, scope.freq_weights = dict(blueprint.env), repeats
    variables = blueprint.layout.variables | {text: parse_expression(text) for text in blueprint.screened}
    values = {text: take(evaluate_variable(scope, node), rows.positions) for text, node in variables.items()}
    seen = Observations(rows, values, options)
    frame = ModelFrame.assembled(blueprint, seen, env=env, contrasts=contrasts, all_repeats=repeats)
    for block in [block for matrix in frame.matrices for block in matrix.blocks if isinstance(block, Coded)]:
        require(block.codes.min() >= -1 and block.codes.max() < block.levels, "a factor is missing in a row in use")
    return frame
