"""Every design in the fixture, fitted, rebuilt, stored and learned in partitions, against R's."""

import pickle

import numpy as np
import pytest

from rglm.formula import build_frame, learn_partitioned, parse_formula
from rglm.formula.labels import collation_key, format_number

pytestmark = pytest.mark.filterwarnings("ignore::rglm.errors.RglmWarning")


def options_of(design):
    return {name: design.get(name) for name in ("subset", "contrasts")}


def assert_matrix(dense, rows, expected):
    assert list(rows) == expected["rows"]
    numbers = np.arange(1, len(dense) + 1)
    for weights, name in ((np.sin(numbers), "first"), (np.sqrt(numbers), "second")):
        size = np.abs(weights) @ np.abs(dense)
        assert (np.abs(weights @ dense - expected[name]) <= 1e-11 * size + 1e-13).all()


def test_design_equals_rs(design, data, fresh):
    frame = build_frame(design["formula"], data, **options_of(design))
    (part,) = frame.blueprint.parts
    assert part.term_labels == design["labels"]
    assert part.column_names == design["matrix"]["names"]
    assert part.assign.tolist() == design["assign"]
    assert_matrix(frame.matrices[0].to_dense(), frame.index, design["matrix"])
    if "offset" in design:
        np.testing.assert_allclose(frame.offsets[0], design["offset"], rtol=1e-13)
    else:
        assert frame.offsets == (None,)
    if "fresh" in design:
        new = frame.blueprint.rebuild(fresh.drop(columns="y"))
        assert_matrix(new.matrices[0].to_dense(), new.rows.labels(new.rows.positions), design["fresh"])


def test_stored_blueprint_rebuilds_single_rows(design, data):
    frame = build_frame(design["formula"], data, **options_of(design))
    for blueprint, row in ((frame.blueprint, 0), (pickle.loads(pickle.dumps(frame.blueprint)), -1)):
        record = {name: [value] for name, value in data.loc[frame.index[row]].items()}
        rebuilt = blueprint.rebuild(record).matrices[0].to_dense()
        np.testing.assert_allclose(rebuilt, frame.matrices[0].to_dense()[[row]], rtol=1e-13, atol=1e-14)
        assert blueprint.parts[0].column_names == design["matrix"]["names"]


def test_partitions_give_rs_design(design, data):
    partitions = [data.iloc[start:end] for start, end in ((0, 0), (0, 1), (1, 2), (2, 5), (5, 28), (28, 40))]

    def run(function):
        function = pickle.loads(pickle.dumps(function))
        return pickle.loads(pickle.dumps([function(partition) for partition in partitions]))

    if design.get("subset") in ("5:20", "-c(1, 3)"):
        with pytest.raises(ValueError, match="true or false for each row"):
            learn_partitioned(design["formula"], run, **options_of(design))
        return
    learned = learn_partitioned(design["formula"], run, **options_of(design))
    frames = [learned.blueprint.frame_of(partition) for partition in partitions]
    assert learned.blueprint.parts[0].column_names == design["matrix"]["names"]
    assert learned.n_rows == sum(frame.n_rows for frame in frames)
    dense = np.vstack([frame.matrices[0].to_dense() for frame in frames])
    assert_matrix(dense, [label for frame in frames for label in frame.index], design["matrix"])


def test_formulas_print_as_in_r(from_r):
    for written, printed in from_r["deparsed"]:
        assert str(parse_formula(written)) == printed


def test_update_simplifies_as_in_r(from_r):
    for case in from_r["updates"]:
        assert str(parse_formula(case["old"]).update(case["change"])) == case["new"]


def test_text_sorts_as_in_r(from_r):
    assert sorted(sorted(from_r["sorted"]), key=collation_key) == from_r["sorted"]


def test_numbers_are_labelled_as_in_r(from_r):
    assert [format_number(float(value)) for value in from_r["numbers"]["values"]] == from_r["numbers"]["labels"]
