"""`Anova`: a test of each term, of type II or III."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.fitted import Fitted
from rglm.engine.progress import Progress
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, one_of
from rglm.inference.checks import check_fit, check_not_aliased, one_name
from rglm.inference.comparison.comparable import response_text
from rglm.inference.comparison.submodels import Submodel, Term, columns_without, terms_of
from rglm.inference.comparison.tables import table_of_tests, warn_if_saturated
from rglm.inference.covariance.combinations import Covariance
from rglm.inference.p_values import chi_square_p, divided, f_p
from rglm.inference.protocol import Fit
from rglm.report import Table

_TYPES = {"2": "II", "II": "II", "3": "III", "III": "III"}
_ERROR_SOURCES = {"pearson": "Pearson residuals", "dispersion": "estimated dispersion", "deviance": "deviance"}


def terms_of_part(fit: Fit, model: str | None) -> list[Term]:
    """The terms of one part of the formula; by default the first."""
    part = fit._sample.rule.part_named(model)
    return [
        term for term in terms_of(fit._sample, separate=len(fit._sample.rule.parts) > 1) if term.part in (None, part)
    ]


def Anova(
    fit: Fit,
    type: int | str = 2,
    *,
    test_statistic: str | None = None,
    test: str | None = None,
    error_estimate: str = "pearson",
    vcov: Any = None,
    model: str | None = None,
    component: str | None = None,
) -> Table:
    """Test each term, as ``car::Anova`` does.

    Type 2 tests a term after all others but those that contain it. Type 3 tests it after all others, which for a
    margin of an interaction depends on the contrasts.

    Parameters
    ----------
    type : {2, 3, "II", "III"}
    test_statistic, test : {"LR", "Wald", "F"}, optional
        Two names for one option. As in R, the default is "F" for `lm`, "LR" for a GLM, and else "Wald".
        "Chisq" means "Wald".
    error_estimate : {"pearson", "dispersion", "deviance"}
        The denominator of F.
    vcov : matrix or function of the fit, optional
        For Wald tests, and the F tests of `lm`.
    model, component : str, optional
        Two names for the part whose terms are tested, such as "zero", or "zi" for `glmmTMB`. The default is the first.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool * tension", rglm.datasets.load("warpbreaks"), "poisson")
    >>> Anova(fit)["LR Chisq"].round(3).to_dict()
    {'wool': 16.039, 'tension': 70.942, 'wool:tension': 28.087}
    """
    check_fit(fit, "Anova")
    if str(type) not in _TYPES:
        raise RglmError(f"type must be 2 or 3, not {type!r}. For type 1, use anova.")
    if test is not None and test_statistic is not None:
        raise RglmError("test and test_statistic are the same option. Give one.")
    model = one_name(model, component, "model")
    parts, numeral = fit._sample.rule.parts, _TYPES[str(type)]
    test = one_of(test_statistic or test or fit._conventions.term_test, ("LR", "Wald", "F", "Chisq"), "test")
    error_estimate, terms = one_of(error_estimate, tuple(_ERROR_SOURCES), "error_estimate"), terms_of_part(fit, model)
    if (own := fit._comparison.term_table(numeral, test, fit._sample.rule.part_named(model), vcov)) is not None:
        return own
    if not terms:
        raise RglmError("The model has no terms for Anova to test. summary tests the intercept.")
    above = [[other for other in terms if numeral == "II" and term.is_margin_of(other)] for term in terms]
    # For each term, the columns of the models without it and with it.
    pairs = [(columns_without(fit, [t, *a]), columns_without(fit, a)) for t, a in zip(terms, above, strict=True)]
    index = [term.label for term in terms]
    heading = [f"Analysis of Deviance Table (Type {numeral} tests)", "", f"Response: {response_text(fit)}"]
    footer = [f"Terms of the {parts[terms[0].part or 0]} part; model= chooses the part."] * (len(parts) > 1)
    if test == "F" and (own := fit._comparison.f_table(numeral, pairs, index, vcov)) is not None:
        return own
    if test in ("Wald", "Chisq"):
        if numeral == "III":
            pairs, index = with_intercept(fit, pairs, index)
        columns = wald_of_terms(fit, pairs, vcov)
        return table_of_tests(columns, index, columns["Df"] > 0, heading=heading, footer=footer)
    if vcov is not None:
        raise RglmError('vcov has no part in a likelihood ratio. Give test_statistic="Wald" with it.')
    if test == "F" and not fit._comparison.has_deviance:
        raise RglmError(f'An F test needs a residual deviance, and {fit._name} has none. Use "LR" or "Wald".')
    falls, df = deviance_falls(fit, pairs, index)
    warn_if_saturated(fit, f_test=test == "F")
    if test == "LR":
        statistics = divided(falls, fit.dispersion)
        columns = {"LR Chisq": statistics, "Df": df, "Pr(>Chisq)": chi_square_p(statistics, df)}
        return table_of_tests(columns, index, df > 0, heading=heading, footer=footer)
    if error_estimate == "dispersion" and np.isinf(fit._test_df):
        raise RglmError('The dispersion of this model is fixed. Use error_estimate="pearson" or "deviance".')
    error, df_error = _error_sum(fit, error_estimate), fit.df_residual()
    ratios = divided(falls * df_error, df * error)
    columns = {
        "Sum Sq": np.append(falls, error),
        "Df": np.append(df, df_error),
        "F value" + "s" * (numeral == "III"): np.append(ratios, np.nan),  # car's two spellings
        "Pr(>F)": np.append(f_p(ratios, df, df_error), np.nan),
    }
    heading += [f"Error estimate based on {_ERROR_SOURCES[error_estimate]} ", ""]
    return table_of_tests(columns, [*index, "Residuals"], np.append(df > 0, False), heading=heading)


def with_intercept(
    fit: Fit, pairs: Sequence[tuple[Array, Array]], labels: list[str]
) -> tuple[list[tuple[Array, Array]], list[str]]:
    """The tests of type 3, which begin with that of the intercept."""
    if not fit._sample.has_intercept or len(fit._sample.names) > 1:
        return list(pairs), labels
    slopes = ~columns_without(fit, terms_of(fit._sample))
    return [(slopes, np.ones_like(slopes)), *pairs], [fit._names[slopes.argmin()], *labels]


def deviance_falls(fit: Fit, pairs: Sequence[tuple[Array, Array]], labels: list[str]) -> tuple[Array, Array]:
    """Each term's fall in deviance, and its degrees of freedom."""
    known: dict[bytes, Submodel] = {}
    with Progress("refitting", len(pairs), "term") as progress:
        for pair, label in zip(pairs, labels, strict=True):
            for keep in pair:
                if keep.tobytes() not in known:
                    known[keep.tobytes()] = fit._comparison.submodel(keep, f"that tests {label}")._replace(fit=None)
            progress.advance()
    models = [(known[small.tobytes()], known[big.tobytes()]) for small, big in pairs]
    df = np.array([small.df_residual - big.df_residual for small, big in models])
    falls = np.maximum([small.deviance - big.deviance for small, big in models], 0)
    return np.where(df > 0, falls, np.nan), df


def wald_of_terms(fit: Fit, pairs: Sequence[tuple[Array, Array]], vcov: Any) -> dict[str, Array]:
    check_not_aliased(fit, "A Wald test of each term")
    estimates, covariance = fit._fitted.coefficients, Covariance.of(fit, vcov)

    def of_dropped(keep: Array) -> float:
        return covariance.wald(estimates[~keep], ~keep)

    statistics = np.maximum([of_dropped(small) - of_dropped(big) for small, big in pairs], 0)
    df = np.array([big.sum() - small.sum() for small, big in pairs])
    return {"Df": df, "Chisq": statistics, "Pr(>Chisq)": chi_square_p(statistics, df)}


def _pearson(chunk: Chunk, fitted: Fitted) -> float:
    return float(fitted.residuals(chunk, "pearson") ** 2 @ chunk.filled(chunk.freq))


def _error_sum(fit: Fit, source: str) -> float:
    if source == "pearson":
        return fit._sample.rows.total(_pearson, fit._fitted)
    return fit.deviance() if source == "deviance" else fit.dispersion * fit.df_residual()
