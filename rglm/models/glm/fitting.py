"""`glm` and `glm_fit`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import IRLS_CONTROL, NEWTON_CONTROL, as_control
from rglm.engine.irls.loop import starting_pass
from rglm.errors import RglmError, one_of
from rglm.families import Family, Gaussian, as_family
from rglm.families.foreign import is_statsmodels_family
from rglm.families.standard import BuiltIn
from rglm.formula import ModelFrame
from rglm.formula.labels import listing
from rglm.models.glm.problems import note_problems
from rglm.models.glm.result import GlmFit, GlmSettings
from rglm.models.spellings import with_call_hints
from rglm.samples.call import Call
from rglm.samples.matrix import read_matrix_sample
from rglm.samples.responses import GlmResponse
from rglm.samples.sample import Sample, read_sample

_CALL_ORDER = (
    "formula family data weights freq_weights subset na_action start offset control method contrasts firth env"
)


def _settings(family: Any, control: Any, method: str, firth: bool) -> GlmSettings:
    family = Gaussian() if family is None else as_family(family)
    if firth and family.dispersion is None:
        raise RglmError(f"firth=True needs a known dispersion, as Binomial and Poisson have; {family.family} has none.")
    newton = one_of(method, ("irls", "newton"), "method") == "newton"
    return GlmSettings(family, as_control(control, NEWTON_CONTROL if firth else IRLS_CONTROL), newton, bool(firth))


def is_family(value: Any) -> bool:
    """Whether a value is a family, its class or R's text for it. A file that bears such a name is data."""
    if is_statsmodels_family(value):
        return True
    if not isinstance(value, str):
        return isinstance(value, Family) or (isinstance(value, type) and issubclass(value, Family))
    try:
        as_family(value)
    except RglmError:
        return False
    return not os.path.exists(value)


def read_start(start: Any, sample: Sample) -> Array | None:
    if start is None:
        return None
    names = sample.names[0]
    try:
        values = np.array(start, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.zeros((0, 0))
    if values.shape != (len(names),) or np.isinf(values).any():
        raise RglmError(f"start needs {len(names)} finite number(s), one for each of {listing(names)}.")
    # Another fit's coefficients are NaN where it was aliased.
    return np.nan_to_num(values)


@with_call_hints
def glm(
    formula: str,
    data: Any,
    family: Any = None,
    *,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    contrasts: Mapping[str, Any] | None = None,
    start: Any = None,
    control: Any = None,
    method: str = "irls",
    firth: bool = False,
    env: Mapping[str, Any] | None = None,
) -> GlmFit:
    """Fit a generalised linear model, as R's ``glm`` does: g(E y) = Xβ + offset, and Var y = φ V(μ) / weight.

    Parameters
    ----------
    formula : str
        An R formula.
    data : table or path
        A pandas, Polars, Arrow or Dask frame, a dict of arrays, or a file that `read_data` reads.
    family : Family, class or str
        For example ``Poisson()``, ``Poisson`` or ``"binomial(link='probit')"``. The default is `Gaussian`.
        A statsmodels family keeps its meaning.
    weights, freq_weights, offset, subset : str, array or Series
        An R expression, or one value a row; a Series is aligned on the index. ``weights`` are R's prior weights.
        ``freq_weights`` give the fit of the data with each row repeated.
    na_action : {"na.omit", "na.exclude", "na.fail"}
        Under "na.exclude", per-row results have NaN for the rows left out.
    contrasts : dict
        For example ``{"g": "contr.sum"}``; a matrix may stand for the name.
    start : array
        Coefficients to start from.
    control : glm_control or dict
    method : {"irls", "newton"}
        Fisher scoring with R's steps, or steps by the observed information.
    firth : bool
        Remove the first-order bias, as brglm2's "AS_mean" does. Estimates are then finite under separation.
    env : dict
        Your own functions and values that the formula names.

    Returns
    -------
    GlmFit

    Examples
    --------
    >>> quine = rglm.datasets.load("quine")
    >>> fit = glm("Days ~ Sex + Eth", data=quine, family=rglm.Poisson())
    >>> fit.coef().round(4).to_dict()
    {'(Intercept)': 2.9766, 'SexM': 0.1678, 'EthN': -0.5564}
    """
    if is_family(data):
        raise RglmError(
            "The data come second and the family third, unlike in R: write glm(formula, data, family), or name both, "
            "as in glm(formula, family=..., data=...)."
        )
    settings = _settings(family, control, method, firth)
    family, method = None if family is None else settings.family, "newton" if settings.newton else "irls"
    call = Call.of(glm, locals(), _CALL_ORDER)
    rule, scanned, begun = GlmResponse(settings.family), None, None

    def scan(frame: ModelFrame) -> bool:
        nonlocal scanned, begun
        scanned = rule.chunk(frame)
        begun = starting_pass(scanned, settings.family)
        return begun is not None

    # A user's own family should not meet a response that has not been checked.
    can_scan = start is None and not firth and isinstance(settings.family, BuiltIn)
    size = True if firth else "bordered"
    sample = read_sample(formula, data, rule, scan=scan if can_scan else None, check_size=size, **call.frame_options())
    # No code of the caller's has run since a scan, so the watch on the data need not be read again.
    rows = sample.rows if scanned is None or begun is None else scanned
    estimate = settings.estimate(rows, read_start(start, sample), begun)
    return note_problems(GlmFit(sample, call, settings, estimate))


@with_call_hints
def glm_fit(
    X: Any,
    y: Any,
    family: Any = None,
    *,
    weights: Any = None,
    offset: Any = None,
    start: Any = None,
    control: Any = None,
    method: str = "irls",
    firth: bool = False,
) -> GlmFit:
    """Fit a GLM to a ready design matrix, as R's ``glm.fit`` does. No intercept is added.

    Parameters
    ----------
    X : array, DataFrame or sparse matrix
        Dense in float64 or float32 and in either order, memory-mapped, or a ``scipy.sparse`` matrix or array. A large
        array is not copied, so leave it unchanged while you use the fit; most changes raise a `DataError`. Columns
        without names are called x1, x2 and so on.
    y : array
        One value a row; for a binomial family also booleans, a factor, or two columns of successes and failures.

    The other parameters are those of `glm`.

    Examples
    --------
    >>> X = np.column_stack([np.ones(4), [0, 0, 1, 1]])
    >>> glm_fit(X, [1, 3, 6, 10], "poisson").fitted().round(6).tolist()
    [2.0, 2.0, 8.0, 8.0]
    """
    settings = _settings(family, control, method, firth)
    sample = read_matrix_sample(X, y, GlmResponse(settings.family), weights=weights, offset=offset)
    call = Call(glm_fit, {"x": np.zeros(0), "y": np.zeros(0), "family": settings.family}, "")
    return note_problems(GlmFit(sample, call, settings, settings.estimate(sample.rows, read_start(start, sample))))
