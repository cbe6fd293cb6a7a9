"""Runs the kernel for aarch64 under qemu, compares its results with x86-64's, and looks for NEON in its loops.

Needs an x86-64 machine with Debian's g++, clang, g++-aarch64-linux-gnu and qemu-user. It times nothing.
"""

from __future__ import annotations

import re
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from harness import show

HERE = Path(__file__).resolve().parent
NATIVE = HERE.parent / "rglm" / "engine" / "native"
COMPILERS = {"x86-64": ["g++"], "GCC": ["aarch64-linux-gnu-g++"], "Clang": ["clang++", "--target=aarch64-linux-gnu"]}
# Those of CMakeLists.txt, and line tables, which tell the file that an instruction comes from.
KERNEL_FLAGS = ["-O3", "-fno-math-errno", "-ffp-contract=fast", "-DRGLM_KERNEL=kernel_baseline", "-g1"]
# laplace_groups.hpp works on matrices of at most 4 × 4, and its rows go through these files.
VECTOR_FILES = ["simd", "normal", "links", "glm_rows", "count_rows", "level_rows", "products"]
# ARM fuses multiplications with additions and baseline x86-64 does not, so the last digits differ.
SUM_TOLERANCE, FUNCTION_TOLERANCE = 1e-11, 2e-15

Results = dict[str, np.ndarray]


def output_of(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def build_and_run(name: str, folder: Path) -> Results:
    compiler, kernel, driver = [*COMPILERS[name], "-std=c++17"], folder / f"{name}.o", folder / name
    output_of(*compiler, *KERNEL_FLAGS, "-c", NATIVE / "kernel.cpp", "-o", kernel)
    # Without fusing, the driver makes the same data everywhere.
    output_of(*compiler, "-ffp-contract=off", "-static", "-I", NATIVE, HERE / "arm_driver.cpp", kernel, "-o", driver)
    lines = (output_of(driver) if name == "x86-64" else output_of("qemu-aarch64", driver)).splitlines()
    return {case: np.array(numbers.split(), dtype=float) for case, numbers in (line.split(":") for line in lines)}


def largest_difference(results: Results, reference: Results, *, elementary: bool) -> tuple[float, str]:
    """The relative difference and its case. Sums below 1 count as 1, and a result that is not finite fails."""
    differences = []
    for case, expected in reference.items():
        if case.startswith("elementary") == elementary:
            relative = np.abs(results[case] - expected) / np.maximum(np.abs(expected), 0 if elementary else 1)
            differences.append((float(np.nan_to_num(relative, nan=np.inf).max()), case))
    return max(differences)


def arithmetic_in_loops(kernel: Path) -> tuple[Counter[str], Counter[str]]:
    """By source file, the floating-point arithmetic that a backward branch spans: on two lanes, and in all."""
    # A factor's or a sparse block's entries are added one at a time, so of products.hpp only the dense sums count.
    products = enumerate((NATIVE / "products.hpp").read_text().splitlines(), 1)
    dense_sums = {number for number, code in products if re.search(r"sum\[\S+ \+=", code)}
    source, arithmetic, in_loops = "", {}, {}
    for line in output_of("aarch64-linux-gnu-objdump", "-dl", "--no-show-raw-insn", kernel).splitlines():
        if re.match(r"[0-9a-f]+ <.*>:$", line):
            function, arithmetic = line, {}
        elif place := re.match(r"\S*/(\w+)\.[ch]pp:(\d+)", line):
            source = place[1] if place[1] != "products" or int(place[2]) in dense_sums else ""
        elif operation := re.match(r" *(\w+):\tf(?:add|sub|mul|div|ml[as]|n?madd|n?msub)\t(.*)", line):
            arithmetic[int(operation[1], 16)] = source, ".2d" in operation[2]
        elif branch := re.match(r" *(\w+):\t(?:b\.\w+|[ct]bn?z)\t.*?(\w+) <", line):
            target = int(branch[2], 16)
            in_loops |= {(function, address): own for address, own in arithmetic.items() if address >= target}
    return Counter(name for name, neon in in_loops.values() if neon), Counter(name for name, _ in in_loops.values())


def main() -> int:
    with tempfile.TemporaryDirectory() as path, ThreadPoolExecutor() as pool:
        folder = Path(path)
        reference, *on_arm = pool.map(lambda name: build_and_run(name, folder), COMPILERS)
        rows, faults = [], []
        for name, results in zip(["GCC", "Clang"], on_arm, strict=True):
            row = [name, len(results)]
            for elementary, tolerance in ((False, SUM_TOLERANCE), (True, FUNCTION_TOLERANCE)):
                difference, case = largest_difference(results, reference, elementary=elementary)
                row.append(f"{difference:.1e}")
                if difference > tolerance:
                    faults.append(f"{name}: {case} differs by {difference:.1e}")
            neon, every = arithmetic_in_loops(folder / f"{name}.o")
            rows.append(row + [f"{neon[file]} of {every[file]}" for file in VECTOR_FILES])
            faults += [f"{name}: {file}.hpp is mostly scalar" for file in VECTOR_FILES if 2 * neon[file] <= every[file]]
    title = "aarch64: largest relative difference from x86-64, and arithmetic instructions in loops that use NEON"
    show(title, ["compiler", "cases", "sums", "elementary functions", *VECTOR_FILES], rows)
    print("\n".join(faults) or "All checks pass.")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
