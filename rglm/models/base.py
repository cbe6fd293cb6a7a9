"""What every fitted model has."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.fitted import Fitted
from rglm.engine.rows import Chunk
from rglm.errors import ConvergenceWarning, RglmWarning, warn
from rglm.formula import parse_formula
from rglm.formula.labels import listing
from rglm.inference.comparison.rules import Comparison
from rglm.inference.effects.averaging import Averaging
from rglm.inference.intervals.profilers import Profiler
from rglm.inference.protocol import Conventions, HatMatrix, LogLik
from rglm.models.comparing import Comparing
from rglm.models.diagnosing import Diagnosing
from rglm.models.presenting import Presenting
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


def _response(chunk: Chunk) -> Array:
    return chunk.y


def _dense_design(chunk: Chunk, part: int) -> Array:
    return chunk.matrices[part].to_dense()


class Model(Comparing, Diagnosing, Presenting, ABC):
    """A fitted model. It meets `rglm.inference.protocol.Fit`, with the defaults of a maximum-likelihood fit.

    Attributes
    ----------
    converged : bool
    iter : int
        The number of iterations.
    notes : list of str
        The warnings that the fit gave. The summary repeats them.
    """

    _fitted: Fitted

    def __init__(self, sample: Sample, call: Call, iterations: int, converged: bool) -> None:
        self._sample, self._call = sample, call
        self.iter, self.converged = iterations, bool(converged)
        self.notes: list[str] = []

    def __getstate__(self) -> dict[str, Any]:
        env = self._call.options.get("env")
        return vars(self) | ({} if env is None else {"_call": self._call.changed(env=self._sample.blueprint.used(env))})

    @property
    @abstractmethod
    def _covariance(self) -> Array:
        """Of the kept coefficients."""

    @property
    @abstractmethod
    def _log_likelihood(self) -> LogLik: ...

    @abstractmethod
    def _refit(self, sample: Sample, start: Array | None = None) -> Model: ...

    @abstractmethod
    def _printed(self) -> Report: ...

    @abstractmethod
    def summary(self, vcov: Any = None) -> Any:
        """The summary that R prints. Its ``coefficients`` hold the table of estimates.

        Parameters
        ----------
        vcov : matrix or function of the fit, optional
            Another covariance for the standard errors, such as `sandwich`.
        """

    @abstractmethod
    def deviance(self) -> float: ...

    @property
    def _names(self) -> list[str]:
        names = self._sample.names
        if len(names) == 1:
            return names[0]
        return [f"{part}_{name}" for part, own in zip(self._predictor_names, names, strict=True) for name in own]

    @property
    def _predictor_names(self) -> list[str]:
        return [own.name for own in self._sample.rule.linear_predictors(self._sample.blueprint)]

    @property
    def dispersion(self) -> float:
        """1, unless the model estimates one."""
        return 1.0

    @property
    def _hat(self) -> HatMatrix | None:
        return None

    @property
    def _name(self) -> str:
        return self._call.fitter.__name__

    @property
    def _conventions(self) -> Conventions:
        return Conventions()

    @property
    def _comparison(self: Any) -> Comparison:
        return Comparison(self)

    @property
    def _averaging(self: Any) -> Averaging:
        return Averaging(self)

    def _profiler(self: Any) -> Profiler:
        return Profiler(self)

    def _covariance_root(self) -> Array | None:
        return None

    def _drawing_dispersion(self, function: str) -> float:
        return self.dispersion

    def _row_log_likelihoods(self, chunk: Chunk) -> Array:
        return self._fitted.log_density(chunk)

    def _estimating_equations(self, function: str) -> Fitted:
        return self._fitted

    def _inverse_information(self) -> Array:
        return self._covariance

    def _sandwich_scales(self) -> tuple[float, float]:
        return self.nobs(), 1.0

    def _table_figures(self) -> dict[str, float]:
        return {}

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

    @property
    def _test_df(self) -> float:
        return math.inf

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
    def formula(self) -> str:
        """The formula, with its ``.`` spelt out."""
        if not self._sample.has_formula:
            return "y ~ " + " + ".join(["0", *self._names])
        return str(self._sample.blueprint.formula)

    @property
    def call(self) -> str:
        """The call, as R would write it."""
        return str(self._call)

    @property
    def rank(self) -> int:
        """The number of coefficients that are not aliased."""
        return len(self._fitted.coefficients)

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

    @property
    def y(self) -> pd.Series:
        """The response as it was fitted: proportions for a binomial model."""
        return self._sample.per_row(_response)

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

    def logLik(self) -> LogLik:
        """The log-likelihood, a float with ``df`` and ``nobs``. NaN for a quasi family.

        Examples
        --------
        >>> rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson").logLik()
        'log Lik.' -277.9988 (df=2)
        """
        return self._log_likelihood

    def AIC(self, k: float = 2) -> float:
        """Akaike's criterion: -2 log-likelihood + k parameters."""
        return -2 * self._log_likelihood + k * self._log_likelihood.df

    def BIC(self) -> float:
        """Schwarz's criterion: `AIC` with k = log n."""
        return self.AIC(math.log(self._log_likelihood.nobs))

    def nobs(self) -> int:
        """The number of observations. Rows of weight 0 do not count, and ``freq_weights`` do."""
        return int(self._sample.counts[0])

    def df_residual(self) -> int:
        """The residual degrees of freedom."""
        return self.nobs() - self.rank

    def fitted(self) -> pd.Series:
        """The fitted means."""
        return self._sample.per_row(self._fitted.mean)

    def model_matrix(self, model: str | None = None) -> pd.DataFrame:
        """The design matrix with its factors spelt out; ``model`` selects a part, by default the first."""
        part = self._sample.rule.part_named(model)
        return self._sample.per_row(_dense_design, part, columns=self._sample.names[part], pad=False)

    def update(self, formula: str | None = None, **options: Any) -> Any:
        """Fit again with a changed formula or changed options; an option set to None is removed.

        A ``.`` stands for what that side, or that part, held before. The data are those of the fit as they were then.

        Examples
        --------
        >>> fit = rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson")
        >>> fit.update(". ~ . + tension", family="quasipoisson").formula
        'breaks ~ wool + tension'
        """
        old_data = self._sample.data if options.get("data") is None or not self._sample.has_formula else None
        given = self._call.options | options
        if formula is not None:
            given["formula"] = str(self._sample.blueprint.formula.update(parse_formula(formula)))
            given["start"] = options.get("start")
        if old_data is not None:
            given["data"] = old_data
        fit = self._call.fitter(**{name: value for name, value in given.items() if value is not None})
        if old_data is not None:
            fit._call.data_name = self._call.data_name
        return fit

    @cached_property
    def _rows_with_repeats(self) -> int:
        return int(self._sample.rows.total(_count_rows))

    def __repr__(self) -> str:
        return repr(self._printed())

    def _repr_html_(self) -> str:
        return self._printed().to_html()


def _count_rows(chunk: Chunk) -> float:
    return chunk.n_rows if chunk.freq is None else chunk.freq.sum()
