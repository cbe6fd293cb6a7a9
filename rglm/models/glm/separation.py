"""`detect_separation`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.separation import can_separate, infinite_signs
from rglm.errors import RglmError
from rglm.families import as_family
from rglm.report import Report, Vector
from rglm.samples.responses import GlmResponse
from rglm.samples.sample import read_sample


class Separation(Report):
    """The result of `detect_separation`. It is true if the data are separated.

    Attributes
    ----------
    outcome, separation : bool
        Whether the data are separated.
    coefficients : pandas.Series
        0 for a finite estimate, ±inf for an infinite one, and NaN for an aliased column.
    infinite : list of str
        The names of the infinite ones.
    """

    def __init__(self, coefficients: pd.Series) -> None:
        self.coefficients = coefficients
        self.infinite = list(coefficients.index[np.isinf(coefficients)])
        self.outcome = self.separation = bool(self.infinite)
        super().__init__(
            [
                f"Separation: {str(self.outcome).upper()} ",
                Vector(coefficients, "Existence of maximum likelihood estimates"),
                "0: finite value, Inf: infinity, -Inf: -infinity",
            ]
        )

    def coef(self) -> pd.Series:
        return self.coefficients.copy()

    def __bool__(self) -> bool:
        return self.outcome


def detect_separation(formula: str, data: Any, family: Any = "binomial", **options: Any) -> Separation:
    """Decide by linear programming whether any maximum-likelihood estimate is infinite, and which.

    A coefficient counts as infinite if it changes along some direction in which the likelihood never falls.

    Parameters
    ----------
    family
        A binomial family, or one for counts.
    **options
        ``weights``, ``subset``, ``na_action``, ``contrasts`` and ``env``, as in `glm`.

    Examples
    --------
    >>> detect_separation("HG ~ NV + PI + EH", rglm.datasets.load("endometrial")).infinite
    ['NV']
    """
    family = as_family(family)
    if not can_separate(family):
        raise RglmError(f"The {family.family} family with the {family.link} link has no infinite estimates to detect.")
    sample = read_sample(formula, data, GlmResponse(family), fitter="detect_separation", **options)
    signs = infinite_signs(sample.rows, family) if sample.names[0] else np.zeros(0)
    return Separation(pd.Series(np.where(np.abs(signs) == 1, np.copysign(np.inf, signs), signs), sample.names[0]))
