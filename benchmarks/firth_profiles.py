"""logistf's profile limits and tests on separated data, on a quiet machine and with every core busy."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import pandas as pd
from harness import best_time, milliseconds, show
from threadpoolctl import threadpool_limits

import rglm

ROWS, PREDICTORS = 76, 21
# It ends by itself, should this script be killed.
SPIN = "import time\nend = time.monotonic() + 60\nwhile time.monotonic() < end: pass"


def separated_data() -> pd.DataFrame:
    rng = np.random.default_rng(1)
    x = rng.standard_normal((ROWS, PREDICTORS))
    return pd.DataFrame(x).add_prefix("x").assign(y=1 * (x @ rng.standard_normal(PREDICTORS) > 0))


@contextmanager
def busy_cores(count: int) -> Iterator[None]:
    with ExitStack() as stack:
        for _ in range(count):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", SPIN])).terminate)
        yield


def main() -> None:
    data, rows = separated_data(), []

    def profiles() -> object:
        fit = rglm.logistf("y ~ .", data)
        return fit.ci_lower, fit.ci_upper, fit.prob

    for label, count in (("quiet", 0), ("every core busy", os.cpu_count() or 1)):
        with busy_cores(count):
            own = best_time(profiles).seconds
            with threadpool_limits(1, "blas"):
                single = best_time(profiles).seconds
        rows.append([label, milliseconds(own), milliseconds(single), f"{own / single:.2f}×"])
    headers = ["machine", "rglm, ms", "with BLAS set to one thread, ms", "ratio"]
    show(f"logistf's profiles, {ROWS} × {PREDICTORS + 1}, separated", headers, rows)


if __name__ == "__main__":
    main()
