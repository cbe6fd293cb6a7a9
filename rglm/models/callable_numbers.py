"""R has ``fit$deviance`` and ``deviance(fit)``, so ``fit.deviance`` is a number that can also be called."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import update_wrapper
from numbers import Integral
from typing import Any

NUMBER_METHODS = ("deviance", "df_residual")


class _CallableNumber:
    """It holds no reference to the fit, and its copies and pickles are plain numbers."""

    plain: Any

    def __call__(self, table: Any = None, /) -> Any:
        # pandas calls any callable with the table, as in frame.assign(deviance=fit.deviance).
        if table is not None and not hasattr(table, "loc"):
            raise TypeError(f"deviance() and df_residual() take no argument, but were given {table!r}.")
        return self.plain


class CallableFloat(_CallableNumber, float):
    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


class CallableInt(_CallableNumber, int):
    def __reduce__(self) -> tuple[Any, ...]:
        return int, (int(self),)


class _NumberMethod:
    """On a class it is the method, and on a fit the method's value."""

    def __init__(self, method: Callable[[Any], Any]) -> None:
        self._method = method
        update_wrapper(self, method)  # type: ignore[arg-type]

    def __get__(self, fit: Any, owner: type | None = None) -> Any:
        if fit is None:
            return self._method
        value = self._method(fit)
        number = CallableInt(value) if isinstance(value, (int, Integral)) else CallableFloat(value)
        number.plain = value
        return number


def read_methods_as_numbers(model: type) -> None:
    """Each method is replaced in the class that defines it, so that overriding works as it did."""
    for owner in model.__mro__:
        for name in NUMBER_METHODS:
            method = vars(owner).get(name)
            if inspect.isfunction(method) and not hasattr(method, "__isabstractmethod__"):
                setattr(owner, name, _NumberMethod(method))
