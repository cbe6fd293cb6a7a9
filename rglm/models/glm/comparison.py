"""How GLMs are compared: by their deviances, over a dispersion."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rglm.engine.blocks import Array
from rglm.errors import FitError, RglmError, warn
from rglm.families import Gaussian, Quasi, Tweedie
from rglm.families.standard import has_variance_of
from rglm.inference.comparison.rules import Comparison
from rglm.inference.comparison.submodels import ROWS_FOR_WARM_STARTS, Submodel, refitted, warn_if_unsound
from rglm.inference.protocol import Fit
from rglm.models.glm.score_tests import rao_statistic
from rglm.samples.sample import Sample

if TYPE_CHECKING:
    from rglm.models.glm.result import GlmFit


@dataclass
class GlmComparison(Comparison):
    fit: GlmFit

    has_deviance = True
    drops_from_formula = False

    @property
    def is_penalised(self) -> bool:
        return self.fit._settings.firth

    @property
    def family_name(self) -> str:
        return self.fit.family.family

    @property
    def description(self) -> str:
        return f"{self.family_name}, link: {self.fit.family.link.name}"

    @property
    def distribution(self) -> tuple[str, ...]:
        family, name = self.fit.family, self.family_name
        if isinstance(family, (Quasi, Tweedie)):
            name += f" {getattr(family, 'var_power', family.variance_name)}"
        return "glm", name, family.link.name

    @property
    def profile_df(self) -> float:
        """MASS counts the rows of weight zero."""
        fit = self.base
        return math.inf if math.isinf(fit._test_df) else self.fit._rows_with_repeats - len(fit._names)

    def check_dispersion_option(self, option: str) -> None:
        """Any GLM may be given one."""

    def check_test(self, test: str, *, of_single_terms: bool) -> None:
        super().check_test(test, of_single_terms=of_single_terms)
        if test == "F" and of_single_terms and self.fit.family.dispersion is not None:
            warn(f"The F test estimates a dispersion, as if the family were quasi-{self.family_name}.")

    def check_has_score(self, function: str) -> None:
        if self.is_penalised:
            raise RglmError(
                f"{function} needs maximum-likelihood estimates, and Firth's are not. "
                "Use a likelihood-ratio or Wald test."
            )

    def rao(self, small: Fit | None, big: Sample) -> float:
        return rao_statistic(small, big)

    def _smaller(self, keep: Array, description: str, r_steps: bool) -> Submodel:
        base, sample = self.base, self.fit._sample.with_columns(keep)
        if not keep.any():
            return self._offset_alone(sample, description, needs_fit=r_steps)
        refit = None
        if not r_steps and (start := self._warm_start(keep)) is not None:
            with suppress(FitError):
                refit = base._refit(sample, start)
        if refit is None or not refit.converged:
            refit = refitted(base, sample, description, checked=False)
        warn_if_unsound(refit, description)
        return Submodel(refit.deviance(), refit.df_residual(), refit)

    def _offset_alone(self, sample: Sample, description: str, *, needs_fit: bool) -> Submodel:
        """The model of no columns. Where the link refuses its predictor, R's null deviance may still have a value."""
        with suppress(FitError):
            refit = self.base._refit(sample)
            if math.isfinite(refit.deviance()):
                warn_if_unsound(refit, description)
                return Submodel(refit.deviance(), refit.df_residual(), refit)
        deviance = math.nan if self.fit._sample.has_intercept else self.fit.null_deviance
        if needs_fit or not math.isfinite(deviance):
            warn(
                f"The refit {description} has no coefficients, and its linear predictor gives no possible means under "
                f"the {self.fit.family.link} link, so its test has no finite statistic. Give the model an intercept."
            )
        return Submodel(deviance, self.fit.nobs(), None)

    def _warm_start(self, keep: Array) -> Array | None:
        """The optimum of the quadratic approximation, where that can be trusted."""
        fit, estimates = self.fit, self.fit._fitted.coefficients
        is_sound = not self.is_penalised and fit.converged and not fit.notes and fit._fitted.kept.all()
        if fit._sample.rows.n_rows < ROWS_FOR_WARM_STARTS or not is_sound or not fit.dispersion > 0:
            return None
        covariance = fit._covariance[:, ~keep]
        pull = np.linalg.lstsq(covariance[~keep], estimates[~keep], rcond=None)[0]
        return (estimates - covariance @ pull)[keep] if pull @ estimates[~keep] < 0.05 * fit.nobs() else None

    def criterion(self, k: float) -> float:
        """θ of `glm_nb` is not counted in the AIC, and a dispersion costs 2 whatever k is."""
        return -2 * self.fit.logLik() + k * self.fit.rank + 2 * self.fit.family.counts_dispersion

    def criterion_rises(self, deviances: Array, scale: float) -> Array:
        if scale or not has_variance_of(self.fit.family, Gaussian):
            return super().criterion_rises(deviances, scale)
        with np.errstate(all="ignore"):
            return self.fit.nobs() * np.log(deviances / deviances[0])

    def log_likelihoods(self, fits: Sequence[Fit]) -> tuple[str, Array]:
        if len({(fit._comparison.is_penalised, fit._comparison.criteria_are_comparable) for fit in fits}) > 1:
            raise RglmError("lrtest cannot compare a penalised fit with one by maximum likelihood. Fit both alike.")
        return super().log_likelihoods(fits)
