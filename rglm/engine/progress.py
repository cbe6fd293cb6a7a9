"""A progress bar for long work, shown only where a person is watching."""

from __future__ import annotations

import sys
import threading
import time
from typing import Any

DELAY_SECONDS = 1.5

_running = threading.local()


def _watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and getattr(ipython.get_ipython(), "kernel", None) is not None
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """Counts steps inside a ``with`` block. Work nested in other work shows no bar of its own.

    tqdm is not touched until the work has lasted `DELAY_SECONDS`, so quick fits pay almost nothing.
    """

    __slots__ = ("_bar", "_done", "_due", "_label", "_outermost", "_total", "_unit")

    def __init__(self, label: str, total: int | None = None, unit: str = "step") -> None:
        self._label, self._total, self._unit = label, total, unit
        self._done = 0
        self._bar: Any = None

    def __enter__(self) -> Progress:
        self._outermost = getattr(_running, "progress", None) is None
        self._due = time.monotonic() + DELAY_SECONDS
        if self._outermost:
            _running.progress = self
        return self

    def __exit__(self, *exception: object) -> None:
        if self._outermost:
            _running.progress = None
        if self._bar is not None:
            self._bar.close()

    def advance(self) -> None:
        self._done += 1
        if self._bar is not None:
            self._bar.update()
        else:
            heartbeat()

    def _show_if_due(self) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + 0.5
        if self._bar is not None:
            self._bar.refresh()
        elif _watched():
            from tqdm import tqdm

            self._bar = tqdm(desc=self._label, total=self._total, initial=self._done, unit=self._unit, leave=False)


def heartbeat() -> None:
    """Let the bar of the enclosing work appear, or tick its clock, in the middle of a long step."""
    progress = getattr(_running, "progress", None)
    if progress is not None:
        progress._show_if_due()
