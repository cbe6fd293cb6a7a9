"""The module paths under which earlier releases documented the result classes."""

from __future__ import annotations

import sys
from types import ModuleType

from rglm import models
from rglm.models.glm import GlmFit
from rglm.models.glm_nb import NegbinFit
from rglm.models.glmnet import CvGlmnetFit, GlmnetFit
from rglm.models.logistf import LogistfFit
from rglm.models.two_part import TwoPartFit

_OLD_HOMES = {
    "glm_result": GlmFit,
    "negbin": NegbinFit,
    "logistf_result": LogistfFit,
    "two_part_result": TwoPartFit,
    "glmnet_result": GlmnetFit,
    "glmnet_cv": CvGlmnetFit,
}

for _name, _class in _OLD_HOMES.items():
    _module = sys.modules[f"rglm.models.{_name}"] = ModuleType(f"rglm.models.{_name}")
    setattr(_module, _class.__name__, _class)
    setattr(models, _name, _module)
