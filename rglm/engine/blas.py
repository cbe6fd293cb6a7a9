"""Keeps BLAS from competing with the pass for the cores."""

from __future__ import annotations

import os
import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

# Below these widths BLAS starts no threads; above them its threads earn their keep.
_WIDTHS = range(64, 1500)
_UNLIMITED = nullcontext()


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _OneThread:
    """The limit is the process's, so it is lifted only when the last fit that wants it has ended."""

    def __init__(self) -> None:
        self.holders = 0
        self.counts: list[tuple[Any, int]] = []
        self.renew_lock()

    def renew_lock(self) -> None:
        self.lock = threading.Lock()

    def __enter__(self) -> None:
        with self.lock:
            if not self.holders:
                # threadpoolctl's own limit() first describes every library, which takes longer than a small step.
                self.counts = [(library, library.num_threads) for library in _libraries()]
                for library, _ in self.counts:
                    library.set_num_threads(1)
            self.holders += 1

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                for library, count in self.counts:
                    library.set_num_threads(count)


_ONE_THREAD = _OneThread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_ONE_THREAD.renew_lock)


def quiet_blas(width: int) -> AbstractContextManager[None]:
    """One BLAS thread, for work on matrices of this width between passes.

    After each call BLAS's threads spin for milliseconds, on the cores that the next pass needs.
    """
    return _ONE_THREAD if width in _WIDTHS else _UNLIMITED


def one_blas_thread(width: int = 0) -> AbstractContextManager[None]:
    """As `quiet_blas`, for iterations that also multiply long matrices, for which BLAS starts threads at any width.

    On a busy machine each of those small products would wait for a thread that has no core.
    """
    return _ONE_THREAD if width < _WIDTHS.stop else _UNLIMITED
