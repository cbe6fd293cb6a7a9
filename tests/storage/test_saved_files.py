"""Files of earlier releases open; files that are damaged, foreign or too new say so; a failed save does no harm."""

import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.saved_models import MODELS, WITH_ROWS, every_dtype, new_rows, table, with_rows, without_rows

import rglm
from rglm.loading import load

pytestmark = pytest.mark.filterwarnings("ignore:Prediction from a rank-deficient")
VERSION_1 = Path(__file__).parents[1] / "fixtures" / "saved" / "1"
EXPECTED = json.loads((VERSION_1 / "expected.json").read_text(encoding="utf-8"))


def assert_as_stored(told, stored):
    for name, value in told.items():
        if name in ("print", "summary"):  # a later release may word these otherwise
            assert value
        elif isinstance(value, str):
            assert value == stored[name]
        else:
            assert list(map(str, value.index)) == stored[name]["index"]
            expected = np.array(stored[name]["values"], dtype=float)
            tolerance = 1e-7 if name == "interval" else 1e-10  # older SciPy finds t quantiles to 8 digits
            np.testing.assert_allclose(value.to_numpy(float), expected, rtol=tolerance, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("file", [*MODELS, *(f"{name}.no_data" for name in WITH_ROWS)])
def test_version_1_opens(file, kernel):
    name, fit = file.partition(".")[0], load(VERSION_1 / f"{file}.rglm")
    data = load(VERSION_1 / "glm.rglm")._sample.data.to_pandas()
    assert_as_stored(without_rows(fit, new_rows(name, data)), EXPECTED[name])
    if file in WITH_ROWS:
        assert_as_stored(with_rows(fit), EXPECTED[name])
    if file in WITH_ROWS and "_fit" not in file:
        np.testing.assert_allclose(fit.update().coef(), fit.coef(), rtol=1e-5, atol=1e-7)


def test_version_1_keeps_every_dtype():
    found = load(VERSION_1 / "every_dtype.rglm")._sample.data.to_pandas()
    expected = rglm.glm("y ~ 1", every_dtype())._sample.data.to_pandas()
    pd.testing.assert_frame_equal(found, expected, check_exact=True, check_column_type=False)


def test_version_1_keeps_the_path_of_step():
    assert load(VERSION_1 / "step.rglm").path["Step"].tolist() == ["", "- flag"]


def test_version_1_names_what_was_learned(tmp_path):
    # Under another key a saved value would be passed over, and learned again from the new data.
    keys = {
        'factor(k, labels = c("a", "b", "c"))': ["levels"],
        "ifelse(x > 0, o, 0)": ["levels yes"],
        "poly(x, t, degree = 2)": ["0", "1"],
        "quantile(t, 0.3)": ["moments", ""],
        "var(t)": [""],
    }
    terms = [f"I(x * {call})" if call.startswith(("quantile", "var")) else call for call in keys]
    rglm.glm(f"size ~ {' + '.join(terms)}", table()).save(tmp_path / "m", data=False)
    with zipfile.ZipFile(tmp_path / "m") as archive:
        learned = json.loads(archive.read("model.json"))["sample"]["design"]["learned"]
    assert {item["key"] for item in learned} == {f"{call} {role}".strip() for call in keys for role in keys[call]}


def rewritten(source, target, change):
    """A copy in which ``change(document, arrays)`` has been at work, with valid checksums."""
    with zipfile.ZipFile(VERSION_1 / f"{source}.rglm") as archive:
        document = json.loads(archive.read("model.json"))
        arrays = {name: np.load(io.BytesIO(archive.read(name))) for name in archive.namelist() if name != "model.json"}
    change(document, arrays)
    with zipfile.ZipFile(target, "w") as archive:
        archive.writestr("model.json", json.dumps(document))
        for name, array in arrays.items():
            with archive.open(name, "w") as member:
                np.save(member, array, allow_pickle=True)
    return target


def at(document, path):
    for key in path.split("."):
        document = document[int(key) if key.isdigit() else key]
    return document


def array_changed(path, change):
    def apply(document, arrays):
        name = at(document, path)["$array"]
        arrays[name] = change(arrays[name])

    return apply


def field_changed(path, **fields):
    return lambda document, arrays: (at(document, path) if path else document).update(fields)


class MakesFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


COLUMNS = "sample.data.table.columns"
MISFITS = {
    "short coefficients": ("glm", array_changed("coefficients", lambda a: a[:-1])),
    "short mask": ("glm", array_changed("estimated", lambda a: a[:-1])),
    "short weights": ("glm", array_changed("sample.data.weights", lambda a: a[:-1])),
    "rows past the end": ("glm", array_changed("sample.data.chosen_rows", lambda a: a + 50)),
    "short column": ("glm", array_changed(f"{COLUMNS}.0.values.values", lambda a: a[:-1])),
    "other column": ("glm", array_changed(f"{COLUMNS}.0.values.values", lambda a: a[::-1])),
    "text codes": ("glm", array_changed(f"{COLUMNS}.2.values.codes", lambda a: a + 3)),
    "factor codes": ("glm_firth", array_changed(f"{COLUMNS}.3.values.codes", lambda a: a + 9)),
    "missing factor": ("glm_firth", array_changed(f"{COLUMNS}.3.values.codes", lambda a: a - 1)),
    "contrast": ("glm", field_changed("sample.design.variables.2.contrast", matrix=[[1, 0], [0, 1]])),
    "fewer levels": ("glm_nb.no_data", field_changed("sample.design.variables.2", labels=["a", "B"])),
    "sparse columns": ("glm_fit_sparse", array_changed("sample.data.X.columns", lambda a: a + 1)),
    "negative columns": ("glm_fit_sparse", array_changed("sample.data.X.columns", lambda a: a - 1)),
    "sparse rows": ("glm_fit_sparse", array_changed("sample.data.X.row_starts", lambda a: a[[0, 2, 1, *range(3, 61)]])),
    "narrow matrix": ("glm_fit_dense", array_changed("sample.data.X.values", lambda a: a[:, 1:])),
    "covariance": ("hurdle", array_changed("covariance", lambda a: a[1:, 1:])),
    "active slopes": ("glmnet", array_changed("active", lambda a: a + 9)),
    "short curve": ("cv_glmnet", array_changed("cvm", lambda a: a[1:])),
    "unknown model": ("glm", field_changed("", model="lm")),
    "unknown fitter": ("glm", field_changed("call", fitter="print")),
    "wrong type": ("glm", field_changed("", converged="yes")),
    "absent array": ("glm", lambda document, arrays: arrays.popitem()),
}


@pytest.mark.parametrize("misfit", MISFITS)
def test_parts_that_do_not_fit_together(misfit, tmp_path):
    source, change = MISFITS[misfit]
    assert load(rewritten(source, tmp_path / "m", lambda *_: None)).call
    with pytest.raises(rglm.DataError, match="truncated or damaged"):
        load(rewritten(source, tmp_path / "m", change))


def test_a_pickle_is_never_run(tmp_path):
    trap = MakesFolder(str(tmp_path / "ran"))
    with pytest.raises(rglm.DataError, match="holds objects"):
        load(rewritten("glm", tmp_path / "m", array_changed("coefficients", lambda _: np.array([trap]))))
    (tmp_path / "m").write_bytes(pickle.dumps(trap))
    with pytest.raises(rglm.DataError, match="looks like a pickle"):
        load(tmp_path / "m")
    assert not (tmp_path / "ran").exists()


def test_newer_and_foreign_files(tmp_path):
    with pytest.raises(rglm.DataError, match=r"format version 2.*Upgrade rglm"):
        load(rewritten("glm", tmp_path / "m", field_changed("", version=2, coefficients={"$array": "new kind"})))
    np.savez(tmp_path / "other.npz", a=1)
    (tmp_path / "table.csv").write_text("x,y\n1,2\n")
    (tmp_path / "empty").touch()
    for name, message in {
        "other.npz": "not a model that rglm saved",
        "table.csv": "not a model that rglm saved",
        "empty": "is empty",
        "absent": "There is no file",
        ".": "There is no file",
    }.items():
        with pytest.raises(rglm.DataError, match=message):
            load(tmp_path / name)


@given(st.floats(0.001, 1, exclude_max=True))
def test_a_truncated_file(tmp_path, share):
    content = (VERSION_1 / "hurdle.rglm").read_bytes()
    (tmp_path / "m").write_bytes(content[: int(share * len(content))])
    with pytest.raises(rglm.DataError, match="truncated or damaged"):
        load(tmp_path / "m")


@settings(max_examples=150)
@given(st.randoms(use_true_random=False))
def test_a_changed_bit_is_noticed_or_harmless(tmp_path, random):
    source = VERSION_1 / "glm_fit_sparse.rglm"
    content = bytearray(source.read_bytes())
    content[random.randrange(len(content))] ^= 1 << random.randrange(8)
    (tmp_path / "m").write_bytes(content)
    try:
        fit = load(tmp_path / "m")
    except rglm.DataError:
        return
    assert fit.predict(se_fit=True).equals(load(source).predict(se_fit=True))


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file(error, tmp_path, monkeypatch):
    def fail(*_):
        raise error

    (tmp_path / "m").write_bytes(b"the old content")
    monkeypatch.setattr("rglm.storage.archive._write_array", fail)
    with pytest.raises(type(error)):
        MODELS["glm_nb"](table()).save(tmp_path / "m")
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("m", b"the old content")]


