"""The two ways in which R tabulates single terms: that of ``stats`` and that of MASS."""

from __future__ import annotations

from rglm.engine.blocks import Array
from rglm.inference.comparison.rules import Comparison
from rglm.inference.protocol import Fit


class Dialect:
    """That of ``drop1``, ``add1`` and ``step``."""

    def comparison(self, fit: Fit) -> Comparison:
        return fit._comparison

    def labelled(self, columns: dict[str, Array]) -> dict[str, Array]:
        return columns


class MassDialect(Dialect):
    """That of ``dropterm``, ``addterm`` and ``stepAIC``."""

    def comparison(self, fit: Fit) -> Comparison:
        return fit._comparison.with_nothing_held

    def labelled(self, columns: dict[str, Array]) -> dict[str, Array]:
        labels = {"Pr(>Chi)": "Pr(Chi)", "Pr(>F)": "Pr(F)"} | ({"F value": "F Value"} if "RSS" in columns else {})
        return {labels.get(name, name): values for name, values in columns.items()}


STATS, MASS = Dialect(), MassDialect()
