"""rglm against itself and against the hardware: kernels, threads, ten times the rows, and the import."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from harness import best_time, milliseconds, show
from workloads import WORKLOADS, Workload, formula_of

import rglm
from rglm.engine import native

GLMS = WORKLOADS[:5]
ONE_OF_EACH = [
    *GLMS,
    *(w for w in WORKLOADS if w.rows >= 100_000 and (w.dist == "negbin" or w.model in ("negbin", "firth"))),
]


def timed(workload: Workload) -> float:
    data = workload.data()
    return best_time(partial(workload.through_vcov, formula_of(data), data)).seconds


def kernels() -> None:
    available, threads = native.available_kernels(), native.threads
    settings = [(available[0], threads), (available[0], 1), *((name, threads) for name in available[1:])]
    rows = [[workload.name] for workload in ONE_OF_EACH]
    for kernel, count in settings:
        native.use_kernel(kernel)
        rglm.set_num_threads(count)
        for row, workload in zip(rows, ONE_OF_EACH, strict=True):
            row.append(milliseconds(timed(workload)))
    native.use_kernel(available[0])
    rglm.set_num_threads(threads)
    show("Kernels, ms", ["workload", *(name + ", one thread" * (count == 1) for name, count in settings)], rows)


def hardware_limits() -> None:
    square = np.random.default_rng(0).normal(size=(2000, 2000))
    flops = 2 * 2000**3 / best_time(lambda: square @ square).seconds
    rows = []
    for workload in GLMS:
        data = workload.data()
        own, fit = best_time(partial(workload.through_vcov, formula_of(data), data))
        shares = np.array_split(np.ravel(data.to_numpy(dtype=float), order="K").view(np.int64), native.threads)
        with ThreadPoolExecutor(native.threads) as pool:
            read = best_time(lambda pool=pool, shares=shares: list(pool.map(np.max, shares))).seconds
        # One pass a step, one that ends the fit, and one that looks for missing values.
        passes, width = fit.iter + 2, workload.columns + 1
        multiply = fit.iter * workload.rows * width * (width + 1) / flops
        floor = max(passes * read, multiply)
        rows.append([workload.name, passes, *map(milliseconds, (own, passes * read, multiply)), f"{own / floor:.1f}×"])
    headers = ["workload", "passes", "rglm, ms", "reading only, ms", "X'WX at peak, ms", "rglm over the larger"]
    show(f"Distance from the limit (peak: {flops / 1e9:.0f} Gflop/s, from BLAS)", headers, rows)


def scaling() -> None:
    rows = []
    for workload in ONE_OF_EACH:
        small, large = timed(workload), timed(replace(workload, rows=10 * workload.rows))
        rows.append([workload.name, milliseconds(small), milliseconds(large), f"{large / small:.1f}×"])
    show("Ten times the rows", ["workload", "ms", "ms at ten times the rows", "ratio"], rows)


def import_time() -> None:
    code = "import pandas, time; start = time.perf_counter(); import rglm; print(time.perf_counter() - start)"
    # pip compiles what it installs, so the first run must be able to leave bytecode for the others.
    settings = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-X", f"pycache_prefix={cache}", "-c", code]
        seconds = min(float(subprocess.check_output(command, env=settings)) for _ in range(6))
    print(f"\n`import rglm` after `import pandas`: {seconds:.3f} s")


if __name__ == "__main__":
    kernels()
    hardware_limits()
    scaling()
    import_time()
