"""The regressor and the classifier."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, check_is_fitted, validate_data

import rglm
from rglm.engine.blocks import Array
from rglm.errors import DataError, RglmError
from rglm.formula.labels import listing
from rglm.sklearn.data import as_frame, as_levels, as_numbers, read_target, read_weights
from rglm.sklearn.parameters import Fitter, name_of, read_fitter, read_options, right_side


class _FormulaEstimator(BaseEstimator):
    def __init__(
        self,
        formula: str,
        family: Any = None,
        fitter: str | Fitter | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.fitter = fitter
        self.options = options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _read_rows(self, X: Any, *, reset: bool) -> pd.DataFrame:
        if reset:
            # A refit that fails must not leave the old model beside the new columns.
            self.__dict__.pop("model_", None)
        else:
            check_is_fitted(self)
        frame = as_frame(X)
        validate_data(self, frame, reset=reset, skip_check_array=True)
        numbered = [f"x{position}" for position in range(frame.shape[1])]
        return frame.set_axis(list(getattr(self, "feature_names_in_", numbered)), axis=1)

    def _fit_model(self, fitter: Fitter, family: Any, frame: pd.DataFrame, y: Any, sample_weight: Any) -> Any:
        terms, options = right_side(self.formula), read_options(self.options, fitter, family, sample_weight)
        texts = [terms, *(value for value in options.values() if isinstance(value, str))]
        # A name that is only mentioned is avoided too, lest a misspelt column read the response.
        taken, response = {*frame.columns, *re.findall(r"\w+", " ".join(texts))}, "y"
        while response in taken:
            response += "_"
        model = fitter(f"{response} ~ {terms}", frame.assign(**{response: y}), **options)
        if isinstance(model, rglm.GlmnetFit) and len(model.lambda_) != 1:
            raise RglmError(
                f"glmnet fitted {len(model.lambda_)} values of lambda, and an estimator predicts with one. "
                'Give options={"lambda_": 0.1}, or let fitter="cv_glmnet" choose it.'
            )
        return model


class FormulaRegressor(RegressorMixin, _FormulaEstimator):
    """A scikit-learn regressor that fits a formula, and predicts the mean response.

    Parameters
    ----------
    formula : str
        The right side of an R formula. "." is all columns, and those of an array are x0, x1 and so on.
    family : Family, class or str, optional
        As in `glm`, for a fitter that takes one.
    fitter : function or str, optional
        An rglm fitter or its name. The default is `glm`.
    options : dict, optional
        The fitter's other arguments.

    Attributes
    ----------
    model_ : the rglm fit

    Examples
    --------
    >>> quine = rglm.datasets.load("quine")
    >>> regressor = FormulaRegressor("Sex + Eth", family="poisson").fit(quine[["Sex", "Eth"]], quine["Days"])
    >>> regressor.model_.coef().round(4).to_dict()
    {'(Intercept)': 2.9766, 'SexM': 0.1678, 'EthN': -0.5564}
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> FormulaRegressor:
        """Fit the model. ``y`` and ``sample_weight``, the fitter's ``weights``, are matched to the rows by position."""
        frame = self._read_rows(X, reset=True)
        response = as_numbers(read_target(y, frame), "y", "For labels, use FormulaClassifier.")
        assert_all_finite(response, input_name="y")
        fitter = read_fitter(self.fitter, rglm.glm)
        model = self._fit_model(fitter, self.family, frame, response, read_weights(sample_weight, frame))
        if _has_levels(model):
            raise RglmError(f"{name_of(fitter)} predicts levels, which have no mean. Use FormulaClassifier.")
        self.model_ = model
        return self

    def predict(self, X: Any) -> Array:
        """The mean response of each row; NaN for a row that lacks a value that the formula needs."""
        frame = self._read_rows(X, reset=False)
        return _means(self.model_, frame)


