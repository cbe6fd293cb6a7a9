"""The errors and warnings that rglm raises."""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from types import FrameType, ModuleType

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class RglmError(ValueError):
    """Base of every error that rglm raises on purpose."""


class FormulaError(RglmError):
    """The formula cannot be read, or names something that does not exist."""


class DataError(RglmError):
    """The data do not suit the model."""


class FitError(RglmError):
    """No estimate could be computed."""


class MissingExtraError(RglmError, ImportError):
    """An optional dependency is not installed."""


class RglmWarning(UserWarning):
    """Base of every warning that rglm gives."""


class ConvergenceWarning(RglmWarning):
    """The iterations stopped before they reached an optimum."""


class SeparationWarning(RglmWarning):
    """Some maximum-likelihood estimates are infinite."""


class BoundaryWarning(RglmWarning):
    """The optimum lies on the edge of the parameter space."""


def warn(message: str, category: type[RglmWarning] = RglmWarning) -> None:
    """Warn at the user's own line, however deep in rglm the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which line installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{purpose} needs {module.partition(".")[0]}. In your clone of rglm, run: pip install ".[{extra}]"'
        ) from error
