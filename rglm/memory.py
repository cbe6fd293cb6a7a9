"""The memory at hand: the tightest limit on this process, less what the process already holds."""

from __future__ import annotations

import contextlib
import mmap
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from rglm.errors import DataError

# Asking the system takes as long as a small fit, so this much is granted unasked.
_TRIFLE = 4 * 2**20
_ASSUMED_MEMORY = 64 * 2**30
# Address space for the threads and buffers of BLAS, which ends the process when it cannot have them.
_RESERVE = 256 * 2**20
_PROCESS = Path("/proc/self")
_CGROUP_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}


class TooLargeError(DataError):
    """Something would not fit in the memory at hand."""


class _Held(NamedTuple):
    """Bytes in use, as each kind of limit counts them."""

    resident: int = 0
    address_space: int = 0
    data: int = 0


def memory_at_hand() -> int:
    """The bytes that this process may still take."""
    held = _held()
    room = min([_installed_memory(), *_cgroup_limits()]) - held.resident
    if sys.platform != "win32":
        import resource

        for kind, used in ((resource.RLIMIT_AS, held.address_space), (resource.RLIMIT_DATA, held.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room = min(room, max(limit - used - _RESERVE, (limit - used) // 2))
    return max(room, 0)


def fits(size: float) -> bool:
    return size <= _TRIFLE or size <= memory_at_hand()


def check_fits(size: float, what: str, cure: str) -> None:
    """Refuse something that needs more bytes than are at hand."""
    if not fits(size):
        raise too_large(size, what, cure)


def too_large(size: float, what: str, cure: str) -> TooLargeError:
    at_hand = size_text(memory_at_hand())
    return TooLargeError(f"{what} needs {size_text(size)} of memory, and {at_hand} are at hand. {cure}")


@contextlib.contextmanager
def exhaustion_refused(what: str, cure: str) -> Iterator[None]:
    """Give the same kind of error where an estimate proves too low and an allocation fails."""
    at_hand = memory_at_hand()
    try:
        yield
    except MemoryError:
        raise TooLargeError(f"{what} needs more than the {size_text(at_hand)} of memory at hand. {cure}") from None


def size_text(size: float) -> str:
    if size >= 2**80:  # A count of cells can be too large even for a float.
        return "over 1,000,000,000,000,000 GB"
    return f"{size / 2**30:,.1f} GB" if size >= 2**30 else f"{size / 2**20:,.1f} MB"


@cache
def _installed_memory() -> int:
    if sys.platform == "win32":
        import ctypes

        # MEMORYSTATUSEX is eight 64-bit words. The first begins with its length, and the second is the memory.
        status = (ctypes.c_uint64 * 8)(64)
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else _ASSUMED_MEMORY
    try:
        return os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE
    except (ValueError, OSError):
        return _ASSUMED_MEMORY


def _held() -> _Held:
    with contextlib.suppress(OSError):
        total, resident, from_files, _, _, data, *_ = map(int, (_PROCESS / "statm").read_bytes().split())
        # The system can drop pages of files at any time, such as those of a memory-mapped design.
        return _Held(*(pages * mmap.PAGESIZE for pages in (resident - from_files, total, data)))
    try:
        import psutil  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        return _Held()
    return _Held(psutil.Process().memory_info().rss)


@cache
def _cgroup_limits() -> list[int]:
    """The limits of the process's control group and of every group above it."""
    limits = []
    for file in _cgroup_limit_files():
        with contextlib.suppress(OSError, ValueError):  # A group without a limit has no file, or "max" in it.
            limits.append(int(file.read_bytes()))
    return limits


def _cgroup_limit_files() -> Iterator[Path]:
    try:
        memberships, mounts = (os.fsdecode((_PROCESS / name).read_bytes()) for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    groups = {}
    for line in memberships.splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in mounts.splitlines():
        mount, _, system = line.partition(" - ")
        if (kind := system.partition(" ")[0]) in groups:
            # A container mounts only its own branch of the hierarchy.
            branch, folder = mount.split()[3:5]
            group = groups[kind].relative_to(branch) if groups[kind].is_relative_to(branch) else PurePosixPath()
            yield from (Path(folder, level, _CGROUP_LIMIT_FILES[kind]) for level in (group, *group.parents))
