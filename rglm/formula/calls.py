"""What the functions of the formula language share: their register, their context and their arguments."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from rglm.engine.blocks import Array
from rglm.formula.faults import fault_in
from rglm.formula.operators import single_number
from rglm.formula.statistics import Statistic
from rglm.formula.syntax import Call
from rglm.formula.values import Factor, UnsuitableError, Value

if TYPE_CHECKING:
    from rglm.formula.scope import Scope

_Implementation = TypeVar("_Implementation", bound=Callable[..., Any])

# Parameters that take one value a row; the others are settings.
ROW_PARAMETERS = frozenset({"x", "f", "test", "yes", "no", "more"})


@dataclass
class Context:
    """What a function may ask while it is being evaluated."""

    scope: Scope
    node: Call
    arguments: list[Any]

    def learn(self, statistic: Statistic, values: Value, role: str = "") -> Any:
        """The statistic of these values over all the rows of the fitted data."""
        if not any(map(self.varies, self.arguments)):
            return statistic.of_whole(values, None)
        return self.scope.learn(f"{self.node.text} {role}".rstrip(), statistic, values)

    def with_fit_levels(self, factor: Factor, role: str = "") -> Factor:
        """The factor with the levels, in order, that it has in the whole of the fitted data."""
        if not any(map(self.varies, self.arguments)):
            return factor
        return self.scope.with_fit_levels(self._levels_key(role), factor, self.node.text)

    def was_factor(self, role: str = "") -> bool:
        """Whether the argument was a factor in the fit, whatever type it has in the data at hand."""
        return self._levels_key(role) in self.scope.state

    def _levels_key(self, role: str) -> str:
        return f"{self.node.text} levels {role}".rstrip()

    def finite(self, values: Array) -> Array:
        """The values, after refusing infinite ones, which would spoil every row."""
        infinite = np.isinf(values)
        if infinite.any() and len(values) == self.scope.table.n_rows:
            cure = f"{self.node.text} needs finite values: remove those rows from the data."
            column = self.node.children[0].text
            self.scope.fault = fault_in(self.scope.table, None, infinite, column, "is infinite", cure, values)
            raise self.scope.fault.error()
        return values

    def varies(self, argument: Any) -> bool:
        """Whether one of the call's arguments has a value for each row, rather than being a constant."""
        pairs = zip(self.arguments, self.node.children, strict=True)
        return any(value is argument and self.scope.varies(node) for value, node in pairs)

    def warn(self, message: str) -> None:
        self.scope.notes[message] = None


class Function(NamedTuple):
    """``more`` is the implementation's ``*more``, which stands for R's ``...``."""

    implementation: Callable[..., Any]
    positional: tuple[str, ...]
    named: tuple[str, ...]
    required: tuple[str, ...]
    has_more: bool
    reduces: bool

    def match(self, keywords: Sequence[str | None], takes_labels: bool = False) -> list[str]:
        """The parameter of each argument: by name, then by the start of a name, then by position."""
        matched = [None if keyword is None else self._named(keyword, takes_labels) for keyword in keywords]
        free = iter([name for name in self.positional if name not in matched])
        parameters = [name or next(free, "more") for name in matched]
        if "more" in parameters and not self.has_more:
            raise UnsuitableError(f"it takes at most {len(self.positional)} unnamed argument(s)")
        for name in self.named:
            if parameters.count(name) > 1:
                raise UnsuitableError(f"{_spelt(name)} is given twice")
            if name in self.required and name not in parameters:
                raise UnsuitableError(f"the argument {_spelt(name)} is missing")
        return parameters

    def _named(self, keyword: str, takes_labels: bool) -> str:
        wanted = keyword.replace(".", "_").lower()
        exact = [name for name in self.named if name.rstrip("_") == wanted]
        candidates = exact or [name for name in self.named if name.startswith(wanted)]
        if len(candidates) == 1:
            return candidates[0]
        if takes_labels:
            return "more"
        known = ", ".join(map(_spelt, self.named)) or "unnamed"
        raise UnsuitableError(f"it has no argument {keyword}; its arguments are {known}")


def _spelt(parameter: str) -> str:
    return parameter.rstrip("_").replace("_", ".").replace("boundary", "Boundary").replace("tokeep", "ToKeep")


FUNCTIONS: dict[str, Function] = {}


def function(*names: str, reduces: bool = False) -> Callable[[_Implementation], _Implementation]:
    """Offer a function to formulas. One that ``reduces`` gives the same result for every row."""

    def register(implementation: _Implementation) -> _Implementation:
        _, *parameters = inspect.signature(implementation).parameters.values()
        named = [parameter for parameter in parameters if parameter.kind != parameter.VAR_POSITIONAL]
        entry = Function(
            implementation,
            tuple(parameter.name for parameter in named if parameter.kind != parameter.KEYWORD_ONLY),
            tuple(parameter.name for parameter in named),
            tuple(parameter.name for parameter in named if parameter.default is parameter.empty),
            len(named) < len(parameters),
            reduces,
        )
        FUNCTIONS.update(dict.fromkeys(names, entry))
        return implementation

    return register


def flag(value: Any, what: str, default: bool = False) -> bool:
    return default if value is None else single_number(value, what) != 0


def whole_number(value: Any, what: str, lowest: int, highest: int) -> int:
    number = single_number(value, what)
    if not number.is_integer() or not lowest <= number <= highest:
        raise UnsuitableError(f"{what} must be a whole number from {lowest} to {highest:,}")
    return int(number)
