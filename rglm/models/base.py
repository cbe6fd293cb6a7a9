"""What every fitted model has."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import ConvergenceWarning, RglmError, RglmWarning, warn
from rglm.formula.labels import listing
from rglm.inference.comparison.rules import Comparison
from rglm.inference.effects.averaging import Averaging
from rglm.models.callable_numbers import read_methods_as_numbers
from rglm.models.comparing import Comparing
from rglm.models.diagnosing import Diagnosing
from rglm.models.presenting import Exporting
from rglm.models.tabulating import Tabulating
from rglm.report import Report
from rglm.samples.call import Call
from rglm.samples.sample import Sample

try:  # pandas 3's way past the constructor's checks, which take a tenth of a small fit's time
    from pandas.api.internals import create_dataframe_from_blocks as _frame_from_blocks
except ImportError:
    _frame_from_blocks = None


@lru_cache(maxsize=64)
def _shared_labels(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


def labels(names: Sequence[str]) -> pd.Index:
    """An Index of names. Building one costs a good part of a small fit, and a view of one very little."""
    return _shared_labels(tuple(names)).view()


def _square_frame(matrix: Array, names: Sequence[str]) -> pd.DataFrame:
    index = labels(names)
    if _frame_from_blocks is None:
        return pd.DataFrame(matrix, index, index.view(), copy=False)
    return _frame_from_blocks([(matrix.T, np.arange(len(names)))], index, index.view())


def _prior_weights(chunk: Chunk) -> Array:
    return chunk.filled(chunk.prior)


def _dense_design(chunk: Chunk, part: int) -> Array:
    return chunk.matrices[part].to_dense()


class Model(Comparing, Diagnosing, Tabulating, Exporting):
    """A fitted model.

    Attributes
    ----------
    converged : bool
    iter : int
        The number of iterations.
    notes : list of str
        The warnings that the fit gave. The summary repeats them.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        read_methods_as_numbers(cls)

    def __init__(self, sample: Sample, call: Call, iterations: int, converged: bool) -> None:
        self._sample, self._call = sample, call
        self.iter, self.converged = iterations, bool(converged)
        self.notes: list[str] = []

    def __getstate__(self) -> dict[str, Any]:
        env = self._call.options.get("env")
        return vars(self) | ({} if env is None else {"_call": self._call.changed(env=self._sample.blueprint.used(env))})

    @abstractmethod
    def _printed(self) -> Report: ...

    @property
    def _comparison(self) -> Comparison:
        return Comparison(self)

    @property
    def _averaging(self) -> Averaging:
        return Averaging(self)

    def _described(self) -> dict[str, Any]:
        """What the command's JSON says of this model alone."""
        return {}

    def _note_problems(self) -> None:
        self._note_if_unconverged()

    def _problems(self) -> dict[type[RglmWarning], str]:
        """The first message of each category. The checks run on a copy that collects, and does not warn."""
        found: dict[type[RglmWarning], str] = {}
        silent: Any = copy.copy(self)
        silent._note = lambda message, category: found.setdefault(category, message)
        silent._note_problems()
        return found

    def _note(self, message: str, category: type[RglmWarning]) -> None:
        self.notes.append(message)
        warn(message, category)

    def _note_if_unconverged(self, cure: str = "Raise maxit in control=, or simplify the model.") -> None:
        if not self.converged:
            steps = f"{self.iter} iteration{'s' * (self.iter != 1)}"
            self._note(f"The fit did not converge in {steps}; do not rely on it. {cure}", ConvergenceWarning)

    def _listed(self, mask: Array) -> str:
        """The names of the kept coefficients that a mask over them marks."""
        return listing([self._names[column] for column in np.flatnonzero(self._fitted.kept)[mask]])

    def _part(self, model: str) -> tuple[slice, list[str]]:
        """The columns and names that ``model=`` selects."""
        if isinstance(model, str) and model and "full".startswith(model):
            return slice(None), self._names
        names, part = self._sample.names, self._sample.rule.part_named(model)
        start = sum(map(len, names[:part]))
        return slice(start, start + len(names[part])), names[part]

    def _labelled_covariance(self, covariance: Array, model: str) -> pd.DataFrame:
        """Takes over ``covariance``, which is of the kept coefficients."""
        (columns, names), kept = self._part(model), self._fitted.kept
        if len(covariance) < len(kept):
            covariance, of_kept = np.full((len(kept), len(kept)), np.nan), covariance
            covariance[np.ix_(kept, kept)] = of_kept
        return _square_frame(covariance[columns, columns], names)

    @property
    def call(self) -> str:
        """The call, as R would write it."""
        return str(self._call)

    @property
    def coefficients(self) -> pd.Series:
        """The same as `coef`."""
        return self.coef()

    @property
    def fitted_values(self) -> pd.Series:
        """The same as `fitted`."""
        return self.fitted()

    @property
    def prior_weights(self) -> pd.Series:
        """The weights that were given, times the totals of a two-column binomial response."""
        return self._sample.per_row(_prior_weights)

    def coef(self, model: str = "full") -> pd.Series:
        """The estimates; NaN for an aliased column.

        Parameters
        ----------
        model : str
            "full", or a part of a model with several, such as "count" or "zero".

        Examples
        --------
        >>> fit = rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson")
        >>> fit.coef().round(4).to_dict()
        {'(Intercept)': 3.4352, 'woolB': -0.206}
        """
        columns, names = self._part(model)
        return pd.Series(self._fitted.spread(self._fitted.coefficients, np.nan)[columns], labels(names), copy=False)

    def vcov(self, model: str = "full") -> pd.DataFrame:
        """The covariance of the estimates; NaN for an aliased column. ``model`` is as in `coef`."""
        return self._labelled_covariance(self._covariance.copy(), model)

    def sigma(self) -> float:
        """The root of the residual deviance over its degrees of freedom.

        For a Gaussian model it is the residual standard deviation. For others its square is not `dispersion`, which
        rests on Pearson's statistic.

        Examples
        --------
        >>> round(rglm.glm("Volume ~ Girth", rglm.datasets.load("trees")).sigma(), 3)
        4.252
        """
        if not self._comparison.has_deviance:
            raise RglmError(f"sigma needs a residual deviance, and {self._name} has none. Measure the fit by logLik().")
        return math.sqrt(max(self.deviance(), 0) / self.df_residual()) if self.df_residual() > 0 else math.nan

    def fitted(self) -> pd.Series:
        """The fitted means."""
        return self._sample.per_row(self._fitted.mean)

    def model_matrix(self, model: str | None = None) -> pd.DataFrame:
        """The design matrix with its factors spelt out; ``model`` selects a part, by default the first."""
        part = self._sample.rule.part_named(model)
        return self._sample.per_row(_dense_design, part, columns=self._sample.names[part], pad=False)

    @cached_property
    def _rows_with_repeats(self) -> int:
        return int(self._sample.rows.total(_count_rows))

    def __repr__(self) -> str:
        return repr(self._printed())

    def _repr_html_(self) -> str:
        return self._printed().to_html()


def _count_rows(chunk: Chunk) -> float:
    return chunk.n_rows if chunk.freq is None else chunk.freq.sum()
