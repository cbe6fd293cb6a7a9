"""What a model decides about its marginal means."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from rglm.engine.blocks import Array
from rglm.engine.fitted import Prediction
from rglm.errors import RglmError, one_of
from rglm.inference.effects.scales import Scale
from rglm.inference.protocol import Fit


@dataclass
class Averaging:
    """The defaults average a prediction as it is, with z tests, at the offset of the mean row."""

    fit: Fit
    df: float = math.inf  # emmeans' choice, which is not always the summary's

    averages_offset: ClassVar[bool] = False

    def prediction(self, etas: Sequence[Array], mode: str | None, lin_pred: bool) -> tuple[Prediction, Scale | None]:
        """The quantity that is averaged, and the way back from it to the response."""
        if lin_pred:
            raise RglmError(f"lin_pred= does not apply to {self.fit._name}. Choose what to average with mode=.")
        mode = one_of(mode or self.fit._conventions.prediction, self.fit._fitted.prediction_types, "mode")
        return self.fit._fitted.predict(etas, mode), None

    def still_transformed(self) -> str | None:
        """What the means are of after that way back, if it is itself a transformation, as ``2 * sqrt(y)`` is."""
        return None
