"""A negative binomial GLM, to a record and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rglm.families import NegativeBinomial
from rglm.models.base import Model
from rglm.models.glm.record import finished_glm, glm_fields, read_glm_parts
from rglm.models.glm.result import GlmFit
from rglm.models.glm_nb.fitting import glm_nb
from rglm.models.glm_nb.result import NegbinFit
from rglm.models.record import write_model
from rglm.samples.responses import CountResponse
from rglm.storage.archive import Record, require
from rglm.storage.families import read_family


def write(fit: NegbinFit, with_data: bool) -> dict[str, Any]:
    return write_model(fit, with_data, lambda fit: glm_fields(fit) | {"model": "glm_nb", "theta_error": fit.SE_theta})


def read(record: Record, family: Any, env: Mapping[str, Any]) -> Model:
    family = read_family(record.record("family"), family)
    require(isinstance(family, NegativeBinomial), "glm_nb has another family than the negative binomial")
    # NegbinFit's own constructor passes over the rows.
    fit = object.__new__(NegbinFit)
    GlmFit.__init__(fit, *read_glm_parts(record, family, CountResponse(strict=False), (glm_nb,), env))
    fit.theta, fit.SE_theta = family.theta, record.number("theta_error")
    return finished_glm(fit, record)
