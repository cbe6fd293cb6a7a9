"""Peak memory of large fits, each in a process of its own. Linux only.

python benchmarks/memory.py [--parquet-rows 100000000]

The Parquet case writes 81 bytes a row to a temporary folder.
"""

from __future__ import annotations

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from harness import show
from workloads import Workload, formula_of

import rglm


def megabytes(field: str) -> float:
    (kilobytes,) = re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) * 1024 / 1e6


def measure(formula: str, data: Any) -> None:
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak of making the data
    before, start = megabytes("VmRSS"), time.perf_counter()
    fit = rglm.glm(formula, data, "poisson")
    assert fit.converged and str(fit.summary())
    print(time.perf_counter() - start, before, megabytes("VmHWM"))


def write_parquet(path: Path, rows: int) -> str:
    import pyarrow as pa
    import pyarrow.parquet as pq

    # The seed fixes the slopes too, so one block is written again and again.
    data = Workload("", "poisson", 1_000_000, 10).data()
    table = pa.Table.from_pandas(data, preserve_index=False)
    with pq.ParquetWriter(path, table.schema, use_dictionary=["y"]) as writer:
        for _ in range(rows // len(data)):
            writer.write_table(table)
    return formula_of(data)


def in_a_process(name: str, data_bytes: float, *arguments: Any) -> list[str]:
    output = subprocess.check_output([sys.executable, __file__, "--case", *map(str, arguments)])
    seconds, before, peak = map(float, output.split())
    return [name, f"{data_bytes / 1e6:,.0f}", f"{peak - before:,.0f}", f"{peak:,.0f}", f"{seconds:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parquet-rows", type=int, default=100_000_000)
    parser.add_argument("--case", nargs="+", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.case and len(args.case) == 2:
        return measure(*args.case)
    if args.case:
        rows, columns, levels = map(int, args.case)
        data = Workload("", "poisson", rows, columns, levels=levels).data()
        return measure(formula_of(data), data)
    results = [
        in_a_process("2,000,000 × 20", 2e6 * 21 * 8, 2_000_000, 20, 0),
        in_a_process("1,000,000 × 5 + 5,000 levels", 1e6 * 50, 1_000_000, 5, 5000),
    ]
    with tempfile.TemporaryDirectory() as folder:
        path, count = Path(folder, "rows.parquet"), args.parquet_rows
        if count:
            results.append(in_a_process(f"{count:,} × 10 from Parquet", count * 88, write_parquet(path, count), path))
    headers = [
        "Poisson fit and printed summary",
        "data, MB",
        "rise of the peak, MB",
        "peak of the process, MB",
        "seconds",
    ]
    return show("Memory", headers, results)


if __name__ == "__main__":
    main()
