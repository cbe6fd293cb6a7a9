"""What one pass over some rows gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from rglm.engine.likelihoods import Review
from rglm.engine.rows import add


@dataclass(slots=True, eq=False)
class Sums:
    """The objective, its gradient and minus its Hessian; the last two are None unless asked for. Sums add."""

    value: float
    score: Any = None
    information: Any = None
    review: Review | None = None
    lightest: float = 0.0  # of a GLM with its information: the least working weight of a row in use

    def __add__(self, other: Sums) -> Sums:
        review = self.review and other.review and self.review.merge(other.review)
        score, information = add(self.score, other.score), add(self.information, other.information)
        return Sums(self.value + other.value, score, information, review, min(self.lightest, other.lightest))
