"""What the mixed models' engines take and give."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from rglm.engine.blocks import Array
from rglm.engine.maximum_likelihood import LikelihoodEstimate


class RandomTerm(NamedTuple):
    """Coefficients that vary by the levels of one factor, with a covariance of their own."""

    predictor: int  # the linear predictor that it adds to
    codes: Array  # each row's level, from 0, as int32
    levels: int
    values: Array  # a row for each row of the data, and a column for each coefficient


@dataclass(slots=True, eq=False)
class MixedEstimate(LikelihoodEstimate):
    """``parameters`` are the kept fixed coefficients. Under REML, ``log_likelihood`` is the restricted one."""

    roots: list[Array]  # for each term, the lower triangular L with σ² LL' the covariance of a level's effects
    sigma: float  # 1 where the model has no residual scale
    modes: list[Array]  # for each term, the conditional modes: a row for each level
    modes_on_edge: bool = False  # of the link's domain, where the log-likelihood is only rough


class Parameter(NamedTuple):
    """A parameter as users see it. ``at`` is (column,) among the kept, (term, i), (term, i, j), or () for σ."""

    kind: Literal["fixed", "sd", "cor", "sigma"]
    at: tuple[int, ...]


class MixedProblem(Protocol):
    def fit(self, near: MixedEstimate | None = None) -> MixedEstimate:
        """The optimum. ``near`` is only a hint, and may have other fixed columns."""

    def holding(self, parameter: Parameter, value: float, near: MixedEstimate) -> MixedEstimate:
        """The maximum-likelihood optimum with one parameter held, for a profile. It need have no covariance."""

    def conditional_covariances(self, estimate: MixedEstimate) -> list[Array]:
        """For each term, the covariance of each level's effects given the data: levels × k × k."""
