"""A multinomial model, to a record and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rglm.models.base import Model
from rglm.models.categorical.record import finished_levels_model, read_estimate, write_levels_model
from rglm.models.categorical.response import response_levels
from rglm.models.multinom.fitting import UnorderedResponse, multinom
from rglm.models.multinom.result import MultinomFit, MultinomialSettings
from rglm.storage.archive import Record
from rglm.storage.design import read_call, read_control
from rglm.storage.families import refuse_family
from rglm.storage.samples import read_sample


def write(fit: MultinomFit, with_data: bool) -> dict[str, Any]:
    return write_levels_model(fit, with_data)


def read(record: Record, family: Any, env: Mapping[str, Any]) -> Model:
    refuse_family(family)
    sample, env = read_sample(record.record("sample"), UnorderedResponse(), env)
    settings = MultinomialSettings(read_control(record.record("control")), response_levels(sample.blueprint))
    call = read_call(record.record("call"), (multinom,), None, env)
    return finished_levels_model(MultinomFit(sample, call, settings, read_estimate(record, sample)), record)