@pytest.mark.skipif(os.name != "posix", reason="modes and links are POSIX's")
def test_saving_over_a_file_keeps_its_mode_and_links_to_it(tmp_path):
    (tmp_path / "m").touch(0o600)
    (tmp_path / "link").symlink_to("m")
    load(VERSION_1 / "flic.rglm").save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "m").stat().st_mode & 0o777 == 0o600
    assert load(tmp_path / "m").call.startswith("flic(")


def test_a_write_protected_file_is_not_replaced(tmp_path, monkeypatch):
    (tmp_path / "m").write_bytes(b"the old content")
    fit = load(VERSION_1 / "flic.rglm")
    monkeypatch.setattr(os, "access", lambda *_: False)  # a mode would not stop the superuser
    with pytest.raises(PermissionError):
        fit.save(tmp_path / "m")
    assert (tmp_path / "m").read_bytes() == b"the old content"


def test_bad_arguments(tmp_path):
    fit = load(VERSION_1 / "glm_nb.rglm")
    for arguments, message in [
        ((tmp_path,), "is a folder"),
        ((tmp_path / "absent" / "m",), "no folder"),
        ((3,), "name of a file"),
        ((tmp_path / "m", table()), "True or False"),
    ]:
        with pytest.raises(rglm.RglmError, match=message):
            fit.save(*arguments)
    assert not list(tmp_path.iterdir())
