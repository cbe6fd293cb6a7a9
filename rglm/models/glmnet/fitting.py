"""`glmnet` and `glmnet_fit`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rglm.models.glmnet.problem import Problem
from rglm.models.glmnet.result import GlmnetFit


def glmnet(
    formula: str,
    data: Any,
    family: Any = None,
    *,
    weights: Any = None,
    offset: Any = None,
    alpha: float = 1,
    nlambda: int = 100,
    lambda_min_ratio: float | None = None,
    lambda_: Any = None,
    standardize: bool = True,
    penalty_factor: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    control: Any = None,
    env: Mapping[str, Any] | None = None,
) -> GlmnetFit:
    """Fit a lasso, ridge or elastic-net path, as R's ``glmnet`` does.

    At each λ it minimises deviance / (2 Σ weights) + λ Σ f (α |b| + (1 - α) b² / 2), where b is a slope of the
    standardised columns and f its penalty factor. The intercept is not penalised. For the Gaussian family with the
    identity link, the b² term is divided by the standard deviation of the response.

    Parameters
    ----------
    formula, data, family, weights, offset, subset, na_action, contrasts, env
        As in `glm`. Any family and link will do, your own too.
    alpha : float
        1 is the lasso, and 0 ridge.
    nlambda : int
        The most values in the default path, which ends early once the deviance levels off.
    lambda_min_ratio : float
        The default path's last λ over its first: 0.0001, or 0.01 with more columns than rows.
    lambda_ : float or list of float
        Your own values, which are fitted from the largest down.
    standardize : bool
        Whether the penalty is on columns scaled to unit variance. Coefficients are reported on the scale of the data.
    penalty_factor : list or dict
        One for each column but the intercept, or a dict of those that are not 1. They are scaled to a mean of 1.
        0 leaves a column unpenalised, and infinity leaves it out.
    control : glm_control or dict
        A λ is done when the next step would change the deviance by under ``epsilon`` / 100 of itself. ``maxit``
        limits the steps at each λ, and is 200 by default.

    Returns
    -------
    GlmnetFit

    Examples
    --------
    >>> fit = glmnet("mpg ~ .", rglm.datasets.load("mtcars"), lambda_=[2, 0.5])
    >>> fit.coef(s=2).loc[lambda b: b != 0].round(4).to_dict()
    {'(Intercept)': 31.8715, 'cyl': -0.7987, 'hp': -0.0023, 'wt': -2.0229}
    """
    return Problem.of_formula(glmnet, locals()).fit()


def glmnet_fit(
    X: Any,
    y: Any,
    family: Any = None,
    *,
    weights: Any = None,
    offset: Any = None,
    alpha: float = 1,
    nlambda: int = 100,
    lambda_min_ratio: float | None = None,
    lambda_: Any = None,
    standardize: bool = True,
    intercept: bool = True,
    penalty_factor: Any = None,
    control: Any = None,
) -> GlmnetFit:
    """Fit `glmnet`'s path to a ready matrix.

    Parameters
    ----------
    X : array, DataFrame or sparse matrix
        Without a column for the intercept. A sparse one stays sparse. Columns without names are V1, V2 and so on.
    y : array
        One value a row; for a binomial family also booleans, a factor, or proportions with the trials as ``weights``.
    intercept : bool
        Whether to fit an intercept.

    The other parameters are those of `glmnet`.

    Examples
    --------
    >>> X = np.array([[-1, 1], [-1, -1], [1, 1], [1, -1]])
    >>> glmnet_fit(X, [1, 2, 7, 6], lambda_=0.5).coef().round(6).to_dict()
    {'(Intercept)': 4.0, 'V1': 2.0, 'V2': 0.0}
    """
    return Problem.of_matrix(glmnet_fit, locals()).fit()
