"""The diagnostic panels of a linear model."""

from __future__ import annotations

from typing import Any

from rglm.inference.diagnostics.panels import LeverageDiagnostics

_STANDARDISED = "Standardized residuals"


class LinearDiagnostics(LeverageDiagnostics):
    def draw(self, number: int, ax: Any) -> None:
        panels, fitted = self.panels, self.fit._fitted
        if number == 1:
            panels.residuals(ax, fitted.mean(self.chunk), fitted.residuals(self.chunk, "response"), "Fitted values")
            ax.set_ylabel("Residuals")
        elif number == 2:
            panels.quantiles(ax, self.standardised("pearson"), _STANDARDISED, half=False)
        elif number == 3:
            means = fitted.mean(self.chunk)
            panels.scale_location(ax, means, self.standardised("pearson"), "Fitted values", _STANDARDISED)
        else:
            super().draw(number, ax)
            if number == 5:
                ax.set_ylabel(_STANDARDISED)
