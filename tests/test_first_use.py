"""`import rglm` leaves the heavier models and the file readers until they are used."""

import importlib
import subprocess
import sys

import pytest

import rglm


def test_the_import_loads_none_of_them():
    listing = "import sys, rglm; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", listing], text=True).split()
    assert not {*rglm._ON_FIRST_USE, "rglm.reading.formats", "scipy"} & set(loaded)


@pytest.mark.parametrize(("home", "names"), rglm._ON_FIRST_USE.items())
def test_each_is_public_under_all_its_names(home, names):
    module = importlib.import_module(home)
    for name in getattr(module, "__all__", names.split()):
        assert getattr(rglm, name) is getattr(module, name)
        assert name in rglm.__all__
        assert name in dir(rglm)
    assert not hasattr(rglm, "lmre")
