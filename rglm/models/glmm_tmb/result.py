"""A fitted glmmTMB model, with random effects or without."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.maximum_likelihood import LikelihoodEstimate
from rglm.engine.mixed.families.fitting import FixedEffectsSearch
from rglm.engine.mixed.families.likelihood import TmbLikelihood
from rglm.engine.mixed.families.problem import TmbProblem
from rglm.engine.mixed.families.sensitivity import Sensitivity
from rglm.engine.mixed.terms import MixedEstimate
from rglm.engine.rows import Chunk
from rglm.errors import BoundaryWarning, SeparationWarning, one_of
from rglm.inference.protocol import Conventions
from rglm.models.base import Model
from rglm.models.glmm_tmb import problems, text
from rglm.models.glmm_tmb.averaging import TmbAveraging
from rglm.models.glmm_tmb.fitted import SIGMA_POWERS, FittedTmb
from rglm.models.glmm_tmb.formulas import check_double_bars
from rglm.models.glmm_tmb.prediction import mode_covariances, new_level_variances, predictions
from rglm.models.glmm_tmb.text import Parts, TmbVariances
from rglm.models.mixed.modes import RandomEffects
from rglm.models.mixed.prediction import conditional_rows
from rglm.models.mixed.profiles import HeldCoefficients
from rglm.models.mixed.result import MixedEstimator, MixedFit
from rglm.models.spellings import with_lme4_hints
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
            check_double_bars(sample)
            return self.problem(sample).fit()
        return FixedEffectsSearch(sample.chunk, self.likelihood, self.control).estimate()

    def fitted(self, estimate: LikelihoodEstimate) -> FittedTmb:
        return FittedTmb(estimate.parameters, estimate.kept, self.likelihood)


class _UngroupedSample(GroupedSample):
    """Without random terms, a model can be refitted to some of its rows, as a bootstrap needs."""

    def __init__(self, sample: GroupedSample) -> None:
        vars(self).update(vars(sample))

    with_rows = Sample.with_rows


class TmbFit(MixedFit):
    """The result of `glmmTMB`.

    Attributes
    ----------
    family, link : str
    """

    _settings: TmbSettings
    _fitted: FittedTmb
    _has_components = True
    _record_module = "rglm.models.glmm_tmb.record"

    def __init__(self, sample: GroupedSample, call: Call, settings: TmbSettings, estimate: MixedEstimate) -> None:
        is_ungrouped = type(sample) is GroupedSample and not sample.groupings
        super().__init__(_UngroupedSample(sample) if is_ungrouped else sample, call, settings, estimate)
        self.family, self.link = settings.likelihood.family, settings.likelihood.link.name

    @property
    def _family_and_link(self) -> tuple[str, str]:
        return self.family, self.link

    @property
    def _conventions(self) -> Conventions:
        return super()._conventions._replace(coeftest_uses_t=False, lists_residual_df=False)

    @cached_property
    def _problem(self) -> Any:
        return self._settings.problem(self._sample) if self._sample.groupings else HeldCoefficients(self)

    @property
    def _averaging(self) -> TmbAveraging:
        return TmbAveraging(self)

    @property
    def _has_constant_dispersion(self) -> bool:
        if "disp" not in self._predictor_names:
            return True
        return self._sample.names[-1] == ["(Intercept)"] and not self._sample.blueprint.parts[-1].offsets

    @property
    def _residual_deviation(self) -> float | None:
        return self.sigma() if self.family == "gaussian" else None

    @cached_property
    def _smallest_deviations(self) -> Array:
        """Unless the link has a scale of its own, the conditional model's are shares of that of the response."""
        deviations, chunk = super()._smallest_deviations, self._sample.chunk
        if self.link not in ("identity", "inverse", "sqrt") or not len(deviations):
            return deviations
        etas = self._fitted.etas(chunk.matrices, chunk.offsets)
        is_linear = self._family_and_link == ("gaussian", "identity")
        unit = np.median(np.exp(etas[-1] / 2) if is_linear else np.abs(etas[0]))
        return deviations / np.array([1.0 if own.part else unit for own in self._sample.groupings])

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return self._problem.sensitivity(self._estimate)

    @cached_property
    def _conditional_covariances(self) -> list[Array]:
        return mode_covariances(self)

    def _conditional_information(self, chunk: Chunk) -> dict[tuple[int, int], Array]:
        return dict(self._fitted._terms(chunk).information)

    def _variances_of(self, part: int) -> TmbVariances | None:
        groupings, covariances = (self._terms_in(part, own) for own in (self._sample.groupings, self._term_covariances))
        return TmbVariances(groupings, covariances, None if part else self._residual_deviation) if groupings else None

    def _by_part(self, parts: tuple[str, ...], of_part: Callable[[int], Any], absent: Callable[[], Any]) -> Parts:
        names = self._predictor_names
        return Parts({part: of_part(names.index(part)) if part in names else absent() for part in parts})

    def _described(self) -> dict[str, Any]:
        return super()._described() | {"family": self.family, "link": self.link, "sigma": self.sigma()}

    def _note_problems(self) -> None:
        self._note_if_singular()
        for message in problems.boundary_messages(self):
            self._note(message, BoundaryWarning)
        for message in problems.separation_messages(self):
            self._note(message, SeparationWarning)
        if self.converged:
            return
        if self.iter < self._settings.control.maxit:
            stalled = "No step raises the likelihood further. Simplify the random terms or the zero part."
            self._note_if_unconverged(problems.spike_message(self) or stalled)
        else:
            self._note_if_unconverged()

    def _printed(self) -> Report:
        return text.printed(self)

    def fixef(self) -> Parts:
        """The coefficients of the conditional model, the zero part and log φ: a dict with "cond", "zi" and "disp".

        An aliased column is NaN, and a part that the model lacks is empty.
        """
        names = self._predictor_names
        return self._by_part(tuple(text.TITLES), lambda k: Model.coef(self, names[k]), lambda: pd.Series(dtype=float))

    def ranef(self, condVar: bool = False) -> Parts:
        """The conditional modes: a dict with "cond" and "zi", each as the ``ranef`` of `lmer` gives them.

        As in glmmTMB, and unlike lme4, ``condVar`` includes the uncertainty of the fixed effects and the variances.
        """
        condVar = condVar and bool(self._sample.groupings)
        return self._by_part(("cond", "zi"), lambda k: self._ranef(k, condVar), RandomEffects)

    def VarCorr(self) -> Parts:
        """The covariances of the random effects: a dict with "cond" and "zi". A part that has none is None."""
        return self._by_part(("cond", "zi"), self._variances_of, lambda: None)

    def ngrps(self) -> dict[str, dict[str, int]]:
        """The number of levels of each grouping factor of "cond" and "zi"."""
        return dict(self._by_part(("cond", "zi"), self._ngrps, dict))

    def coef(self, model: str = "full") -> Any:
        """The fixed effects plus the random ones: for "cond" and "zi", a dict with a table for each grouping factor.

        Without random terms it is one Series, of the coefficients of all parts or of that which ``model`` names.
        """
        if not self._sample.groupings:
            return Model.coef(self, model)
        return self._by_part(("cond", "zi"), self._coef, dict) if model == "full" else super().coef(model)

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
            return Model.vcov(self, "full" if full else str(model))
        return Parts({part: Model.vcov(self, part) for part in self._predictor_names})

    def sigma(self) -> float:
        """The dispersion as glmmTMB reports it (see `glmmTMB`): 1 for a family without, and NaN if it has a formula."""
        if (dispersion := self._settings.likelihood.traits.dispersion) is None:
            return 1.0
        log_phi = self._fitted.coefficients[-1] if self._has_constant_dispersion else math.nan
        return math.exp(SIGMA_POWERS[dispersion] * log_phi)

    def residuals(self, type: str = "response") -> pd.Series:
        """Residuals of the type "response" or "pearson", given the conditional modes.

        Pearson's are over the row's standard deviation, with any zero part and truncation, and times the root of its
        weight. As for `glm`, they are not scaled by a dispersion that is a constant factor of every variance.
        """
        return super().residuals(type)

    @with_lme4_hints
    def predict(
        self,
        newdata: Any = None,
        type: str | None = None,
        *,
        re_form: Any = None,
        allow_new_levels: bool = False,
        se_fit: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        offset: Any = None,
    ) -> Any:
        """Predict for the fitted rows or for new ones. A new row with a missing value or group gives NaN.

        Parameters
        ----------
        type : {"link", "response", "conditional", "zprob", "zlink", "disp"}
            The conditional model's linear predictor; the mean response; the mean without the zero part; that part's
            probability, or its logit; or each row's `sigma`.
        re_form : str, optional
            The random effects to add, in both parts: by default all, for "~0" none, or some, as in "~ (1 | g)".
        se_fit : bool
            Return a DataFrame with ``fit`` and ``se_fit``. The errors allow for the fixed effects, the modes and the
            variances, and for the spread of a new level's effects. A missing group has none.

        The other parameters are those of the ``predict`` of `lmer`.
        """
        type = one_of(type or "link", self._fitted.prediction_types, "type")
        rows = conditional_rows(self, newdata, offset, re_form, allow_new_levels)
        return predictions(self, rows, new_level_variances(self, rows, newdata, offset), type, se_fit, interval, level)

    @with_lme4_hints
    def simulate(self, nsim: int = 1, seed: Any = None, re_form: Any = "~0") -> pd.DataFrame:
        fit = self
        if self.family == "binomial":
            # A weight multiplies a row's log-likelihood, and does not add to its trials as that of a GLM does.
            fit, rows = copy.copy(self), self._sample.chunk
            fit._sample = self._sample.with_rows(replace(rows, prior=rows.trials))  # type: ignore[assignment]
        return MixedFit.simulate(fit, nsim, seed, re_form)

    simulate.__doc__ = MixedFit.simulate.__doc__

    def summary(self, vcov: Any = None, *, correlation: bool = False) -> Summary:
        return with_correlation(text.summary(self, vcov), self, vcov, correlation)

    summary.__doc__ = Model.summary.__doc__
