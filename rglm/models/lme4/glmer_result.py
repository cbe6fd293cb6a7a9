"""Fitted generalised linear mixed models."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from rglm.errors import BoundaryWarning, RglmError
from rglm.families import NegativeBinomial
from rglm.inference.protocol import LogLik
from rglm.models.lme4 import text
from rglm.models.lme4.problems import note_edge, note_separation
from rglm.models.lme4.result import Lme4Fit
from rglm.models.lme4.settings import GlmerNbSettings, GlmerSettings
from rglm.models.summary import Summary
from rglm.report import Report, format_number, round_decimals

# Beyond it, the variance of a count exceeds a Poisson one's by less than this share of it.
_POISSON_LIMIT = 1e-5


class GlmerFit(Lme4Fit):
    """The result of `glmer`."""

    _settings: GlmerSettings | GlmerNbSettings

    @cached_property
    def _log_likelihood(self) -> LogLik:
        return LogLik(self._estimate.log_likelihood + self._saturated_log_likelihood, self._n_parameters, self.nobs())

    @property
    def _saturated_log_likelihood(self) -> float:
        """What the engine leaves out where it works with the deviance."""
        if self.family.counts_dispersion:
            return 0.0
        chunk = self._conditional_rows()
        return self._fitted.log_likelihood(chunk) + self.deviance() / 2

    @cached_property
    def _deviance(self) -> float:
        return float(np.square(self._fitted.residuals(self._conditional_rows(), "deviance")).sum())

    @property
    def _heading(self) -> list[str]:
        family = self.family
        name = family.family
        if isinstance(family, NegativeBinomial):
            name = f"Negative Binomial({format_number(round_decimals(family.theta, 4), 15)})"
        return [*text.glmer_heading(self._settings.n_points), f" Family: {name}  ( {family.link.name} )"]

    def _described(self) -> dict[str, Any]:
        return super()._described() | {"nAGQ": self._settings.n_points}

    def _note_problems(self) -> None:
        note_edge(self)
        if note_separation(self):
            self._note_if_unconverged("No number of iterations would do, since the data are separated.")
        else:
            super()._note_problems()

    def _printed(self) -> Report:
        return text.printed(self, self._heading)

    def logLik(self) -> LogLik:
        """The log-likelihood, a float with ``df`` and ``nobs``.

        It has all its constants for any ``nAGQ``, so fits can be compared. lme4 1.1 leaves some out above 1.
        """
        return self._log_likelihood

    def deviance(self) -> float:
        """The sum of the squared deviance residuals, as in lme4. The summary's "deviance" is -2 `logLik`."""
        return self._deviance

    def summary(self, vcov: Any = None, *, correlation: bool | None = None, ddf: str | None = None) -> Summary:
        """lme4's summary, with Wald z tests. ``vcov`` and ``correlation`` are as in `LmerFit.summary`."""
        if ddf is not None:
            raise RglmError(f"ddf= belongs to lmer. {self._name} has z tests; for better ones, use drop1 or confint.")
        table = self._wald_table(vcov)
        if self.family.counts_dispersion:
            table = table.rename(columns={"z value": "t value"})
        return text.summarised(self, self._heading, table, vcov, correlation)


class GlmerNbFit(GlmerFit):
    """The result of `glmer_nb`."""

    _saturated_log_likelihood = 0.0

    @property
    def theta(self) -> float:
        """Given the random effects, a count with the mean μ has the variance μ + μ² / θ."""
        return math.exp(min(self._estimate.parameters[-1], 100))

    @property
    def _family_and_link(self) -> tuple[str, str]:
        return "negbin", self.family.link.name

    def _table_figures(self) -> dict[str, float]:
        return super()._table_figures() | {"Theta": self.theta}

    def _described(self) -> dict[str, Any]:
        return super()._described() | {"theta": self.theta}

    def _note_problems(self) -> None:
        if self._fitted.mean(self._conditional_rows()).max() < _POISSON_LIMIT * self.theta:
            self._note(
                "theta is infinite: given the random effects, the counts vary no more than Poisson ones, and the large "
                'theta shown stands for that limit. Use glmer with family="poisson".',
                BoundaryWarning,
            )
        super()._note_problems()
