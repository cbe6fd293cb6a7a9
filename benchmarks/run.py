"""Run every timed benchmark in turn, on a quiet machine. It prints Markdown, and says which peers it left out."""

import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    scripts = [
        "fits",
        "after_the_fit",
        "linear",
        "categorical",
        "penalized",
        "firth_profiles",
        "huge_factor",
        "mixed",
        "mixed_scaling",
        "limits",
        "cluster",
        *["memory"] * (sys.platform == "linux"),
    ]
    statuses = [subprocess.call([sys.executable, Path(__file__).with_name(f"{name}.py")]) for name in scripts]
    sys.exit(max(statuses))
