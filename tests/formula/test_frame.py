import pickle

import numpy as np
import pandas as pd
import pytest

from rglm.errors import DataError, FormulaError, RglmWarning
from rglm.formula import build_frame, model_matrix, parse_formula


def test_forms_of_response(data):
    assert build_frame("y ~ x", data).response.values.tolist() == data["y"].tolist()
    logical = build_frame("y > 2 ~ x", data).response
    assert (logical.label, logical.is_logical, logical.values.tolist()) == ("y > 2", True, (data["y"] > 2).tolist())
    factor = build_frame("unused ~ x", data).response
    assert (factor.levels, factor.values.tolist()) == (("q", "s"), (data["unused"] == "s").tolist())
    pair = build_frame("cbind(y, 20 - y) ~ x", data).response
    np.testing.assert_array_equal(pair.values, np.column_stack([data["y"], 20 - data["y"]]))
    assert build_frame("~ x", data).response is None


def test_two_parts_follow_pscl(data):
    same = build_frame("y ~ x + offset(z)", data, n_parts=2, offset="w")
    assert [part.column_names for part in same.blueprint.parts] == [["(Intercept)", "x"]] * 2
    np.testing.assert_array_equal(same.offsets, [data["z"] + data["w"], data["z"]])
    dotted = build_frame("y ~ x | .", data[["y", "x", "gaps"]], n_parts=2)
    assert (str(dotted.blueprint.formula), dotted.n_missing) == ("y ~ x | x + gaps", 2)
    new = build_frame("y ~ g | 1", data, n_parts=2).blueprint.rebuild({"g": ["high"]})
    assert [matrix.to_dense().tolist() for matrix in new.matrices] == [[[1, 0, 1]], [[1]]]


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ a | b", ". ~ . | . + z", "y ~ a | b + z"),
        ("y ~ a + b", ". ~ . - a | .", "y ~ b | a + b"),
        ("y ~ a | b", ". ~ . + z", "y ~ a + z | b"),
        ("y ~ a | b", ". ~ z", "y ~ z"),
        ("y ~ a + (b > 1)", ". ~ . + z", "y ~ a + (b > 1) + z"),
    ],
)
def test_update_by_part(old, change, new):
    assert str(parse_formula(old).update(change)) == new


def test_series_options_are_aligned(data):
    data.index = [f"r{number}" for number in range(40)]
    weights = data["w"].drop(["r1", "r4"]).iloc[::-1]
    frame = build_frame("y ~ gaps", data, weights=weights, offset=data["z"].iloc[::-1], subset=(data["k"] > 1)[::-1])
    kept = data[(data["k"] > 1) & data["gaps"].notna()]
    assert frame.index.equals(kept.index)
    np.testing.assert_array_equal([frame.weights, frame.offsets[0]], [kept["w"], kept["z"]])
    for cluster in ("text", data["text"][::-1], data["text"].tolist(), kept["text"], kept["text"].tolist()):
        assert frame.resolve(cluster, "cluster").tolist() == kept["text"].tolist()
    assert frame.resolve("interaction(g, h)", "cluster")[0] == f"{kept['g'].iloc[0]}.{kept['h'].iloc[0]}"
    with pytest.raises(DataError, match="cluster is missing in 1 row, at index 'r2'"):
        build_frame("y ~ x", data).resolve("holes", "cluster")


def test_subset_by_position_may_repeat_rows(data):
    assert model_matrix("~ x", data, subset=[3, 3, 0])["x"].tolist() == data["x"][[3, 3, 0]].tolist()


def test_exclude_pads_only_the_missing_rows(data):
    frame = build_frame("y ~ gaps", data, na_action="na.exclude", subset=np.arange(40) < 6)
    np.testing.assert_array_equal(frame.per_row(np.arange(4)), [0, np.nan, 1, 2, np.nan, 3])
    assert frame.per_row(np.ones((4, 2)), columns=["a", "b"]).isna().sum().to_dict() == {"a": 2, "b": 2}
    assert frame.per_row(np.arange(4), pad=False).index.tolist() == [0, 2, 3, 5]
    assert len(build_frame("y ~ gaps", data).per_row(np.arange(38))) == 38
    error = frame.rows.fault(np.array([False, True, True, False]), "y", "is odd", "Fix it.", np.arange(4.0)).error()
    assert str(error) == "y is odd in 2 rows; the first is at index 2 (value 1). Fix it."


def test_variables_and_data_on_the_rows_in_use(data):
    frame = build_frame("y ~ log(z) + unused + flag + gaps", data)
    kept = data.dropna(subset="gaps")
    np.testing.assert_array_equal(frame.values["log(z)"], np.log(kept["z"]))
    assert frame.blueprint.levels == {"unused": ["q", "s"], "flag": ["FALSE", "TRUE"]}
    assert frame.blueprint.predictor_columns == ["z", "unused", "flag", "gaps"]
    pd.testing.assert_frame_equal(frame.data(), kept)


