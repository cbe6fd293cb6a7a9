"""`zerotrunc`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rglm.engine.control import NEWTON_CONTROL, as_control
from rglm.engine.rows import Chunk
from rglm.errors import one_of
from rglm.formula import ModelFrame
from rglm.models.counts.fitted import THETAS
from rglm.models.spellings import with_call_hints
from rglm.models.zerotrunc.result import TruncatedSettings, ZerotruncFit
from rglm.samples.call import Call
from rglm.samples.responses import CountResponse, Findings


class PositiveCounts(CountResponse):
    def check(self, frame: ModelFrame, chunk: Chunk) -> Findings:
        found, zeros = super().check(frame, chunk), (chunk.y == 0) & (chunk.filled(chunk.weights) > 0)
        if zeros.any():
            cure = "zerotrunc takes positive counts. Leave the zeros out with subset=, or model them with hurdle."
            found.faults.append(frame.rows.fault(zeros, str(frame.blueprint.layout.response), "is 0", cure, chunk.y))
        return found


@with_call_hints
def zerotrunc(
    formula: str,
    data: Any,
    *,
    dist: str = "poisson",
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    control: Any = None,
    env: Mapping[str, Any] | None = None,
) -> ZerotruncFit:
    """Fit counts that cannot be 0: P(y) = f(y) / (1 - f(0)), where f has the mean exp(Xβ).

    This is the count part of `hurdle`.

    Parameters
    ----------
    dist : {"poisson", "negbin", "geometric"}
        The count distribution f.

    The other parameters are those of `glm`.

    Returns
    -------
    ZerotruncFit

    Examples
    --------
    >>> fit = zerotrunc("art ~ fem + mar + kid5 + phd + ment", rglm.datasets.load("bioChemists"), subset="art > 0")
    >>> round(float(fit.coef()["(Intercept)"]), 6)
    0.671139
    """
    call = Call.of(
        zerotrunc, locals(), "formula data subset na_action weights freq_weights offset dist control contrasts env"
    )
    settings = TruncatedSettings(as_control(control, NEWTON_CONTROL), one_of(dist, tuple(THETAS), "dist"))
    return ZerotruncFit._fitting(call, data, PositiveCounts(strict=True), settings)
