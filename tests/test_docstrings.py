"""Every example in a docstring runs, and prints what it shows."""

import doctest
import importlib
import pkgutil

import numpy as np
import pandas as pd
import pytest

import rglm

MODULES = [
    "rglm",
    *(m.name for m in pkgutil.walk_packages(rglm.__path__, "rglm.") if not m.name.endswith(("__", "_kernel"))),
]
EXAMPLES = [
    test for name in MODULES for test in doctest.DocTestFinder().find(importlib.import_module(name)) if test.examples
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_example(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    example.globs = {"rglm": rglm, "np": np, "pd": pd} | example.globs
    report = []
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example, out=report.append)
    assert attempted
    assert not failed, "".join(report)
