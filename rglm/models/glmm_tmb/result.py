"""A fitted glmmTMB model, with random effects or without."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.maximum_likelihood import LikelihoodEstimate
from rglm.engine.mixed.families.fitting import FixedEffectsSearch
from rglm.engine.mixed.families.likelihood import TmbLikelihood
from rglm.engine.mixed.families.problem import TmbProblem
from rglm.engine.mixed.terms import MixedEstimate
from rglm.engine.rows import Chunk
from rglm.errors import BoundaryWarning
from rglm.inference.protocol import Conventions
from rglm.models.base import Model
from rglm.models.glmm_tmb import problems, text
from rglm.models.glmm_tmb.fitted import SIGMA_POWERS, FittedTmb
from rglm.models.glmm_tmb.rules import TmbAveraging
from rglm.models.glmm_tmb.text import Parts
from rglm.models.mixed.inferring import Inferring
from rglm.models.mixed.modes import RandomEffects
from rglm.models.mixed.profiles import HeldCoefficients
from rglm.models.mixed.result import MixedEstimator, MixedFit
from rglm.models.summary import Summary, with_correlation
from rglm.report import Report
from rglm.samples.call import Call
from rglm.samples.grouped import GroupedSample
from rglm.samples.sample import Sample


@dataclass(frozen=True)
class TmbSettings(MixedEstimator):
    likelihood: TmbLikelihood

    def problem(self, sample: GroupedSample) -> TmbProblem:
        return TmbProblem(sample.chunk, sample.random_terms, self.control, self.likelihood)

    def estimate(self, sample: Any) -> MixedEstimate:
        if sample.groupings:
            return self.problem(sample).fit()
        return FixedEffectsSearch(sample.chunk, self.likelihood, self.control).estimate()

    def fitted(self, estimate: LikelihoodEstimate) -> FittedTmb:
        return FittedTmb(estimate.parameters, estimate.kept, self.likelihood)


class TmbModel(Inferring):
    """What the results of `glmmTMB` share."""

    _sample: GroupedSample
    _settings: TmbSettings
    _fitted: FittedTmb
    _record_module = "rglm.models.glmm_tmb.record"
    _has_components = True

    def _refit(self, sample: Any, start: Array | None = None) -> Any:
        settings = replace(self._settings, control=self._settings.control.quiet())
        return fit_of(sample, self._call, settings, settings.estimate(sample))

    def _by_part(self, parts: tuple[str, ...], of_part: Callable[[int], Any], absent: Callable[[], Any]) -> Parts:
        names = self._predictor_names
        return Parts({part: of_part(names.index(part)) if part in names else absent() for part in parts})

    @property
    def _has_constant_dispersion(self) -> bool:
        if "disp" not in self._predictor_names:
            return True
        return self._sample.names[-1] == ["(Intercept)"] and not self._sample.blueprint.parts[-1].offsets

    @property
    def _conventions(self) -> Conventions:
        return super()._conventions._replace(coeftest_uses_t=False, lists_residual_df=False)

    @property
    def _family_and_link(self) -> tuple[str, str]:
        return self.family, self.link

    @property
    def _residual_deviation(self) -> float | None:
        return self.sigma() if self.family == "gaussian" else None

    @property
    def _averaging(self) -> TmbAveraging:
        return TmbAveraging(self)

    def _described(self) -> dict[str, Any]:
        return super()._described() | {"family": self.family, "link": self.link, "sigma": self.sigma()}

    def _note_limits(self) -> None:
        for message in problems.boundary_messages(self):
            self._note(message, BoundaryWarning)
        self._note_if_unconverged()

    def _printed(self) -> Report:
        return text.printed(self)

    @property
    def family(self) -> str:
        """The family's name."""
        return self._settings.likelihood.family

    @property
    def link(self) -> str:
        """The name of the conditional model's link."""
        return self._settings.likelihood.link.name

    @property
    def formula(self) -> str:
        """That of the conditional model, with its ``.`` spelt out."""
        return str(self._sample.formulas.written[0])

    def fixef(self) -> Parts:
        """The coefficients of the conditional model, the zero part and log φ: a dict with "cond", "zi" and "disp".

        An aliased column is NaN, and a part that the model lacks is empty.
        """
        names = self._predictor_names
        return self._by_part(tuple(text.TITLES), lambda k: Model.coef(self, names[k]), lambda: pd.Series(dtype=float))

    def ranef(self, condVar: bool = False) -> Parts:
        """The conditional modes of "cond" and "zi", each as the ``ranef`` of `lmer` gives them."""
        return Parts(cond=RandomEffects(), zi=RandomEffects())

    def VarCorr(self) -> Parts:
        """The covariances of the random effects of "cond" and "zi"; None for a part that has none."""
        return Parts(cond=None, zi=None)

    def ngrps(self) -> dict[str, dict[str, int]]:
        """The number of levels of each grouping factor of "cond" and "zi"."""
        return {"cond": {}, "zi": {}}

    def vcov(self, model: str | None = None, *, full: bool = False) -> Any:
        """The covariance of the fixed effects: a dict with a table for each part of the model.

        Parameters
        ----------
        model : {None, "cond", "zi", "disp", "full"}
            Give that part's table alone.
        full : bool
            Give one table over all the parts, as "full" does.
        """
        if full or model is not None:
            return super().vcov("full" if full else str(model))
        return Parts({part: Model.vcov(self, part) for part in self._predictor_names})

    def sigma(self) -> float:
        """The dispersion as glmmTMB reports it (see `glmmTMB`): 1 for a family without, and NaN if it has a formula."""
        if (dispersion := self._settings.likelihood.traits.dispersion) is None:
            return 1.0
        log_phi = self._fitted.coefficients[-1] if self._has_constant_dispersion else math.nan
        return math.exp(SIGMA_POWERS[dispersion] * log_phi)

    def residuals(self, type: str = "response") -> pd.Series:
        """Residuals of the type "response", or "pearson": over the row's standard deviation, zero part included."""
        return super().residuals(type)

    def summary(self, vcov: Any = None, *, correlation: bool = False) -> Summary:
        return with_correlation(text.summary(self, vcov), self, vcov, correlation)

    summary.__doc__ = Model.summary.__doc__

    def update(self, formula: str | None = None, **options: Any) -> Any:
        """Fit again with a changed formula or changed options; an option set to None is removed.

        A ``.`` in ``formula`` stands for what that side of the conditional model held before.
        """
        changed = formula and str(self._sample.formulas.written[0].update(formula))
        return Model.update(self, changed, **options)


