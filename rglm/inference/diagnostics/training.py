"""A model fitted again, from its formula, to some of its observations."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.errors import DataError, RglmError, RglmWarning, warn
from rglm.formula.table import Table
from rglm.inference.checks import check_in_memory
from rglm.inference.protocol import Fit
from rglm.memory import fits


def _fitted_again(fit: Fit, data: Any, **changes: Any) -> Fit:
    options = fit._call.options | {"data": data} | changes
    if isinstance(options["formula"], str):
        options["formula"] = fit.formula  # with its dot spelt out
    return fit._call.fitter(**{name: value for name, value in options.items() if value is not None})


def on_its_data(fit: Fit, data: Any) -> Fit:
    """The same fit on ``data``, which proves them to be its own. It may have been saved without them."""
    if not fit._sample.has_formula:
        raise RglmError("cv_glm fits a formula again, and this model has a matrix. Fit it with glm(formula, data).")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RglmWarning)  # the fit has given them already
        again = _fitted_again(fit, data)
    check_in_memory(again, "cv_glm", "Give it the data as a frame in memory.")
    if again.nobs() != fit.nobs() or not np.isclose(again.deviance(), fit.deviance(), rtol=1e-6, atol=1e-12):
        raise DataError("These are not the data that the model was fitted to. Fit it to them first: update(data=).")
    return again


class Training:
    """The observations of a fit. ``rows`` are their positions among its rows, so a row with a frequency repeats."""

    def __init__(self, fit: Fit) -> None:
        self.fit, frame, chunk = fit, fit._sample.frame, fit._sample.chunk
        repeats = chunk.filled(chunk.freq)
        if not fits(16 * int(repeats.sum()) * (len(fit._names) + 4)):
            raise RglmError(f"cv_glm needs a row for each of the {repeats.sum():,.0f} observations, which do not fit.")
        self.rows = np.repeat(np.arange(chunk.n_rows), repeats.astype(np.intp))
        self.chunk, self.index = replace(chunk, freq=None).take(self.rows), frame.index[self.rows]
        blueprint, places = frame.blueprint, self.rows if frame.positions is None else frame.positions[self.rows]
        self._columns = {name: frame.table.array(name)[places] for name in blueprint.columns}
        self._contrasts = frame.table.contrasts
        self._arrays = {
            name: frame.options[name][self.rows]
            for name in ("weights", "offset")
            if name in frame.options and name not in blueprint.options
        }
        self._all_rows = self._table(np.arange(len(self.rows)))
        # A function or a formula object of the user's own may learn from its rows without saying so.
        is_opaque = any(map(callable, blueprint.env.values())) or not isinstance(fit._call.options["formula"], str)
        self._learns = is_opaque or bool(blueprint.state)

    def _table(self, rows: Array) -> Table:
        table = Table([column[rows] for column in self._columns.values()], self._columns, len(rows))
        table.contrasts, table.index = self._contrasts, self.index[rows]
        return table

    def predictions_without(self, held_out: Array) -> Array:
        """The mean of every observation, by the fit to those that are not held out."""
        fit, rows = self.fit, np.flatnonzero(~held_out)
        if not self._learns:
            # The design is then the same, and need not be built again. A column that is lost may be an unseen level.
            refit = fit._refit(fit._sample.with_rows(self.chunk.take(rows)))
            if refit.rank == fit.rank and not refit._problems():
                return refit._fitted.mean(self.chunk)
        arrays = {name: array[rows] for name, array in self._arrays.items()}
        refit = _fitted_again(fit, self._table(rows), subset=None, freq_weights=None, **arrays)
        if refit.rank < fit.rank:
            warn("The training rows leave a coefficient undetermined, and the predictions take it as 0.")
        blueprint = refit._sample.blueprint
        design = blueprint.rebuild(self._all_rows, offset=self._arrays.get("offset"))
        if design.n_rows < len(held_out):
            raise DataError("A term is missing for them, as that of cut() is outside the range of the training rows.")
        return refit._fitted.mean(refit._sample.rule.design(blueprint, design))
