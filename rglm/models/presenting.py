"""The methods of a fit that draw it, export its summary and store it."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from rglm.errors import RglmError


class Exporting:
    """What every model has, the penalised ones too."""

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write the model to a file that `load` opens, in this release and in every later one.

        The file holds no pickle and no code. An existing file is replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path
        data : bool
            Whether to save the data, with all their columns. Without them the size of the file does not depend on the
            rows, and the model keeps what `summary` and ``predict(newdata)`` need. A penalised fit never has data.

        Examples
        --------
        >>> fit = rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson")
        >>> fit.save("breaks.rglm", data=False)
        >>> rglm.load("breaks.rglm").predict({"wool": ["B"]}, type="response").round(3).tolist()
        [25.259]
        """
        from rglm.storage.archive import file_name, write_archive

        name = file_name(path)
        if not isinstance(data, (bool, np.bool_)):
            raise RglmError(f"data takes True or False, for whether to save the rows, not a {type(data).__name__}.")
        write_archive(name, self._record(bool(data)))

    def _record(self, with_data: bool) -> dict[str, Any]:
        """What `save` writes. The ``read`` of the model's own ``record`` module turns it into a model again."""
        raise RglmError(f"A {type(self).__name__} has no saved form. Use pickle.")

    def to_markdown(self: Any) -> str:
        """The summary as Markdown."""
        return self.summary().to_markdown()

    def to_latex(self: Any) -> str:
        """The summary as a LaTeX fragment."""
        return self.summary().to_latex()

    def to_html(self: Any) -> str:
        """The summary as an HTML fragment."""
        return self.summary().to_html()


class Presenting(Exporting):
    def plot(self: Any, which: Any = None, *, id_n: int = 3, ax: Any = None) -> Any:
        """Draw the diagnostic panels of R's ``plot(fit)``.

        Parameters
        ----------
        which : int or sequence of int
            1: Pearson residuals against the linear predictor. 2: a half-normal Q-Q plot of the standardised deviance
            residuals. 3: scale-location. 4: Cook's distances. 5: residuals against leverage. 6: Cook's distances
            against leverage. The default is 1, 2, 3 and 5. Two-part models have 1 to 3: against the fitted mean, and
            with a normal Q-Q plot of randomised quantile residuals.
        id_n : int
            How many extreme rows to label with their index.
        ax : matplotlib Axes, or one for each panel, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
        >>> [ax.get_title() for ax in fit.plot(which=[1, 4]).axes]
        ['Residuals vs Fitted', "Cook's distance"]
        """
        from rglm.inference.diagnostics.panels import plot_diagnostics

        return plot_diagnostics(self, which, id_n, ax)
