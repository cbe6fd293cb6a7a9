"""When the iterations stop."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from rglm.errors import RglmError


@dataclass(frozen=True, slots=True)
class Control:
    """The result of `glm_control`."""

    epsilon: float = 1e-8
    maxit: int = 25
    trace: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.epsilon, numbers.Real) or not 0 < self.epsilon < math.inf:
            raise RglmError(f"epsilon must be a number above 0, not {self.epsilon!r}")
        if not isinstance(self.maxit, numbers.Real) or not 1 <= self.maxit < math.inf or self.maxit % 1:
            raise RglmError(f"maxit must be a whole number of at least 1, not {self.maxit!r}")
        object.__setattr__(self, "maxit", int(self.maxit))

    def quiet(self) -> Control:
        """The same rule for a refit, which prints nothing."""
        return replace(self, trace=False) if self.trace else self


IRLS_CONTROL = Control()
# An estimate on the boundary is approached by about one unit of its linear predictor a step.
NEWTON_CONTROL = Control(maxit=500)


def glm_control(epsilon: float = 1e-8, maxit: int = 25, trace: bool = False) -> Control:
    """Settings for the iterations, as R's ``glm.control``.

    Parameters
    ----------
    epsilon : float
        `glm` stops when |Δ deviance| / (|deviance| + 0.1) is below it. The other fitters stop when the next step is
        shorter than sqrt(epsilon) / 100 standard errors.
    maxit : int
        The most iterations. From 25 up, `glm` goes on by Newton's method if they end short of the optimum.
    trace : bool
        Print a line for each iteration.

    Examples
    --------
    >>> glm_control(maxit=100)
    Control(epsilon=1e-08, maxit=100, trace=False)
    """
    return Control(epsilon, maxit, trace)


def as_control(control: Any, default: Control) -> Control:
    """Read a fitter's ``control=`` option."""
    if control is None or isinstance(control, Control):
        return control or default
    if not isinstance(control, Mapping):
        raise RglmError(f"control takes glm_control(...) or a dict, not {control!r}")
    unknown = [name for name in control if name not in ("epsilon", "maxit", "trace")]
    if unknown:
        raise RglmError(f"unknown control option {unknown[0]!r}. The options are epsilon, maxit and trace")
    return replace(default, **control)