def test_frequency_weights_equal_repeated_rows(data):
    formula = "y ~ poly(x, 3) + scale(z) + ns(w, 4) + I(z > median(z))"
    weighted = build_frame(formula, data, freq_weights="k").matrices[0].to_dense()
    repeated = model_matrix(formula, data.loc[data.index.repeat(data["k"])])
    np.testing.assert_allclose(np.repeat(weighted, data["k"], axis=0), repeated, atol=1e-13)


def test_another_formula_keeps_rows_weights_and_knots(data):
    frame = build_frame("y ~ ns(z, 3) + gaps + g", data, weights="w", offset="x", contrasts={"g": "contr.sum"})
    smaller = frame.with_formula("y ~ ns(z, 3)")
    assert smaller.n_rows == 38 and smaller.weights is frame.weights
    np.testing.assert_array_equal(smaller.offsets[0], frame.offsets[0])
    np.testing.assert_array_equal(smaller.matrices[0].to_dense(), frame.matrices[0].to_dense()[:, :4])
    larger = smaller.with_formula("y ~ g + scale(x)")
    assert larger.blueprint.parts[0].column_names == ["(Intercept)", "g1", "g2", "scale(x)"]
    with pytest.raises(DataError, match="uses 38 rows, and with it only 37"):
        frame.with_formula("y ~ holes")


def test_new_data_with_missing_values_and_offsets(data, fresh):
    new = fresh.iloc[5:10].assign(x=[1, 2, None, 4, 5])
    for formula, offset in (("y ~ x + offset(log(z))", None), ("y ~ x", "log(z)")):
        design = build_frame(formula, data, offset=offset).blueprint.rebuild(new)
        expected = np.log(new["z"]).where(new["x"].notna()).rename(None)
        pd.testing.assert_series_equal(design.per_row(design.offsets[0]), expected)
    blueprint = build_frame("y ~ x + g", data, offset=data["z"]).blueprint
    with pytest.raises(DataError, match=r"predict\(\.\.\., offset=\)"):
        blueprint.rebuild(new)
    assert blueprint.rebuild(new, offset=np.arange(5)).offsets[0].tolist() == [0, 1, 3, 4]
    assert blueprint.rebuild({"x": [None], "g": [None]}, offset=0).n_rows == 0
    assert blueprint.rebuild(fresh, offset="z").offsets[0].tolist() == fresh["z"].tolist()


def test_new_data_that_do_not_match(data):
    for formula in ("y ~ g", "y ~ relevel(g, 'mid')"):
        with pytest.raises(DataError, match=r"g.* has the new level 'top'"):
            build_frame(formula, data).blueprint.rebuild({"g": ["low", "top"]})
    with pytest.raises(DataError, match="x was numeric in the fit"):
        build_frame("y ~ x", data).blueprint.rebuild({"x": ["1"]})
    with pytest.raises(FormulaError, match="no column T"):
        build_frame("y ~ I(T * x)", data.assign(T=2.0)).blueprint.rebuild(data)
    with pytest.warns(RglmWarning, match="beyond the boundary knots"):
        build_frame("y ~ bs(z, df = 5)", data).blueprint.rebuild({"z": [35]})


def test_levels_of_numbers_match_across_types():
    blueprint = build_frame("~ factor(k)", {"k": [1, 100_000]}).blueprint
    assert blueprint.rebuild({"k": [1e5, np.nan]}).matrices[0].to_dense().tolist() == [[1, 1]]


def test_env_values_and_functions(data, fresh):
    env = {"hinge": lambda x, at: np.maximum(x - at, 0), "w0": 0.5, "edges": np.array([-np.inf, 3, np.inf]), "np": np}
    formula = "y ~ hinge(x, at = w0) + cut(z, edges) + np.log(z)"
    blueprint = build_frame(formula, data, env=env).blueprint
    new = blueprint.rebuild(fresh.assign(w0=99))
    expected = [np.ones(12), np.maximum(fresh["x"] - 0.5, 0), fresh["z"] > 3, np.log(fresh["z"])]
    np.testing.assert_array_equal(new.matrices[0].to_dense().T, expected)


def test_a_blueprint_holds_no_rows():
    rows = np.arange(50_000)
    frame = build_frame("y ~ ns(y2, 3) + extra", {"y": rows, "y2": rows}, weights=rows, env={"extra": rows, "np": np})
    assert len(pickle.dumps(frame.blueprint)) < 2000
    assert pickle.loads(pickle.dumps(frame)).n_rows == 50_000
