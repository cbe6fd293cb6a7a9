"""What this installation runs on."""

from __future__ import annotations

import platform

from rglm.engine import native

__version__ = "0.1.0"


def show_config() -> None:
    """Print the versions, the thread count and the kernel in use.

    The kernel is ``native (avx512)``, ``native (avx2)``, ``native (baseline)`` or ``numpy``. The environment variable
    ``RGLM_KERNEL`` forces one: ``avx512``, ``avx2``, ``baseline`` or ``numpy``.
    """
    from importlib.metadata import version

    print(f"rglm {__version__} on Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    print(", ".join(f"{name} {version(name)}" for name in ("pandas", "scipy")) + f", NumPy {version('numpy')}")
    print(f"threads: {native.threads}")
    print(f"kernel: native ({native.kernel})" if native.enabled else "kernel: numpy")
    if native.extension is None:
        print(f"The extension is absent ({native.load_failure}). For faster fits, reinstall with a C++17 compiler.")
