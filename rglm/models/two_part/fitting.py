"""`hurdle` and `zeroinfl`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rglm.engine.control import NEWTON_CONTROL, as_control
from rglm.engine.counts.likelihoods import BINARY_LINKS
from rglm.errors import one_of
from rglm.models.counts.fitted import THETAS
from rglm.models.spellings import with_call_hints
from rglm.models.two_part.result import TWO_PARTS, TwoPartFit, TwoPartSettings
from rglm.models.two_part.starts import plain_start
from rglm.samples.call import Call
from rglm.samples.sample import read_sample

_CALL_ORDER = "formula data subset na_action weights freq_weights offset dist"


def _fit(call: Call, data: Any, *, inflated: bool) -> TwoPartFit:
    given = call.options
    settings = TwoPartSettings(
        as_control(given.get("control"), NEWTON_CONTROL),
        inflated,
        one_of(given.get("dist", "poisson"), tuple(THETAS), "dist"),
        one_of(given.get("zero_dist", "binomial"), ("binomial", *THETAS), "zero_dist"),
        one_of(str(given.get("link", "logit")), BINARY_LINKS, "link"),
        bool(given.get("EM")),
    )
    sample = read_sample(given["formula"], data, TWO_PARTS, **call.frame_options())
    fit = TwoPartFit(sample, call, settings, settings.estimate(sample, given.get("start")))
    fit._note_problems()
    return fit


@with_call_hints
def hurdle(
    formula: str,
    data: Any,
    *,
    dist: str = "poisson",
    zero_dist: str = "binomial",
    link: str = "logit",
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | None = None,
    control: Any = None,
    env: Mapping[str, Any] | None = None,
) -> TwoPartFit:
    """Fit a hurdle model, as ``pscl::hurdle`` does.

    The zero part gives p = P(y > 0). Past the hurdle, P(y) = p f(y) / (1 - f(0)), where f has the mean exp(Xβ).

    Parameters
    ----------
    formula : str
        ``y ~ x | z``, with the count part first; ``y ~ x`` puts the same terms in both.
    dist : {"poisson", "negbin", "geometric"}
        The count distribution f.
    zero_dist : {"binomial", "poisson", "negbin", "geometric"}
        A binary regression, or a count distribution censored at 1.
    link : {"logit", "probit", "cloglog", "cauchit", "log"}
        The link of a binomial zero part.
    offset
        Goes to the count part. For the zero part, write ``offset()`` in the formula.
    start : dict
        Any of ``"count"`` and ``"zero"``, each the coefficients of that part, and ``"theta"``, a number or a dict of
        one for each part. The usual starts are tried too, and win only if they reach a higher likelihood.

    The other parameters are those of `glm`.

    Returns
    -------
    TwoPartFit

    Examples
    --------
    >>> fit = hurdle("art ~ .", data=rglm.datasets.load("bioChemists"))
    >>> [round(float(fit.coef(model)["(Intercept)"]), 6) for model in ("count", "zero")]
    [0.671139, 0.236796]
    """
    start = plain_start(start)
    call = Call.of(hurdle, locals(), f"{_CALL_ORDER} zero_dist link control contrasts start env")
    return _fit(call, data, inflated=False)


@with_call_hints
def zeroinfl(
    formula: str,
    data: Any,
    *,
    dist: str = "poisson",
    link: str = "logit",
    EM: bool = False,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | None = None,
    control: Any = None,
    env: Mapping[str, Any] | None = None,
) -> TwoPartFit:
    """Fit a zero-inflated count model, as ``pscl::zeroinfl`` does.

    The zero part gives the probability π of a point mass at zero: P(y) = π [y = 0] + (1 - π) f(y), where f has the
    mean exp(Xβ).

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "cauchit", "log"}
        The link of π.
    EM : bool
        Take EM steps before Newton's.

    The other parameters are those of `hurdle`.

    Returns
    -------
    TwoPartFit

    Examples
    --------
    >>> fit = zeroinfl("art ~ fem + ment | kid5", data=rglm.datasets.load("bioChemists"), dist="negbin")
    >>> round(fit.theta, 3)
    2.273
    """
    start = plain_start(start)
    call = Call.of(zeroinfl, locals(), f"{_CALL_ORDER} link control contrasts start EM env")
    return _fit(call, data, inflated=True)
