"""A fitted negative binomial GLM."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.counts.fitting import fit_negative_binomial
from rglm.engine.counts.search import CountEstimate
from rglm.engine.counts.table import CountTable
from rglm.engine.irls.estimate import estimate_at
from rglm.engine.rows import Chunk
from rglm.engine.separation import infinite_signs
from rglm.errors import BoundaryWarning, DataError, SeparationWarning
from rglm.families import NegativeBinomial
from rglm.inference.comparison.comparable import leading_anova
from rglm.inference.comparison.rules import Comparison
from rglm.inference.protocol import LogLik
from rglm.models.glm.problems import note_boundary
from rglm.models.glm.result import GLM_CONVENTIONS, GlmFit, GlmSettings
from rglm.models.glm_nb.comparison import NegbinComparison, negbin_anova
from rglm.models.summary import Summary
from rglm.report import Table, format_number, round_decimals
from rglm.samples.call import Call
from rglm.samples.sample import Sample


class NegbinFit(GlmFit):
    """The result of `glm_nb`: a GLM at the estimated θ, with a dispersion of 1.

    Attributes
    ----------
    theta : float
        Var y = μ + μ²/θ.
    SE_theta : float
        Its standard error with the means held fixed, as in MASS.
    """

    _name = "negbin"
    _record_module = "rglm.models.glm_nb.record"
    _known_dispersion = 1.0
    # MASS's covariance lacks the aliased columns.
    _conventions = GLM_CONVENTIONS._replace(anova_test="LRT", vcov_lists_aliased=False, stops_short=False)

    def __init__(self, sample: Sample, call: Call, link: str, control: Control, found: CountEstimate) -> None:
        self.theta = math.exp(found.coefficients[-1])
        self.SE_theta = self.theta / math.sqrt(found.theta_information) if found.theta_information > 0 else math.inf
        family, kept = NegativeBinomial(self.theta, link), found.kept[:-1]
        rows = sample.rows.derive(Chunk.select, kept)
        estimate = estimate_at(rows, family, found.coefficients[:-1], kept, found.iterations, found.converged)
        super().__init__(sample, call, GlmSettings(family, control), estimate)
        self._found = found

    @property
    def _comparison(self) -> Comparison:
        return NegbinComparison(self)

    def _table_figures(self) -> dict[str, float]:
        return {"Theta": self.theta}

    def _described(self) -> dict[str, Any]:
        return super()._described() | {"theta": self.theta}

    def anova(self, *others: Any, test: str | None = None, dispersion: float | None = None) -> Table:
        if leading_anova(others) is not None:
            return super().anova(*others, test=test, dispersion=dispersion)
        return negbin_anova([self, *others], test, dispersion)

    anova.__doc__ = GlmFit.anova.__doc__

    @property
    def call(self) -> str:
        """The call as MASS writes it, with the estimate of θ as the next start."""
        options = {name: value for name, value in self._call.options.items() if name != "link"}
        call = replace(self._call, options=options | {"init_theta": self.theta})
        return f"{str(call)[:-1]}, link = {self.family.link})"

    @property
    def twologlik(self) -> float:
        """Twice the log-likelihood."""
        return 2 * self._log_likelihood

    @cached_property
    def _log_likelihood(self) -> LogLik:
        return LogLik(self._sample.rows.total(self._fitted.log_likelihood), self.rank + 1, self._rows_with_repeats)

    def _refit(self, sample: Sample, start: Array | None = None) -> NegbinFit:
        """θ is estimated again. `NegbinComparison.base` is the fit whose refits hold it."""
        link, control = self.family.link.name, self._settings.control.quiet()
        start = start if link == "log" else None
        found = fit_negative_binomial(sample.rows, count_table(sample), link, control, min(self.theta, 100.0), start)
        return NegbinFit(sample, self._call, link, control, found)

    def _note_problems(self) -> None:
        found = self._found
        if found.poisson_limit:
            self._note(
                "theta is infinite: the counts are not overdispersed, so this is the Poisson limit, and the large "
                "theta shown stands for it. Use glm(..., family=Poisson()).",
                BoundaryWarning,
            )
        if found.on_edge:
            note_boundary(self, known=True)
        elif found.undetermined.any():
            _note_undetermined(self, found.undetermined[:-1], bool(found.undetermined[-1]))
        self._note_if_unconverged()

    def summary(self, vcov: Any = None, *, dispersion: float | None = None, correlation: bool = False) -> Summary:
        summary = super().summary(vcov, dispersion=dispersion, correlation=correlation)
        vars(summary).update(theta=self.theta, SE_theta=self.SE_theta, twologlik=self.twologlik)
        return summary

    summary.__doc__ = GlmFit.summary.__doc__

    def _closing_lines(self) -> list[str]:
        decimals = min(max(2 - math.floor(math.log10(self.SE_theta)), 0), 20) if math.isfinite(self.SE_theta) else 0

        def text(value: float, rounded_to: int) -> str:
            return format_number(round_decimals(value, rounded_to), nsmall=decimals)

        return [
            f"Number of Newton iterations: {self.iter}",
            "",
            "",
            f"              Theta:  {text(self.theta, decimals)} ",
            f"          Std. Err.:  {text(self.SE_theta, decimals)} ",
            "",
            f" 2 x log-likelihood:  {text(self.twologlik, 3)} ",
        ]


def count_table(sample: Sample) -> CountTable:
    table = sample.rows.total(CountTable.of)
    if table.zeros == table.total:
        raise DataError("The response holds only zeros, from which neither the mean nor theta can be estimated.")
    return table


def _note_undetermined(fit: NegbinFit, free: Array, theta_is_free: bool) -> None:
    if free.any() and fit.family.link.name == "log":
        infinite = infinite_signs(fit._sample.rows, fit.family, fit._estimate)[fit._fitted.kept] != 0
        if infinite.any():
            fit._note(
                f"The data are separated, as when a level has only zeros: the maximum-likelihood estimates of "
                f"{fit._listed(infinite)} are infinite, and the values and standard errors shown for them mean "
                "nothing. Merge or drop the levels concerned.",
                SeparationWarning,
            )
            free = free & ~infinite
    names = [fit._listed(free)] * bool(free.any()) + ["theta"] * theta_is_free
    if names:
        cure = "the counts are hardly overdispersed. Use glm(..., family=Poisson())"
        if free.any() or fit.theta < 1:
            cure = "there are too few positive counts. Simplify the model"
        fit._note(
            f"The data do not determine {' and '.join(names)}: the likelihood is nearly flat there, because {cure}.",
            BoundaryWarning,
        )
