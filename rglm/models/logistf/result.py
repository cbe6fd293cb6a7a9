"""A fitted Firth logistic regression, with its profile intervals and tests."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.cholesky import Cholesky
from rglm.engine.fitted import Fitted, FittedGlm
from rglm.engine.irls.estimate import GlmEstimate
from rglm.engine.profile_limits import profile_limit
from rglm.engine.progress import Progress
from rglm.engine.rows import Chunk
from rglm.errors import ConvergenceWarning, FitError, RglmError, check_level, one_of
from rglm.inference.coefficients import chosen_columns, critical_value, percent_labels
from rglm.inference.comparison.anova import checked_test
from rglm.inference.comparison.rules import Comparison
from rglm.inference.comparison.single_terms import named_terms, terms_to_add
from rglm.inference.comparison.submodels import terms_of
from rglm.inference.diagnostics.influence import leverages
from rglm.inference.effects.averaging import Averaging
from rglm.inference.intervals.profilers import Profiler
from rglm.inference.intervals.profiles import Profile
from rglm.inference.p_values import chi_square_p
from rglm.inference.protocol import LogLik
from rglm.models.base import labels
from rglm.models.glm.averaging import GlmAveraging
from rglm.models.glm.profilers import PenalisedProfiler
from rglm.models.glm.result import GLM_CONVENTIONS, GlmFit, GlmSettings
from rglm.models.logistf import text
from rglm.models.logistf.comparison import PenalisedComparison, penalised_anova, single_term_table
from rglm.models.logistf.variants import Solved, solve_variant
from rglm.models.summary import Summary, with_correlation
from rglm.report import Report, Table, TestResult
from rglm.samples.call import Call
from rglm.samples.sample import Sample


@dataclass(eq=False)
class _Augmented(FittedGlm):
    """logistf's covariance is that of the data with Firth's pseudo-observations, so the scores must be too."""

    factor: Cholesky

    def scores(self, chunk: Chunk, weights: Array | None = None) -> list[Array]:
        weights = self.working_weights(chunk)
        return [
            super().scores(chunk, weights)[0] + leverages(chunk, self, self.factor, weights) * (0.5 - self.mean(chunk))
        ]


class LogistfFit(GlmFit):
    """The result of `logistf`, `flic` and `flac`. The profiles are computed when first read.

    Attributes
    ----------
    pl : bool
        Whether `ci_lower`, `ci_upper` and `prob` come from the profile likelihood, or are Wald's.
    alpha : float
        One less the level of those intervals.
    """

    _name = "logistf"
    _record_module = "rglm.models.logistf.record"
    _conventions = GLM_CONVENTIONS._replace(
        anova_test="LRT",
        wald_test="Chisq",
        lists_residual_df=False,
        summary_is_wald=False,
        stops_short=False,
        caveat="the log-likelihood, AIC and BIC are those of the penalised fit.",
    )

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
    def _prediction_factor(self) -> Cholesky:
        return Cholesky(self._root)

    @cached_property
    def _covariance(self) -> Array:
        return self._prediction_factor.inverse()

    def _refit(self, sample: Sample, start: Array | None = None) -> LogistfFit:
        return self._solving(sample, self._call, self._settings.quiet(), self._variant, self.pl, self.alpha)

    @property
    def _comparison(self) -> Comparison:
        return PenalisedComparison(self)

    @property
    def _averaging(self) -> Averaging:
        return GlmAveraging(self, self._rows_with_repeats - self.rank)

    def _profiler(self) -> Profiler:
        return PenalisedProfiler(self, self._solved.problem, self._solved.optimum)

    def _estimating_equations(self, function: str) -> Fitted:
        if self._variant != "logistf":
            raise RglmError(
                f"{function} needs one estimating equation, and {self._variant} solves two in turn. "
                "Use logistf instead."
            )
        return _Augmented(
            self._fitted.coefficients, self._fitted.kept, self.family, self._fitted.previous, self._factor
        )

    def _sandwich_scales(self) -> tuple[float, float]:
        """R's logistf counts its weights as observations."""
        return self._sample.counts[1], 1.0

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

    def profile(self, which: Any = None, alpha: float = 0.01, maxsteps: int = 10, del_: float | None = None) -> Profile:
        """The profiles of the penalised likelihood. flic's intercept has none."""
        if self._variant == "flic" and which is None:
            which = range(1, len(self._names))
        elif self._variant == "flic" and 0 in chosen_columns(self, which):
            raise RglmError("flic sets the intercept after the fit, so it has no profile. Leave it out of which=.")
        return super().profile(which, alpha, maxsteps, del_)

    def anova(self, *others: Any, test: str | None = None, dispersion: float | None = None) -> Table | TestResult:
        """Penalised likelihood-ratio tests of the terms in order, or one test of two nested fits."""
        checked_test([self, *others], test, dispersion)
        return penalised_anova([self, *others])

    def drop1(self, scope: Any = None, *, test: str | None = None, k: float = 2, scale: float = 0) -> Table:
        """A penalised likelihood-ratio test of each term, margins too, or of those in ``scope``."""
        terms = terms_of(self._sample) if scope is None else named_terms(self, scope)
        return single_term_table(self, terms, False, test, k, scale)

    def add1(self, scope: Any = None, *, test: str | None = None, k: float = 2, scale: float = 0) -> Table:
        """A penalised likelihood-ratio test of each term that ``scope`` adds."""
        return single_term_table(self, terms_to_add(self, scope), True, test, k, scale)

    def tidy(
        self, conf_int: bool = False, exponentiate: bool = False, *, conf_level: float = 0.95, vcov: Any = None
    ) -> pd.DataFrame:
        """As for a GLM, but without ``vcov`` the statistic is the signed root of the summary's chi-square."""
        table = super().tidy(conf_int, exponentiate, conf_level=conf_level, vcov=vcov)
        if vcov is None:
            roots = np.sign(self._fitted.coefficients) * np.sqrt(self._chi_squares)
            table["statistic"], table["p_value"] = self._fitted.spread(roots, np.nan), self.prob.to_numpy()
        return table

    def summary(self, vcov: Any = None, *, correlation: bool = False) -> Summary:  # type: ignore[override]
        """The summary that logistf prints. With ``vcov``, the intervals and tests are Wald's on that covariance."""
        return with_correlation(text.summary(self, vcov), self, vcov, correlation)

    def _printed(self) -> Report:
        return text.printed(self)
