"""A fitted zero-truncated count model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rglm.engine.counts.fitting import CountModelEstimate, fit_truncated, joined
from rglm.engine.counts.table import CountTable
from rglm.engine.maximum_likelihood import LikelihoodEstimate
from rglm.errors import BoundaryWarning
from rglm.inference.comparison.rules import Comparison
from rglm.models.counts.fitted import THETAS
from rglm.models.counts.result import CountFit
from rglm.models.likelihood_fit import Estimator
from rglm.models.summary import Summary, opening_lines, with_correlation
from rglm.models.zerotrunc.fitted import FittedTruncated
from rglm.report import Coefficients, Report, Vector, format_number, round_decimals
from rglm.samples.sample import Sample


@dataclass(frozen=True)
class TruncatedSettings(Estimator):
    dist: str

    def estimate(self, sample: Sample) -> CountModelEstimate:
        rows, table = sample.rows, sample.rows.total(CountTable.of)
        return joined({"count": fit_truncated(rows, table, THETAS[self.dist], self.control)}, list(rows.widths), table)

    def fitted(self, estimate: LikelihoodEstimate) -> FittedTruncated:
        rank = int(np.count_nonzero(estimate.kept))
        theta = THETAS[self.dist] or math.exp(estimate.parameters[rank])
        return FittedTruncated(estimate.parameters[:rank], estimate.kept, self.dist, theta)


@dataclass
class _TruncatedComparison(Comparison):
    fit: ZerotruncFit

    @property
    def distribution(self) -> tuple[str, ...]:
        return "zerotrunc", self.fit.dist


class ZerotruncFit(CountFit):
    """The result of `zerotrunc`."""

    _record_module = "rglm.models.zerotrunc.record"

    @property
    def _comparison(self) -> Comparison:
        return _TruncatedComparison(self)

    def _note_problems(self) -> None:
        if self._estimate.poisson_limits:
            self._note(
                "theta is infinite: this is the Poisson limit, and the large theta shown stands for it. "
                'Use dist="poisson".',
                BoundaryWarning,
            )
        if self._estimate.undetermined[self.rank :].any():
            self._note(
                "The data do not determine theta: the likelihood is flat or still rising there, as when the counts are "
                'more dispersed than any negative binomial. Use dist="geometric" or "poisson".',
                BoundaryWarning,
            )
        super()._note_problems()

    @property
    def _title(self) -> str:
        return f"Coefficients (truncated {self.dist} with log link):"

    def _theta_lines(self) -> list[str]:
        return [] if self.theta is None else [f"Theta = {format_number(round_decimals(self.theta, 4))} "]

    def _printed(self) -> Report:
        return Report(
            [*opening_lines(self), Vector(self.coef(), self._title, digits=4, gap=2), *self._theta_lines(), ""]
        )

    def summary(self, vcov: Any = None, *, correlation: bool = False) -> Summary:
        table = self._tables(vcov, {"count": self.theta})["count"]
        blocks = [*opening_lines(self, vcov), self._residual_block(), ""]
        blocks += [Coefficients(table, self._title, digits=4), "", *self._theta_lines(), *self._closing_lines()]
        figures = {"theta": self.theta, "loglik": float(self.logLik()), "df_residual": self.df_residual()}
        summary = Summary(blocks, table[table["Estimate"].notna()], **figures)
        return with_correlation(summary, self, vcov, correlation)

    summary.__doc__ = CountFit.summary.__doc__
