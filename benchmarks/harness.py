"""What the benchmarks share: timing, running R, and describing the machine."""

from __future__ import annotations

import os
import platform
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tabulate import tabulate

from rglm.engine import native

# peers.R keeps to the same rule.
BUDGET_SECONDS = 1.5


class Timing(NamedTuple):
    seconds: float
    result: Any


def best_time(work: Callable[[], Any]) -> Timing:
    """The best of as many runs as fit in the budget: at least three, or two if they are slow."""
    time.sleep(0.3)  # lets the previous contestant's threads go to sleep
    times: list[float] = []
    while len(times) < (2 if sum(times) > 5 else 3) or sum(times) < BUDGET_SECONDS:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return Timing(min(times), result)


@cache
def r_package(name: str) -> str | None:
    """The version of an R package, or None if it or R is missing."""
    if shutil.which("Rscript") is None:
        return None
    done = subprocess.run(["Rscript", "-e", f'cat(format(packageVersion("{name}")))'], capture_output=True, text=True)
    return done.stdout if done.returncode == 0 else None


def python_package(name: str) -> str | None:
    try:
        return version(name)
    except PackageNotFoundError:
        return None


def time_in_r(
    data: pd.DataFrame, formula: str, package: str, call: str, setup: str = "NULL", *, once: bool = False
) -> Timing:
    """Time R code that gives a numeric vector. It sees the frame d, the formula f, the matrix x and the response y."""
    with tempfile.TemporaryDirectory() as folder:
        for name, column in data.items():
            is_factor = isinstance(column.dtype, pd.CategoricalDtype)
            values = column.cat.codes if is_factor else column
            values.to_numpy(dtype=float).tofile(Path(folder, f"{name}.{'factor' if is_factor else 'number'}"))
        script = Path(__file__).with_name("peers.R")
        arguments = [folder, formula, package, setup, call, str(0 if once else BUDGET_SECONDS)]
        subprocess.run(["Rscript", str(script), *arguments], check=True)
        numbers = np.fromfile(Path(folder, "result"))
    return Timing(numbers[0], numbers[1:])


def machine() -> str:
    info = Path("/proc/cpuinfo")
    models = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    processor = models[0].partition(":")[2].strip() if models else platform.processor()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas"))
    return (
        f"{processor}, {os.cpu_count()} cores, {platform.system()}; Python {platform.python_version()}, {libraries}; "
        f"kernel {native.kernel} on {native.threads} threads"
    )


def milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:,.0f}" if seconds >= 0.1 else f"{1000 * seconds:#.3g}"


def show(title: str, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n## {title}\n\n{tabulate(list(rows), headers, 'pipe', disable_numparse=True)}", flush=True)
