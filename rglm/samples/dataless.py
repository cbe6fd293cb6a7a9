"""What stands for the data of a model that was saved without them."""

from __future__ import annotations

from typing import Any, NoReturn

from rglm.errors import RglmError
from rglm.formula import Blueprint
from rglm.samples.matrix import MatrixSample
from rglm.samples.responses import ResponseRule
from rglm.samples.sample import Sample


def _refuse(_: Any) -> NoReturn:
    raise RglmError(
        "This needs the model's data, and the data were not saved: the file was written with data=False. Save the "
        'model with data=True. Without them there are summary, coef, vcov, confint(method="wald") and predict(newdata).'
    )


class DatalessSample(Sample):
    """Knows the design, and so can predict. Whoever makes one sets ``names``, ``counts`` and ``n_missing``."""

    rows = frame = _frame = chunk = data = property(_refuse)  # type: ignore[assignment]

    def __init__(self, blueprint: Blueprint, rule: ResponseRule) -> None:
        self._blueprint, self.rule = blueprint, rule

    @property
    def blueprint(self) -> Blueprint:
        return self._blueprint

    def with_rows(self, rows: Any, names: Any = None) -> NoReturn:
        _refuse(self)


class DatalessMatrixSample(DatalessSample, MatrixSample):  # type: ignore[misc]
    """The same for a fit to a matrix."""


class UnsavedArray:
    """Holds the place, in a call, of an option with one value a row."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __len__(self) -> int:
        return 0

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        raise RglmError(f"{self.name} was an array, and the data were not saved. Give {self.name}= again, or None.")
