"""`glm_nb`: the negative binomial GLM with θ estimated."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

from rglm.engine.control import NEWTON_CONTROL, as_control
from rglm.engine.counts.fitting import fit_negative_binomial
from rglm.engine.counts.likelihoods import COUNT_LINK_POWERS
from rglm.errors import RglmError, one_of
from rglm.models.glm.fitting import read_start
from rglm.models.glm_nb.result import NegbinFit, count_table
from rglm.models.spellings import with_call_hints
from rglm.samples.call import Call
from rglm.samples.responses import CountResponse
from rglm.samples.sample import read_sample

_CALL_ORDER = "formula data weights freq_weights subset na_action start control contrasts offset init_theta link env"


@with_call_hints
def glm_nb(
    formula: str,
    data: Any,
    *,
    link: str = "log",
    init_theta: float | None = None,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    start: Any = None,
    control: Any = None,
    env: Mapping[str, Any] | None = None,
) -> NegbinFit:
    """Fit a negative binomial GLM and its θ by maximum likelihood, as ``MASS::glm.nb`` does: Var y = μ + μ²/θ.

    Parameters
    ----------
    link : {"log", "sqrt", "identity"}
    init_theta : float, optional
        The θ to start from.

    The other parameters are those of `glm`.

    Returns
    -------
    NegbinFit

    Examples
    --------
    >>> fit = glm_nb("Days ~ Sex + Age + Eth + Lrn", data=rglm.datasets.load("quine"))
    >>> round(fit.theta, 6)
    1.274893
    """
    link = one_of(str(link), tuple(COUNT_LINK_POWERS), "link")
    if init_theta is not None and not (isinstance(init_theta, numbers.Real) and 1e-20 < init_theta < 1e20):
        raise RglmError(f"init_theta must be a number above 0, not {init_theta!r}.")
    call = Call.of(glm_nb, locals(), _CALL_ORDER)
    control = as_control(control, NEWTON_CONTROL)
    size = "bordered" if link == "log" else True
    sample = read_sample(formula, data, CountResponse(strict=False), check_size=size, **call.frame_options())
    table = count_table(sample)
    found = fit_negative_binomial(sample.rows, table, link, control, init_theta or 1.0, read_start(start, sample))
    fit = NegbinFit(sample, call, link, control, found)
    fit._note_problems()
    return fit
