"""`lm`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from rglm.engine.control import IRLS_CONTROL, as_control
from rglm.engine.rows import Chunk
from rglm.errors import DataError, FitError
from rglm.families import Gaussian
from rglm.formula import ModelFrame
from rglm.formula.labels import listing
from rglm.models.lm.result import LmFit
from rglm.models.lm.solving import LmSettings, moments
from rglm.models.spellings import with_call_hints
from rglm.samples.call import Call
from rglm.samples.responses import ResponseRule, read_response
from rglm.samples.sample import read_sample

_CALL_ORDER = "formula data subset weights freq_weights na_action singular_ok contrasts offset control env"


class NumericResponse(ResponseRule):
    def chunk(self, frame: ModelFrame) -> Chunk:
        response = frame.response
        if response is not None and response.levels is not None:
            raise DataError(
                f"The response {response.label} is a factor or text, and lm needs numbers. Make the column numeric, "
                "or use glm with family=Binomial() for two levels, and polr or multinom for more."
            )
        if response is not None and response.values.ndim == 2 and response.values.shape[1] != 1:
            raise DataError(
                f"The response {response.label} has {response.values.shape[1]} columns, and lm takes one. Fit each "
                "column by itself, which gives the same estimates."
            )
        y = read_response(frame, categorical=False).values
        return Chunk(frame.matrices, frame.offsets, y, frame.weights, frame.freq_weights)


@with_call_hints
def lm(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    singular_ok: bool = True,
    control: Any = None,
    env: Mapping[str, Any] | None = None,
) -> LmFit:
    """Fit a linear model by least squares, as R's ``lm`` does: E y = Xβ + offset, and Var y = σ² / weight.

    Parameters
    ----------
    singular_ok : bool
        Whether a column that the earlier ones explain gets the coefficient NaN. If not, it is an error.
    control : glm_control or dict
        Taken as by every fitter. Least squares has no iterations for it to change.

    The other parameters are those of `glm`.

    Returns
    -------
    LmFit

    Examples
    --------
    >>> fit = lm("breaks ~ wool + tension", data=rglm.datasets.load("warpbreaks"))
    >>> fit.coef().round(3).to_dict()
    {'(Intercept)': 39.278, 'woolB': -5.778, 'tensionM': -10.0, 'tensionH': -14.722}
    >>> round(fit.summary().r_squared, 4)
    0.2691
    """
    call = Call.of(lm, locals(), _CALL_ORDER)
    settings, rule, begun = LmSettings(Gaussian(), as_control(control, IRLS_CONTROL)), NumericResponse(), None

    def scan(frame: ModelFrame) -> bool:
        """The pass of the fit also shows that every cell is finite."""
        nonlocal begun
        sums = moments(rule.chunk(frame))
        begun = sums if math.isfinite(sums.value) and sums.information.trace() < math.inf else None
        return begun is not None

    sample = read_sample(formula, data, rule, scan=scan, check_size="bordered", **call.frame_options())
    estimate = settings.estimate(sample.rows, begun=begun)
    if not singular_ok and not estimate.kept.all():
        aliased = [name for name, kept in zip(sample.names[0], estimate.kept, strict=True) if not kept]
        raise FitError(f"The earlier columns explain {listing(aliased)}. Drop such columns, or give singular_ok=True.")
    return LmFit(sample, call, settings, estimate)
