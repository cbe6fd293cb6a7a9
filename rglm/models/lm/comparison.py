"""How linear models are compared: by their residual sums of squares."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rglm.engine.blocks import Array
from rglm.errors import RglmError
from rglm.inference.checks import check_not_aliased
from rglm.inference.comparison.comparable import response_text
from rglm.inference.comparison.tables import table_of_tests
from rglm.inference.comparison.term_tests import deviance_falls, wald_of_terms, with_intercept
from rglm.inference.p_values import divided, f_p
from rglm.models.glm.comparison import GlmComparison
from rglm.models.lm.text import warn_if_exact, warn_if_perfect
from rglm.report import Table

if TYPE_CHECKING:
    from rglm.models.lm.result import LmFit


@dataclass
class LmComparison(GlmComparison):
    fit: LmFit

    def check_test(self, test: str, *, of_single_terms: bool) -> None:
        if test == "Rao":
            raise RglmError('A linear model has exact tests, and needs no score test. Use test="F".')

    def _warm_start(self, keep: Array) -> None:
        """Least squares needs no start."""

    def criterion(self, k: float) -> float:
        """n log(RSS / n) + k rank, which differs from `AIC` by a constant."""
        fit, n = self.fit, self.fit.nobs()
        return n * math.log(fit.deviance() / n) + k * fit.rank if fit.deviance() and fit.df_residual() else -math.inf

    def scaled_criterion(self, k: float, scale: float) -> float:
        """With a known σ², Mallows' Cp."""
        fit = self.fit
        return fit.deviance() / scale - fit.nobs() + k * fit.rank if scale else self.criterion(k)

    def single_term_columns(self, columns: dict[str, Array], k: float, scale: float) -> dict[str, Array]:
        warn_if_perfect(self.fit)
        df, squares = columns["Df"], columns["Deviance"]
        changes = np.where(np.isnan(df), np.nan, np.abs(squares - self.deviance))
        shown = {"Df": df, "Sum of Sq": changes, "RSS": squares}
        shown["Cp" if scale else "AIC"] = columns.get("AIC", np.full(len(df), np.nan))
        if not scale and math.isinf(self.criterion(k)):
            # From an exact fit the rises are infinite, although the smaller models have finite criteria.
            n, smaller = self.fit.nobs(), df > 0
            with np.errstate(divide="ignore"):
                shown["AIC"] = np.where(smaller, n * np.log(squares / n) + k * (self.fit.rank - df), -np.inf)
        return shown | {name: values for name, values in columns.items() if name.startswith(("F ", "Pr("))}

    def restriction_columns(self, columns: dict[str, Array], statistic: float) -> dict[str, Array]:
        warn_if_perfect(self.fit)
        rise = statistic * self.fit.dispersion
        return {
            "Res.Df": columns["Res.Df"],
            "RSS": self.deviance + np.array([rise, 0]),
            "Df": columns["Df"],
            "Sum of Sq": np.array([np.nan, rise]),
        }

    def f_table(self, numeral: str, pairs: Sequence[tuple[Array, Array]], labels: list[str], vcov: object) -> Table:
        fit, left = self.fit, self.fit.df_residual()
        if numeral == "III":
            check_not_aliased(fit, "A test of type 3")
            pairs, labels = with_intercept(fit, pairs, labels)
        warn_if_exact(fit)
        if vcov is None:
            squares, df = deviance_falls(fit, pairs, labels)
            ratios = np.append(divided(squares, df * fit.dispersion), np.nan)
            columns = {"Sum Sq": np.append(squares, fit.deviance()), "Df": np.append(df, left), "F value": ratios}
        else:
            wald = wald_of_terms(fit, pairs, vcov)
            df, ratios = wald["Df"], np.append(wald["Chisq"] / wald["Df"], np.nan)
            columns = {"Df": np.append(df, left), "F": ratios}
        columns["Pr(>F)"] = f_p(ratios, columns["Df"], left)
        title = "Anova Table" if vcov is None else "Analysis of Deviance Table"
        heading = [f"{title} (Type {numeral} tests)", "", f"Response: {response_text(fit)}"]
        return table_of_tests(columns, [*labels, "Residuals"], np.append(df > 0, False), heading=heading)
