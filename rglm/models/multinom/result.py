"""A fitted multinomial model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.categorical import MultinomialLikelihood, fit_multinomial
from rglm.engine.maximum_likelihood import LikelihoodEstimate
from rglm.errors import one_of
from rglm.inference.checks import read_count
from rglm.inference.coefficients import wald_table
from rglm.inference.protocol import chosen_covariance
from rglm.models.categorical.result import CategoricalFit
from rglm.models.likelihood_fit import Estimator
from rglm.models.multinom.averaging import MultinomialAveraging
from rglm.models.multinom.fitted import FittedMultinomial
from rglm.models.summary import Summary, with_correlation
from rglm.report import Matrix, Report, Vector
from rglm.samples.sample import Sample


@dataclass(frozen=True)
class MultinomialSettings(Estimator):
    levels: tuple[str, ...]

    def estimate(self, sample: Sample, start: Array | None = None) -> LikelihoodEstimate:
        return fit_multinomial(sample.rows, self.control, start)

    def fitted(self, estimate: LikelihoodEstimate) -> FittedMultinomial:
        likelihood = MultinomialLikelihood(len(self.levels))
        return FittedMultinomial(estimate.parameters, estimate.kept, likelihood, self.levels)


class MultinomFit(CategoricalFit):
    """The result of `multinom`. Outside `coef`, a coefficient is named by its level and column: ``High:x``."""

    _fitted: FittedMultinomial
    _record_module = "rglm.models.multinom.record"
    _anova_title = "Likelihood ratio tests of Multinomial Models"

    @property
    def _is_binary(self) -> bool:
        return len(self.lev) == 2

    @property
    def _names(self) -> list[str]:
        columns = self._sample.names[0]
        return columns if self._is_binary else [f"{level}:{name}" for level in self.lev[1:] for name in columns]

    @property
    def _averaging(self) -> MultinomialAveraging:
        # emmeans takes the number of coefficients for the degrees of freedom.
        return MultinomialAveraging(self, self.rank)

    def _by_level(self, values: Any) -> Any:
        """One value for each coefficient, laid out as `coef` is."""
        columns = self._sample.names[0]
        if self._is_binary:
            return pd.Series(np.array(values), columns)
        return pd.DataFrame(np.array(values).reshape(len(self.lev) - 1, len(columns)), self.lev[1:], columns)

    def coef(self, model: str = "full") -> Any:
        """A row for each level but the first, and a column for each of the design's. For two levels, a Series."""
        one_of(model, ("full",), "model")
        return self._by_level(self._estimates)

    def confint(self, parm: Any = None, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """Wald intervals, or with ``method="profile"`` those of the profile.

        The name of a column in ``parm`` stands for its coefficient at every level.
        """
        if parm is not None and not self._is_binary:
            columns, chosen = self._sample.names[0], parm if np.iterable(parm) and not isinstance(parm, str) else [parm]
            parm = [
                name
                for item in chosen
                for name in ([f"{own}:{item}" for own in self.lev[1:]] if item in columns else [item])
            ]
        return super().confint(parm, level, method)

    def df_residual(self) -> int:
        """As in R's ``anova``: the rows times one less than the levels, less the number of parameters."""
        return int(self._sample.counts[0]) * (len(self.lev) - 1) - self.rank

    def residuals(self, type: str = "response") -> Any:
        """Each level's indicator less its probability, laid out as `fitted` is."""
        one_of(type, ("response",), "type")
        return self._sample.per_row(self._fitted.gaps, columns=None if self._is_binary else self.lev)

    def tidy(
        self, conf_int: bool = False, exponentiate: bool = False, *, conf_level: float = 0.95, vcov: Any = None
    ) -> pd.DataFrame:
        """As `GlmFit.tidy`, with the level in ``y_level`` and the column in ``term``."""
        table, columns = super().tidy(conf_int, exponentiate, conf_level=conf_level, vcov=vcov), self._sample.names[0]
        table.insert(0, "y_level", [level for level in self.lev[1:] for _ in columns])
        return table.assign(term=columns * (len(self.lev) - 1))

    def glance(self) -> pd.DataFrame:
        """One row with ``edf``, ``deviance``, ``AIC`` and ``nobs``, which as in broom counts the rows."""
        row = {"edf": self.edf, "deviance": self.deviance(), "AIC": self.AIC(), "nobs": int(self._sample.counts[0])}
        return pd.DataFrame([row])

    def _printed(self) -> Report:
        table = (Vector if self._is_binary else Matrix)(self.coef(), "Coefficients:")
        return Report([*self._opening_lines(), table, "", *self._closing_lines()])

    def summary(
        self, vcov: Any = None, *, digits: int = 7, correlation: bool = False, Wald_ratios: bool = False
    ) -> Summary:
        """The summary that R prints. Its ``coefficients`` and ``standard_errors`` are laid out as `coef` is.

        Parameters
        ----------
        vcov : matrix or function of the fit, optional
            Another covariance for the standard errors, such as `sandwich`.
        digits : int
        correlation : bool
            Add the correlations of the estimates.
        Wald_ratios : bool
            Print each estimate over its standard error too.
        """
        digits, covariance = read_count(digits, "digits", 1, 15), chosen_covariance(self, vcov)
        estimates, errors, ratios = map(self._by_level, wald_table(self, covariance).to_numpy().T[:3])
        shown, blocks = [estimates, errors, *[ratios] * bool(Wald_ratios)], self._opening_lines(vcov)
        if self._is_binary:
            table = pd.concat(shown, axis=1).set_axis(["Values", "Std. Err.", "Value/SE"][: len(shown)], axis=1)
            blocks += [Matrix(table, "Coefficients:", digits=digits), ""]
        else:
            titles = ("Coefficients:", "Std. Errors:", "Value/SE (Wald statistics):")
            for table, title in zip(shown, titles, strict=False):
                blocks += [Matrix(table, title, digits=digits), ""]
        summary = self._summary(blocks, estimates, standard_errors=errors, Wald_ratios=ratios)
        return with_correlation(summary, self, covariance, correlation, decimals=digits)
