"""`cv_glm`: the cost of predicting rows that a fit has not seen."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.progress import Progress
from rglm.errors import DataError, RglmError, RglmWarning, warn
from rglm.inference.checks import check_fit, check_in_memory, read_count, read_seed
from rglm.inference.diagnostics.training import Training, on_its_data
from rglm.inference.protocol import Fit
from rglm.report import format_numbers


@dataclass(eq=False, repr=False)
class CrossValidation:
    """The result of `cv_glm`.

    Attributes
    ----------
    K : int
    delta : array
        The estimated cost, and the same adjusted for the smaller size of the training sets.
    folds : Series
        The fold of each observation, from 1.
    """

    K: int
    delta: Array
    folds: pd.Series

    def __repr__(self) -> str:
        return f"$K\n[1] {self.K}\n\n$delta\n[1] {' '.join(format_numbers(self.delta, 7))}\n"


def _mean_square(y: Array, predicted: Array) -> float:
    return float(np.mean((y - predicted) ** 2))


def _cost_of(cost: Callable[..., Any], y: Array, predicted: Array) -> float:
    value = cost(y.copy(), predicted.copy())
    if not isinstance(value, (numbers.Real, np.bool_)):
        raise RglmError(f"cost(y, predicted) must return one number, such as a mean, not a {type(value).__name__}.")
    return float(value)


def _random_folds(n: int, K: Any, seed: Any) -> Array:
    """As in boot, K moves to the nearest number of folds that some whole size of a fold gives."""
    wanted, generator = n if K is None else read_count(K, "K", 2, n), np.random.default_rng(read_seed(seed))
    possible = np.rint(n / np.arange(1, n // 2 + 1))
    K = int(possible[np.abs(possible - wanted).argmin()])
    if wanted != K:
        warn(f"K is {K} and not {wanted}, so that the {n:,} observations make folds of about one size.")
    return np.arange(n) if n == K else generator.permutation(n) % K


def _given_folds(training: Training, folds: Any) -> Array:
    labels = training.fit._sample.frame.resolve(folds, "folds") if isinstance(folds, str) or np.ndim(folds) else None
    if labels is None or labels.ndim != 1 or not (codes := pd.factorize(labels[training.rows])[0]).any():
        raise RglmError("folds takes a column name or one label a row, with at least two different labels.")
    return codes


def _predictions(training: Training, held_out: Array, fold: int, doubts: list[str]) -> Array:
    """Of all observations. An error says which fold it came from, and the first warning goes to ``doubts``."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RglmWarning)
            predicted = training.predictions_without(held_out)
    except RglmError as error:
        first = training.index[held_out.argmax()]
        raise type(error)(
            f"The model fitted without fold {fold + 1} ({held_out.sum():,} row(s); the first is index {first}) fails "
            f"or cannot predict them. If a level has all its rows in that fold, merge it with another. {error}"
        ) from None
    doubts += [str(warning.message) for warning in caught[:1]]
    return predicted


def cv_glm(
    data: Any,
    fit: Fit,
    cost: Callable[[Array, Array], float] | None = None,
    K: int | None = None,
    seed: Any = None,
    *,
    folds: Any = None,
) -> CrossValidation:
    """Estimate the error of prediction by cross-validation, as ``boot::cv.glm`` does.

    The formula is fitted again without each fold, so knots, centres and θ are learned from the training rows alone.

    Parameters
    ----------
    data : table or path
        The data that the model was fitted to.
    fit : fitted model with a mean
    cost : function, optional
        One number from the arrays of responses and of predicted means. The default is the mean squared error. As in
        R, prior weights enter the fits but not the cost.
    K : int, optional
        The number of folds. The default leaves out one observation at a time.
    seed : int or numpy.random.Generator, optional
        The random stream is NumPy's, not R's.
    folds : str, array or Series, optional
        The fold of each row, in place of ``K`` random ones.

    Returns
    -------
    CrossValidation

    Examples
    --------
    >>> cars = rglm.datasets.load("mtcars")
    >>> cv_glm(cars, rglm.glm("mpg ~ poly(hp, 2)", cars)).delta.round(3).tolist()
    [10.561, 10.524]
    """
    check_fit(fit, "cv_glm")._check_independent_rows("cv_glm")
    if "response" not in fit._fitted.prediction_types:
        raise RglmError(f"cv_glm compares each response with its predicted mean, and {fit._name} predicts no mean.")
    check_in_memory(fit, "cv_glm", "On partitions, fit with subset= and predict the other rows.")
    cost = _mean_square if cost is None else cost
    if not callable(cost):
        raise RglmError(f"cost must be a function of the responses and the predictions, not {cost!r}. Is it K=?")
    if folds is not None and K is not None:
        raise RglmError("folds= already says how many folds there are. Leave out K=.")
    training = Training(on_its_data(fit, data))
    y, doubts = training.chunk.y, list[str]()
    if len(y) < 2:
        raise DataError("Cross-validation needs at least two observations.")
    codes = _random_folds(len(y), K, seed) if folds is None else _given_folds(training, folds)
    count, raw = int(codes.max()) + 1, 0.0
    adjustment = _cost_of(cost, y, _predictions(training, np.zeros(len(y), dtype=bool), 0, []))
    with Progress("cross-validation", count, "fold") as progress:
        for fold in range(count):
            held_out = codes == fold
            predicted, share = _predictions(training, held_out, fold, doubts), held_out.mean()
            raw += share * _cost_of(cost, y[held_out], predicted[held_out])
            adjustment -= share * _cost_of(cost, y, predicted)
            progress.advance()
    if doubts:
        warn(f"{len(doubts)} of the {count} folds gave a warning. The first: {doubts[0]}")
    return CrossValidation(count, np.array([raw, raw + adjustment]), pd.Series(codes + 1, training.index, name="fold"))
