"""`lrtest` and `waldtest`: each model against the one before it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from rglm.errors import RglmError, one_of, warn
from rglm.inference.checks import check_fit, check_likelihood, check_not_aliased
from rglm.inference.comparison.comparable import (
    by_maximum_likelihood,
    check_same_rows,
    design_is_within,
    formula_text,
    likelihoods_are_comparable,
    model_lines,
    warn_unless_nested,
)
from rglm.inference.comparison.hypotheses import wald_columns
from rglm.inference.comparison.single_terms import changed_formula, named_terms
from rglm.inference.comparison.submodels import columns_without, null_model, refitted, warn_if_unsound
from rglm.inference.comparison.tables import table_of_tests, warn_if_saturated
from rglm.inference.covariance.combinations import Covariance
from rglm.inference.p_values import chi_square_p
from rglm.inference.protocol import Fit
from rglm.report import Table
from rglm.samples.sample import Sample


def _changed_sample(fit: Fit, change: Any) -> tuple[Sample, str]:
    """The design that a formula or a list of terms to drop describes, and the words for its refit."""
    sample = fit._sample
    if isinstance(change, str) and "~" in change:
        return fit._comparison.updated_sample(change), f"of {change}"
    terms = named_terms(fit, change)
    description = f"without {', '.join(term.name for term in terms)}"
    if sample.has_formula:
        return sample.with_formula(changed_formula(fit, "-", *terms)), description
    return sample.with_columns(columns_without(fit, terms)), description


def _models(given: Sequence[Any], function: str) -> tuple[list[Fit], dict[int, str]]:
    """Fits, with each formula or list of terms turned into a refit of the model before it.

    The refits are not checked yet. Their descriptions come second, by position.
    """
    check_fit(given[0], function)
    fits, refits = [given[0]], {}
    for position, item in enumerate(given[1:], 1):
        if isinstance(item, (str, list, tuple)):
            sample, refits[position] = _changed_sample(fits[-1], item)
            item = refitted(fits[-1], sample, refits[position], checked=False)
        fits.append(item)
    check_same_rows(fits, function)
    return fits, refits


def lrtest(fit: Fit, /, *others: Any) -> Table:
    """Likelihood-ratio tests of nested models, as ``lmtest::lrtest`` gives them: χ² = 2 |Δ log-likelihood|.

    One model is tested against the intercept and its offsets. Fits of `logistf` all take the penalty of the largest.
    REML fits are fitted again by ML, unless all have the same fixed effects.

    Parameters
    ----------
    *others : fits, formulas or terms
        A formula updates the model before it, and the label of a term, or a list of them, drops these from it.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
    >>> round(float(lrtest(fit, "wool")["Chisq"][2]), 3)
    16.039
    """
    fits, refits = _models([fit, *others], "lrtest")
    for position, description in refits.items():
        warn_if_unsound(fits[position], description)
    for model in fits:
        check_likelihood(model, "lrtest", 'Use anova(test="F") or waldtest.')
    if not others:
        fits.append(null_model(fit, intercept=fit._comparison.null_has_intercept))
    if not likelihoods_are_comparable(fits):
        fits = by_maximum_likelihood(fits, "lrtest")
    # A penalised model has its own rule, whichever place it takes.
    ruling = next((model for model in fits if model._comparison.is_penalised), fit)
    title, values = ruling._comparison.log_likelihoods(fits)
    warn_unless_nested(fits, "lrtest")
    sizes = np.array([model.logLik().df for model in fits])
    with np.errstate(invalid="ignore"):  # exact fits have infinite likelihoods
        df, gains = np.diff(sizes, prepend=np.nan), 2 * np.diff(values, prepend=np.nan)
    if np.any(gains * np.sign(df) < -1e-3):
        warn("A larger model has the lower likelihood, so its test does not hold. Check that it reached its optimum.")
    p_values = np.where((df == 0) & (gains == 0), 1.0, chi_square_p(np.abs(gains), df))
    columns = {"#Df": sizes, "LogLik": values, "Df": df, "Chisq": np.abs(gains), "Pr(>Chisq)": p_values}
    heading = [title, "", *model_lines(list(map(formula_text, fits)))]
    return table_of_tests(columns, range(1, len(fits) + 1), np.abs(df) > 0, heading=heading)


def _wald_of_pair(pair: tuple[Fit, Fit], vcov: Any) -> tuple[float, int, int]:
    """The statistic, its signed degrees of freedom, and the larger model's residual ones."""
    small, big = sorted(pair, key=lambda fit: fit.rank)
    is_alike = small._comparison.distribution == big._comparison.distribution
    is_alike &= all(a._comparison.random_terms_lie_within(b._comparison) for a, b in (pair, pair[::-1]))
    if not (is_alike and set(small._names) <= set(big._names) and design_is_within(small, big)):
        raise RglmError(
            f"waldtest needs nested models, and {small.formula} is not {big.formula} with some coefficients held at "
            "0. Use lrtest or linearHypothesis, or for models that are not nested, vuong."
        )
    tested = ~np.isin(big._names, small._names)
    statistic = Covariance.of(big, vcov).wald(big._fitted.coefficients[tested], tested)
    return statistic, pair[1].rank - pair[0].rank, big.df_residual()


def waldtest(fit: Fit, /, *others: Any, vcov: Any = None, test: str | None = None) -> Table:
    """Wald tests of nested models, as ``lmtest::waldtest`` gives them: b'V⁻¹b of the coefficients that one lacks.

    Parameters
    ----------
    *others : fits, formulas or terms
        As in `lrtest`. One model is tested against the intercept.
    vcov : matrix or function of the fit, optional
        The covariance of the larger model. For more than two models it must be a function.
    test : {"F", "Chisq"}, optional
        As in R, the default is "F" for `glm` and `glm_nb`, and otherwise "Chisq".

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
    >>> round(float(waldtest(fit, "tension", test="Chisq")["Chisq"][2]), 3)
    71.051
    """
    fits, refits = _models([fit, *others], "waldtest")
    test = one_of(test or fit._conventions.wald_test, ("F", "Chisq"), "test")
    fit._comparison.check_wald_test(test)
    if not others:
        fits.append(null_model(fit, intercept=False, checked=False))
    if len(fits) > 2 and vcov is not None and not callable(vcov):
        raise RglmError("For more than two models, vcov must be a function of the fit, such as sandwich.")
    for model in fits:
        check_not_aliased(model, "waldtest", "Drop it from the model, or use lrtest.")
    # A Wald test uses the estimates of only the larger model of a pair.
    for position, description in refits.items():
        if fits[position].rank > min(model.rank for model in fits[position - 1 : position + 2]):
            warn_if_unsound(fits[position], description)
    rows = [(math.nan,) * 3, *(_wald_of_pair(pair, vcov) for pair in pairwise(fits))]
    statistics, df, df_error = np.array(rows).T
    columns = {"Res.Df": np.array([model.df_residual() for model in fits]), "Df": df}
    heading = ["Wald test", "", *model_lines(list(map(formula_text, fits)))]
    warn_if_saturated(max(fits, key=lambda model: model.rank), f_test=test == "F")
    columns |= wald_columns(statistics, df, df_error, test)
    return table_of_tests(columns, range(1, len(fits) + 1), np.abs(df) > 0, heading=heading)
