"""What lme4's fits share, and a fitted linear mixed model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.fitted import FittedGlm
from rglm.engine.mixed.linear import LinearMixedProblem
from rglm.engine.rows import Chunk
from rglm.errors import BoundaryWarning, RglmError, one_of
from rglm.families import Family, NegativeBinomial
from rglm.inference.coefficients import coefficient_table, two_sided_p
from rglm.inference.comparison.submodels import warn_if_unsound
from rglm.inference.protocol import Conventions, chosen_covariance, kept_names
from rglm.models.lme4 import text
from rglm.models.lme4.averaging import GlmerAveraging, LmerAveraging
from rglm.models.lme4.f_tests import satterthwaite_table
from rglm.models.lme4.settings import LmerSettings
from rglm.models.mixed.comparison import sequential_table
from rglm.models.mixed.inferring import asks_for_satterthwaite
from rglm.models.mixed.result import MixedFit
from rglm.models.mixed.uncertainty import information_root
from rglm.models.summary import Summary
from rglm.report import Report, Table

_RESIDUALS = ("deviance", "pearson", "working", "response")


class Lme4Fit(MixedFit):
    """What `lmer` and `glmer` share."""

    _record_module = "rglm.models.lme4.record"
    _fitted: FittedGlm

    @property
    def _conventions(self) -> Conventions:
        return Conventions(prediction="link", vcov_lists_aliased=False, coeftest_uses_t=False, lists_residual_df=False)

    @property
    def _residual_deviation(self) -> float | None:
        return self.sigma() if self.family.counts_dispersion else None

    @property
    def _n_parameters(self) -> int:
        # lme4 counts θ whether it was estimated or given.
        is_theta_given = isinstance(self.family, NegativeBinomial) and len(self._estimate.parameters) == self.rank
        return super()._n_parameters + (self.family.counts_dispersion or is_theta_given)

    @property
    def _family_and_link(self) -> tuple[str, str]:
        return self.family.family, self.family.link.name

    @property
    def _averaging(self) -> GlmerAveraging:
        return GlmerAveraging(self)

    def _terms_in_order(self, test: str | None) -> Table:
        if test is not None:
            raise RglmError(
                'The anova of one fit has no p-values, as in lme4. Use Anova, drop1, or for lmer ddf="Satterthwaite".'
            )
        return sequential_table(self, information_root(self))

    @cached_property
    def _scaled_quantiles(self) -> Array:
        chunk = self._conditional_rows()
        residuals = self._fitted.residuals(chunk, "pearson")[chunk.filled(chunk.prior) > 0]
        return np.asarray(np.quantile(residuals / self.sigma(), [0, 0.25, 0.5, 0.75, 1]))

    def _conditional_information(self, chunk: Chunk) -> dict[tuple[int, int], Array]:
        return {(0, 0): self._fitted.working_weights(chunk)}

    def _wald_table(self, vcov: Any) -> pd.DataFrame:
        variances = chosen_covariance(self, vcov).diagonal()
        return coefficient_table(kept_names(self), self._fitted.coefficients, variances)

    def _described(self) -> dict[str, Any]:
        components = self.VarCorr().to_frame().astype(object)
        return {
            "family": self.family.family,
            "link": self.family.link.name,
            "groups": self.ngrps(),
            "random_effects": components.where(components.notna(), None).to_dict("records"),
            "singular": self.isSingular(),
        }

    @property
    def family(self) -> Family:
        """The distribution of the response given the random effects."""
        return self._fitted.family

    @property
    def dispersion(self) -> float:
        """The square of `sigma`."""
        return self.sigma() ** 2

    def vcov(self, model: str = "full") -> pd.DataFrame:
        """The covariance of `fixef`."""
        self._part(model)
        return pd.DataFrame(self._covariance, names := kept_names(self), names, copy=True)

    def residuals(self, type: str = "deviance", scaled: bool = False) -> pd.Series:
        """Residuals given the conditional modes.

        Parameters
        ----------
        type : {"deviance", "pearson", "working", "response"}
            The default is "response" for `lmer`, and "deviance" for the others.
        scaled : bool
            Divide them by `sigma`.
        """
        residuals: pd.Series = self._per_conditional_row(self._fitted.residuals, one_of(type, _RESIDUALS, "type"))
        return residuals / self.sigma() if scaled else residuals

    def REMLcrit(self) -> float:
        """Minus twice the restricted log-likelihood of a fit by REML.

        Examples
        --------
        >>> round(rglm.lmer("Reaction ~ Days + (1 | Subject)", rglm.datasets.load("sleepstudy")).REMLcrit(), 1)
        1786.5
        """
        if not self._is_restricted:
            raise RglmError("REMLcrit belongs to a fit by lmer with REML=True. This one has logLik() and AIC().")
        return -2 * self._log_likelihood


class LmerFit(Lme4Fit):
    """The result of `lmer`."""

    _settings: LmerSettings
    _problem: LinearMixedProblem
    _is_linear = True

    @property
    def _conventions(self) -> Conventions:
        method = "REML" if self._is_restricted else "ML"
        return super()._conventions._replace(caveat=f"fitted by {method}; p-values and intervals treat t as normal.")

    @property
    def _averaging(self) -> LmerAveraging:
        return LmerAveraging(self)

    @cached_property
    def _maximum_likelihood_fit(self) -> LmerFit:
        if not self._settings.reml:
            return self
        settings = replace(self._settings, control=self._settings.control.quiet(), reml=False)
        estimate = settings.problem(self._sample).fit(self._estimate)
        refit = LmerFit(self._sample, self._call.changed(REML=False), settings, estimate)
        if not refit.converged:
            warn_if_unsound(refit, "by ML")
        return refit

    @property
    def _is_restricted(self) -> bool:
        return self._settings.reml and self.rank > 0

    @property
    def _method(self) -> str:
        return f"Linear mixed model fit by {'REML' if self._is_restricted else 'maximum likelihood '}"

    @cached_property
    def _satterthwaite_df(self) -> Array:
        return self._problem.satterthwaite(self._estimate, np.eye(self.rank)) if self.rank else np.zeros(0)

    def _described(self) -> dict[str, Any]:
        return super()._described() | {"REML": self._is_restricted, "sigma": self.sigma()}

    def _note_problems(self) -> None:
        groupings = self._sample.groupings
        if min(grouping.n_levels for grouping in groupings) <= self.rank:
            for position in self._problem.confounded_terms():
                self._note(
                    f"The fixed effects already give each level of {groupings[position].name} its own value, so the "
                    f"data do not determine the variance of {groupings[position].bar.text}, nor the standard errors "
                    "that rest on it. Make the factor either fixed or random.",
                    BoundaryWarning,
                )
        super()._note_problems()

    def _f_tests(self, type: int | str) -> Table:
        return satterthwaite_table(self, type)

    def _printed(self) -> Report:
        return text.printed(self, [f"{self._method} ['lmerMod']"])

    def deviance(self) -> float:
        """Minus twice the log-likelihood; for a fit by REML, that is `REMLcrit`."""
        return -2 * self._log_likelihood

    def residuals(self, type: str = "response", scaled: bool = False) -> pd.Series:
        return super().residuals(type, scaled)

    residuals.__doc__ = Lme4Fit.residuals.__doc__

    def summary(self, vcov: Any = None, *, correlation: bool | None = None, ddf: str | None = None) -> Summary:
        """lme4's summary, which has no p-values, or with ``ddf`` lmerTest's.

        Parameters
        ----------
        vcov : matrix or function, optional
            Another covariance of the fixed effects.
        correlation : bool, optional
            Whether to print the correlations of the fixed effects. By default they are shown for up to 12.
        ddf : {None, "Satterthwaite"}
            Add t tests with Satterthwaite's degrees of freedom.

        Examples
        --------
        >>> fit = rglm.lmer("Reaction ~ Days + (Days | Subject)", rglm.datasets.load("sleepstudy"))
        >>> fit.summary(ddf="Satterthwaite").coefficients["df"].round(1).tolist()
        [17.0, 17.0]
        """
        table = self._wald_table(vcov).iloc[:, :3].rename(columns={"z value": "t value"})
        if not asks_for_satterthwaite(ddf):
            return text.summarised(self, [f"{self._method} ['lmerMod']"], table, vcov, correlation)
        if vcov is not None:
            raise RglmError("Satterthwaite's degrees of freedom belong to the model's own covariance. Leave out vcov=.")
        table.insert(2, "df", self._satterthwaite_df)
        table["Pr(>|t|)"] = [float(two_sided_p(t, df)) for t, df in zip(table["t value"], table["df"], strict=True)]
        return text.summarised(self, text.lmer_test_heading(self._method), table, vcov, correlation)
