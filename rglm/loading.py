"""`load`, and the list of models."""

from __future__ import annotations

import importlib
import os
from collections.abc import Mapping
from typing import Any

from rglm.families import as_family
from rglm.formula.frame import read_env

# Each fitter, as a saved file names it, with its folder. The folder's record module is imported on first use.
MODELS = {
    "lm": "lm",
    "glm": "glm",
    "glm_nb": "glm_nb",
    **dict.fromkeys(("logistf", "flic", "flac"), "logistf"),
    **dict.fromkeys(("hurdle", "zeroinfl"), "two_part"),
    **dict.fromkeys(("glmnet", "cv_glmnet"), "glmnet"),
    "zerotrunc": "zerotrunc",
    "polr": "polr",
    "multinom": "multinom",
    **dict.fromkeys(("lmer", "glmer", "glmer_nb"), "lme4"),
    "glmmTMB": "glmm_tmb",
}


def load(path: str | os.PathLike[str], *, family: Any = None, env: Mapping[str, Any] | None = None) -> Any:
    """Open a model that ``save`` wrote, in this release or an earlier one. The file holds no code, and none is run.

    Parameters
    ----------
    path : str or path
    family : Family, optional
        Needed only if the model was fitted with a family or a link of your own.
    env : dict, optional
        Needed only if the formula calls functions of your own.

    Returns
    -------
    A fitted model of the class that was saved.

    Raises
    ------
    DataError
        If the file is not a saved model, is damaged, or has a newer format.

    Examples
    --------
    >>> rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson").save("breaks.rglm")
    >>> load("breaks.rglm").coef().round(4).to_dict()
    {'(Intercept)': 3.4352, 'woolB': -0.206}
    """
    from rglm.storage.archive import file_name, opened

    family, env = None if family is None else as_family(family), read_env(env)
    with opened(file_name(path)) as record:
        folder = MODELS[record.text("model", MODELS)]
        return importlib.import_module(f"rglm.models.{folder}.record").read(record, family, env)
