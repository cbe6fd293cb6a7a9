"""A GLM, to a record and back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rglm.engine.bordered.information import BorderedFactor
from rglm.engine.cholesky import Cholesky
from rglm.engine.irls.estimate import GlmEstimate
from rglm.engine.likelihoods import Review
from rglm.families import Family
from rglm.models.base import Model
from rglm.models.glm.fitting import glm, glm_fit
from rglm.models.glm.result import GlmFit, GlmSettings
from rglm.models.record import finished, read_kept, write_model
from rglm.samples.call import Call
from rglm.samples.responses import GlmResponse, ResponseRule
from rglm.samples.sample import Sample
from rglm.storage.archive import Record, require
from rglm.storage.design import read_call, read_control
from rglm.storage.families import read_family, write_family
from rglm.storage.samples import read_sample


def _factor_fields(factor: Cholesky) -> dict[str, Any]:
    if not isinstance(factor, BorderedFactor):
        return {"information_root": factor.root}
    parts = {"first": factor.levels.start, "weights": factor.weights, "means": factor.means, "root": factor.within.root}
    return {"information_by_level": parts}


def _read_factor(record: Record, rank: int) -> Cholesky:
    if "information_by_level" not in record:
        return Cholesky(np.asfortranarray(record.numbers("information_root", rank, rank)))
    parts = record.record("information_by_level")
    first, weights = parts.count("first"), parts.numbers("weights", None)
    others = rank - len(weights)
    require(first <= others and (weights > 0).all(), "the levels do not fit the information")
    within = Cholesky(np.asfortranarray(parts.numbers("root", others, others)))
    means = parts.numbers("means", len(weights), others)
    return BorderedFactor(slice(first, first + len(weights)), weights, means, within)


def glm_fields(fit: GlmFit) -> dict[str, Any]:
    estimate, review = fit._estimate, fit._estimate.review
    return {
        "model": "glm",
        "family": write_family(fit.family),
        "method": "newton" if fit._settings.newton else "irls",
        "firth": fit._settings.firth,
        "coefficients": estimate.coefficients,
        **_factor_fields(estimate.factor),
        "deviance": estimate.deviance,
        "pearson": review.pearson,
        "mean_range": np.array([review.lowest_mean, review.highest_mean]),
        "last_step": {"start": estimate.previous, "largest_change": review.drift, "shortened": estimate.truncated},
        "column_means": fit._centres,
    }


def write(fit: GlmFit, with_data: bool) -> dict[str, Any]:
    return write_model(fit, with_data, glm_fields)


def _read_estimate(record: Record, sample: Sample) -> GlmEstimate:
    (kept, rank), step = read_kept(record, sample), record.record("last_step")
    return GlmEstimate(
        record.numbers("coefficients", rank),
        kept,
        step.numbers("start", rank) if step.has("start") else None,
        _read_factor(record, rank),
        record.number("deviance"),
        Review(record.number("pearson"), step.number("largest_change"), *record.numbers("mean_range", 2).tolist()),
        record.count("iterations"),
        record.flag("converged"),
        step.flag("shortened"),
    )


def read_glm_parts(
    record: Record, family: Family, rule: ResponseRule, fitters: tuple[Callable[..., Any], ...], env: Mapping[str, Any]
) -> tuple[Sample, Call, GlmSettings, GlmEstimate]:
    sample, env = read_sample(record.record("sample"), rule, env)
    newton = record.text("method", ("irls", "newton")) == "newton"
    settings = GlmSettings(family, read_control(record.record("control")), newton, record.flag("firth"))
    return sample, read_call(record.record("call"), fitters, family, env), settings, _read_estimate(record, sample)


def finished_glm(fit: GlmFit, record: Record) -> Model:
    fit._centres = record.numbers("column_means", len(fit._fitted.kept))
    return finished(fit, record)


def read(record: Record, family: Any, env: Mapping[str, Any]) -> Model:
    family = read_family(record.record("family"), family)
    return finished_glm(GlmFit(*read_glm_parts(record, family, GlmResponse(family), (glm, glm_fit), env)), record)
