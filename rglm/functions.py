"""Each method of a fit as a function, so that R code ports line by line."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from rglm import formula as formulas
from rglm.errors import RglmError, warn
from rglm.models.sample import read_if_path


def _as_function(name: str) -> Callable[..., Any]:
    def function(fit: Any, /, *args: Any, **options: Any) -> Any:
        method = getattr(fit, name, None) if type(fit).__module__.startswith("rglm.") else None
        if not callable(method):
            raise RglmError(f"{name}() is not defined for a {type(fit).__name__}. Give it a fitted model that has it.")
        return method(*args, **options)

    function.__name__ = function.__qualname__ = name
    function.__doc__ = f"``{name}(fit, ...)`` is ``fit.{name}(...)``; see that method."
    return function


coef = _as_function("coef")
vcov = _as_function("vcov")
confint = _as_function("confint")
logLik = _as_function("logLik")
deviance = _as_function("deviance")
nobs = _as_function("nobs")
df_residual = _as_function("df_residual")
fitted = _as_function("fitted")
residuals = _as_function("residuals")
predict = _as_function("predict")
simulate = _as_function("simulate")
summary = _as_function("summary")
tidy = _as_function("tidy")
glance = _as_function("glance")
augment = _as_function("augment")
plot = _as_function("plot")
update = _as_function("update")
anova = _as_function("anova")
drop1 = _as_function("drop1")
add1 = _as_function("add1")
step = _as_function("step")
profile = _as_function("profile")
hatvalues = _as_function("hatvalues")
cooks_distance = _as_function("cooks_distance")
rstandard = _as_function("rstandard")
rstudent = _as_function("rstudent")
dfbeta = _as_function("dfbeta")
dfbetas = _as_function("dfbetas")
dffits = _as_function("dffits")
loo_coef = _as_function("loo_coef")
save = _as_function("save")


def _criterion(name: str, fits: tuple[Any, ...], **options: Any) -> Any:
    values = [_as_function(name)(fit, **options) for fit in fits]
    if len(fits) == 1:
        return values[0]
    if len(counts := {fit.nobs() for fit in fits}) > 1:
        warn(f"The models were fitted to different numbers of rows, {sorted(counts)}, so {name} cannot rank them.")
    return pd.DataFrame({"df": [fit.logLik().df for fit in fits], name: values}, [fit.formula for fit in fits])


def AIC(fit: Any, /, *others: Any, k: float = 2) -> Any:
    """Akaike's criterion of a fit; for several, a table of ``df`` and ``AIC``."""
    return _criterion("AIC", (fit, *others), k=k)


def BIC(fit: Any, /, *others: Any) -> Any:
    """Schwarz's criterion of a fit; for several, a table of ``df`` and ``BIC``."""
    return _criterion("BIC", (fit, *others))


def model_matrix(formula: Any, data: Any = None, **options: Any) -> pd.DataFrame:
    if not isinstance(formula, (str, formulas.Formula)):
        return _as_function("model_matrix")(formula, *([] if data is None else [data]), **options)
    return formulas.model_matrix(formula, read_if_path(data), **options)


model_matrix.__doc__ = formulas.model_matrix.__doc__
