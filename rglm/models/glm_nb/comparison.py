"""How negative binomial GLMs are compared: at one θ in a table of terms, and else each at its own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rglm.engine.control import Control
from rglm.engine.fitted import FittedGlm
from rglm.engine.irls.loop import irls
from rglm.errors import ConvergenceWarning, DataError, RglmError, check_level, warn
from rglm.families import Poisson
from rglm.inference.checks import check_fit
from rglm.inference.coefficients import critical_value
from rglm.inference.comparison.anova import anova, checked_test, successive_falls
from rglm.inference.comparison.comparable import response_text, warn_unless_nested
from rglm.inference.comparison.rules import Comparison
from rglm.inference.comparison.submodels import Term
from rglm.inference.p_values import chi_square_p
from rglm.inference.protocol import Fit
from rglm.models.glm.comparison import GlmComparison
from rglm.models.glm.result import GlmFit
from rglm.report import Table, TestResult, format_number, format_pval, round_decimals

if TYPE_CHECKING:
    from rglm.models.glm_nb.result import NegbinFit


@dataclass
class NegbinComparison(GlmComparison):
    fit: NegbinFit

    @property
    def distribution(self) -> tuple[str, ...]:
        return "glm", "negbin", self.fit.family.link.name

    @property
    def base(self) -> Fit:
        """The same fit as a plain GLM. Mind that its dispersion is an estimate, where the fit's own is 1."""
        return GlmFit(self.fit._sample, self.fit._call, self.fit._settings, self.fit._estimate)

    @property
    def with_nothing_held(self) -> Comparison:
        return OwnThetaComparison(self.fit)

    def check_dispersion_option(self, option: str) -> None:
        if option == "dispersion":
            Comparison.check_dispersion_option(self, option)


class OwnThetaComparison(Comparison):
    """Each refit has its own θ. Deviances at different θ cannot be compared, so -2 log L stands for them."""

    @property
    def deviance(self) -> float:
        return -2 * self.fit.logLik()

    def deviance_with(self, bigger: Fit, term: Term) -> float:
        return -2 * bigger.logLik()

    def deviance_without(self, smaller: Fit) -> float:
        return -2 * smaller.logLik()

    def criterion(self, k: float) -> float:
        return self.fit._comparison.criterion(k)

    def check_test(self, test: str, *, of_single_terms: bool) -> None:
        raise RglmError('Each refit has its own theta, so only test="Chisq" compares them. drop1 and add1 hold theta.')


def negbin_anova(fits: Sequence[NegbinFit], test: str | None, dispersion: float | None) -> Table:
    checked = checked_test(fits, test, dispersion)
    if len(fits) == 1:
        warn("The tests hold theta at the full model's estimate. anova(small, big) estimates it for each model.")
        return anova(fits, test, dispersion)
    if checked != "LRT":
        raise RglmError('Fits of glm_nb each have their own theta, so only test="Chisq" compares them.')
    warn_unless_nested(fits, "anova")
    fits = sorted(fits, key=lambda fit: -fit.df_residual())
    residual_df, doubled = [fit.df_residual() for fit in fits], [fit.twologlik for fit in fits]
    df, ratios = successive_falls(residual_df), -successive_falls(doubled)
    columns = {
        "Model": [fit._sample.blueprint.formula.parts[0].text for fit in fits],
        "theta": [fit.theta for fit in fits],
        "Resid. df": residual_df,
        "   2 x log-lik.": doubled,
        "Test": ["", *(f"{number} vs {number + 1}" for number in range(1, len(fits)))],
        "   df": df,
        "LR stat.": ratios,
        "Pr(Chi)": chi_square_p(np.maximum(ratios, 0), df),
    }
    heading = ["Likelihood ratio tests of Negative Binomial Models", "", f"Response: {response_text(fits[0])}"]
    return Table(columns, range(1, len(fits) + 1), heading=heading, layout="plain", na_print="")


def odTest(fit: NegbinFit, alpha: float = 0.05) -> TestResult:
    """The likelihood-ratio test of a `glm_nb` fit against the Poisson model, as ``pscl::odTest`` gives it.

    The Poisson model lies on the boundary θ = ∞, so the p-value is half that of χ² with one degree of freedom.

    Parameters
    ----------
    alpha : float
        The level of the critical value that is printed.

    Examples
    --------
    >>> round(odTest(rglm.glm_nb("breaks ~ wool * tension", rglm.datasets.load("warpbreaks"))).statistic, 4)
    65.8444
    """
    if not isinstance(check_fit(fit, "odTest")._comparison, NegbinComparison):
        raise RglmError("odTest needs a fit of glm_nb. For a Poisson GLM use dispersiontest, and otherwise lrtest.")
    if check_level(alpha, "alpha") >= 0.5:
        raise RglmError(f"alpha must be below 0.5, the chance of a statistic of 0, not {alpha!r}.")
    rows, family = fit._sample.rows, Poisson(fit.family.link)
    poisson = irls(rows, family, Control(1e-10, 100))
    if not poisson.converged:
        warn("The Poisson refit did not converge, so the test is not to be relied on.", ConvergenceWarning)
    value = rows.total(FittedGlm(poisson.coefficients, poisson.kept, family, None).log_likelihood)
    if not math.isfinite(value):
        raise DataError("The Poisson likelihood is 0, since some counts are not whole numbers. odTest needs counts.")
    statistic = max(2 * (fit.logLik() - value), 0.0)
    p_value = float(chi_square_p(statistic, 1)) / 2
    shown, critical = (format_number(round_decimals(x, 4), 15) for x in (statistic, critical_value(1 - 2 * alpha) ** 2))
    text = [
        "Likelihood ratio test of the Poisson model against the negative binomial:",
        "the Poisson model lies on the boundary (theta = Inf), so the p-value is",
        "half that of a chi-square with 1 degree of freedom",
        "",
        f"Critical value of test statistic at the alpha= {format_number(alpha)} level: {critical} ",
        f"Chi-Square Test Statistic =  {shown} p-value = {format_pval([p_value], 4)[0]} ",
    ]
    return TestResult(statistic, 1, p_value, text=text)
