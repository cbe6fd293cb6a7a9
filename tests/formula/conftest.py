import json
from pathlib import Path

import pandas as pd
import pytest

FROM_R = json.loads((Path(__file__).parents[1] / "fixtures" / "formula.json").read_text(encoding="utf-8"))


def pytest_generate_tests(metafunc):
    if "design" in metafunc.fixturenames:
        metafunc.parametrize("design", FROM_R["designs"], ids=[design["formula"] for design in FROM_R["designs"]])


def table(name):
    frame = pd.DataFrame(FROM_R[name])
    for column, levels in FROM_R["levels"].items():
        frame[column] = pd.Categorical(frame[column], levels, ordered=column == "o")
    return frame


@pytest.fixture
def from_r():
    return FROM_R


@pytest.fixture(scope="session")
def tables():
    return table("data"), table("fresh")


@pytest.fixture
def data(tables):
    return tables[0].copy()


@pytest.fixture
def fresh(tables):
    return tables[1].copy()
