import json
from pathlib import Path

import numpy as np
import pytest

from rglm import datasets
from rglm.errors import DataError

FROM_R = json.loads((Path(__file__).parents[1] / "fixtures" / "datasets.json").read_text())


@pytest.mark.parametrize("name", FROM_R)
def test_values_and_levels_are_those_of_r(name):
    frame = datasets.load(name)
    assert list(frame) == list(FROM_R[name])
    for label, expected in FROM_R[name].items():
        column = frame[label]
        if expected["levels"]:
            assert list(column.cat.categories) == expected["levels"]
            assert column.cat.ordered == expected["ordered"]
            column = column.cat.codes + 1
        assert np.nansum(column * np.arange(1, len(frame) + 1)) == pytest.approx(expected["checksum"], rel=1e-12)


def test_longley_gives_the_coefficient_that_nist_certifies():
    frame = datasets.load("longley")
    centred = frame - frame.mean()
    slopes = np.linalg.lstsq(centred.drop(columns="TOTEMP"), centred["TOTEMP"], rcond=None)[0]
    assert slopes[-1] == pytest.approx(1829.15146461355, rel=1e-9)


def test_star98_has_its_22_columns():
    frame = datasets.load("star98")
    assert frame.shape == (303, 22)
    assert frame.iloc[0, :3].to_dict() == {"NABOVE": 452, "NBELOW": 355, "LOWINC": 34.3973}


def test_row_names_are_the_index():
    assert datasets.load("mtcars").loc["Datsun 710", "mpg"] == 22.8


def test_each_load_is_a_fresh_copy():
    first = datasets.load("quine")
    first.loc[0, "Days"] = -1
    assert datasets.load("quine").loc[0, "Days"] == 2


@pytest.mark.parametrize("name", datasets.names())
def test_every_set_states_its_credit_and_licence(name):
    facts = dict(line.split(":", 1) for line in datasets.describe(name).splitlines() if line[:8].strip()[-1:] == ":")
    assert all(facts[key].strip() for key in ("Credit", "Source", "Licence"))


@pytest.mark.parametrize(("typed", "meant"), [("biochemists", "bioChemists"), ("quin", "quine")])
def test_a_miss_offers_the_nearest_name(typed, meant):
    with pytest.raises(DataError, match=f"Did you mean '{meant}'"):
        datasets.load(typed)
