"""What lme4's fitters accept, and their reasons for refusing the rest."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from rglm.engine.rows import Chunk
from rglm.errors import DataError, FormulaError, RglmError
from rglm.families import Family, Gaussian, Poisson, as_family
from rglm.formula import ModelFrame
from rglm.formula.random_terms import read_mixed_formula
from rglm.samples.call import Call
from rglm.samples.grouped import GroupedSample, read_grouped_sample
from rglm.samples.responses import CountResponse, Findings, GlmResponse, ResponseRule

_MOST_POINTS = 100


class GlmerResponse(GlmResponse):
    """A count that is not whole has no likelihood, and there is no quasi family to turn to."""

    def check(self, frame: ModelFrame, chunk: Chunk) -> Findings:
        if isinstance(self.family, Poisson):
            return CountResponse(strict=True).check(frame, chunk)
        faults, doubts = super().check(frame, chunk)
        cure = "Give the number of trials as weights=, or model proportions with glmmTMB's beta_family."
        return Findings([*faults, *[doubt._replace(cure=cure) for doubt in doubts]], [])


def read_rows(call: Call, data: Any, rule: ResponseRule, without_random_terms: str, n_points: int = 0) -> GroupedSample:
    """``n_points`` is that of the quadrature, and 0 for a linear model, which needs none."""
    formula, options = call.options["formula"], call.frame_options()
    if not read_mixed_formula([formula], options["fitter"]).bars:
        raise FormulaError(
            f"The formula {formula} has no random term. Add one such as (1 | g), or use {without_random_terms}."
        )
    sample = read_grouped_sample([formula], data, rule, reorders=True, **options)
    if n_points > 1 and [len(grouping.columns) for grouping in sample.groupings] != [1]:
        raise RglmError("nAGQ above 1 needs a single random term of one effect, such as (1 | g). Use nAGQ=1.")
    _refuse_unidentified(sample, has_residual=not n_points)
    _refuse_constant_response(sample)
    return sample


def _refuse_unidentified(sample: GroupedSample, *, has_residual: bool) -> None:
    """lme4's two limits on the size of a term. Without a residual variance, each row may have a level of its own."""
    n_rows, weights = int(sample.counts[0]), sample.chunk.weights
    for grouping, term in zip(sample.groupings, sample.random_terms, strict=True):
        n_levels = term.levels if weights is None else np.count_nonzero(np.bincount(term.codes, weights))
        if has_residual and n_levels >= n_rows:
            raise DataError(
                f"{grouping.name} has as many levels as there are rows ({n_rows:,}), so its variance cannot be told "
                f"from the residual one. Remove {grouping.bar.text}, or group by something that repeats."
            )
        if (size := n_levels * len(grouping.columns)) + has_residual > n_rows:
            raise DataError(
                f"{grouping.bar.text} has {size:,} random effects for {n_rows:,} rows, too many for their variances to "
                f"be estimated. Let fewer effects vary, as in (1 | {grouping.name})."
            )


def _refuse_constant_response(sample: GroupedSample) -> None:
    chunk = sample.chunk
    y = chunk.y if chunk.weights is None else chunk.y[chunk.weights > 0]
    if y.min() == y.max():
        raise DataError(
            f"The response {sample.blueprint.layout.response} is constant in the rows used, so there is no variance to "
            "share among groups."
        )


def read_n_points(nAGQ: Any) -> int:
    if isinstance(nAGQ, bool) or not isinstance(nAGQ, numbers.Real) or nAGQ not in range(1, _MOST_POINTS + 1):
        hint = " lme4's shortcut nAGQ = 0 is not offered." if isinstance(nAGQ, int) and not nAGQ else ""
        raise RglmError(f"nAGQ must be a whole number from 1 to {_MOST_POINTS}, not {nAGQ!r}.{hint}")
    return int(float(nAGQ))


def _example_log_density(family: Family) -> float:
    ones = np.ones(1)
    with np.errstate(all="ignore"):
        return float(family.log_density(ones, ones / 2, ones, ones, 1.0)[0])


def read_family(given: Any) -> Family:
    if given is None:
        raise RglmError('glmer needs a family, such as family="binomial" or "poisson". For a Gaussian one, use lmer.')
    family = as_family(given)
    if isinstance(family, Gaussian) and family.link.name == "identity":
        raise RglmError("A Gaussian model with the identity link is a linear one: use lmer(formula, data).")
    if math.isnan(_example_log_density(family)):
        raise RglmError(
            f"glmer needs a likelihood, and the {family.family} family has none. For overdispersion use glmer_nb, or "
            "add a random term with a level for each row."
        )
    return family