class TmbFit(TmbModel):
    """The result of `glmmTMB` without random terms. `coef` gives the coefficients of all parts in one Series."""

    _smallest_deviations = np.zeros(0)  # one for each random term

    @property
    def _problem(self) -> HeldCoefficients:
        return HeldCoefficients(self)

    def _note_problems(self) -> None:
        self._note_limits()


class TmbMixedFit(TmbModel, MixedFit):
    """The result of `glmmTMB` with random terms."""

    def _note_problems(self) -> None:
        self._note_if_singular()
        self._note_limits()

    def _conditional_information(self, chunk: Chunk) -> dict[tuple[int, int], Array]:
        return dict(self._fitted._terms(chunk).information)

    def ranef(self, condVar: bool = False) -> Parts:
        return self._by_part(("cond", "zi"), lambda k: self._ranef(k, condVar), RandomEffects)

    def VarCorr(self) -> Parts:
        return self._by_part(("cond", "zi"), lambda k: self._VarCorr(k) or None, lambda: None)

    def ngrps(self) -> dict[str, dict[str, int]]:
        return dict(self._by_part(("cond", "zi"), self._ngrps, dict))

    def coef(self, model: str = "full") -> Any:
        """The fixed effects plus the random ones: for "cond" and "zi", a dict with a table for each grouping factor."""
        return self._by_part(("cond", "zi"), self._coef, dict) if model == "full" else super().coef(model)


class _UngroupedSample(GroupedSample):
    """Without random terms, a model can be refitted to some of its rows, as a bootstrap needs."""

    def __init__(self, sample: GroupedSample) -> None:
        vars(self).update(vars(sample))

    with_rows = Sample.with_rows


def fit_of(
    sample: GroupedSample, call: Call, settings: TmbSettings, estimate: LikelihoodEstimate
) -> TmbFit | TmbMixedFit:
    if sample.groupings:
        return TmbMixedFit(sample, call, settings, estimate)
    return TmbFit(_UngroupedSample(sample) if type(sample) is GroupedSample else sample, call, settings, estimate)
