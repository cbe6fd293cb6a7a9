"""A linear model, to a record and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from rglm.families import Gaussian
from rglm.models.base import Model
from rglm.models.glm.record import finished_glm, glm_fields, read_glm_parts
from rglm.models.lm.fitting import NumericResponse, lm
from rglm.models.lm.result import LmFit
from rglm.models.lm.solving import LmSettings
from rglm.models.record import write_model
from rglm.storage.archive import Record


def _fields(fit: LmFit) -> dict[str, Any]:
    shown = fit._shown_residuals
    return glm_fields(fit) | {
        "model": "lm",
        "weighted": fit._is_weighted,
        "weights_vary": fit._weights_vary,
        "explained_squares": fit._explained_squares,
        "shown_residuals": {"labels": list(shown.index), "values": shown.to_numpy()},
    }


def write(fit: LmFit, with_data: bool) -> dict[str, Any]:
    return write_model(fit, with_data, _fields)


def read(record: Record, family: Any, env: Mapping[str, Any]) -> Model:
    sample, call, settings, estimate = read_glm_parts(record, Gaussian(), NumericResponse(), (lm,), env)
    fit = LmFit(sample, call, LmSettings(settings.family, settings.control), estimate)
    shown = record.record("shown_residuals")
    labels = shown.texts("labels")
    fit._shown_residuals = pd.Series(shown.numbers("values", len(labels)), labels)
    fit._is_weighted, fit._weights_vary = record.flag("weighted"), record.flag("weights_vary")
    fit._explained_squares = record.number("explained_squares")
    return finished_glm(fit, record)
