"""`save` and `load`. The format is in `rglm.io.saved`, which is imported on first use."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from rglm.errors import RglmError
from rglm.families import as_family
from rglm.formula.frame import read_env


def _file_name(path: Any) -> str:
    if not isinstance(path, (str, os.PathLike)):
        raise RglmError(f'path must be the name of a file, such as "model.rglm", not a {type(path).__name__}.')
    return os.path.expanduser(os.fsdecode(path))


def save(fit: Any, path: str | os.PathLike[str], data: bool = True) -> None:
    """Write any fitted model; its ``save`` method has the details."""
    from rglm.io.saved import archive, paths, regressions
    from rglm.models.base import Model

    name = _file_name(path)
    if not isinstance(data, (bool, np.bool_)):
        raise RglmError(f"data takes True or False, for whether to save the rows, not a {type(data).__name__}.")
    document = regressions.write_regression(fit, bool(data)) if isinstance(fit, Model) else paths.write_penalized(fit)
    archive.write_archive(name, document)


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
    from rglm.io.saved import archive, paths, regressions

    family, env = None if family is None else as_family(family), read_env(env)
    readers: dict[str, Any] = regressions.READERS | paths.READERS
    with archive.opened(_file_name(path)) as record:
        return readers[record.text("model", readers)](record, family, env)
