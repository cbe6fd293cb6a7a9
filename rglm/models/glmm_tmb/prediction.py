"""Predictions with glmmTMB's standard errors, which allow for the uncertainty of the variances too."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.fitted import Prediction
from rglm.errors import check_level
from rglm.families.links import Identity, Link, Log, Logit
from rglm.inference.coefficients import critical_value
from rglm.inference.effects.scales import Scale
from rglm.models.mixed.modes import with_effects
from rglm.models.mixed.uncertainty import _variances
from rglm.models.prediction import column_labels, stacked, wanted_columns

if TYPE_CHECKING:
    from rglm.models.glmm_tmb.result import TmbFit
    from rglm.models.mixed.prediction import ConditionalRows


def _errors(fit: TmbFit, rows: ConditionalRows, prediction: Prediction) -> Array:
    if rows.terms:
        (covariance, mode_slopes), slopes = fit._sensitivity, []
        bare = replace(rows.chunk, offsets=(np.zeros(rows.chunk.n_rows),) * len(prediction.slopes))
        for changes in mode_slopes:
            shifts = with_effects(bare, list(rows.terms.values()), [changes[at] for at in rows.terms]).offsets
            slopes.append(np.sum([own * shift for own, shift in zip(prediction.slopes, shifts, strict=True)], axis=0))
        fit, prediction = copy.copy(fit), prediction._replace(theta_slopes=slopes)
        fit._estimate = replace(fit._estimate, covariance=covariance)
    return np.sqrt(np.maximum(_variances(fit, rows, prediction), 0))


def _interval_link(fit: TmbFit, type: str) -> Link:
    """The model's own where the quantity is its inverse, and else one that keeps the limits within their range."""
    likelihood = fit._settings.likelihood
    is_plain_mean = type == "conditional" or (type == "response" and not likelihood.has_zero_part)
    if is_plain_mean and not likelihood.traits.truncated:
        return likelihood.link
    return {"identity": Identity(), "log": Log(), "logit": Logit()}[fit._fitted.interval_scale(type)]


def predictions(fit: TmbFit, rows: ConditionalRows, type: str, se_fit: bool, interval: Any, level: float) -> Any:
    wanted, quantile, chunk = wanted_columns(se_fit, interval), critical_value(check_level(level)), rows.chunk
    prediction = fit._fitted.predict(fit._fitted.etas(chunk.matrices, chunk.offsets), type)
    found = {"fit": prediction.value}
    if len(wanted) > 1:
        found["se_fit"] = errors = _errors(fit, rows, prediction)
        link = _interval_link(fit, type)
        with np.errstate(all="ignore"):
            centre = link.linkfun(prediction.value)
            reach = quantile * errors / link.mu_eta(centre)
            for name, move in (("lwr", -reach), ("upr", reach)):
                found[name] = np.where(errors > 0, Scale(link.name, link).limit(centre, move), prediction.value)
    return rows.labelled(stacked([found], wanted, chunk.n_rows, flat=True), columns=column_labels(wanted, None))
