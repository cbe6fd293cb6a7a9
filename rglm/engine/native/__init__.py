"""Loads the compiled pass, and holds the choice of kernel and the thread count."""

from __future__ import annotations

import importlib
import numbers
import os
from pathlib import Path
from typing import Any

from rglm.errors import RglmError

_PREFERENCE = ("avx512", "avx2", "baseline")


def _borrow_installed_extension() -> Any:
    """Find the extension for a source folder that shadows the installed package.

    Python started in a checkout imports the folder, which holds no binary. The installed binary serves if it was
    built from these very sources.
    """
    import hashlib
    import sys

    here = Path(__file__).parent
    __path__.extend(os.path.join(entry, "rglm", "engine", "native") for entry in sys.path if entry)
    borrowed = importlib.import_module(f"{__name__}._kernel")
    digests = [hashlib.sha256(path.read_bytes()).hexdigest() for path in sorted(here.glob("*.[ch]pp"))]
    if borrowed.source_hash != hashlib.sha256("".join(digests).encode()).hexdigest():
        raise ImportError("the installed extension was built from other sources")
    return borrowed


def _load() -> tuple[Any, str]:
    try:
        try:
            return importlib.import_module(f"{__name__}._kernel"), ""
        except ModuleNotFoundError:
            return _borrow_installed_extension(), ""
    except ImportError as error:
        return None, str(error)


def _default_threads() -> int:
    # Process pools such as joblib's and Dask's set OMP_NUM_THREADS to keep their workers from oversubscribing.
    for variable in ("RGLM_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(variable, "")
        if value.isdecimal() and int(value) > 0:
            return int(value)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


extension, load_failure = _load()
kernel = "numpy"
enabled = False
threads = 1


def available_kernels() -> list[str]:
    """The kernels that can run here, fastest first."""
    supported = [] if extension is None else extension.instruction_sets()
    return [*(name for name in _PREFERENCE if name in supported), "numpy"]


def use_kernel(name: str) -> None:
    """Switch every later pass to one of `available_kernels`; "native" is the fastest compiled one."""
    global kernel, enabled
    available = available_kernels()
    if name == "native" and extension is not None:
        name = available[0]
    if name not in available:
        raise RglmError(f"the kernel {name!r} cannot run here. Set RGLM_KERNEL to one of: {', '.join(available)}")
    kernel, enabled = name, name != "numpy"
    if enabled:
        extension.use_instruction_set(name)


def set_num_threads(n: int) -> None:
    """Set how many threads a fit may use. The count never changes a digit of a result.

    The default is ``RGLM_NUM_THREADS``, else ``OMP_NUM_THREADS``, else the number of usable cores.

    Examples
    --------
    >>> import rglm
    >>> rglm.set_num_threads(2)
    """
    global threads
    if isinstance(n, bool) or not isinstance(n, numbers.Integral) or n < 1:
        raise RglmError(f"set_num_threads takes a whole number of at least 1, not {n!r}")
    threads = int(n)
    if extension is not None:
        extension.set_threads(min(threads, 1024))


use_kernel(os.environ.get("RGLM_KERNEL", "").lower() or available_kernels()[0])
set_num_threads(_default_threads())
if extension is not None and hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=extension.renew_pool)
