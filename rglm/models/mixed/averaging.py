"""The marginal means and average effects of a mixed model, which are at the population level."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from rglm.inference.effects.averaging import Averaging


@dataclass
class MixedAveraging(Averaging):
    """With the random effects at 0, a mean is that of a typical group, and not the average over the groups."""

    fit: Any

    averages_offset = True

    @property
    def notes(self) -> list[str]:
        return ["Population level: random effects at 0"] * bool(self.fit._sample.groupings)

    def band(self, newdata: Any, type: str, level: float, offset: float | None) -> Any:
        return self.fit.predict(newdata, type, re_form="~0", interval="confidence", level=level, offset=offset)
