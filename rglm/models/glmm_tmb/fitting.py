"""`glmmTMB`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rglm.engine.control import NEWTON_CONTROL, as_control
from rglm.errors import RglmError
from rglm.models.glmm_tmb.family import family_text, read_family
from rglm.models.glmm_tmb.formulas import dispersion_formula, zero_formula
from rglm.models.glmm_tmb.response import TmbResponse
from rglm.models.glmm_tmb.result import TmbFit, TmbSettings
from rglm.models.spellings import with_call_hints
from rglm.samples.call import Call
from rglm.samples.grouped import read_grouped_sample


@with_call_hints
def glmmTMB(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    ziformula: str = "~0",
    dispformula: str = "~1",
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    REML: bool = False,
    control: Any = None,
    env: Mapping[str, Any] | None = None,
) -> TmbFit:
    """Fit a model with a zero part, a dispersion formula and random effects, or with any of these, as glmmTMB does.

    Random effects are integrated out by the Laplace approximation. Without any, this is plain maximum likelihood,
    and so a beta regression or a model of the dispersion.

    Parameters
    ----------
    formula : str
        The conditional model, with or without random terms such as ``(1 | g)``.
    family : str or Family
        A name from this table, with another link as in ``"Gamma(link='log')"``. The dispersion formula is for log φ,
        as in glmmTMB 1.1.5.

        =================  ========  ====================  =========
        family             link      variance              `sigma`
        =================  ========  ====================  =========
        gaussian           identity  φ                     √φ
        binomial           logit     μ (1 - μ) / n
        poisson            log       μ
        Gamma              inverse   μ² / φ                1 / √φ
        nbinom1            log       μ (1 + φ)             φ
        nbinom2            log       μ + μ² / φ            φ
        beta_family        logit     μ (1 - μ) / (1 + φ)   φ
        =================  ========  ====================  =========

        "truncated_poisson" and "truncated_nbinom2" are those distributions given a count above 0.
    ziformula : str
        The logit of the probability of a structural zero; it may have random terms. "~." takes the terms of
        ``formula``. Before a truncated or a continuous family it is a hurdle, and gives all the zeros.
    dispformula : str
        The terms of log φ, which are all fixed.
    weights : array or str, optional
        Each multiplies the log-likelihood of its row. For binomial proportions they are the trials.
    offset : array or str, optional
        For the conditional model. Any of the formulas may have an ``offset()``.
    REML : bool
        Must be False; `lmer` fits by REML.

    The other parameters are those of `glm`.

    Returns
    -------
    TmbFit

    Examples
    --------
    >>> fit = glmmTMB("y ~ trt + lbase + (1 | subject)", rglm.datasets.load("epil"), "poisson", ziformula="~1")
    >>> fit.fixef()["zi"].round(2).to_dict()
    {'(Intercept)': -3.06}
    """
    order = "formula data family ziformula dispformula weights offset subset contrasts na_action control env"
    if REML:
        raise RglmError("glmmTMB fits by maximum likelihood only. Leave out REML=, or use lmer for a normal response.")
    zero = zero_formula(ziformula, formula)
    likelihood = read_family(family, has_zero_part=zero is not None)
    family = family_text(likelihood)
    call = Call.of(glmmTMB, locals(), order)
    formulas = [formula, *filter(None, [zero, dispersion_formula(dispformula, formula, likelihood)])]
    settings = TmbSettings(as_control(control, NEWTON_CONTROL), likelihood)
    sample = read_grouped_sample(formulas, data, TmbResponse(likelihood), reorders=False, **call.frame_options())
    return TmbFit._fitting_to(sample, call, settings)
