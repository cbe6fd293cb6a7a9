"""A fitted hurdle or zero-inflated model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.counts.fitting import CountModelEstimate, fit_hurdle, fit_zero_inflated
from rglm.engine.counts.likelihoods import CountLikelihood
from rglm.engine.counts.table import CountTable
from rglm.engine.fitted import Prediction
from rglm.engine.maximum_likelihood import LikelihoodEstimate
from rglm.errors import BoundaryWarning, DataError, RglmError, one_of
from rglm.families import as_link
from rglm.inference.comparison.rules import Comparison
from rglm.inference.effects.averaging import Averaging
from rglm.inference.effects.scales import Scale
from rglm.models.base import Model
from rglm.models.counts.fitted import THETAS
from rglm.models.counts.result import CountFit
from rglm.models.likelihood_fit import Estimator
from rglm.models.summary import Summary, with_correlation
from rglm.models.two_part import problems, text
from rglm.models.two_part.fitted import FittedTwoPart
from rglm.models.two_part.starts import part_start
from rglm.report import Report
from rglm.samples.call import Call
from rglm.samples.responses import CountResponse
from rglm.samples.sample import Sample

TWO_PARTS = CountResponse(strict=True, parts=("count", "zero"))


@dataclass(frozen=True)
class TwoPartSettings(Estimator):
    inflated: bool
    dist: str
    zero_dist: str
    link: str
    em: bool

    def estimate(self, sample: Sample, start: Mapping[str, Any] | None = None) -> CountModelEstimate:
        table, name = sample.rows.total(CountTable.of), "zeroinfl" if self.inflated else "hurdle"
        if not table.zeros:
            raise DataError(f"The response has no zeros, so {name} has nothing to fit. Use glm or glm_nb.")
        if table.zeros == table.total:
            raise DataError(f"The response has only zeros, so {name} has no counts to fit.")
        theta = THETAS[self.dist]
        count, zero = (part_start(start or {}, *part) for part in zip(TWO_PARTS.parts, sample.names, strict=True))
        if self.inflated:
            likelihood = CountLikelihood("inflated", self.link, theta)
            given = np.concatenate([count[:-1], zero[:-1], count[-1:]])
            return fit_zero_inflated(sample.rows, table, likelihood, self.control, given, em=self.em)
        if self.zero_dist == "binomial":
            zero_hurdle = CountLikelihood("binary", self.link)
        else:
            zero_hurdle = CountLikelihood("censored", "log", THETAS[self.zero_dist])
        return fit_hurdle(sample.rows, table, theta, zero_hurdle, self.control, (count, zero))

    def fitted(self, estimate: LikelihoodEstimate) -> FittedTwoPart:
        rank = int(np.count_nonzero(estimate.kept))
        estimated = map(math.exp, estimate.parameters[rank:])
        theta, zero_theta = (THETAS.get(dist, 1.0) or next(estimated) for dist in (self.dist, self.zero_dist))
        return FittedTwoPart(
            estimate.parameters[:rank],
            estimate.kept,
            self.dist,
            theta,
            self.inflated,
            self.zero_dist,
            self.link,
            zero_theta,
        )


@dataclass
class _TwoPartComparison(Comparison):
    fit: TwoPartFit

    @property
    def description(self) -> str:
        return f"{self.fit._name}, {self.fit.dist}; the deviance is -2 log-likelihood"

    @property
    def distribution(self) -> tuple[str, ...]:
        return self.fit._name, self.fit.dist, self.fit.zero_dist, self.fit.link


@dataclass
class _TwoPartAveraging(Averaging):
    fit: TwoPartFit

    def prediction(self, etas: Sequence[Array], mode: str | None, lin_pred: bool) -> tuple[Prediction, Scale | None]:
        fit, mode = self.fit, one_of(mode or "response", ("response", "count", "zero", "prob0"), "mode")
        if not lin_pred:
            return fit._fitted.predict(etas, 0 if mode == "prob0" else mode), None
        if mode not in TWO_PARTS.parts:
            raise RglmError('lin_pred=True needs mode="count" or "zero": only those have a linear predictor.')
        slopes = [np.full(len(etas[0]), float(mode == part)) for part in TWO_PARTS.parts]
        link, heading = (fit.link, "prob") if mode == "zero" and fit.zero_dist == "binomial" else ("log", "count")
        return Prediction(etas[mode == "zero"], slopes, []), Scale(link, as_link(link), heading)


class TwoPartFit(CountFit):
    """The result of `hurdle` and `zeroinfl`.

    Attributes
    ----------
    dist, zero_dist, link : str
    theta, zero_theta : float or None
        The estimated θ of a negative binomial count part, and of a censored negative binomial zero part.
    SE_logtheta : float or None
        The standard error of the count part's log θ.
    """

    _fitted: FittedTwoPart
    _settings: TwoPartSettings
    _record_module = "rglm.models.two_part.record"

    def __init__(self, sample: Sample, call: Call, settings: TwoPartSettings, estimate: CountModelEstimate) -> None:
        super().__init__(sample, call, settings, estimate)
        self.zero_dist, self.link = settings.zero_dist, settings.link
        self.zero_theta = self._fitted.zero_theta if self.zero_dist == "negbin" else None

    @property
    def _comparison(self) -> Comparison:
        return _TwoPartComparison(self)

    @property
    def _averaging(self) -> Averaging:
        return _TwoPartAveraging(self, math.inf if self._settings.inflated else self.df_residual())

    def _described(self) -> dict[str, Any]:
        return {"dist": self.dist, "link": self.link} | super()._described()

    def summary(self, vcov: Any = None, *, correlation: bool = False) -> Summary:
        return with_correlation(text.summary(self, vcov), self, vcov, correlation)

    summary.__doc__ = Model.summary.__doc__

    def _printed(self) -> Report:
        return text.printed(self)

    def _note_problems(self) -> None:
        for message in problems.boundary_messages(self):
            self._note(message, BoundaryWarning)
        self._note_if_unconverged()
