"""`pR2` and `vif`."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from rglm.errors import RglmError, warn
from rglm.inference.checks import check_fit, check_likelihood, check_not_aliased
from rglm.inference.comparison.submodels import columns_without
from rglm.inference.comparison.term_tests import terms_of_part
from rglm.inference.protocol import Fit
from rglm.report import Table


def pR2(fit: Fit) -> pd.Series:
    """Pseudo-R² measures against the model of an intercept alone, as ``pscl::pR2`` gives them.

    G2 = 2 (llh - llhNull), McFadden = 1 - llh / llhNull, r2ML = 1 - exp(-G2 / n), and r2CU is r2ML over its largest
    possible value, 1 - exp(2 llhNull / n). For `logistf` both log-likelihoods have the full model's penalty.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
    >>> round(float(pR2(fit)["McFadden"]), 6)
    0.152054
    """
    check_fit(fit, "pR2")._check_independent_rows("pR2")
    check_likelihood(fit, "pR2", "Use 1 - deviance / null_deviance.")
    full, null = fit._comparison.full_and_null()
    n, ratio = fit.nobs(), 2 * (full - null)
    with np.errstate(all="ignore"):
        explained = -np.expm1(-ratio / n)
        values = [full, null, ratio, 1 - np.divide(full, null), explained, explained / -np.expm1(2 * null / n)]
    return pd.Series(values, ["llh", "llhNull", "G2", "McFadden", "r2ML", "r2CU"])


def vif(fit: Fit, *, model: str | None = None) -> pd.Series | Table:
    """How much the other terms inflate each term's variance, as ``car::vif`` gives it.

    With R the correlation matrix of the slopes, Fox and Monette's GVIF is det R(term) det R(others) / det R. If every
    term has one column this is the usual VIF, and the result is a Series.

    Parameters
    ----------
    model : str, optional
        The part of a model with several, such as "count" or "zero". The default is the first.

    Examples
    --------
    >>> vif(rglm.glm("mpg ~ wt + hp", rglm.datasets.load("mtcars"), "Gamma")).round(4).to_dict()
    {'wt': 2.0199, 'hp': 2.0199}
    """
    check_fit(fit, "vif")
    check_not_aliased(fit, "vif")
    terms = terms_of_part(fit, model)
    if len(terms) < 2:
        raise RglmError("vif needs at least two terms; with one, nothing inflates its variance.")
    sample = fit._sample
    if not (sample.blueprint.parts[terms[0].part or 0] if sample.has_formula else sample).has_intercept:
        warn("The model has no intercept, so vif measures the columns' means as well as their correlation.")
    slopes, errors = ~columns_without(fit, terms), np.sqrt(fit._covariance.diagonal())
    if not (np.isfinite(errors) & (errors > 0)).all():
        raise RglmError("The model has no standard errors, so there are none to inflate. Simplify it.")
    correlation = (fit._covariance / np.outer(errors, errors))[np.ix_(slopes, slopes)]
    # det R(others) / det R is the determinant of the term's block of R⁻¹, so one inverse serves all terms.
    both = correlation, np.linalg.inv(correlation)
    masks, labels = [term.columns[slopes] for term in terms], [term.label for term in terms]
    values = np.array([math.exp(sum(np.linalg.slogdet(m[np.ix_(own, own)])[1] for m in both)) for own in masks])
    df = np.array([own.sum() for own in masks])
    if (df == 1).all():
        return pd.Series(values, labels)
    return Table({"GVIF": values, "Df": df, "GVIF^(1/(2*Df))": values ** (0.5 / df)}, labels, layout="plain")
