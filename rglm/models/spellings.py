"""Errors that give rglm's spelling to someone who wrote statsmodels' or lme4's."""

from __future__ import annotations

import difflib
import functools
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ParamSpec, TypeVar

from rglm.errors import FormulaError

_EXPRESSIONS = {
    "params": "fit.coef()",
    "bse": 'fit.tidy()["std_error"]',
    "tvalues": 'fit.tidy()["statistic"]',
    "pvalues": 'fit.tidy()["p_value"]',
    "conf_int": 'fit.confint(method="wald")',
    "cov_params": "fit.vcov()",
    "llf": "fit.logLik()",
    "aic": "fit.AIC()",
    "bic": "fit.BIC()",
    "bic_llf": "fit.BIC()",
    "df_resid": "fit.df_residual()",
    "df_model": "fit.df_null - fit.df_residual()",
    "scale": "fit.dispersion",
    "fittedvalues": "fit.fitted()",
    "mu": "fit.fitted()",
    "resid": 'fit.residuals("response")',
    "resid_response": 'fit.residuals("response")',
    "resid_pearson": 'fit.residuals("pearson")',
    "resid_deviance": 'fit.residuals("deviance")',
    "resid_working": 'fit.residuals("working")',
    "pearson_chi2": '(fit.residuals("pearson") ** 2).sum()',
    "get_prediction": "fit.predict(newdata, se_fit=True)",
    "get_influence": "fit.hatvalues(), fit.cooks_distance() or fit.dfbetas()",
    "get_margeff": "rglm.avg_slopes(fit)",
    "get_robustcov_results": "fit.summary(vcov=rglm.sandwich)",
    "t_test": "rglm.linearHypothesis(fit, hypothesis)",
    "f_test": "rglm.linearHypothesis(fit, hypothesis)",
    "wald_test": "rglm.linearHypothesis(fit, hypothesis)",
    "wald_test_terms": 'rglm.Anova(fit, test_statistic="Wald")',
    "summary2": "fit.summary()",
}
_OF_LM_ALONE = {
    "rsquared": 'fit.glance()["r_squared"]',
    "rsquared_adj": 'fit.glance()["adj_r_squared"]',
    "fvalue": 'fit.glance()["statistic"]',
    "f_pvalue": 'fit.glance()["p_value"]',
    "ssr": "fit.deviance()",
}
_ALREADY_FITTED = "The model is fitted already: leave out .fit()."

HINTS = {
    **{name: f"Write {ours}." for name, ours in _EXPRESSIONS.items()},
    **{name: f"For a model from lm, write {ours}." for name, ours in _OF_LM_ALONE.items()},
    "conf_int": f"Write {_EXPRESSIONS['conf_int']}; without the method, most models give profile intervals.",
    "fit": _ALREADY_FITTED,
    "fit_regularized": "For a penalised fit, call rglm.glmnet(formula, data, family).",
}
PENALISED_HINTS = {
    **dict.fromkeys(HINTS, "A penalised fit has coef() and predict(), but no standard errors, tests or likelihood."),
    **dict.fromkeys(("fittedvalues", "mu", "get_prediction"), 'Write fit.predict(data, type="response").'),
    **dict.fromkeys(("resid", "resid_response"), 'Subtract fit.predict(data, type="response") from the response.'),
    **dict.fromkeys(("fit", "fit_regularized"), _ALREADY_FITTED),
    **{name: HINTS[name] for name in ("params", "summary2")},
    "rsquared": "The share of the deviance explained is dev_ratio, on the result of glmnet.",
}
MIXED_HINTS = {
    **HINTS,
    **dict.fromkeys(("params", "fe_params"), "Write fit.fixef()."),
    "pvalues": 'Write fit.tidy()["p_value"], or for lmer fit.summary(ddf="Satterthwaite").coefficients.',
    **dict.fromkeys(("cov_re", "vcomp"), "Write fit.VarCorr()."),
    "random_effects": "Write fit.ranef().",
    "getME": "See fit.fixef(), fit.ranef(), fit.VarCorr() and fit.model_matrix(); for glmer_nb, fit.theta.",
    "refit": "Put the new response in the data, and write fit.update(data=...).",
    "refitML": "Write fit.update(REML=False).",
    "ranova": "Fit the model without the random term, and write rglm.anova(smaller, fit, refit=False).",
}

