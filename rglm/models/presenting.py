"""The methods of a fit that export its summary and store it."""

from __future__ import annotations

import importlib
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from rglm.errors import RglmError
from rglm.models.spellings import HINTS, missing_attribute


class Exporting(ABC):
    """What every model has, the penalised ones too."""

    _record_module: str | None = None  # its ``write`` and ``read`` turn the model into a record and back
    _hints: ClassVar[Mapping[str, str]] = HINTS

    if not TYPE_CHECKING:  # A type checker that saw this method would accept every misspelt name.

        def __getattr__(self, name: str) -> Any:
            if any(name in vars(owner) for owner in type(self).__mro__):
                # A property raised an AttributeError, which Python has dropped. Raise it again.
                return object.__getattribute__(self, name)
            raise missing_attribute(self, name, self._hints)

    @abstractmethod
    def summary(self, vcov: Any = None) -> Any:
        """The summary that R prints. Its ``coefficients`` hold the table of estimates.

        Parameters
        ----------
        vcov : matrix or function of the fit, optional
            Another covariance for the standard errors, such as `sandwich`.
        correlation : bool
            Also show the correlations of the estimates, and keep them in the summary's ``correlation``.
        """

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
        if self._record_module is None:
            raise RglmError(f"A {type(self).__name__} has no saved form. Use pickle.")
        write_archive(name, importlib.import_module(self._record_module).write(self, bool(data)))

    def to_markdown(self) -> str:
        """The summary as Markdown."""
        return self.summary().to_markdown()

    def to_latex(self) -> str:
        """The summary as a LaTeX fragment."""
        return self.summary().to_latex()

    def to_html(self) -> str:
        """The summary as an HTML fragment."""
        return self.summary().to_html()
