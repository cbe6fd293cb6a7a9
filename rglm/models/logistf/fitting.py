"""`logistf`, `flic`, `flac` and `logistftest`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.control import NEWTON_CONTROL, as_control
from rglm.engine.matrix import extent
from rglm.engine.rows import Chunk
from rglm.errors import DataError, FormulaError, RglmError, check_level, name_in_caller
from rglm.families import Binomial
from rglm.formula import ModelFrame
from rglm.formula.formula import layout_of
from rglm.formula.labels import listing
from rglm.inference.coefficients import chosen_columns
from rglm.inference.p_values import chi_square_p
from rglm.models.glm.result import GlmSettings
from rglm.models.logistf import text
from rglm.models.logistf.result import LogistfFit
from rglm.report import TestResult, Vector
from rglm.samples.call import Call
from rglm.samples.responses import Findings, GlmResponse, ResponseRule
from rglm.samples.sample import read_sample

_OPTIONS = ("pl", "alpha", "control", "weights", "freq_weights", "offset", "subset", "na_action", "contrasts", "env")


@dataclass
class BinaryResponse(ResponseRule):
    """The response of `logistf`: failure or success, one trial a row."""

    def chunk(self, frame: ModelFrame) -> Chunk:
        chunk = GlmResponse(Binomial()).chunk(frame)
        if chunk.trials is not None:
            raise DataError("logistf takes a binary response. For cbind(), use glm(..., Binomial(), firth=True).")
        return chunk

    def check(self, frame: ModelFrame, chunk: Chunk) -> Findings:
        assert frame.response is not None
        lowest, highest, fraction = extent(chunk.y)
        if lowest >= 0 and highest <= 1 and not fraction:
            return Findings([], [])
        other = (chunk.y != 0) & (chunk.y != 1)
        cure = "logistf takes a binary response; for proportions use glm(..., Binomial(), firth=True)."
        label = frame.response.label
        return Findings([frame.rows.fault(other, label, "is neither 0 nor 1", cure, chunk.y)], [])


def _fit(fitter: Callable[..., LogistfFit], formula: Any, data: Any, options: dict[str, Any]) -> LogistfFit:
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise TypeError(f"{fitter.__name__}() got an unexpected keyword argument {unknown[0]!r}")
    if isinstance(formula, LogistfFit):
        options, data = formula._call.options | options, formula._sample.data if data is None else data
        formula = formula._call.options["formula"]
    call = Call.of(fitter, {"formula": formula, "data": data} | {name: options.get(name) for name in _OPTIONS})
    pl, alpha = bool(call.options.get("pl", True)), check_level(call.options.get("alpha", 0.05), "alpha")
    settings = GlmSettings(Binomial(), as_control(options.get("control"), NEWTON_CONTROL), firth=True)
    sample = read_sample(formula, data, BinaryResponse(), **call.frame_options())
    fit = LogistfFit._solving(sample, call, settings, fitter.__name__, pl, alpha)
    fit._note_if_unconverged()
    return fit


def logistf(
    formula: str,
    data: Any,
    *,
    pl: bool = True,
    alpha: float = 0.05,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    control: Any = None,
    env: Mapping[str, Any] | None = None,
) -> LogistfFit:
    """Fit Firth's logistic regression, as logistf 1.26 does. It maximises log L(β) + ½ log det X'WX.

    The estimates are finite even when the data are separated.

    Parameters
    ----------
    pl : bool
        Take intervals and p-values from the profile of the penalised likelihood; if false, they are Wald's.
    alpha : float
        One less the level of the intervals.

    The other parameters are those of `glm`.

    Returns
    -------
    LogistfFit

    Examples
    --------
    >>> fit = logistf("case ~ age + oc + vic + vicl + vis + dia", data=rglm.datasets.load("sex2"))
    >>> [round(float(values["dia"]), 4) for values in (fit.ci_lower, fit.coef(), fit.ci_upper)]
    [0.7746, 3.096, 8.0303]
    """
    return _fit(logistf, formula, data, {name: value for name, value in locals().items() if name in _OPTIONS})


def flic(formula: str | LogistfFit, data: Any = None, **options: Any) -> LogistfFit:
    """Firth's logistic regression with the intercept refitted, so that the mean prediction is the observed rate.

    It takes the arguments of `logistf`, or a fit of it.

    Examples
    --------
    >>> sex2 = rglm.datasets.load("sex2")
    >>> bool(np.isclose(flic("case ~ age + dia", data=sex2).fitted().mean(), sex2["case"].mean()))
    True
    """
    return _fit(flic, formula, data, options)


def flac(formula: str | LogistfFit, data: Any = None, **options: Any) -> LogistfFit:
    """Firth's logistic regression with an added covariate, so that the mean prediction is the observed rate.

    The covariate marks Firth's pseudo-observations. It takes the arguments of `logistf`, or a fit of it.

    Examples
    --------
    >>> round(float(flac("case ~ age + oc + dia", data=rglm.datasets.load("sex2")).coef()["dia"]), 4)
    2.8526
    """
    return _fit(flac, formula, data, options)


def _tested_columns(fit: LogistfFit, test: Any) -> list[int]:
    if test is None:
        return [int(j) for j in np.flatnonzero(fit._fitted.kept) if j >= fit._sample.has_intercept]
    if not isinstance(test, str) or "~" not in test:
        return chosen_columns(fit, test).tolist()
    part, own = fit._sample.blueprint.parts[0], fit._sample.blueprint.formula
    formula = own.read(test)
    formula = own.update(formula) if formula.has_dot else formula
    numbered = {frozenset(term): number for number, term in enumerate(part.term_variables, 1)}
    terms = layout_of(formula, (), 1).parts[0].terms
    if unknown := [":".join(term) for term in terms if frozenset(term) not in numbered]:
        raise FormulaError(f"{listing(unknown)} is not among the model's terms, {listing(part.term_labels)}.")
    wanted = [numbered[frozenset(term)] for term in terms] or [0]
    return [int(j) for number in wanted for j in np.flatnonzero((part.assign == number) & fit._fitted.kept)]


def logistftest(fit: LogistfFit, test: Any = None, values: Any = None) -> TestResult:
    """The penalised likelihood-ratio test that some coefficients of a `logistf` fit have given values.

    The restricted fit keeps the penalty of the full model.

    Parameters
    ----------
    test : str or sequence, optional
        A formula of terms, such as ``"~ vic + vicl"``, or the names or 0-based positions of coefficients. The
        default is all but the intercept. Unlike in R, a formula tests the intercept only if it is ``"~ 1"``.
    values : sequence of float, optional
        The values under the null hypothesis; by default 0.

    Examples
    --------
    >>> fit = logistf("case ~ age + oc + dia", data=rglm.datasets.load("sex2"))
    >>> round(logistftest(fit, test="~ oc + dia").statistic, 4)
    7.4271
    """
    if not isinstance(fit, LogistfFit):
        raise RglmError("logistftest needs a fit of logistf, flic or flac. For other models use anova or lrtest.")
    columns, kept = _tested_columns(fit, test), fit._fitted.kept
    if not columns or not kept[columns].all() or len(set(columns)) < len(columns):
        raise RglmError("test must name at least one coefficient, each once, and none that is aliased.")
    values = np.zeros(len(columns)) if values is None else np.atleast_1d(values)
    if values.shape != (len(columns),) or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise RglmError(f"values needs {len(columns)} finite number(s), one for each tested coefficient.")
    full, restricted = fit._restricted([]), fit._restricted((np.cumsum(kept) - 1)[columns].tolist(), 1.0 * values)
    statistic, fixed = max(2 * (full - restricted), 0.0), pd.Series(np.nan, fit._names)
    fixed.iloc[columns] = values
    likelihoods = {"Restricted model": restricted, "Full model": full, "difference": full - restricted}
    lines: list[Any] = [
        f"logistftest(object = {name_in_caller(fit) or 'fit'}" + ("" if test is None else f", test = {test}") + ")",
        text.method_line(fit) + " ",
        "",
        Vector(fixed, "Factors fixed as follows:"),
        "",
        Vector(likelihoods, "Likelihoods:"),
        "",
        text.ratio_line(statistic, len(columns)),
    ]
    return TestResult(statistic, len(columns), float(chi_square_p(statistic, len(columns))), text=lines)