_ARGUMENTS = {
    **dict.fromkeys(("groups", "re_formula", "vc_formula"), 'Put random terms in lmer\'s formula: "y ~ x + (x | g)".'),
    "var_weights": "Write weights=.",
    "exposure": 'Give its logarithm as an offset: offset="log(t)" for a column t, or offset=np.log(exposure).',
    "missing": 'Rows with missing values are left out; to refuse them, write na_action="na.fail".',
    "cov_type": "Choose the covariance after the fit, as in fit.summary(vcov=rglm.sandwich).",
    "start_params": "Write start=.",
    "maxiter": 'Write control={"maxit": 100}.',
    "endog": "Give a formula and a table, or for arrays call glm_fit(X, y, family).",
}
_NO_START = "The search chooses its own starts: leave it out."
_OF_LME4 = {"start": _NO_START, "start_params": _NO_START, "verbose": 'Write control={"trace": True}.'}
_ARGUMENTS_BY_FITTER = {
    "lmer": _OF_LME4 | {"family": "For a family, call glmer."},
    "glmer": _OF_LME4 | {"REML": "Only lmer has REML: leave it out."},
    "glmer_nb": _OF_LME4 | {"REML": "Only lmer has REML: leave it out.", "family": "For a family, call glmer."},
}
_NO_BOOTSTRAP = 'There are no bootstrap intervals: write method="profile" or "Wald".'
_ARGUMENTS_OF_MIXED_METHODS = {
    "drop1": {"ddf": 'For the F tests of lmer, write fit.anova(ddf="Satterthwaite", type=2).'},
    "simulate": {
        "use_u": 'Write re_form=None to hold the random effects, or re_form="~0" to draw new ones.',
        "newdata": "Only the fitted rows are simulated: leave it out.",
    },
    "predict": {
        "random_only": 'On the link scale, write fit.predict(newdata) - fit.predict(newdata, re_form="~0").',
        "na_action": "A new row with a missing value gives NaN: leave it out.",
    },
    "confint": dict.fromkeys(("nsim", "boot_type"), _NO_BOOTSTRAP) | {"signames": "Write oldNames=."},
}

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def missing_attribute(fit: Any, name: str, hints: Mapping[str, str]) -> AttributeError:
    hint = hints.get(name, "")
    if not hint and not name.startswith("_"):
        public = {known.lower(): known for known in dir(fit) if not known.startswith("_")}
        nearest = difflib.get_close_matches(name.lower(), public, n=1, cutoff=0.82)
        hint = f"Did you mean {public[nearest[0]]}?" if nearest else ""
    message = f"{type(fit).__name__!r} object has no attribute {name!r}"
    # Given the object, Python's traceback would add a looser guess of its own.
    return AttributeError(f"{message}. {hint}" if hint else message, name=name, obj=None)


def _is_array(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return bool(value) and isinstance(value[0], numbers.Real)
    return hasattr(value, "shape")


def _refuse_hinted(name: str, named: Iterable[str], hints: Mapping[str, str]) -> None:
    for argument in named:
        if argument in hints:
            raise TypeError(f"{name}() got an unexpected keyword argument {argument!r}. {hints[argument]}")


def with_lme4_hints(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Explain the keywords that lme4 or lmerTest has for this method of a mixed fit, and rglm has not."""
    hints = _ARGUMENTS_OF_MIXED_METHODS[method.__name__]

    @functools.wraps(method)
    def checked(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
        _refuse_hinted(method.__name__, named, hints)
        return method(*given, **named)

    return checked


def with_call_hints(fitter: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Explain a call in statsmodels' style. `help` and `inspect.signature` still show the fitter's own arguments."""
    name, takes_formula = fitter.__name__, fitter.__code__.co_varnames[0] == "formula"
    hints = _ARGUMENTS | _ARGUMENTS_BY_FITTER.get(name, {})

    @functools.wraps(fitter)
    def checked(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
        _refuse_hinted(name, named, hints)
        if takes_formula and len(given) > 1 and not isinstance(given[0], str) and all(map(_is_array, given[:2])):
            raise FormulaError(
                f'The formula must be a string such as "y ~ x": write {name}("y ~ x", data). For a GLM of arrays, call '
                "glm_fit(X, y, family), with the design first and a column of ones in it for the intercept."
            )
        return fitter(*given, **named)

    # A call is recorded without the arguments that are at their defaults.
    checked.__kwdefaults__ = fitter.__kwdefaults__  # type: ignore[attr-defined]
    return checked
