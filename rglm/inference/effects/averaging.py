"""What a model decides about its marginal means."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.fitted import Fitted, Prediction
from rglm.engine.passes import gram
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, one_of
from rglm.inference.effects.scales import Scale
from rglm.inference.protocol import Fit


class Quantities(NamedTuple):
    """What is averaged. Several predictions for each row are the ``levels`` of one more ``factor`` of the grid."""

    predictions: list[Prediction]
    scale: Scale | None = None
    heading: str = "emmean"
    factor: str | None = None
    levels: Sequence[str] = ()


def combination(predictions: Sequence[Prediction], coefficients: Sequence[float] | Array) -> Prediction:
    """A weighted sum of predictions."""
    value = np.tensordot(coefficients, [own.value for own in predictions], 1)
    return Prediction(value, list(np.tensordot(coefficients, [own.slopes for own in predictions], 1)), [])


def linear_combination(etas: Sequence[Array], coefficients: Sequence[float] | Array) -> Prediction:
    """A weighted sum of the linear predictors."""
    return Prediction(np.tensordot(coefficients, etas, 1), [np.full(len(etas[0]), slope) for slope in coefficients], [])


def read_type(fitted: Fitted, type: str) -> list[str | int]:
    """What ``type=`` asks `Fitted.predict` for: one quantity, or the probability of each outcome."""
    if not fitted.outcomes:
        return [one_of(type, fitted.prediction_types, "type")]
    type = one_of(type, ("response", "probs", *({"link"} & set(fitted.prediction_types))), "type")
    return [type] if type == "link" else list(range(len(fitted.outcomes)))


def _grams(chunk: Chunk, fitted: Fitted) -> tuple[Array, ...]:
    masks = fitted.informing_rows(chunk)
    return tuple(gram(matrix, mask.astype(float)) for matrix, mask in zip(chunk.matrices, masks, strict=True))


@dataclass
class Averaging:
    """The defaults average a prediction as it is, with z tests, at the offset of the mean row."""

    fit: Fit
    df: float = math.inf  # emmeans' choice, which is not always the summary's

    averages_offset: ClassVar[bool] = False

    @property
    def notes(self) -> list[str]:
        """What every table and picture of the model's effects says of them."""
        return []

    def satterthwaite(self, gradients: Array) -> Array | None:
        """The degrees of freedom of each combination of the kept coefficients, where they differ from `df`."""
        return None

    def band(self, newdata: Any, type: str, level: float, offset: float | None) -> Any:
        """The predictions of `effectplot`, with their confidence limits."""
        return self.fit.predict(newdata, type, interval="confidence", level=level, offset=offset)

    def prediction(self, etas: Sequence[Array], mode: str | None, lin_pred: bool) -> tuple[Prediction, Scale | None]:
        """The quantity that is averaged, and the way back from it to the response."""
        if lin_pred:
            raise RglmError(f"lin_pred= does not apply to {self.fit._name}. Choose what to average with mode=.")
        mode = one_of(mode or self.fit._conventions.prediction, self.fit._fitted.prediction_types, "mode")
        return self.fit._fitted.predict(etas, mode), None

    def quantities(self, etas: Sequence[Array], mode: str | None, lin_pred: bool) -> Quantities:
        """`prediction`, for a model that may have several of them for each row."""
        prediction, scale = self.prediction(etas, mode, lin_pred)
        return Quantities([prediction], scale)

    @property
    def response_factor(self) -> str:
        """The response's name on a grid. Like a predictor, ``factor(k)`` goes by the name of its column."""
        blueprint = self.fit._sample.blueprint
        columns = blueprint.columns_of(text := str(blueprint.layout.response))
        return columns[0] if len(columns) == 1 else text

    def cross_products(self) -> Array:
        """Of all columns. Its null space holds the changes to the coefficients that leave the likelihood as it is."""
        from scipy.linalg import block_diag

        return block_diag(*self.fit._sample.rows.total(_grams, self.fit._fitted))

    def still_transformed(self) -> str | None:
        """What the means are of after that way back, if it is itself a transformation, as ``2 * sqrt(y)`` is."""
        return None
