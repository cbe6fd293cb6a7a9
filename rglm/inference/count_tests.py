"""Tests that choose between distributions: `vuong`, `odTest` and `dispersiontest`."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.fitted import FittedGlm
from rglm.engine.irls import irls
from rglm.engine.rows import Chunk
from rglm.errors import ConvergenceWarning, DataError, RglmError, check_level, name_in_caller, one_of, warn
from rglm.families import Binomial, Gamma, Poisson
from rglm.inference.checks import check_fit, check_likelihood
from rglm.inference.coefficients import critical_value
from rglm.inference.comparable import check_same_rows, used_rows
from rglm.inference.p_values import chi_square_p
from rglm.report import Table, TestResult, format_number, format_pval, round_decimals

_VUONG_HEADING = (
    "Vuong Non-Nested Hypothesis Test-Statistic: ",
    "(if both models are equally close to the truth, z is about",
    " standard normal in large samples)",
    "-" * 61,
)


def _count_weighted(chunk: Chunk) -> int:
    return 0 if chunk.prior is None else int(np.count_nonzero((chunk.prior != 1) & (chunk.prior != 0)))


def _warn_of_weights(fit: Any, function: str) -> None:
    if fit._sample.rows.total(_count_weighted):
        warn(f"As in R, {function} counts each row once, whatever its weight. For repeated rows, use freq_weights.")


def _is_continuous(fit: Any) -> bool:
    return fit.family.counts_dispersion or isinstance(fit.family, Gamma)


def _log_densities(fit: Any) -> Array:
    chunk, dispersion = used_rows(fit._sample.chunk), 1.0
    if fit.family.counts_dispersion:
        dispersion = fit.deviance() / chunk.total(fit._fitted.dispersion_divisor)
    values = fit._fitted.log_density(chunk, dispersion)
    return values if _weights_shape_density(fit) else values / chunk.filled(chunk.prior)


def _weights_shape_density(fit: Any) -> bool:
    """Whether the prior weights are trials or precisions, and not factors of the log-density."""
    chunk = fit._sample.chunk
    is_grouped = chunk.trials is not None or not np.isin(chunk.y, (0, 1)).all()
    return _is_continuous(fit) or (isinstance(fit.family, Binomial) and is_grouped)


def vuong(first: Any, second: Any, /) -> Table:
    """Vuong's test of two models that are not nested, as ``pscl::vuong`` gives it.

    With m the rows' differences in log-likelihood, z = (Σm - c) / (√n sd(m)). The correction c is 0, the difference
    in the number of coefficients, or that times log(n) / 2. A positive z favours the first model.

    Examples
    --------
    >>> cars = rglm.datasets.load("mtcars")
    >>> fits = [rglm.glm(formula, cars, "binomial") for formula in ("am ~ wt", "am ~ hp + qsec")]
    >>> vuong(*fits)["Vuong z-statistic"].round(4).tolist()
    [1.1533, 1.4576, 1.6806]
    """
    from scipy.special import ndtr

    check_same_rows([first, second], "vuong")
    for fit in (first, second):
        if fit._kind == "logistf":
            raise RglmError("vuong would compare likelihoods with different penalties. Fit the models with glm.")
        check_likelihood(fit, "vuong", "Fit a family that has one.")
    if _is_continuous(first) != _is_continuous(second):
        raise RglmError(
            "vuong cannot compare a density with a probability. Give two discrete or two continuous models."
        )
    if not _weights_shape_density(first):
        _warn_of_weights(first, "vuong")
    chunk, n = used_rows(first._sample.chunk), first.nobs()
    with np.errstate(invalid="ignore"):
        gaps, repeats = _log_densities(first) - _log_densities(second), chunk.filled(chunk.freq)
    if not np.isfinite(gaps).all():
        raise DataError("Some rows are impossible under one of the models, such as counts that are not whole.")
    total = gaps @ repeats
    spread = math.sqrt((gaps - total / n) ** 2 @ repeats / max(n - 1, 1))
    if spread < 1e-7:
        raise RglmError("The two models give every row the same likelihood, so vuong has nothing to tell apart.")
    z = (total - (first.rank - second.rank) * np.array([0, 1, math.log(n) / 2])) / (math.sqrt(n) * spread)
    columns = {"Vuong z-statistic": z, "H_A": ["model1 > model2" if value > 0 else "model2 > model1" for value in z]}
    return Table(
        columns | {"p-value": ndtr(-np.abs(z))},
        ["Raw", "AIC-corrected", "BIC-corrected"],
        heading=_VUONG_HEADING,
        layout="plain",
        formats={"p-value": format_pval},
    )


def odTest(fit: Any, alpha: float = 0.05) -> TestResult:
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
    check_fit(fit, "odTest")
    if fit._kind != "negbin":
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


def _excess_products(chunk: Chunk, fitted: FittedGlm, trafo: Any) -> Array:
    """The cross products of the excess variance over the mean with its regressor."""
    chunk = used_rows(chunk)
    mu = fitted.mean(chunk)
    both = np.array([((chunk.y - mu) ** 2 - chunk.y) / mu, (trafo(mu) if callable(trafo) else mu**trafo) / mu])
    return (both * chunk.filled(chunk.freq)) @ both.T


def dispersiontest(fit: Any, trafo: Any = None, alternative: str = "greater") -> TestResult:
    """Cameron and Trivedi's test of a Poisson GLM against Var y = μ + α trafo(μ), as ``AER::dispersiontest`` gives it.

    The statistic is the t ratio of α in the regression of ((y - μ)² - y) / μ on trafo(μ) / μ.

    Parameters
    ----------
    trafo : float or function, optional
        A number k means μᵏ; 2 is the negative binomial. The default is 1, reported as the dispersion 1 + α.
    alternative : {"greater", "two.sided", "less"}

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
    >>> round(dispersiontest(fit).statistic, 4)
    4.5797
    """
    from scipy.special import ndtr

    check_fit(fit, "dispersiontest")
    if fit._kind not in ("glm", "firth") or fit.family.family != "poisson":
        raise RglmError("dispersiontest needs a Poisson GLM. For glm_nb use odTest, and for two-part models lrtest.")
    alternative = one_of(alternative, ("greater", "two.sided", "less"), "alternative")
    if not (trafo is None or callable(trafo) or (isinstance(trafo, numbers.Real) and math.isfinite(trafo))):
        raise RglmError(f"trafo must be a number or a function of the means, not {trafo!r}.")
    _warn_of_weights(fit, "dispersiontest")
    (yy, xy), (_, xx) = fit._sample.rows.total(_excess_products, fit._fitted, 1 if trafo is None else trafo)
    with np.errstate(all="ignore"):
        slope = xy / xx
        z = slope / np.sqrt((yy - slope * xy) / (fit.nobs() - 1) / xx)
    if not math.isfinite(z):
        raise DataError("The excess variance is constant or not finite, so it has no test. Check the fit and trafo.")
    p_value = {"greater": ndtr(-z), "two.sided": 2 * ndtr(-abs(z)), "less": ndtr(z)}[alternative]
    method = {"greater": "Overdispersion", "two.sided": "Dispersion", "less": "Underdispersion"}[alternative]
    name, null = ("dispersion", 1.0) if trafo is None else ("alpha", 0.0)
    return TestResult(
        z,
        None,
        p_value,
        method=f"{method} test",
        data_name=name_in_caller(fit) or fit.formula,
        statistic_name="z",
        alternative=alternative,
        null_value={name: null},
        estimate={name: null + float(slope)},
    )
