"""`cv_glmnet` and its result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.penalized.path import Path, Settings
from rglm.engine.penalized.validation import Curve, chosen, cross_validate, is_logistic
from rglm.engine.rows import Chunk
from rglm.errors import DataError, FitError, RglmError, one_of, warn
from rglm.families import Poisson
from rglm.inference.checks import read_count
from rglm.models.glmnet.options import read_flag
from rglm.models.glmnet.problem import Problem, warn_if_unconverged
from rglm.models.glmnet.result import GlmnetFit, Penalized, log_lambdas
from rglm.report import Table

_NAMES = {"mse": "Mean-Squared Error", "mae": "Mean Absolute Error", "class": "Misclassification Error", "auc": "AUC"}


@dataclass(eq=False, repr=False)
class CvGlmnetFit(Penalized):
    """The result of `cv_glmnet`.

    Attributes
    ----------
    glmnet_fit : GlmnetFit
        The path on all rows.
    name : str
        The measure, in words.
    call : str
    """

    glmnet_fit: GlmnetFit
    _curve: Curve
    _measure: str
    name: str
    call: str

    @property
    def _path_fit(self) -> GlmnetFit:
        return self.glmnet_fit

    @property
    def lambda_(self) -> pd.Series:
        """The values of λ, from the largest down."""
        return self.glmnet_fit.lambda_

    @property
    def cvm(self) -> pd.Series:
        """The mean of the measure over the held-out rows, at each λ."""
        return pd.Series(self._curve.mean, name="cvm", copy=True)

    @property
    def cvsd(self) -> pd.Series:
        """The standard error of `cvm`."""
        return pd.Series(self._curve.error, name="cvsd", copy=True)

    @property
    def cvup(self) -> pd.Series:
        """`cvm` + `cvsd`."""
        return (self.cvm + self.cvsd).rename("cvup")

    @property
    def cvlo(self) -> pd.Series:
        """`cvm` - `cvsd`."""
        return (self.cvm - self.cvsd).rename("cvlo")

    @property
    def nzero(self) -> pd.Series:
        """The number of nonzero slopes at each λ, on all rows."""
        return self.glmnet_fit.df.rename("nzero")

    @property
    def index(self) -> pd.Series:
        """The positions of `lambda_min` and `lambda_1se` in `lambda_`, from 0. Printing counts from 1, as R does."""
        return pd.Series(chosen(self._curve, self._measure), ["min", "1se"])

    @property
    def lambda_min(self) -> float:
        """The largest λ with the best `cvm`."""
        return float(self.lambda_[self.index["min"]])

    @property
    def lambda_1se(self) -> float:
        """The largest λ whose `cvm` is within one standard error of the best."""
        return float(self.lambda_[self.index["1se"]])

    def _read_s(self, s: Any) -> Any:
        if not isinstance(s, str):
            return s
        is_min = one_of(s.replace("_", "."), ("lambda.1se", "lambda.min"), "s") == "lambda.min"
        return self.lambda_min if is_min else self.lambda_1se

    def coef(self, s: Any = "lambda.1se") -> Any:
        """The coefficients on all rows at "lambda.1se", "lambda.min" or values of λ; see `GlmnetFit.coef`."""
        return self.glmnet_fit.coef(self._read_s(s))

    def predict(self, newdata: Any = None, s: Any = "lambda.1se", type: str = "link", **options: Any) -> Any:
        """Predict at "lambda.1se", "lambda.min" or values of λ; see `GlmnetFit.predict`."""
        return self.glmnet_fit.predict(newdata, self._read_s(s), type, **options)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw `cvm` ± `cvsd` against log λ, with lines at `lambda_min` and `lambda_1se`, and return the figure."""
        from rglm.report.plots import plot_cross_validation

        x, positive = log_lambdas(self.lambda_.to_numpy())
        mean, error, nonzero = (values.to_numpy()[positive] for values in (self.cvm, self.cvsd, self.nzero))
        chosen = [np.log(value) for value in (self.lambda_min, self.lambda_1se) if value > 0]
        return plot_cross_validation(x, mean, error, nonzero, chosen, self.name, ax=ax)

    def _table(self, heading: list[str]) -> Table:
        at = self.index.to_numpy()
        columns = {
            "Lambda": self.lambda_.to_numpy()[at],
            "Index": at + 1,
            "Measure": self._curve.mean[at],
            "SE": self._curve.error[at],
            "Nonzero": self.nzero.to_numpy()[at],
        }
        return Table(columns, ["min", "1se"], heading=[*heading, f"Measure: {self.name} ", ""], digits=4)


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
    formula: str,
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
    problem = Problem.of_formula(cv_glmnet, locals())
    folds, labels = _read_folds(problem, foldid, nfolds, seed)
    measure, settings = _read_measure(type_measure, problem, folds, labels), problem.settings
    grouped = read_flag(grouped, "grouped") or measure == "auc"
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
