"""Pictures drawn from numbers. matplotlib is imported only when one is drawn."""

from rglm.report.plots.canvas import canvas
from rglm.report.plots.diagnostics import Panels
from rglm.report.plots.estimates import plot_caterpillar, plot_coefficients, plot_effect, plot_rootogram
from rglm.report.plots.paths import plot_cross_validation, plot_path
from rglm.report.plots.profiles import plot_profile

__all__ = [
    "Panels",
    "canvas",
    "plot_caterpillar",
    "plot_coefficients",
    "plot_cross_validation",
    "plot_effect",
    "plot_path",
    "plot_profile",
    "plot_rootogram",
]
