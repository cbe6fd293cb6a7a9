"""`glm_nb`: the negative binomial GLM with θ estimated."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from rglm.engine.blocks import Array
from rglm.engine.control import NEWTON_CONTROL, Control, as_control
from rglm.engine.count_models import fit_negative_binomial
from rglm.engine.count_search import CountEstimate
from rglm.engine.count_table import CountTable
from rglm.engine.counts import COUNT_LINK_POWERS
from rglm.engine.irls import estimate_at
from rglm.engine.rows import Chunk
from rglm.engine.separation import infinite_signs
from rglm.errors import BoundaryWarning, DataError, RglmError, SeparationWarning, one_of
from rglm.families import NegativeBinomial
from rglm.models.base import LogLik
from rglm.models.call import Call
from rglm.models.glm import read_start
from rglm.models.glm_result import GlmFit, GlmSettings
from rglm.models.glm_warnings import note_boundary
from rglm.models.responses import CountResponse
from rglm.models.sample import Sample, read_sample
from rglm.models.summary import Summary
from rglm.report import format_number, round_decimals


class NegbinFit(GlmFit):
    """The result of `glm_nb`: a GLM at the estimated θ, with a dispersion of 1.

    Attributes
    ----------
    theta : float
        Var y = μ + μ²/θ.
    SE_theta : float
        Its standard error with the means held fixed, as in MASS.
    """

    _kind = "negbin"
    _known_dispersion = 1.0

    def __init__(self, sample: Sample, call: Call, link: str, control: Control, found: CountEstimate) -> None:
        self.theta = math.exp(found.coefficients[-1])
        self.SE_theta = self.theta / math.sqrt(found.theta_information) if found.theta_information > 0 else math.inf
        family, kept = NegativeBinomial(self.theta, link), found.kept[:-1]
        rows = sample.rows.derive(Chunk.select, kept)
        estimate = estimate_at(rows, family, found.coefficients[:-1], kept, found.iterations, found.converged)
        super().__init__(sample, call, GlmSettings(family, control), estimate)
        self._found = found

    @property
    def call(self) -> str:
        """The call as MASS writes it, with the estimate of θ as the next start."""
        options = {name: value for name, value in self._call.options.items() if name != "link"}
        return (
            f"{str(replace(self._call, options=options | {'init_theta': self.theta}))[:-1]}, link = {self.family.link})"
        )

    @property
    def twologlik(self) -> float:
        """Twice the log-likelihood."""
        return 2 * self._log_likelihood

    @cached_property
    def _log_likelihood(self) -> LogLik:
        return LogLik(self._sample.rows.total(self._fitted.log_likelihood), self.rank + 1, self._rows_with_repeats)

    def _refit(self, sample: Sample, start: Array | None = None) -> NegbinFit:
        """θ is estimated again. `_with_fixed_theta` gives the fit whose refits hold it."""
        link, control = self.family.link.name, self._settings.control.quiet()
        start = start if link == "log" else None
        found = fit_negative_binomial(sample.rows, _table(sample), link, control, min(self.theta, 100.0), start)
        return NegbinFit(sample, self._call, link, control, found)

    def _note_problems(self) -> None:
        _note_problems(self, self._found)

    def _with_fixed_theta(self) -> GlmFit:
        """The same fit as a plain GLM. Mind that its dispersion is an estimate, where this one's is 1."""
        return GlmFit(self._sample, self._call, self._settings, self._estimate)

    def summary(self, vcov: Any = None, *, dispersion: float | None = None) -> Summary:
        summary = super().summary(vcov, dispersion=dispersion)
        vars(summary).update(theta=self.theta, SE_theta=self.SE_theta, twologlik=self.twologlik)
        return summary

    summary.__doc__ = GlmFit.summary.__doc__

    def _closing_lines(self) -> list[str]:
        decimals = min(max(2 - math.floor(math.log10(self.SE_theta)), 0), 20) if math.isfinite(self.SE_theta) else 0

        def text(value: float, rounded_to: int) -> str:
            return format_number(round_decimals(value, rounded_to), nsmall=decimals)

        return [
            f"Number of Newton iterations: {self.iter}",
            "",
            "",
            f"              Theta:  {text(self.theta, decimals)} ",
            f"          Std. Err.:  {text(self.SE_theta, decimals)} ",
            "",
            f" 2 x log-likelihood:  {text(self.twologlik, 3)} ",
        ]


def _table(sample: Sample) -> CountTable:
    table = sample.rows.total(CountTable.of)
    if table.zeros == table.total:
        raise DataError("The response holds only zeros, from which neither the mean nor theta can be estimated.")
    return table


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
    call = Call.of(
        glm_nb,
        formula=formula,
        data=data,
        weights=weights,
        freq_weights=freq_weights,
        subset=subset,
        na_action=None if na_action == "na.omit" else na_action,
        start=start,
        control=control,
        contrasts=contrasts,
        offset=offset,
        init_theta=init_theta,
        link=link,
        env=env,
    )
    control = as_control(control, NEWTON_CONTROL)
    sample = read_sample(formula, data, CountResponse(strict=False), **call.frame_options())
    table = _table(sample)
    found = fit_negative_binomial(sample.rows, table, link, control, init_theta or 1.0, read_start(start, sample))
    fit = NegbinFit(sample, call, link, control, found)
    fit._note_problems()
    return fit


def _note_undetermined(fit: NegbinFit, free: Array, theta_is_free: bool) -> None:
    if free.any() and fit.family.link.name == "log":
        infinite = infinite_signs(fit._sample.rows, fit.family, fit._estimate)[fit._fitted.kept] != 0
        if infinite.any():
            fit._note(
                f"The data are separated, as when a level has only zeros: the maximum-likelihood estimates of "
                f"{fit._listed(infinite)} are infinite, and the values and standard errors shown for them mean "
                "nothing. Merge or drop the levels concerned.",
                SeparationWarning,
            )
            free = free & ~infinite
    names = [fit._listed(free)] * bool(free.any()) + ["theta"] * theta_is_free
    if names:
        cure = "the counts are hardly overdispersed. Use glm(..., family=Poisson())"
        if free.any() or fit.theta < 1:
            cure = "there are too few positive counts. Simplify the model"
        fit._note(
            f"The data do not determine {' and '.join(names)}: the likelihood is nearly flat there, because {cure}.",
            BoundaryWarning,
        )


def _note_problems(fit: NegbinFit, found: CountEstimate) -> None:
    if found.poisson_limit:
        fit._note(
            "theta is infinite: the counts are not overdispersed, so this is the Poisson limit, and the large theta "
            "shown stands for it. Use glm(..., family=Poisson()).",
            BoundaryWarning,
        )
    if found.on_edge:
        note_boundary(fit, known=True)
    elif found.undetermined.any():
        _note_undetermined(fit, found.undetermined[:-1], bool(found.undetermined[-1]))
    fit._note_if_unconverged()
