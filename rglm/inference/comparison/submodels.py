"""A model's terms, and its refits without some of them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.errors import FitError, warn
from rglm.inference.protocol import Fit
from rglm.samples.sample import Sample

# Below this many rows a refit takes R's own steps, which costs little and gives R's last digits.
ROWS_FOR_WARM_STARTS = 5000


class Term(NamedTuple):
    """``part`` is the part of the formula that the term is in, or None if it is in all. ``columns`` is a mask."""

    label: str
    variables: frozenset[str]
    part: int | None
    columns: Array
    prefix: str = ""

    @property
    def key(self) -> tuple[int | None, frozenset[str]]:
        return self.part, self.variables

    @property
    def name(self) -> str:
        return self.prefix + self.label

    def is_margin_of(self, other: Term) -> bool:
        return self.part == other.part and self.variables < other.variables


class Submodel(NamedTuple):
    """``fit`` is None for a restricted penalised likelihood, and for an offset that is no possible predictor."""

    deviance: float
    df_residual: int
    fit: Fit | None


def has_separate_parts(sample: Sample) -> bool:
    """Whether the formula is ``y ~ x | z``. In ``y ~ x`` a term enters and leaves both parts at once, as in R."""
    return sample.has_formula and sample.selects_in_all_parts and sample.blueprint.formula.n_parts > 1


def terms_of(sample: Sample, *, separate: bool | None = None) -> list[Term]:
    if not sample.has_formula:
        labels, assign = sample.terms
        pairs = enumerate(zip(labels, sample.term_variables, strict=True), 1)
        return [Term(label, frozenset(variables), None, assign == number) for number, (label, variables) in pairs]
    parts = sample.blueprint.parts
    separate = has_separate_parts(sample) if separate is None else separate
    predictors = sample.rule.linear_predictors(sample.blueprint)
    numbers = [own.assign(sample.blueprint) for own in predictors]
    assign, owner = np.concatenate(numbers), np.repeat([own.part or 0 for own in predictors], list(map(len, numbers)))
    is_shared = not separate and sample.selects_in_all_parts
    return [
        Term(
            ":".join(term),
            frozenset(term),
            None if is_shared else k,
            (assign == number) & ((owner == k) | is_shared),
            f"{sample.rule.parts[k]}_" if separate else "",
        )
        for k, part in enumerate(parts if separate else parts[:1])
        for number, term in enumerate(part.term_variables, 1)
    ]


def columns_without(fit: Fit, terms: Iterable[Term]) -> Array:
    keep = np.ones(len(fit._names), dtype=bool)
    for term in terms:
        keep &= ~term.columns
    return keep


@contextmanager
def naming_failure(description: str) -> Iterator[None]:
    """Say which refit it was that failed, since the user's own model did not."""
    try:
        yield
    except FitError as error:
        raise FitError(f"The refit {description} failed: {error}") from error


def warn_if_unsound(refit: Fit, description: str) -> None:
    for category, message in refit._problems().items():
        warn(f"Do not rely on a test that uses the refit {description}. In that refit: {message}", category)


def refitted(fit: Fit, sample: Sample, description: str, *, checked: bool = True) -> Fit:
    """The same kind of model on another design. Leave it unchecked only if no test uses its estimates."""
    with naming_failure(description):
        refit = fit._refit(sample)
    if checked:
        warn_if_unsound(refit, description)
    return refit


def null_model(fit: Fit, *, intercept: bool = True, offsets: bool = True, checked: bool = True) -> Fit:
    """The refit without terms. ``offsets`` keeps the formula's own; an ``offset=`` always stays."""
    sample = fit._sample
    if not sample.has_formula:
        constant = sample.with_columns(columns_without(fit, terms_of(sample)))
        return refitted(fit, constant, "of the null model", checked=checked)
    sides = [
        " + ".join(part.offsets if offsets else ()) or "1"
        if intercept or part.has_intercept
        else " + ".join(["0", *part.offsets])
        for part in sample.blueprint.parts
    ]
    formula = f"{sample.blueprint.layout.response} ~ {' | '.join(dict.fromkeys(sides))}"
    return refitted(fit, sample.with_formula(formula), "of the null model", checked=checked)
