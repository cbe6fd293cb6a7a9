"""Predictions of a mixed model, with all its random effects, some, or none."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.mixed.terms import RandomTerm
from rglm.engine.rows import Chunk
from rglm.errors import DataError, FormulaError, RglmError, warn
from rglm.formula.groupings import Grouping
from rglm.formula.labels import listing
from rglm.formula.random_terms import read_mixed_formula
from rglm.formula.values import as_factor
from rglm.models.mixed.modes import with_effects
from rglm.samples.grouped import refuse_dask
from rglm.samples.sample import read_if_path

if TYPE_CHECKING:
    from rglm.formula.blueprint import NewDesign
    from rglm.models.mixed.result import MixedFit


def chosen_effects(fit: MixedFit, re_form: Any) -> dict[int, Array]:
    """Read ``re_form``: the positions of the random terms that count, each with a mask of its columns that do."""
    groupings = fit._sample.groupings
    if re_form is None:
        return {position: np.ones(len(own.columns), dtype=bool) for position, own in enumerate(groupings)}
    if (isinstance(re_form, float) and math.isnan(re_form)) or (isinstance(re_form, str) and re_form == "NA"):
        return {}
    if not isinstance(re_form, str):
        raise RglmError(f're_form takes None for all random effects, "~0" for none, or "~ (1 | g)"; not {re_form!r}.')
    asked = read_mixed_formula([re_form], "re_form")
    if not asked.bars and asked.fixed.parts[0].text not in ("0", "1", "-1"):
        raise FormulaError(f're_form has no random term: {re_form}. Write "~0" for none, or one such as "~ (1 | g)".')
    chosen: dict[int, Array] = {}
    for bar in asked.bars:
        masks = {position: own.columns_in(bar) for position, own in enumerate(groupings)}
        found = {name for at, mask in masks.items() for name in np.array(groupings[at].effect_labels)[mask]}
        if found != set(bar.effect_labels):
            known = listing(own.bar.text for own in groupings)
            raise FormulaError(f"re_form names {bar.text}, which the model lacks. Its random terms are {known}.")
        chosen |= {position: chosen.get(position, False) | mask for position, mask in masks.items() if mask.any()}
    return chosen


class ConditionalRows(NamedTuple):
    """Rows to predict for. The chosen modes are in the offsets of ``chunk``."""

    chunk: Chunk
    terms: dict[int, RandomTerm]  # by position among the model's; a new level has the code -1
    labelled: Callable[..., Any]  # gives per-row values their index, and takes ``columns=``


def conditional_rows(fit: MixedFit, newdata: Any, offset: Any, re_form: Any, allow_new_levels: bool) -> ConditionalRows:
    sample, chosen = fit._sample, chosen_effects(fit, re_form)
    if newdata is None:
        if offset is not None:
            raise RglmError("offset= belongs to new rows. Give newdata too.")
        chunk, terms = sample.chunk, {position: sample.random_terms[position] for position in chosen}
        labelled: Callable[..., Any] = sample._frame.per_row
    else:
        refuse_dask(newdata, f"The prediction of {fit._name}")
        if not fit._fitted.kept.all():
            warn("The fit is rank-deficient: its aliased coefficients count as 0, which may not suit new rows.")
        design = new_design(fit, newdata, offset, [sample.groupings[position] for position in chosen], allow_new_levels)
        chunk, labelled = sample.rule.design(sample.blueprint, design), design.per_row
        terms = {position: _new_term(sample.groupings[position], design, allow_new_levels) for position in chosen}
    terms = {
        at: term if chosen[at].all() else term._replace(values=term.values * chosen[at]) for at, term in terms.items()
    }
    modes = [fit._estimate.modes[position] for position in terms]
    return ConditionalRows(with_effects(chunk, list(terms.values()), modes), terms, labelled)


def new_design(
    fit: MixedFit, newdata: Any, offset: Any, groupings: Sequence[Grouping], allow_new_levels: bool
) -> NewDesign:
    """As in lme4, a missing group counts as a new level where those are allowed."""
    variables = [node for grouping in groupings for node in grouping.bar.variables]
    blueprint = fit._sample.blueprint
    factors = [node for grouping in groupings for node in grouping.bar.factors] if allow_new_levels else []
    optional = {node.text for node in factors}
    try:
        needed = [node for node in variables if node.text not in optional]
        return blueprint.rebuild(read_if_path(newdata), offset=offset, also=needed, optional=factors)
    except FormulaError as error:
        only_random = set(blueprint._columns_of(variables)) - set(blueprint.predictor_columns)
        if any(f"no column {name}," in str(error).replace("`", "") for name in only_random):
            raise FormulaError(f'{error} To predict without the random effects, give re_form="~0".') from None
        raise


def _new_term(grouping: Grouping, design: NewDesign, allow_new_levels: bool) -> RandomTerm:
    term = grouping.term(design.values, design.n_rows)
    if not allow_new_levels and len(new := np.flatnonzero(term.codes < 0)):
        factors = [as_factor(design.values[node.text]) for node in grouping.bar.factors]
        labels = dict.fromkeys(":".join(own.labels[own.codes[row]] for own in factors) for row in new[:1000])
        raise DataError(
            f"{grouping.name} has a new level in {len(new):,} row(s) of the new data: {listing(map(repr, labels), 5)}. "
            'With allow_new_levels=True such a level gets random effects of 0; re_form="~0" leaves them all out.'
        )
    return term
