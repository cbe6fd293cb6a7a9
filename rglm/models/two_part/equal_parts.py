"""`hurdletest`: whether the zeros need a model of their own."""

from __future__ import annotations

from typing import Any

import numpy as np

from rglm.errors import RglmError
from rglm.inference.checks import check_fit, check_not_aliased
from rglm.inference.comparison.hypotheses import linearHypothesis
from rglm.models.two_part.result import TwoPartFit
from rglm.report import Table


def hurdletest(fit: TwoPartFit, *, test: str = "Chisq", vcov: Any = None) -> Table:
    """The Wald test that both parts of a hurdle have the same coefficients, so that there is no hurdle.

    The parts need the same terms, and ``zero_dist`` must be ``dist``. As in pscl, the two θ are not compared.

    Parameters
    ----------
    fit : the result of `hurdle`
    test : {"Chisq", "F"}
    vcov : matrix or function of the fit, optional

    Examples
    --------
    >>> fit = rglm.hurdle("art ~ .", rglm.datasets.load("bioChemists"), zero_dist="poisson")
    >>> round(float(hurdletest(fit)["Chisq"][2]), 1)
    86.1
    """
    if not isinstance(check_fit(fit, "hurdletest"), TwoPartFit) or fit._settings.inflated:
        raise RglmError(f"hurdletest compares the two parts of a hurdle model, and this one is from {fit._name}.")
    if fit.zero_dist != fit.dist:
        raise RglmError(
            f"The {fit.dist} count part and the {fit.zero_dist} zero part have coefficients that mean different "
            f'things. Fit the model with zero_dist="{fit.dist}".'
        )
    count, zero = fit._sample.names
    if unmatched := sorted(set(count) ^ set(zero)):
        raise RglmError(f"hurdletest needs the same terms in both parts, and only one has {unmatched[0]}.")
    check_not_aliased(fit, "hurdletest")
    identity = np.eye(len(count))
    differences = np.hstack([identity, -identity[[zero.index(name) for name in count]]])
    table = linearHypothesis(fit, differences, test=test, vcov=vcov)
    table.heading[:3] = ["Wald test for hurdle models", "", "Restrictions:"]
    return table
