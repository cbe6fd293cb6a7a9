"""The errors and warnings that rglm raises."""

from __future__ import annotations

import importlib
import numbers
import os
import sys
import warnings
from collections.abc import Sequence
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


def outside_frame() -> tuple[FrameType | None, int]:
    """The innermost frame that is not rglm's own, and its stack level as seen from the caller."""
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    return frame, level


def name_in_caller(thing: object) -> str | None:
    """The user's own name for an object, which R would print in a call."""
    frame = outside_frame()[0]
    for scope in () if frame is None else (frame.f_locals, frame.f_globals):
        for name, value in list(scope.items()):
            if value is thing and not str(name).startswith("_"):
                return name
    return None


def warn(message: str, category: type[RglmWarning] = RglmWarning) -> None:
    """Warn at the user's own line, however deep in rglm the cause was found."""
    warnings.warn(message, category, stacklevel=outside_frame()[1])


def one_of(value: str, choices: Sequence[str], name: str) -> str:
    """Check an option that is one of a few words. As in R, an unambiguous beginning will do."""
    if value in choices:
        return value
    matches = [choice for choice in choices if isinstance(value, str) and value and choice.startswith(value)]
    if len(matches) != 1:
        raise RglmError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return matches[0]


def check_level(level: float, name: str = "level") -> float:
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise RglmError(f"{name} must lie between 0 and 1, not {level!r}.")
    return float(level)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which line installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{purpose} needs {module.partition(".")[0]}. In your clone of rglm, run: pip install ".[{extra}]"'
        ) from error
