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

    def __add__(self, other: Sums) -> Sums:
        review = self.review and other.review and self.review.merge(other.review)
        return Sums(
            self.value + other.value, add(self.score, other.score), add(self.information, other.information), review
        )