class FormulaClassifier(ClassifierMixin, _FormulaEstimator):
    """A scikit-learn classifier that fits a formula.

    The parameters are those of `FormulaRegressor`. The default family is `Binomial`, and the default fitter is `glm`
    for two classes and `multinom` for more.

    Attributes
    ----------
    model_ : the rglm fit
        Of two classes, it models the probability of the second.
    classes_ : array
        The sorted labels.

    Examples
    --------
    >>> cars = rglm.datasets.load("mtcars")
    >>> classifier = FormulaClassifier("wt").fit(cars[["wt"]], np.where(cars["am"], "manual", "automatic"))
    >>> classifier.predict(pd.DataFrame({"wt": [2, 4]})).tolist()
    ['manual', 'automatic']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> FormulaClassifier:
        """Fit the model. ``y`` and ``sample_weight``, the fitter's ``weights``, are matched to the rows by position."""
        frame = self._read_rows(X, reset=True)
        labels = read_target(y, frame)
        assert_all_finite(labels, input_name="y")
        check_classification_targets(labels)
        classes, codes = np.unique(labels, return_inverse=True)
        if len(classes) < 2:
            raise DataError(f"y has only one class, {classes.tolist()[0]!r}, and a classifier needs two or more.")
        is_binary = len(classes) == 2
        fitter = read_fitter(self.fitter, rglm.glm if is_binary or self.family is not None else rglm.multinom)
        takes_family = "family" in inspect.signature(fitter).parameters
        if not is_binary and (takes_family or fitter is rglm.logistf):
            raise _too_many_classes(fitter, classes)
        family = rglm.Binomial() if self.family is None and takes_family else self.family
        levels = ["0", "1"] if is_binary else [str(label) for label in classes]
        response = codes if is_binary else as_levels(y, classes, codes, levels)
        model = self._fit_model(fitter, family, frame, response, read_weights(sample_weight, frame))
        if not _has_levels(model):
            if not _predicts_probability(model):
                raise RglmError(
                    f"This {name_of(fitter)} model does not predict a probability. "
                    "Give a binomial family or another fitter, or use FormulaRegressor."
                )
            if not is_binary:
                raise _too_many_classes(fitter, classes)
        self.model_, self.classes_, self._levels = model, classes, levels
        return self

    def predict_proba(self, X: Any) -> Array:
        """A column for each of `classes_`; NaN in a row that lacks a value that the formula needs."""
        frame = self._read_rows(X, reset=False)
        if _has_levels(self.model_):
            levels, found = list(self.model_.lev), np.asarray(self.model_.predict(frame, type="probs"))
        else:
            levels, found = self._levels, _means(self.model_, frame)
        found = np.column_stack([1 - found, found]) if found.ndim == 1 else found
        # A class whose rows were all left out of the fit is not among the model's levels.
        probabilities = np.zeros((len(frame), len(self._levels)))
        probabilities[:, [self._levels.index(level) for level in levels]] = found
        probabilities[np.isnan(found).any(axis=1)] = np.nan
        return probabilities

    def predict(self, X: Any) -> Array:
        """The likeliest class of each row. A row that lacks a value that the formula needs is an error."""
        probabilities = self.predict_proba(X)
        if len(unknown := np.flatnonzero(np.isnan(probabilities[:, 0]))):
            raise DataError(
                f"{len(unknown)} row(s) of X have a missing value (NaN) in the formula's variables, and so no class: "
                f"position {listing(map(str, unknown))}. Impute or drop them, or use predict_proba, which gives NaN."
            )
        return self.classes_[probabilities.argmax(axis=1)]


def _has_levels(model: Any) -> bool:
    return hasattr(model, "lev")


def _predicts_probability(model: Any) -> bool:
    family = getattr(getattr(model, "glmnet_fit", model), "family", None)
    # glmmTMB gives its family by name.
    return family == "binomial" if isinstance(family, str) else getattr(family, "mean_range", None) == (0, 1)


def _too_many_classes(fitter: Fitter, classes: Array) -> DataError:
    return DataError(
        f"y has {len(classes)} classes, and {name_of(fitter)} models two. "
        'Use fitter="multinom", or "polr" for ordered classes, with no family.'
    )


def _means(model: Any, frame: pd.DataFrame) -> Array:
    # A fold may hold out a whole group of a mixed model, whose random effects are then 0.
    takes_new_levels = "allow_new_levels" in inspect.signature(model.predict).parameters
    options = {"allow_new_levels": True} if takes_new_levels else {}
    return np.array(model.predict(frame, type="response", **options), dtype=float).reshape(len(frame))
