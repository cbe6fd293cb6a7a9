"""A fit of `glmmTMB`, to a record and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rglm.engine.mixed.families.likelihood import FAMILIES, TmbLikelihood
from rglm.families import as_link
from rglm.models.base import Model
from rglm.models.glmm_tmb.fitting import glmmTMB
from rglm.models.glmm_tmb.response import TmbResponse
from rglm.models.glmm_tmb.result import TmbFit, TmbSettings
from rglm.models.mixed.record import finished_mixed, mixed_fields, read_grouped_sample, read_mixed_estimate
from rglm.models.record import write_model
from rglm.storage.archive import Record
from rglm.storage.design import read_call, read_control
from rglm.storage.families import refuse_family


def _fields(fit: TmbFit) -> dict[str, Any]:
    own = {"family": fit.family, "link": fit.link, "zero_part": fit._settings.likelihood.has_zero_part}
    return mixed_fields(fit) | own


def write(fit: TmbFit, with_data: bool) -> dict[str, Any]:
    return write_model(fit, with_data, _fields)


def read(record: Record, family: Any, env: Mapping[str, Any]) -> Model:
    refuse_family(family)
    name = record.text("family", FAMILIES)
    likelihood = TmbLikelihood(name, as_link(record.text("link", FAMILIES[name].links)), record.flag("zero_part"))
    sample, env = read_grouped_sample(record, TmbResponse(likelihood), env, reorders=False)
    settings = TmbSettings(read_control(record.record("control")), likelihood)
    call = read_call(record.record("call"), (glmmTMB,), None, env)
    return finished_mixed(TmbFit(sample, call, settings, read_mixed_estimate(record, sample)), record)
