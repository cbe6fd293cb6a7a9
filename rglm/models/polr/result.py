"""A fitted ordinal model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.categorical import OrdinalLikelihood, fit_ordinal
from rglm.engine.maximum_likelihood import LikelihoodEstimate
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, RglmWarning
from rglm.formula.labels import listing
from rglm.inference.checks import read_count
from rglm.inference.coefficients import wald_table
from rglm.inference.protocol import Conventions, chosen_covariance
from rglm.models.categorical.result import CategoricalFit
from rglm.models.likelihood_fit import Estimator
from rglm.models.polr.averaging import OrdinalAveraging
from rglm.models.polr.fitted import METHODS, FittedOrdinal
from rglm.models.summary import Summary, missing_lines, with_correlation
from rglm.report import Block, Matrix, Report, Vector, format_numbers, round_decimals
from rglm.samples.sample import Sample


@dataclass(frozen=True)
class OrdinalSettings(Estimator):
    levels: tuple[str, ...]
    method: str

    def checked_start(self, start: Any, sample: Sample) -> Array | None:
        if start is None:
            return None
        values, slopes, cuts = np.asarray(start), len(sample.names[0]), len(self.levels) - 1
        is_numeric = values.dtype.kind in "fiu" and values.shape == (slopes + cuts,) and np.isfinite(values).all()
        if not (is_numeric and (np.diff(values[slopes:]) > 0).all()):
            raise RglmError(f"start takes {slopes} slope(s) and then {cuts} cut points in rising order.")
        return values.astype(float)

    def estimate(self, sample: Sample, start: Array | None = None) -> LikelihoodEstimate:
        return fit_ordinal(sample.rows, METHODS[self.method], self.control, start)

    def fitted(self, estimate: LikelihoodEstimate) -> FittedOrdinal:
        likelihood = OrdinalLikelihood(METHODS[self.method], len(self.levels))
        return FittedOrdinal(estimate.parameters, estimate.kept, likelihood, self.levels, self.method)


def _location(chunk: Chunk, fitted: FittedOrdinal) -> Array:
    return fitted.etas(chunk.matrices, chunk.offsets)[0]


class PolrFit(CategoricalFit):
    """The result of `polr`. `coef` has the slopes and `zeta` the cut points; `vcov` covers both."""

    _fitted: FittedOrdinal
    _record_module = "rglm.models.polr.record"
    _anova_title = "Likelihood ratio tests of ordinal regression models"
    _least_decimals = 2

    @property
    def _n_slopes(self) -> int:
        return len(self._sample.names[0])

    @property
    def _names(self) -> list[str]:
        return [*self._sample.names[0], *self._predictor_names[1:]]

    @property
    def _variant(self) -> tuple[str, ...]:
        return (self.method,)

    @property
    def _conventions(self) -> Conventions:
        return super()._conventions._replace(interval="profile")

    @property
    def _averaging(self) -> OrdinalAveraging:
        return OrdinalAveraging(self)

    def _described(self) -> dict[str, Any]:
        return super()._described() | {"method": self.method}

    def _note_problems(self) -> None:
        if aliased := [name for name, kept in zip(self._names, self._fitted.kept, strict=True) if not kept]:
            self._note(f"{listing(aliased)}: aliased with other columns, and left out of the model.", RglmWarning)
        super()._note_problems()

    @property
    def method(self) -> str:
        """The latent distribution, such as "logistic"."""
        return self._fitted.method

    @property
    def zeta(self) -> pd.Series:
        """The cut points between neighbouring levels."""
        return self._estimates.iloc[self._n_slopes :]

    @property
    def linear_predictors(self) -> pd.Series:
        """Xβ with its offset, and without a cut point."""
        return self._sample.per_row(_location, self._fitted)

    @cached_property
    def null_deviance(self) -> float:
        """`deviance` for the cut points and the offset alone."""
        return self._refit(self._sample.with_columns(np.arange(len(self._names)) >= self._n_slopes)).deviance()

    def coef(self, model: str = "full") -> pd.Series:
        """The slopes; NaN for an aliased column. A positive one moves the response to higher levels."""
        return super().coef(model).iloc[: self._n_slopes]

    def confint(self, parm: Any = None, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """Profile intervals for the slopes, or with ``method="wald"`` Wald's. ``parm`` may name cut points too."""
        return super().confint(range(self._n_slopes) if parm is None else parm, level, method)

    def profile(self, which: Any = None, alpha: float = 0.01, maxsteps: int = 10, del_: float | None = None) -> Any:
        """As `GlmFit.profile`, by default for the slopes."""
        return super().profile(range(self._n_slopes) if which is None else which, alpha, maxsteps, del_)

    def residuals(self, type: str = "pearson") -> pd.Series:
        """As in R, there are none; see `qresiduals`."""
        raise RglmError("A polr fit has no residuals, since its response has no mean. Use qresiduals().")

    def tidy(
        self, conf_int: bool = False, exponentiate: bool = False, *, conf_level: float = 0.95, vcov: Any = None
    ) -> pd.DataFrame:
        """As `GlmFit.tidy`, with broom's ``coef_type``: "coefficient" for a slope, and "scale" for a cut point."""
        table = super().tidy(conf_int, exponentiate, conf_level=conf_level, vcov=vcov)
        return table.assign(coef_type=np.where(table.index < self._n_slopes, "coefficient", "scale"))

    def glance(self) -> pd.DataFrame:
        """One row with ``edf``, ``logLik``, ``AIC``, ``BIC``, ``deviance``, ``df_residual`` and ``nobs``."""
        row = {"edf": self.edf, "logLik": float(self.logLik()), "AIC": self.AIC(), "BIC": self.BIC()}
        row |= {"deviance": self.deviance(), "df_residual": self.df_residual(), "nobs": self.nobs()}
        return pd.DataFrame([row])

    def _closing_lines(self) -> list[str]:
        return [*super()._closing_lines(), *(line.strip() for line in missing_lines(self))]

    def _printed(self) -> Report:
        slopes = self.coef().dropna()
        blocks = [*self._opening_lines(), Vector(slopes, "Coefficients:") if len(slopes) else "No coefficients", ""]
        return Report([*blocks, Vector(self.zeta, "Intercepts:"), "", *self._closing_lines()])

    def summary(self, vcov: Any = None, *, digits: int = 4, correlation: bool = False) -> Summary:
        """The summary that R prints. Its ``coefficients`` hold the slopes and then the cut points.

        Parameters
        ----------
        vcov : matrix or function of the fit, optional
            Another covariance for the standard errors, such as `sandwich`.
        digits : int
        correlation : bool
            Add the correlations of the estimates.
        """
        digits, covariance = read_count(digits, "digits", 1, 15), chosen_covariance(self, vcov)
        table = wald_table(self, covariance).iloc[self._fitted.kept, :3]
        table = table.set_axis(["Value", "Std. Error", "t value"], axis=1)
        first_cut = len(table) - len(self.zeta)
        # R lays out the cut points as text, in the format that the whole table would share.
        cells = format_numbers([round_decimals(value, digits) for value in table.to_numpy().flat])
        cuts = pd.DataFrame(np.reshape(cells, table.shape), table.index, table.columns).iloc[first_cut:]
        slopes = Matrix(table.iloc[:first_cut], "Coefficients:", digits=digits) if first_cut else "No coefficients"
        blocks: list[Block | str] = [*self._opening_lines(vcov), slopes, "", Matrix(cuts, "Intercepts:", right=False)]
        summary = self._summary([*blocks, ""], table, zeta=self.zeta)
        return with_correlation(summary, self, covariance, correlation, decimals=digits)
