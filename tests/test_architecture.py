"""The import rules of docs/architecture.md."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import rglm

ALLOWED = {
    "families": set(),
    "engine": {"families"},
    "formula": {"engine"},
    "report": set(),
    "inference": {"families", "engine", "formula", "report"},
}


@pytest.mark.parametrize("package", ALLOWED)
def test_a_package_imports_only_what_lies_below_it(package):
    nodes = [
        node
        for path in (Path(rglm.__file__).parent / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
    ]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert {name.split(".")[1] for name in modules if name.startswith("rglm.")} <= ALLOWED[package] | {
        package,
        "errors",
        "memory",
    }
    assert package not in ("engine", "families") or "pandas" not in modules


def test_importing_rglm_imports_nothing_heavy(tmp_path):
    code = "import sys, pandas, numpy.typing; before = set(sys.modules); import rglm; print(*set(sys.modules) - before)"
    added = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=tmp_path
    ).stdout
    assert {name.partition(".")[0] for name in added.split()} - sys.stdlib_module_names == {"rglm"}
