"""The memory at hand."""

from __future__ import annotations

import os

from rglm.errors import DataError


def memory_at_hand() -> int:
    """The bytes that this process may use."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def check_fits(size: float, what: str, cure: str) -> None:
    """Refuse something that needs more bytes than are at hand."""
    if size > (limit := memory_at_hand()):
        raise DataError(
            f"{what} needs {size / 2**30:,.1f} GB of memory, and {limit / 2**30:,.1f} GB are at hand. {cure}"
        )
