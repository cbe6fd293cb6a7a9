"""Predictions and modes with glmmTMB's standard errors, which allow for the uncertainty of the variances too."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.fitted import Prediction
from rglm.errors import check_level
from rglm.families.links import Identity, Link, Log, Logit
from rglm.formula.values import as_factor
from rglm.inference.coefficients import critical_value
from rglm.inference.effects.scales import Scale
from rglm.models.mixed.modes import with_effects
from rglm.models.mixed.prediction import ConditionalRows, new_design
from rglm.models.mixed.uncertainty import SparseInverse, joint_information, prediction_variances
from rglm.models.prediction import column_labels, stacked, wanted_columns

if TYPE_CHECKING:
    from rglm.models.glmm_tmb.result import TmbFit


def new_level_variances(fit: TmbFit, rows: ConditionalRows, newdata: Any, offset: Any) -> Array:
    """For each predictor and row, the variance of the effects of new levels. A missing group is the population."""
    variances = np.zeros((len(rows.chunk.matrices), rows.chunk.n_rows))
    if any((term.codes < 0).any() for term in rows.terms.values()):
        groupings = [fit._sample.groupings[at] for at in rows.terms]
        values = new_design(fit, newdata, offset, groupings, True).values
        for grouping, (at, term) in zip(groupings, rows.terms.items(), strict=True):
            is_named = np.all([as_factor(values[node.text]).codes >= 0 for node in grouping.bar.factors], axis=0)
            own = ((term.values @ fit._estimate.roots[at]) ** 2).sum(axis=1)
            variances[term.predictor] += own * (is_named & (term.codes < 0))
    return variances


def _errors(fit: TmbFit, rows: ConditionalRows, prediction: Prediction, unseen: Array) -> Array:
    if rows.terms:
        (covariance, mode_slopes), slopes = fit._sensitivity, []
        bare = replace(rows.chunk, offsets=(np.zeros(rows.chunk.n_rows),) * len(prediction.slopes))
        for changes in mode_slopes:
            shifts = with_effects(bare, list(rows.terms.values()), [changes[at] for at in rows.terms]).offsets
            slopes.append(np.sum([own * shift for own, shift in zip(prediction.slopes, shifts, strict=True)], axis=0))
        fit, prediction = copy.copy(fit), prediction._replace(theta_slopes=slopes)
        fit._estimate = replace(fit._estimate, covariance=covariance)
    of_new_levels = (np.square(prediction.slopes) * unseen).sum(axis=0)
    return np.sqrt(np.maximum(prediction_variances(fit, rows, prediction), 0) + of_new_levels)


def mode_covariances(fit: TmbFit) -> list[Array]:
    """For each term, each level's conditional covariance plus what the estimates' errors add to it."""
    (covariance, mode_slopes), estimate = fit._sensitivity, fit._estimate
    information, border = joint_information(fit)
    ends = np.cumsum([modes.size for modes in estimate.modes])[:-1]
    spherical_slopes, found = np.split(-SparseInverse(information).solve(border), ends), []
    for at, conditional in enumerate(fit._problem.conditional_covariances(estimate)):
        by_fixed = estimate.roots[at] @ spherical_slopes[at].reshape(*estimate.modes[at].shape, fit.rank)
        slopes = np.dstack([by_fixed, *(changes[at] for changes in mode_slopes)])
        found.append(conditional + slopes @ covariance @ slopes.transpose(0, 2, 1))
    return found


def _interval_link(fit: TmbFit, type: str) -> Link:
    """The model's own where the quantity is its inverse, and else one that keeps the limits within their range."""
    likelihood = fit._settings.likelihood
    is_plain_mean = type == "conditional" or (type == "response" and not likelihood.has_zero_part)
    if is_plain_mean and not likelihood.traits.truncated:
        return likelihood.link
    return {"identity": Identity(), "log": Log(), "logit": Logit()}[fit._fitted.interval_scale(type)]


def predictions(
    fit: TmbFit, rows: ConditionalRows, unseen: Array, type: str, se_fit: bool, interval: Any, level: float
) -> Any:
    wanted, quantile, chunk = wanted_columns(se_fit, interval), critical_value(check_level(level)), rows.chunk
    prediction = fit._fitted.predict(fit._fitted.etas(chunk.matrices, chunk.offsets), type)
    found = {"fit": prediction.value}
    if len(wanted) > 1:
        found["se_fit"] = errors = _errors(fit, rows, prediction, unseen)
        link = _interval_link(fit, type)
        with np.errstate(all="ignore"):
            centre = link.linkfun(prediction.value)
            reach = quantile * errors / link.mu_eta(centre)
            for name, move in (("lwr", -reach), ("upr", reach)):
                found[name] = np.where(errors > 0, Scale(link.name, link).limit(centre, move), prediction.value)
    return rows.labelled(stacked([found], wanted, chunk.n_rows, flat=True), columns=column_labels(wanted, None))
