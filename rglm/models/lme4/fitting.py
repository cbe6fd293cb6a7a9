"""`lmer`, `glmer` and `glmer_nb`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rglm.engine.control import NEWTON_CONTROL, as_control
from rglm.errors import RglmError
from rglm.families import Gaussian
from rglm.models.glm.fitting import is_family
from rglm.models.lme4.arguments import GlmerResponse, read_family, read_n_points, read_rows
from rglm.models.lme4.glmer_result import GlmerFit, GlmerNbFit
from rglm.models.lme4.result import LmerFit
from rglm.models.lme4.settings import GlmerNbSettings, GlmerSettings, LmerSettings
from rglm.models.spellings import with_call_hints
from rglm.samples.call import Call
from rglm.samples.responses import CountResponse, GlmResponse

_CALL_ORDER = "formula data {} control subset weights na_action offset contrasts env"


@with_call_hints
def lmer(
    formula: str,
    data: Any,
    *,
    REML: bool = True,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    control: Any = None,
    env: Mapping[str, Any] | None = None,
) -> LmerFit:
    """Fit a linear mixed model, as lme4's ``lmer`` does: y = Xβ + Zb + ε, with normal random effects b.

    Parameters
    ----------
    formula : str
        An R formula with random terms: ``(1 | g)``, ``(x | g)``, ``(0 + x | g)``, ``(x || g)`` for uncorrelated
        effects, ``(1 | a:b)``, or ``(1 | a / b)`` for b nested in a. A group may be numbers, text or a factor.
    data : table or path
        A pandas, Polars or Arrow frame, a dict of arrays, or a file that `read_data` reads.
    REML : bool
        Maximise the restricted likelihood, or with False the likelihood itself.
    weights : str, array or Series
        A row's residual variance is σ² over its weight.
    contrasts : dict
        For the fixed terms. In a random term, write ``C(f, contr.sum)``.

    The other parameters are those of `glm`.

    Returns
    -------
    LmerFit

    Examples
    --------
    >>> sleepstudy = rglm.datasets.load("sleepstudy")
    >>> lmer("Reaction ~ Days + (1 | Subject)", sleepstudy).fixef().round(2).tolist()
    [251.41, 10.47]
    >>> fit = lmer("Reaction ~ Days + (Days | Subject)", sleepstudy)
    >>> round(fit.REMLcrit(), 1), round(fit.sigma(), 2)
    (1743.6, 25.59)
    """
    if not isinstance(REML, (bool, np.bool_)):
        raise RglmError(f"REML takes True or False, not {REML!r}.")
    call = Call.of(lmer, locals(), _CALL_ORDER.format("REML"))
    settings = LmerSettings(as_control(control, NEWTON_CONTROL), bool(REML))
    sample = read_rows(call, data, GlmResponse(Gaussian()), "lm")
    return LmerFit._fitting_to(sample, call, settings)


@with_call_hints
def glmer(
    formula: str,
    data: Any,
    family: Any = None,
    *,
    nAGQ: int = 1,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    control: Any = None,
    env: Mapping[str, Any] | None = None,
) -> GlmerFit:
    """Fit a generalised linear mixed model, as lme4's ``glmer`` does: g(E y) = Xβ + Zb, with normal random effects b.

    Parameters
    ----------
    formula, data
        As in `lmer`.
    family : Family, class or str
        Any family of `glm` that has a likelihood.
    nAGQ : int
        The number of points of the adaptive Gauss-Hermite rule that integrates over b; 1 is Laplace's approximation.
        More need a single random term of one effect.

    The other parameters are those of `glm`.

    Returns
    -------
    GlmerFit

    Examples
    --------
    >>> cbpp = rglm.datasets.load("cbpp")
    >>> fit = glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
    >>> fit.fixef().round(2).tolist()
    [-1.4, -0.99, -1.13, -1.58]
    """
    if is_family(data):
        raise RglmError("The data come second and the family third: write glmer(formula, data, family).")
    family = read_family(family)
    call = Call.of(glmer, locals(), _CALL_ORDER.format("family nAGQ"))
    settings = GlmerSettings(as_control(control, NEWTON_CONTROL), family, read_n_points(nAGQ))
    sample = read_rows(call, data, GlmerResponse(family), "glm", settings.n_points)
    return GlmerFit._fitting_to(sample, call, settings)


@with_call_hints
def glmer_nb(
    formula: str,
    data: Any,
    *,
    nAGQ: int = 1,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    control: Any = None,
    env: Mapping[str, Any] | None = None,
) -> GlmerNbFit:
    """Fit a negative binomial mixed model with a log link and estimate its θ, as lme4's ``glmer.nb`` does.

    The parameters are those of `glmer`.

    Returns
    -------
    GlmerNbFit

    Examples
    --------
    >>> round(glmer_nb("y ~ trt + (1 | subject)", rglm.datasets.load("epil")).theta, 1)
    7.2
    """
    call = Call.of(glmer_nb, locals(), _CALL_ORDER.format("nAGQ"))
    settings = GlmerNbSettings(as_control(control, NEWTON_CONTROL), read_n_points(nAGQ))
    sample = read_rows(call, data, CountResponse(strict=True), "glm_nb", settings.n_points)
    return GlmerNbFit._fitting_to(sample, call, settings)
