"""An ordinal model, to a record and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rglm.models.base import Model
from rglm.models.categorical.record import finished_levels_model, read_estimate, write_levels_model
from rglm.models.categorical.response import response_levels
from rglm.models.polr.fitted import METHODS
from rglm.models.polr.fitting import OrderedResponse, polr
from rglm.models.polr.result import OrdinalSettings, PolrFit
from rglm.storage.archive import Record, require
from rglm.storage.design import read_call, read_control
from rglm.storage.families import refuse_family
from rglm.storage.samples import read_sample


def write(fit: PolrFit, with_data: bool) -> dict[str, Any]:
    return write_levels_model(fit, with_data) | {"method": fit.method}


def read(record: Record, family: Any, env: Mapping[str, Any]) -> Model:
    refuse_family(family)
    sample, env = read_sample(record.record("sample"), OrderedResponse(), env)
    levels, estimate = response_levels(sample.blueprint), read_estimate(record, sample)
    require(estimate.kept[len(sample.names[0]) :].all(), "a cut point is missing")
    settings = OrdinalSettings(read_control(record.record("control")), levels, record.text("method", METHODS))
    call = read_call(record.record("call"), (polr,), None, env)
    return finished_levels_model(PolrFit(sample, call, settings, estimate), record)
