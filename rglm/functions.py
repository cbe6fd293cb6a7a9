"""Each method of a fit as a function, so that R code ports line by line."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any, Concatenate, ParamSpec, TypeVar

import pandas as pd

from rglm.errors import RglmError, one_of, warn
from rglm.formula import Formula, frame
from rglm.formula.formula import is_formulaic
from rglm.inference.checks import check_fit, is_fit
from rglm.inference.comparison.comparable import warn_of_restricted
from rglm.models.base import Model
from rglm.models.glm.result import GlmFit
from rglm.models.likelihood_fit import LikelihoodFit
from rglm.samples.sample import read_if_path

P = ParamSpec("P")
R = TypeVar("R")


def _method_of(fit: Any, name: str) -> Callable[..., Any]:
    is_ours = isinstance(fit, Model) or type(fit).__module__.startswith("rglm.")
    if not (is_ours and callable(method := getattr(fit, name, None))):
        cure = "Give it a fitted model that has it."
        if isinstance(fit, pd.DataFrame) and "contrast" in fit and name in ("summary", "confint"):
            cure = "Contrasts come as a finished table. For their intervals, write pairs(infer=True)."
        raise RglmError(f"{name}() is not defined for a {type(fit).__name__}. {cure}")
    return method


def as_function(model: Callable[Concatenate[Any, P], R]) -> Callable[Concatenate[Any, P], R]:
    """The function calls the fit's own method. ``model`` lends it its parameters and its help."""

    def function(fit: Any, /, *args: P.args, **options: P.kwargs) -> R:
        return _method_of(fit, model.__name__)(*args, **options)

    signature = inspect.signature(model)
    fit, *parameters = signature.parameters.values()
    fit = fit.replace(name="fit", kind=fit.POSITIONAL_ONLY, annotation="Any")
    vars(function)["__signature__"] = signature.replace(parameters=[fit, *parameters])
    function.__name__ = function.__qualname__ = model.__name__
    function.__doc__ = model.__doc__
    return function


coef = as_function(Model.coef)
vcov = as_function(GlmFit.vcov)
confint = as_function(Model.confint)
logLik = as_function(Model.logLik)
deviance = as_function(GlmFit.deviance)
nobs = as_function(Model.nobs)
df_residual = as_function(Model.df_residual)
fitted = as_function(Model.fitted)
residuals = as_function(GlmFit.residuals)
predict = as_function(LikelihoodFit.predict)
simulate = as_function(Model.simulate)
summary = as_function(GlmFit.summary)
tidy = as_function(Model.tidy)
glance = as_function(Model.glance)
augment = as_function(Model.augment)
plot = as_function(Model.plot)
update = as_function(Model.update)
anova = as_function(Model.anova)
drop1 = as_function(Model.drop1)
add1 = as_function(Model.add1)
step = as_function(Model.step)
profile = as_function(Model.profile)
hatvalues = as_function(Model.hatvalues)
cooks_distance = as_function(Model.cooks_distance)
rstandard = as_function(Model.rstandard)
rstudent = as_function(Model.rstudent)
dfbeta = as_function(Model.dfbeta)
dfbetas = as_function(Model.dfbetas)
dffits = as_function(Model.dffits)
loo_coef = as_function(Model.loo_coef)
covratio = as_function(Model.covratio)
extractAIC = as_function(Model.extractAIC)
sigma = as_function(Model.sigma)
save = as_function(Model.save)


def weights(fit: Any, /, type: str = "prior") -> pd.Series:
    """The "prior" weights of a fit, which are 1 if none were given, or the "working" weights of a GLM's last step.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson")
    >>> weights(fit).tolist()[0], weights(fit, "working").round(2).tolist()[0]
    (1.0, 31.04)
    """
    check_fit(fit, "weights")
    if one_of(type, ("prior", "working"), "type") == "prior":
        return fit.prior_weights
    if fit._hat is None:
        raise RglmError(f'{fit._name} is not fitted by weighted least squares, so it has only type="prior" weights.')
    return fit.weights


class _FormulaPackage(ModuleType):
    """``rglm.formula`` names both a package and R's function, so the package can be called."""

    def __call__(self, fit: Any, /) -> str:
        """The formula of a fit, as text."""
        if not isinstance(text := getattr(fit, "formula", None), str):
            raise RglmError(f"formula() is not defined for a {type(fit).__name__}. Give it a model with a formula.")
        return text

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.__name__,)


formula: Any = importlib.import_module("rglm.formula")
formula.__class__ = _FormulaPackage


def _criterion(name: str, fits: tuple[Any, ...], **options: Any) -> Any:
    values = [_method_of(fit, name)(**options) for fit in fits]
    if len(fits) == 1:
        return values[0]
    if len(counts := {fit.nobs() for fit in fits}) > 1:
        warn(f"The models were fitted to different numbers of rows, {sorted(counts)}, so {name} cannot rank them.")
    warn_of_restricted(list(filter(is_fit, fits)), name)
    return pd.DataFrame({"df": [fit.logLik().df for fit in fits], name: values}, [fit.formula for fit in fits])


def AIC(fit: Any, /, *others: Any, k: float = 2) -> Any:
    """Akaike's criterion of a fit; for several, a table of ``df`` and ``AIC``."""
    return _criterion("AIC", (fit, *others), k=k)


def BIC(fit: Any, /, *others: Any) -> Any:
    """Schwarz's criterion of a fit; for several, a table of ``df`` and ``BIC``."""
    return _criterion("BIC", (fit, *others))


def model_matrix(formula: Any, data: Any = None, **options: Any) -> pd.DataFrame:
    if not isinstance(formula, (str, Formula)) and not is_formulaic(formula):
        return _method_of(formula, "model_matrix")(*([] if data is None else [data]), **options)
    return frame.model_matrix(formula, read_if_path(data), **options)


model_matrix.__doc__ = frame.model_matrix.__doc__

# fmt: off
__all__ = [
    "AIC",
    "BIC",
    "add1",
    "anova",
    "augment",
    "coef",
    "confint",
    "cooks_distance",
    "covratio",
    "deviance",
    "df_residual",
    "dfbeta",
    "dfbetas",
    "dffits",
    "drop1",
    "extractAIC",
    "fitted",
    "formula",
    "glance",
    "hatvalues",
    "logLik",
    "loo_coef",
    "model_matrix",
    "nobs",
    "plot",
    "predict",
    "profile",
    "residuals",
    "rstandard",
    "rstudent",
    "save",
    "sigma",
    "simulate",
    "step",
    "summary",
    "tidy",
    "update",
    "vcov",
    "weights",
]
# fmt: on
