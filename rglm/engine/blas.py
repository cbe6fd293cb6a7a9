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

    return ThreadpoolController().select(user_api="blas")


class _OneThread:
    """The limit is the process's, so it is lifted only when the last fit that wants it has ended."""

    def __init__(self) -> None:
        self.holders, self.limit = 0, None
        self.renew_lock()

    def renew_lock(self) -> None:
        self.lock = threading.Lock()

    def __enter__(self) -> None:
        with self.lock:
            if not self.holders:
                self.limit = _libraries().limit(limits=1)
            self.holders += 1

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders and self.limit is not None:
                self.limit.restore_original_limits()


_ONE_THREAD = _OneThread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_ONE_THREAD.renew_lock)


def quiet_blas(width: int) -> AbstractContextManager[None]:
    """One BLAS thread, for work on matrices of this width between passes.

    After each call BLAS's threads spin for milliseconds, on the cores that the next pass needs.
    """
    return _ONE_THREAD if width in _WIDTHS else _UNLIMITED
