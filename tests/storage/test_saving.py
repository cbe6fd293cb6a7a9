import copy
import os
import pickle
import subprocess
import sys
import uuid
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.saved_models import (
    MODELS,
    WITH_ROWS,
    assert_same,
    every_dtype,
    matrix,
    new_rows,
    table,
    with_rows,
    without_rows,
)

import rglm
from rglm.inference.covariance.clusters import vcovCL
from rglm.loading import load

pytestmark = pytest.mark.filterwarnings("ignore:Prediction from a rank-deficient")
DATA = table()


@cache
def fitted(name):
    return MODELS[name](DATA)


@pytest.fixture
def again(tmp_path):
    def through_a_file(fit, data=True, **options):
        fit.save(tmp_path / "model.rglm", data=data)
        return load(tmp_path / "model.rglm", **options)

    return through_a_file


@pytest.mark.parametrize("data", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_says_the_same(name, data, again):
    fit, new = fitted(name), new_rows(name, DATA)
    loaded = again(fit, data)
    assert type(loaded) is type(fit)
    for other in (loaded, again(loaded, data), again(loaded, False), pickle.loads(pickle.dumps(loaded))):
        assert_same(without_rows(other, new), without_rows(fit, new))


@pytest.mark.parametrize("name", WITH_ROWS)
def test_a_loaded_model_has_its_rows(name, again, kernel):
    fit = fitted(name)
    loaded = again(fit)
    assert_same(with_rows(loaded), with_rows(fit))
    cluster = DATA["site"].to_numpy() if "_fit" in name else "site"
    if name not in ("logistf", "flic", "flac"):
        pd.testing.assert_frame_equal(vcovCL(loaded, cluster), vcovCL(fit, cluster))
    if "_fit" not in name:
        wider, expected = (model.update(". ~ . + I(site^2)") for model in (loaded, fit))
        assert repr(wider.summary()) == repr(expected.summary())


@pytest.mark.filterwarnings("ignore:The tests hold theta")
def test_a_loaded_model_compares_and_profiles(again):
    fit = fitted("glm_nb")
    pd.testing.assert_frame_equal(again(fit).confint(), fit.confint())
    for compare in (lambda model: model.add1("~ . + o + site"), rglm.drop1, rglm.anova, rglm.dfbetas):
        assert repr(compare(again(fit))) == repr(compare(fit))
    firth = fitted("logistf")
    assert rglm.logistftest(again(firth), "~ g").statistic == rglm.logistftest(firth, "~ g").statistic


@pytest.mark.filterwarnings("ignore:The chosen model keeps")
def test_the_result_of_step_keeps_its_rows(again):
    fit = rglm.glm("size ~ x + z + flag", DATA, rglm.Gamma("log")).step("~ x + z + flag + g", k=12, trace=0)
    assert "z" not in fit.formula.split()
    assert repr(again(fit, False).path) == repr(fit.path)
    loaded = again(fit)
    assert_same(without_rows(loaded, DATA) | with_rows(loaded), without_rows(fit, DATA) | with_rows(fit))


@pytest.mark.parametrize("name", WITH_ROWS)
def test_loading_and_summarising_fit_nothing(name, tmp_path, monkeypatch):
    fitted(name).save(tmp_path / "m")
    expected = repr(fitted(name).summary())
    monkeypatch.setattr("rglm.engine.rows.Chunk.derive", None)
    monkeypatch.setattr("rglm.models.glm.result.GlmSettings.estimate", None)
    monkeypatch.setattr("rglm.models.two_part.result.TwoPartSettings.estimate", None)
    assert repr(load(tmp_path / "m").summary()) == expected


@pytest.mark.parametrize("name", WITH_ROWS)
def test_without_data_the_rest_says_so(name, again, tmp_path):
    loaded = again(fitted(name), False)
    asked = ["residuals", "fitted", "predict", "model_matrix", "update", "plot", "loo_coef", "augment"]
    for method in asked:
        with pytest.raises(rglm.RglmError, match="data were not saved"):
            getattr(loaded, method)()
    with pytest.raises(rglm.RglmError, match="data=False"):
        loaded.save(tmp_path / "other")


def test_without_data_the_model_can_be_fitted_to_new_data(again):
    loaded = again(fitted("glm_nb"), False)
    pd.testing.assert_series_equal(loaded.update(data=DATA).coef(), fitted("glm_nb").coef())
    with pytest.raises(rglm.RglmError, match="weights was an array, and the data were not saved"):
        again(fitted("glm"), False).update(data=DATA)


@pytest.mark.parametrize("name", MODELS)
def test_without_data_the_size_does_not_depend_on_the_rows(name, tmp_path):
    sizes = []
    for n in (60, 3000):
        MODELS[name](table(n)).save(tmp_path / "m", data=False)
        sizes.append((tmp_path / "m").stat().st_size)
    # A path may have other slopes, and a number other digits. One bit a row would be 367 bytes.
    assert abs(sizes[1] - sizes[0]) < 200


def test_every_dtype_and_index_comes_back(again):
    data = every_dtype()
    indexes = [
        data.index,
        pd.RangeIndex(30, 6, -2, name="back"),
        pd.Index([1, "a", (2, 3)] * 4, tupleize_cols=False),
        pd.date_range("2020-01-01", periods=12, tz="UTC"),
        *(pd.Index(data[name]) for name in ("bins", "month", "Int64", "text", "float32", "paris", "arrow")),
    ]
    for index in indexes:
        fit = rglm.glm("y ~ float32 + boolean", data.set_axis(index))
        loaded = again(fit)
        pd.testing.assert_series_equal(loaded.residuals(), fit.residuals())
        found, expected = loaded._sample.data.to_pandas(), fit._sample.data.to_pandas()
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
        assert list(map(repr, found["objects"])) == list(map(repr, data["objects"]))


@pytest.mark.parametrize("kind", ["polars", "arrow", "dict", "path"])
def test_other_kinds_of_table(kind, again, tmp_path):
    plain = DATA.reset_index(drop=True)
    plain.to_csv(tmp_path / "data.csv", index=False)
    data = {
        "polars": lambda: pytest.importorskip("polars").from_pandas(plain),
        "arrow": lambda: pytest.importorskip("pyarrow").table(plain),
        "dict": lambda: {name: plain[name].tolist() for name in plain} | {"block": matrix(DATA)[:, 1:]},
        "path": lambda: tmp_path / "data.csv",
    }[kind]()
    fit = rglm.glm("count ~ g + z + " + ("block" if kind == "dict" else "x"), data, "poisson", weights=range(60))
    (tmp_path / "data.csv").unlink()
    loaded = again(fit)
    assert_same(with_rows(loaded), with_rows(fit))
    assert repr(loaded.update(". ~ . + o").summary()) == repr(fit.update(". ~ . + o").summary())


@pytest.mark.parametrize("formula", ["size ~ 0", "size ~ 1", "size ~ x + z - z"])
def test_the_smallest_models(formula, again):
    fit = rglm.glm(formula, DATA)
    assert_same(with_rows(again(fit)), with_rows(fit))
    assert repr(again(fit, False).summary()) == repr(fit.summary())


def test_a_matrix_with_names_keeps_them(again):
    X = DATA[["x", "t"]].assign(one=1)
    fit = rglm.glm_fit(X, DATA[["count", "k"]], "binomial", offset=DATA["t"] / 9)
    assert_same(with_rows(again(fit)), with_rows(fit))
    loaded = again(fit, False)
    assert repr(loaded.summary()) == repr(fit.summary())
    pd.testing.assert_series_equal(loaded.predict(X[["one", "t", "x"]], offset=0), fit.predict(X, offset=0))


@given(st.lists(st.text(max_size=4), min_size=3, max_size=3, unique=True), st.sampled_from(["$array", "$float", "a b"]))
def test_any_text_is_kept(tmp_path, levels, name):
    data = pd.DataFrame({"y": np.arange(6.0) ** 2, name: pd.Categorical.from_codes([0, 1, 2] * 2, levels)})
    fit = rglm.glm("y ~ .", data)
    fit.save(tmp_path / "m")
    pd.testing.assert_series_equal(load(tmp_path / "m").coef(), fit.coef())


@pytest.mark.parametrize(
    "family",
    [
        rglm.Gaussian("log"),
        rglm.Gamma(rglm.Power(1 / 3)),
        rglm.Gamma(rglm.Power(0.5)),
        rglm.InverseGaussian("log"),
        rglm.Exponential(),
        rglm.NegativeBinomial(np.pi, "sqrt"),
        rglm.Quasi("log", "mu^2"),
        rglm.Tweedie(1.2, link="sqrt"),
    ],
    ids=lambda family: family.family,
)
@pytest.mark.filterwarnings("ignore::rglm.RglmWarning")
def test_every_family(family, again):
    fit = rglm.glm("size ~ g", DATA, family)
    assert_same(without_rows(again(fit), DATA), without_rows(fit, DATA))


class Spread(rglm.Family):
    default_link = "log"
    mean_range = (0, np.inf)

    def __init__(self, scale=1.0):
        super().__init__()
        self.scale = scale

    def variance(self, mu):
        return self.scale * mu**2

    def dev_resids(self, y, mu, wt):
        return 2 * wt * ((y - mu) / mu - np.log(y / mu)) / self.scale


class Root(rglm.Link):
    name = "root"

    def linkfun(self, mu):
        return np.sqrt(mu)

    def linkinv(self, eta):
        return eta**2

    def mu_eta(self, eta):
        return 2 * eta


@pytest.mark.parametrize("data", [True, False])
@pytest.mark.parametrize("family", [Spread(2.0), rglm.Gamma(Root())], ids=["family", "link"])
def test_own_code_is_asked_for(family, data, again):
    fit = rglm.glm("size ~ x", DATA, family)
    assert_same(without_rows(again(fit, data, family=family), DATA), without_rows(fit, DATA))
    with pytest.raises(rglm.DataError, match=r"load\(path, family="):
        again(fit, data)
    with pytest.raises(rglm.DataError, match="but family= is poisson"):
        again(fit, data, family="poisson")


def test_a_family_that_does_not_belong_is_refused(again):
    with pytest.raises(rglm.DataError, match="computes other values"):
        again(rglm.glm("size ~ x", DATA, Spread(2.0)), family=Spread(3.0))
    for name in ("glm_nb", "hurdle", "cv_glmnet"):
        with pytest.raises(rglm.DataError, match="Leave out family="):
            again(fitted(name), family="poisson")


def test_a_family_with_a_dispersion_set_counts_as_own(again):
    altered = rglm.Gamma("log")
    altered.dispersion = 0.5
    fit = rglm.glm("size ~ x", DATA, altered)
    pd.testing.assert_frame_equal(again(fit, family=altered).vcov(), fit.vcov())
    with pytest.raises(rglm.DataError, match="give the family again"):
        again(fit)
    with pytest.raises(rglm.DataError, match=r"dispersion was 0\.5"):
        again(fit, family=rglm.Gamma("log"))


class PerExposure(rglm.Link):
    name = "per exposure"

    def __init__(self, exposure):
        self.exposure = exposure.to_numpy()

    def linkfun(self, mu):
        return np.log(mu / self.exposure)

    def linkinv(self, eta):
        return np.exp(eta) * self.exposure

    mu_eta = linkinv


def test_a_link_with_a_parameter_for_each_row(again):
    family = rglm.Poisson(PerExposure(DATA["t"]))
    fit = rglm.glm("count ~ x", DATA, family)
    pd.testing.assert_series_equal(again(fit, family=family).fitted(), fit.fitted())
    with pytest.raises(rglm.DataError, match="computes other values"):
        again(fit, family=rglm.Poisson(PerExposure(DATA["k"])))


@pytest.mark.parametrize("data", [True, False])
def test_a_number_in_the_formula_keeps_every_digit(data, again):
    rows = {"x": [0.1, 0.2, 0.1 + 0.2, 0.5, 0.6], "y": [1, 2, 3, 5, 9]}
    fit = rglm.glm("y ~ I(x > 0.30000000000000004)", rows)
    loaded = again(again(fit, data), data)
    assert loaded.predict(rows).tolist() == pytest.approx([2, 2, 2, 7, 7])
    assert repr(loaded.summary()) == repr(fit.summary())


def test_a_numpy_date_in_env_is_saved(again):
    data = DATA.assign(day=pd.date_range("2020-01-01", periods=60))
    fit = rglm.glm("size ~ I(day > since)", data, env={"since": np.datetime64("2020-02-01")})
    pd.testing.assert_series_equal(again(fit).predict(data), fit.predict(data))


def test_an_env_that_changed_since_the_fit_is_refused(tmp_path):
    extra = DATA["t"].to_numpy(copy=True)
    fit = rglm.glm("size ~ shifted(x)", DATA, env={"shifted": lambda x: x + extra})
    extra *= 2
    with pytest.raises(rglm.RglmError, match="has changed since the fit"):
        fit.save(tmp_path / "m")
    assert not list(tmp_path.iterdir())


def test_env_values_are_saved_and_env_functions_asked_for(again):
    env = {"bend": np.poly1d([1, 0, 0]), "cuts": [-9, 0, 9], "extra": DATA["t"].to_numpy(), "unused": os}
    fit = rglm.glm("size ~ bend(x) + cut(x, cuts) + extra", DATA, env=env)
    loaded = again(fit, env={"bend": np.square, "cuts": "not these"})
    pd.testing.assert_series_equal(loaded.residuals(), fit.residuals())
    pd.testing.assert_series_equal(loaded.update(". ~ . + g").coef(), fit.update(". ~ . + g").coef())
    with pytest.raises(rglm.DataError, match=r'load\(path, env={"bend"'):
        again(fit, False)
    with pytest.raises(rglm.DataError, match="Give env= the same bend"):
        again(fit, env={"bend": np.sin})


def test_values_that_the_format_cannot_hold(again):
    ids = [uuid.UUID(int=i % 3) for i in range(60)]
    with pytest.warns(rglm.RglmWarning, match="Column key holds UUID values.*left out"):
        assert "key" not in again(rglm.glm("size ~ x", DATA.assign(key=ids)))._sample.data.names
    fit = rglm.glm("size ~ key", DATA.assign(key=ids))
    with pytest.raises(rglm.RglmError, match=r"Column key holds UUID values.*data=False"):
        again(fit)
    assert again(fit, False).coef().equals(fit.coef())
    with pytest.raises(rglm.RglmError, match="index of the data holds UUID"):
        again(rglm.glm("size ~ x", DATA.set_axis(ids)))


def test_warnings_are_kept_but_not_given_again(again):
    with pytest.warns(rglm.SeparationWarning):
        fit = rglm.glm("y ~ x", {"x": [1, 2, 3, 3, 4, 5], "y": [0, 0, 0, 1, 1, 1]}, "binomial")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "separated" in repr(again(fit, False).summary())


@pytest.mark.parametrize("name", ["glm_nb", "zeroinfl", "flic"])
def test_a_fit_on_partitions_is_saved_without_data(name, again):
    partitions = pytest.importorskip("dask.dataframe").from_pandas(DATA.reset_index(drop=True), npartitions=2)
    fit = MODELS[name](partitions)
    with pytest.raises(rglm.RglmError, match=r"in partitions.*data=False"):
        again(fit)
    assert_same(without_rows(again(fit, False), DATA), without_rows(fit, DATA))


@pytest.mark.parametrize("name", MODELS)
def test_saving_and_pickling_change_nothing(name, tmp_path):
    fit, new = MODELS[name](DATA), new_rows(name, DATA)
    before, notes = dict(vars(fit)), copy.copy(getattr(fit, "notes", None))
    fit.save(tmp_path / "m")
    pickle.dumps(fit)
    assert vars(fit).keys() == before.keys()
    assert all(vars(fit)[key] is value for key, value in before.items())
    assert getattr(fit, "notes", None) == notes
    assert_same(without_rows(fit, new), without_rows(fitted(name), new))
    pd.testing.assert_frame_equal(DATA, table())


FRESH_PROCESS = """
import pickle, sys, warnings
from pathlib import Path
from rglm.loading import load
from support.saved_models import *

warnings.simplefilter("ignore")
folder, told = Path(sys.argv[1]), {}
for name in MODELS:
    fits = pickle.loads((folder / f"{name}.pickle").read_bytes()), load(folder / name)
    new = new_rows(name, table())
    told[name] = [without_rows(fit, new) | (with_rows(fit) if name in WITH_ROWS else {}) for fit in fits]
(folder / "told").write_bytes(pickle.dumps(told))
"""


def test_a_fresh_process_opens_pickles_and_files(tmp_path):
    for name, fitter in MODELS.items():
        fit = fitter(DATA)
        (tmp_path / f"{name}.pickle").write_bytes(pickle.dumps(fit))
        fit.save(tmp_path / name)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", FRESH_PROCESS, tmp_path], check=True, env=environment, cwd=tmp_path)
    for name, results in pickle.loads((tmp_path / "told").read_bytes()).items():
        fit = fitted(name)
        for told in results:
            assert_same(told, without_rows(fit, new_rows(name, DATA)) | (with_rows(fit) if name in WITH_ROWS else {}))
