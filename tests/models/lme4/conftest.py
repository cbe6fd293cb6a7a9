import json
from pathlib import Path

import pandas as pd
import pytest

import rglm


@pytest.fixture(scope="session")
def from_r():
    return json.loads((Path(__file__).parents[2] / "fixtures" / "lme4.json").read_text(encoding="utf-8"))


@pytest.fixture
def plots(from_r):
    return pd.DataFrame(from_r["plots"])


@pytest.fixture
def sleepstudy():
    return rglm.datasets.load("sleepstudy")


@pytest.fixture
def cbpp():
    return rglm.datasets.load("cbpp")
