"""`polr`."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from rglm.engine.control import NEWTON_CONTROL, as_control
from rglm.errors import DataError, one_of, warn
from rglm.formula import Blueprint, ModelFrame
from rglm.formula.labels import listing
from rglm.formula.values import Factor
from rglm.models.categorical.response import LevelResponse, response_levels
from rglm.models.polr.fitted import METHODS
from rglm.models.polr.result import OrdinalSettings, PolrFit
from rglm.samples.call import Call
from rglm.samples.responses import LinearPredictor
from rglm.samples.sample import read_sample


class OrderedResponse(LevelResponse):
    """The cut points take the place of the intercept."""

    def linear_predictors(self, blueprint: Blueprint) -> list[LinearPredictor]:
        cuts = [LinearPredictor(f"{low}|{high}", None) for low, high in pairwise(response_levels(blueprint))]
        return [LinearPredictor(self.parts[0], 0, keeps_intercept=False), *cuts]

    def refuse_unsuitable(self, frame: ModelFrame, label: str) -> None:
        levels, value = response_levels(frame.blueprint), frame.values[label]
        quoted = listing(['"' + level + '"' for level in levels])
        if frame.blueprint.codings[label].kind == "numeric":
            raise DataError(
                f"The response {label} is numeric, and polr takes a factor. Write ordered({label}) ~ ... if each "
                f"value is a level, or cut({label}, breaks) ~ ... to group the values."
            )
        if len(levels) < 3:
            cure = "For two, use glm(..., family=Binomial())." if len(levels) == 2 else "Check subset= and the data."
            raise DataError(f"The response {label} has only {quoted} in the rows used; polr needs 3 levels. {cure}")
        if isinstance(value, Factor) and value.kind == "text":
            raise DataError(
                f"The response {label} is text, so polr cannot tell the order of its levels. Write ordered({label}, "
                f"levels = c({quoted})) ~ ... with the levels from lowest to highest, or make it a Categorical."
            )


def polr(
    formula: str,
    data: Any,
    *,
    method: str = "logistic",
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    start: Any = None,
    Hess: bool = False,
    control: Any = None,
    env: Mapping[str, Any] | None = None,
) -> PolrFit:
    """Fit a response with ordered levels, as ``MASS::polr`` does: P(y ≤ k) = F(ζₖ - Xβ).

    The response is a factor of three levels or more, from the lowest to the highest.

    Parameters
    ----------
    method : {"logistic", "probit", "loglog", "cloglog", "cauchit"}
        The distribution F. "logistic" gives proportional odds, and "cloglog" proportional hazards.
    weights : array or expression, optional
        The number of cases in each row.
    start : sequence of float, optional
        The slopes and then the cut points, in rising order.
    Hess : bool
        Has no effect, since every fit has its covariance.

    The other parameters are those of `glm`.

    Returns
    -------
    PolrFit

    Examples
    --------
    >>> fit = polr("Sat ~ Infl + Type + Cont", rglm.datasets.load("housing"), weights="Freq")
    >>> fit.zeta.round(4).to_dict()
    {'Low|Medium': -0.4961, 'Medium|High': 0.6907}
    """
    order = "formula data weights freq_weights offset start control subset na_action contrasts Hess method env"
    call = Call.of(polr, locals(), order)
    control, method = as_control(control, NEWTON_CONTROL), one_of(method, tuple(METHODS), "method")
    sample = read_sample(formula, data, OrderedResponse(), **call.frame_options())
    if not sample.blueprint.parts[0].has_intercept:
        warn("The cut points of polr are its intercepts, so the formula cannot remove them. Leave out the - 1 or 0 +.")
    settings = OrdinalSettings(control, response_levels(sample.blueprint), method)
    return PolrFit._from_sample(sample, call, settings, settings.checked_start(start, sample))
