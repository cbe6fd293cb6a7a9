"""Firth's logistic regression, to a record and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rglm.models.base import Model
from rglm.models.glm.record import finished_glm, glm_fields, read_glm_parts
from rglm.models.logistf.fitting import BinaryResponse, flac, flic, logistf
from rglm.models.logistf.result import LogistfFit
from rglm.models.record import unless_failing, write_model
from rglm.storage.archive import Record
from rglm.storage.families import read_family


def _fields(fit: LogistfFit) -> dict[str, Any]:
    return glm_fields(fit) | {
        "model": fit._variant,
        "profile": fit.pl,
        "alpha": fit.alpha,
        "reported_root": fit._root,
        "limits": unless_failing(lambda: fit._own_limits),
        "chi_squares": unless_failing(lambda: fit._chi_squares),
        "null_log_likelihood": unless_failing(lambda: fit._null_value),
    }


def write(fit: LogistfFit, with_data: bool) -> dict[str, Any]:
    return write_model(fit, with_data, _fields)


def read(record: Record, family: Any, env: Mapping[str, Any]) -> Model:
    family = read_family(record.record("family"), family)
    parts = read_glm_parts(record, family, BinaryResponse(), (logistf, flic, flac), env)
    rank = parts[-1].rank
    root = np.asfortranarray(record.numbers("reported_root", rank, rank))
    fit = LogistfFit(*parts, root, record.text("model"), record.flag("profile"), record.number("alpha"))
    if record.has("limits"):
        fit._own_limits = record.numbers("limits", rank, 2)
    if record.has("chi_squares"):
        fit._chi_squares = record.numbers("chi_squares", rank)
    if record.has("null_log_likelihood"):
        fit._null_value = record.number("null_log_likelihood")
    return finished_glm(fit, record)
