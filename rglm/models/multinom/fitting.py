"""`multinom`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rglm.engine.control import NEWTON_CONTROL, as_control
from rglm.errors import DataError
from rglm.formula import Blueprint, ModelFrame
from rglm.formula.design import information_fits
from rglm.models.categorical.response import LevelResponse, response_levels
from rglm.models.multinom.result import MultinomFit, MultinomialSettings
from rglm.samples.call import Call
from rglm.samples.responses import LinearPredictor
from rglm.samples.sample import read_sample


class UnorderedResponse(LevelResponse):
    """Each level but the first has a linear predictor, and all of them have one design."""

    def linear_predictors(self, blueprint: Blueprint) -> list[LinearPredictor]:
        return [LinearPredictor(level, 0) for level in response_levels(blueprint)[1:]]

    def refuse_unsuitable(self, frame: ModelFrame, label: str) -> None:
        levels, width = response_levels(frame.blueprint), frame.matrices[0].width
        if len(levels) < 2:
            raise DataError(
                f"The response {label} has only the level {levels[0]!r} in the rows used; multinom needs 2. "
                "Check subset= and the data."
            )
        if len(levels) > 2 and frame.offsets[0] is not None:
            raise DataError(
                f"An offset belongs to one linear predictor, and the {len(levels)} levels of {label} have "
                f"{len(levels) - 1}. Make it a term of the formula; multinom takes an offset for two levels only."
            )
        if not information_fits(width * (len(levels) - 1)):
            raise DataError(
                f"{len(levels)} levels of {label} and {width:,} columns make too many coefficients for their "
                "covariance to fit in memory. Merge levels, or drop terms."
            )


def multinom(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    Hess: bool = False,
    maxit: int | None = None,
    trace: bool | None = None,
    control: Any = None,
    env: Mapping[str, Any] | None = None,
) -> MultinomFit:
    """Fit a response with unordered levels, as ``nnet::multinom`` does: log P(y = k) / P(y = first level) = Xβₖ.

    The response is a factor, text, booleans, or numbers of which each is a level.

    Parameters
    ----------
    weights : array or expression, optional
        The number of cases in each row.
    offset : array or expression, optional
        For a response of two levels only.
    Hess : bool
        Has no effect, since every fit has its covariance.
    maxit, trace : optional
        Short for those entries of ``control``.

    The other parameters are those of `glm`.

    Returns
    -------
    MultinomFit

    Examples
    --------
    >>> fit = multinom("Sat ~ Infl + Type + Cont", rglm.datasets.load("housing"), weights="Freq")
    >>> fit.coef()["ContHigh"].round(4).to_dict()
    {'Medium': 0.3609, 'High': 0.4818}
    """
    order = "formula data weights freq_weights offset subset na_action contrasts Hess maxit trace control env"
    call = Call.of(multinom, locals(), order)
    shorthand = {name: call.options[name] for name in ("maxit", "trace") if name in call.options}
    control = as_control(shorthand, as_control(control, NEWTON_CONTROL))
    sample = read_sample(formula, data, UnorderedResponse(), factor_response=True, **call.frame_options())
    return MultinomFit._from_sample(sample, call, MultinomialSettings(control, response_levels(sample.blueprint)))
