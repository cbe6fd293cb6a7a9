"""`cv_glmnet` and `cv_glmnet_fit`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.penalized.path import Path, Settings
from rglm.engine.penalized.validation import cross_validate, is_logistic
from rglm.engine.rows import Chunk
from rglm.errors import DataError, FitError, RglmError, one_of, warn
from rglm.families import Poisson
from rglm.inference.checks import read_count
from rglm.models.glmnet.options import read_flag
from rglm.models.glmnet.problem import Problem, warn_if_unconverged
from rglm.models.glmnet.validation import CvGlmnetFit

_NAMES = {"mse": "Mean-Squared Error", "mae": "Mean Absolute Error", "class": "Misclassification Error", "auc": "AUC"}
_FORMULA_OPTIONS = ("subset", "na_action", "contrasts", "env")


def _read_folds(problem: Problem, foldid: Any, nfolds: Any, seed: Any) -> tuple[Array, list[Any]]:
    """Each row's fold, from 0, and the folds' labels."""
    rows = problem.chunk.n_rows
    if foldid is None:
        count = read_count(nfolds, "nfolds", 3)
        if count > rows:
            raise DataError(f"nfolds is {count:,}, but there are only {rows:,} rows. Use fewer folds.")
        try:
            generator = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise RglmError(f"seed takes a whole number of 0 or more, or a NumPy Generator, not {seed!r}.") from None
        return generator.permutation(np.arange(rows) % count), list(range(1, count + 1))
    given = problem.sample.frame.resolve(foldid, "foldid")
    if given.ndim != 1:
        raise DataError("foldid must have one value a row.")
    folds, labels = pd.factorize(given, sort=True)
    if len(labels) < 3:
        raise DataError(f"foldid has {len(labels)} different value(s), but cross-validation needs at least 3 folds.")
    return folds, [int(label) if isinstance(label, float) and label.is_integer() else label for label in labels]


def _read_measure(given: str, problem: Problem, folds: Array, labels: list[Any]) -> str:
    measure, chunk = one_of(given, ("default", "deviance", *_NAMES), "type_measure"), problem.chunk
    if measure in ("class", "auc") and problem.settings.family.mean_range != (0, 1):
        raise RglmError(f'type_measure="{measure}" needs a binomial family. Use "deviance", "mse" or "mae".')
    if measure == "default":
        return "mse" if problem.settings.least_squares else "deviance"
    if measure != "auc":
        return measure
    if chunk.n_rows < 10 * len(labels):
        warn("With under 10 rows a fold the AUC is unreliable, so the deviance is used instead. Use fewer folds.")
        return "deviance"
    successes, failures = (np.bincount(folds, chunk.filled(chunk.weights) * y) for y in (chunk.y, 1 - chunk.y))
    if (lopsided := np.flatnonzero((successes == 0) != (failures == 0))).size:
        raise DataError(
            f"Fold {labels[lopsided[0]]} holds one class only, so it has no AUC. "
            "Give a foldid with both classes in each fold, or another type_measure."
        )
    return measure


def _name_of(measure: str, settings: Settings) -> str:
    if measure != "deviance":
        return _NAMES[measure]
    if settings.least_squares:
        return "Mean-squared Error"
    if type(settings.family) is Poisson and settings.family.canonical:
        return "Poisson Deviance"
    return "Binomial Deviance" if is_logistic(settings.family) else "GLM Deviance"


def cv_glmnet(
    formula: Any,
    data: Any,
    family: Any = None,
    *,
    weights: Any = None,
    offset: Any = None,
    lambda_: Any = None,
    type_measure: str = "default",
    nfolds: int = 10,
    foldid: Any = None,
    seed: Any = None,
    grouped: bool = True,
    alpha: float = 1,
    nlambda: int = 100,
    lambda_min_ratio: float | None = None,
    standardize: bool = True,
    intercept: bool = True,
    penalty_factor: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    control: Any = None,
    env: Mapping[str, Any] | None = None,
) -> CvGlmnetFit:
    """Choose λ by cross-validation, as R's ``cv.glmnet`` does.

    Without ``lambda_``, each fold is fitted along a default path of its own, which is then interpolated at the values
    of the path on all rows.

    Parameters
    ----------
    formula, data
        A formula and a table or, as in R, a matrix and a response; see `cv_glmnet_fit`.
    intercept : bool
        For a matrix. A formula drops its intercept with ``0 +``.
    type_measure : {"default", "deviance", "mse", "mae", "class", "auc"}
        The default is the deviance. The last two are for binomial families.
    nfolds : int
        At least 3.
    foldid : str, array or Series
        Each row's fold, in place of ``nfolds`` and ``seed``.
    seed : int or numpy.random.Generator
        For the random folds. They are not those of R's ``set.seed``; to compare with R, give both one ``foldid``.
    grouped : bool
        Whether ``cvsd`` comes from the folds' means or from the rows' losses.

    The other parameters are those of `glmnet`.

    Returns
    -------
    CvGlmnetFit

    Examples
    --------
    >>> cv = cv_glmnet("mpg ~ .", rglm.datasets.load("mtcars"), lambda_=[2, 0.5, 0.1], foldid=np.arange(32) % 5)
    >>> cv.cvm.round(2).tolist(), cv.lambda_min
    ([12.29, 8.46, 8.65], 0.5)
    """
    options = dict(locals())
    if not hasattr(formula, "shape") and not isinstance(formula, (list, tuple)):
        if not read_flag(intercept, "intercept"):
            raise RglmError('intercept=False is for a matrix. In a formula, write "y ~ 0 + x".')
        return _validate(Problem.of_formula(cv_glmnet, options), options)
    for name in _FORMULA_OPTIONS:
        if options[name] is not None and not (name == "na_action" and na_action == "na.omit"):
            raise RglmError(f"{name} needs a formula. With a matrix, give only the rows and columns to be fitted.")
    options |= {"X": options.pop("formula"), "y": options.pop("data")}
    return _validate(Problem.of_matrix(cv_glmnet, options), options)


def cv_glmnet_fit(
    X: Any,
    y: Any,
    family: Any = None,
    *,
    weights: Any = None,
    offset: Any = None,
    lambda_: Any = None,
    type_measure: str = "default",
    nfolds: int = 10,
    foldid: Any = None,
    seed: Any = None,
    grouped: bool = True,
    alpha: float = 1,
    nlambda: int = 100,
    lambda_min_ratio: float | None = None,
    standardize: bool = True,
    intercept: bool = True,
    penalty_factor: Any = None,
    control: Any = None,
) -> CvGlmnetFit:
    """Choose λ by cross-validation on a ready matrix. A sparse one stays sparse in every fold.

    Parameters
    ----------
    X, y, intercept
        As in `glmnet_fit`.

    The other parameters are those of `cv_glmnet`.

    Returns
    -------
    CvGlmnetFit

    Examples
    --------
    >>> from scipy import sparse
    >>> cars = rglm.datasets.load("mtcars")
    >>> X = sparse.csr_array(cars.drop(columns="mpg").select_dtypes("number"))
    >>> cv = cv_glmnet_fit(X, cars["mpg"], lambda_=[2, 0.5, 0.1], foldid=np.arange(32) % 5)
    >>> cv.cvm.round(2).tolist(), cv.lambda_min
    ([12.29, 8.46, 8.65], 0.5)
    """
    options = dict(locals())
    return _validate(Problem.of_matrix(cv_glmnet_fit, options), options)


def _validate(problem: Problem, options: Mapping[str, Any]) -> CvGlmnetFit:
    folds, labels = _read_folds(problem, options["foldid"], options["nfolds"], options["seed"])
    measure, settings = _read_measure(options["type_measure"], problem, folds, labels), problem.settings
    grouped = read_flag(options["grouped"], "grouped") or measure == "auc"
    if grouped and problem.chunk.n_rows < 3 * len(labels):
        warn("With under 3 rows a fold, cvsd comes from the rows' losses, as with grouped=False.")
        grouped = False
    fit, unconverged = problem.fit(), []

    def fit_without(others: Chunk, fold: int) -> Path:
        try:
            path = problem.path_on(others)
        except (DataError, FitError) as error:
            raise type(error)(
                f"The rows outside fold {labels[fold]} cannot be fitted; use other folds. {error}"
            ) from None
        unconverged.append(path.lambdas[~path.converged])
        return path

    curve = cross_validate(problem.chunk, folds, fit_without, settings.family, fit.lambda_.to_numpy(), measure, grouped)
    warn_if_unconverged(np.unique(np.concatenate(unconverged))[::-1], " in some folds")
    if (lost := np.isnan(curve.mean)).any():
        message = "of lambda some held-out means are impossible for the family"
        cure = 'Use another link, or type_measure="mse".'
        if lost.all():
            raise FitError(f"At every value {message}, or only one fold has any weight. {cure}")
        warn(f"At {lost.sum()} value(s) {message}, so cvm is NaN there. {cure}")
    return CvGlmnetFit(fit, curve, measure, _name_of(measure, settings), problem.call)
