"""glmmTMB's three formulas, read as the parts of one model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from rglm.engine.mixed.families.likelihood import FAMILIES, TmbLikelihood
from rglm.errors import FormulaError
from rglm.formula import Formula
from rglm.formula.formula import parse_formula
from rglm.formula.random_terms import has_random_terms, read_mixed_formula
from rglm.formula.syntax import Chain, is_dot
from rglm.formula.terms import expand

if TYPE_CHECKING:
    from rglm.samples.grouped import GroupedSample


def _one_sided(given: Any, option: str) -> Formula:
    if not isinstance(given, (str, Formula)) or "~" not in str(given):
        raise FormulaError(f'{option} takes a formula without a response, such as "~ x", not {given!r}.')
    formula = parse_formula(given)
    if formula.response is not None:
        raise FormulaError(f'{option} has no response. Write it as "~ {formula.parts[0].text}".')
    read_mixed_formula([formula], option)
    return formula


def _is_empty(formula: Formula) -> bool:
    if formula.has_dot or has_random_terms(formula):
        return False
    terms = expand(formula.parts[0])
    return not (terms.terms or terms.has_intercept or terms.offsets)


def _like_conditional(formula: Formula, conditional: Any, option: str) -> Formula:
    """A ``.`` stands for the terms of the conditional model, the random ones too, but not for its offsets."""
    if not formula.has_dot:
        return formula
    side = read_mixed_formula([conditional], "glmmTMB").written[0].parts[0]
    if any(map(is_dot, side.walk())):
        raise FormulaError(f"The '.' in {option} stands for the terms of the formula, so these must be spelt out.")
    terms = expand(side, with_bars=True)
    without_offsets = Formula(None, [side])
    if terms.offsets:
        labels = [":".join(f"({text})" for text in term) for term in terms.terms]
        without_offsets = parse_formula(f"~ {' + '.join([str(int(terms.has_intercept)), *labels])}")
    return without_offsets.update(formula)


def zero_formula(given: Any, conditional: Any) -> Formula | None:
    """None if the model has no zero part."""
    formula = _one_sided(given, "ziformula")
    return None if _is_empty(formula) else _like_conditional(formula, conditional, "ziformula")


def dispersion_formula(given: Any, conditional: Any, likelihood: TmbLikelihood) -> Formula | None:
    """None if the family has no dispersion."""
    formula = _like_conditional(_one_sided(given, "dispformula"), conditional, "dispformula")
    if has_random_terms(formula):
        raise FormulaError(
            f"Random terms in dispformula, as in {formula}, are not fitted. Give the groups fixed effects there."
        )
    if likelihood.traits.dispersion is None:
        if formula.parts[0].text != "1":
            others = ", ".join(name for name, traits in FAMILIES.items() if traits.dispersion)
            raise FormulaError(
                f"The {likelihood.family} family has no dispersion for dispformula to model. Leave it out, or use "
                f"one of {others}."
            )
        return None
    if _is_empty(formula):
        raise FormulaError(
            'dispformula="~0", which in R holds the dispersion near 0, is not fitted. Use "~1" for a constant, '
            'or "~ 0 + offset(log(d))" for known values.'
        )
    return formula


def check_double_bars(sample: GroupedSample) -> None:
    """R's glmmTMB makes all the columns of ``||`` independent. Here, as in lme4, it parts only the terms."""
    for grouping in sample.groupings:
        if len(grouping.columns) == 1:
            continue
        for node in sample.formulas.written[grouping.part].parts[0].walk():
            is_double = isinstance(node, Chain) and node.operators[0] == "||"
            if is_double and grouping.bar.text in [bar.text for bar in read_mixed_formula([f"~ ({node.text})"]).bars]:
                raise FormulaError(
                    f"glmmTMB takes || only with terms of one numeric column, and ({node.text}) has "
                    f"{grouping.effect_labels[0]}. Give each of its columns as a numeric variable, or write | for "
                    "correlated effects."
                )
