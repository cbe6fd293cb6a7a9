"""F tests of a linear mixed model's terms, with Satterthwaite's degrees of freedom, as lmerTest has them.

The degrees of freedom depend a little on which rows state a hypothesis, so each is scaled as lmerTest prints it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.errors import RglmError
from rglm.formula.contrasts import Contrast
from rglm.inference.comparison.submodels import Term, terms_of
from rglm.inference.p_values import f_p
from rglm.report import Table

if TYPE_CHECKING:
    from rglm.models.lme4.result import LmerFit

_NUMERALS = {"1": "I", "2": "II", "3": "III"}


def satterthwaite_table(fit: LmerFit, type: Any) -> Table:
    numeral = _NUMERALS.get(str(type), str(type))
    if numeral not in _NUMERALS.values():
        raise RglmError(f'type must be 1, 2 or 3, or "I", "II" or "III", not {type!r}.')
    kept = fit._fitted.kept
    terms = [term._replace(columns=term.columns[kept]) for term in terms_of(fit._sample) if term.columns[kept].any()]
    design = fit._sample.chunk.select(kept).matrices[0].to_dense()
    if numeral == "III":
        hypotheses = _of_unweighted_means(fit, design, terms)
    elif numeral == "II":
        root = np.asarray(np.linalg.qr(design, mode="r"))
        hypotheses = [
            _ignoring(root, term, later) if (later := _containing(fit, term, terms)) else np.eye(fit.rank)[term.columns]
            for term in terms
        ]
    else:
        root = np.asarray(np.linalg.qr(design, mode="r"))
        hypotheses = [_ignoring(root, term, terms[k + 1 :]) for k, term in enumerate(terms)]
    sizes = np.array([len(rows) for rows in hypotheses], dtype=int)
    statistics, df = np.reshape([_f_test(fit, rows) for rows in hypotheses], (-1, 2)).T
    squares = statistics * fit.sigma() ** 2
    columns = {"Sum Sq": squares * sizes, "Mean Sq": squares, "NumDF": sizes, "DenDF": df, "F value": statistics}
    columns["Pr(>F)"] = f_p(statistics, sizes, df)
    heading = f"Type {numeral} Analysis of Variance Table with Satterthwaite's method"
    return Table(columns, [term.label for term in terms], heading=heading)


def _containing(fit: LmerFit, term: Term, terms: list[Term]) -> list[Term]:
    """By SAS's rule, those that add only factors to it. As in lmerTest, a basis such as ``poly`` counts as one."""
    factors = {text for text, coding in fit._sample.blueprint.codings.items() if coding.kind != "numeric"}
    return [other for other in terms if term.is_margin_of(other) and other.variables - term.variables <= factors]


def _ignoring(root: Array, term: Term, later: list[Term]) -> Array:
    """The hypothesis that least squares tests when the term enters after all but ``later``."""
    places = term.columns + 2 * sum(other.columns for other in later)
    order = np.argsort(places, kind="stable")
    triangle = np.asarray(np.linalg.qr(root[:, order], mode="r"))
    own = places[order] == 1
    return np.asarray((triangle[own] / triangle.diagonal()[own, None])[:, np.argsort(order)])


def _of_unweighted_means(fit: LmerFit, design: Array, terms: list[Term]) -> list[Array]:
    """A term's coefficients under sum contrasts are 0. Its rows are scaled to be differences from the first level."""
    from scipy.linalg import solve_triangular

    summed, treated = (_recoded(fit, Contrast(name)) for name in ("sum", "treatment"))
    if summed.shape != design.shape:
        raise RglmError(
            "Type III tests need every cell of each interaction, and here some columns are aliased or left out by the "
            "contrasts. Give type=2, or remove the terms concerned."
        )
    basis, root = np.linalg.qr(summed)
    from_own, from_treated = (solve_triangular(root, basis.T @ columns) for columns in (design, treated))
    return [np.linalg.solve(from_treated[term.columns][:, term.columns], from_own[term.columns]) for term in terms]


def _recoded(fit: LmerFit, contrast: Contrast) -> Array:
    blueprint, frame = fit._sample.blueprint, fit._sample.frame
    changed = {text: replace(blueprint.codings[text], contrast=contrast) for text in blueprint.levels}
    return replace(blueprint, codings=blueprint.codings | changed)._matrices(frame.rows, frame.values)[0].to_dense()


def _f_test(fit: LmerFit, rows: Array) -> tuple[float, float]:
    """F is a mean of uncorrelated squared t's, and gets the degrees of freedom that match its expectation."""
    axes, deviations, _ = np.linalg.svd(rows @ np.linalg.cholesky(fit._covariance), full_matrices=False)
    rows = (axes / deviations).T @ rows
    df = fit._problem.satterthwaite(fit._estimate, rows)
    statistic = float(np.mean((rows @ fit._fitted.coefficients) ** 2))
    if np.ptp(df) < 1e-8:
        return statistic, float(df.mean())
    # With 2 degrees of freedom or fewer, a squared t has no expectation.
    return statistic, 2.0 if df.min() <= 2 else float(2 + 1 / np.mean(1 / (df - 2)))
