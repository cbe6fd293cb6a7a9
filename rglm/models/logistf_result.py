"""A fitted Firth logistic regression, with its profile intervals and tests."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.factor import Factor
from rglm.engine.irls import GlmEstimate
from rglm.engine.profile_limits import profile_limit
from rglm.engine.progress import Progress
from rglm.errors import ConvergenceWarning, FitError, check_level, one_of
from rglm.inference.coefficients import chosen_columns, critical_value, percent_labels
from rglm.inference.p_values import chi_square_p
from rglm.models import logistf_text
from rglm.models.base import LogLik, labels
from rglm.models.call import Call
from rglm.models.glm_result import GlmFit, GlmSettings
from rglm.models.logistf_variants import Solved, solve_variant
from rglm.models.sample import Sample
from rglm.models.summary import Summary
from rglm.report import Report


class LogistfFit(GlmFit):
    """The result of `logistf`, `flic` and `flac`. The profiles are computed when first read.

    Attributes
    ----------
    pl : bool
        Whether `ci_lower`, `ci_upper` and `prob` come from the profile likelihood, or are Wald's.
    alpha : float
        One less the level of those intervals.
    """

    _kind = "logistf"

    def __init__(
        self,
        sample: Sample,
        call: Call,
        settings: GlmSettings,
        estimate: GlmEstimate,
        root: Array,
        variant: str,
        pl: bool,
        alpha: float,
    ) -> None:
        super().__init__(sample, call, settings, estimate)
        self._variant, self._root, self.pl, self.alpha = variant, root, pl, alpha

    @classmethod
    def _solving(
        cls, sample: Sample, call: Call, settings: GlmSettings, variant: str, pl: bool, alpha: float
    ) -> LogistfFit:
        solved = solve_variant(variant, sample, settings)
        fit = cls(sample, call, settings, solved.estimate, solved.factor.root, variant, pl, alpha)
        fit._solution = solved
        return fit

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_solution"}

    @property
    def _solved(self) -> Solved:
        """It holds the rows, and goes on reading them."""
        self._sample.check_unchanged()
        return self._solution

    @cached_property
    def _solution(self) -> Solved:
        return solve_variant(self._variant, self._sample, self._settings.quiet())

    @property
    def _prediction_factor(self) -> Factor:
        return Factor(self._root)

    @cached_property
    def _covariance(self) -> Array:
        return self._prediction_factor.inverse()

    def _refit(self, sample: Sample, start: Array | None = None) -> LogistfFit:
        return self._solving(sample, self._call, self._settings.quiet(), self._variant, self.pl, self.alpha)

    def vcov(self, model: str = "full", *, information: str = "expected") -> pd.DataFrame:
        """The inverse information of the data augmented by Firth's pseudo-observations, as in logistf."""
        one_of(information, ("expected", "observed"), "information")  # the same under the logit link
        return super().vcov(model)

    @cached_property
    def _log_likelihood(self) -> LogLik:
        return LogLik(self._solved.value, self.rank, round(self._sample.counts[1]))

    def _restricted(self, columns: Sequence[int], values: Array | None = None) -> float:
        """The highest penalised log-likelihood with some kept coefficients held, by default at 0."""
        problem, best = self._solved.problem, self._solved.optimum
        if not len(columns):
            return problem.true_value(best.sums)
        held = problem.restricted(best, columns, np.zeros(len(columns)) if values is None else values)
        if not held.converged:
            raise FitError("The fit with the tested coefficients held did not converge. Raise maxit in control=.")
        return problem.true_value(held.sums)

    @cached_property
    def _null_value(self) -> float:
        try:
            return self._restricted(range(self._sample.has_intercept, self.rank))
        except FitError:
            self._note("The fit of the null model did not converge; its test is NaN.", ConvergenceWarning)
            return math.nan

    @property
    def loglik(self) -> pd.Series:
        """The penalised log-likelihoods of the full model, and of the same with all but the intercept held at 0."""
        return pd.Series({"full": float(self._log_likelihood), "null": self._null_value})

    @property
    def _profiled(self) -> Array:
        """Which kept coefficients have a profile. flic's intercept has none."""
        return np.arange(self.rank) >= (self._variant == "flic")

    def _limits(self, columns: Sequence[int], level: float, *, profile: bool = True) -> Array:
        """Lower and upper limits for some kept coefficients."""
        z, columns = critical_value(level), list(columns)
        half = z * np.sqrt(self._covariance.diagonal()[columns])
        limits = self._fitted.coefficients[columns, None] + half[:, None] * [-1, 1]
        if not profile:
            return limits
        with Progress("profiling", len(columns), "coefficient") as progress:
            for row, column in enumerate(columns):
                if self._profiled[column]:
                    problem, best = self._solved.problem, self._solved.optimum
                    limits[row] = [profile_limit(problem, best, column, guess, z) for guess in limits[row]]
                progress.advance()
        failed = np.isin(np.arange(self.rank), np.array(columns, dtype=int)[np.isnan(limits).any(axis=1)])
        if failed.any():
            message = f"No profile limit was found for {self._listed(failed)}; it is NaN. pl=False gives Wald limits."
            self._note(message, ConvergenceWarning)
        return limits

    @cached_property
    def _own_limits(self) -> Array:
        return self._limits(range(self.rank), 1 - self.alpha, profile=self.pl)

    @cached_property
    def _chi_squares(self) -> Array:
        statistics = self._fitted.coefficients**2 / self._covariance.diagonal()
        if self.pl:
            full = self._restricted([])
            with Progress("testing", self.rank, "coefficient") as progress:
                for column in np.flatnonzero(self._profiled).tolist():
                    try:
                        statistics[column] = max(2 * (full - self._restricted([column])), 0.0)
                    except FitError:
                        statistics[column] = math.nan
                    progress.advance()
        if np.isnan(statistics).any():
            names = self._listed(np.isnan(statistics))
            self._note(f"The profile test of {names} did not converge; it is NaN.", ConvergenceWarning)
        return statistics

    def _by_name(self, values: Array) -> pd.Series:
        return pd.Series(self._fitted.spread(values, np.nan), labels(self._names))

    @property
    def ci_lower(self) -> pd.Series:
        """The lower confidence limits; NaN, with a warning, where the profile gave none."""
        return self._by_name(self._own_limits[:, 0])

    @property
    def ci_upper(self) -> pd.Series:
        """The upper confidence limits."""
        return self._by_name(self._own_limits[:, 1])

    @property
    def prob(self) -> pd.Series:
        """The p-value of each coefficient."""
        return self._by_name(chi_square_p(self._chi_squares, 1))

    def confint(self, parm: Any = None, level: float | None = None, method: str | None = None) -> pd.DataFrame:
        """Confidence intervals; by default those of the fit, at its level 1 - ``alpha``.

        Parameters
        ----------
        parm : names or positions, optional
        level : float, optional
        method : {"profile", "wald"}, optional
        """
        level = 1 - self.alpha if level is None else check_level(level)
        profile = self.pl if method is None else one_of(method, ("profile", "wald"), "method") == "profile"
        chosen, kept = chosen_columns(self, parm), self._fitted.kept
        among_kept = (np.cumsum(kept) - 1)[chosen][kept[chosen]]
        is_own = (
            profile == self.pl and math.isclose(level, 1 - self.alpha) and (parm is None or "_own_limits" in vars(self))
        )
        limits = np.full((len(chosen), 2), np.nan)
        limits[kept[chosen]] = (
            self._own_limits[among_kept] if is_own else self._limits(among_kept, level, profile=profile)
        )
        headings = (
            [f"{side} {100 * level:g}%" for side in ("Lower", "Upper")] if method != "wald" else percent_labels(level)
        )
        return pd.DataFrame(limits, [self._names[column] for column in chosen], headings)

    def summary(self, vcov: Any = None) -> Summary:  # type: ignore[override]
        """The summary that logistf prints. With ``vcov``, the intervals and tests are Wald's on that covariance."""
        return logistf_text.summary(self, vcov)

    def _printed(self) -> Report:
        return logistf_text.printed(self)
