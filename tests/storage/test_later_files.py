"""Every model has a saved file among the fixtures, and those of the later models open whole."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from support.later_models import LATER_MODELS, figures
from support.saved_models import table

import rglm
from rglm.loading import MODELS

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "saved" / "1"


def test_every_model_has_a_saved_file():
    assert set(MODELS) <= {path.stem for path in VERSION_1.rglob("*.rglm")}


@pytest.mark.parametrize("suffix", ["", ".no_data"])
@pytest.mark.parametrize("name", LATER_MODELS)
def test_a_later_model_opens(name, suffix):
    fit = rglm.load(VERSION_1 / "later" / f"{name}{suffix}.rglm")
    assert_allclose(figures(fit, table()), json.loads((VERSION_1 / "later" / f"{name}.json").read_text()), rtol=1e-9)
    assert "Call:" in str(fit.summary()) or "Formula:" in str(fit.summary())
