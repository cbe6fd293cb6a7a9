"""Formulas and matrices from formulaic: its own designs, and the same models as from R's strings."""

import pickle
import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from numpy.testing import assert_allclose

import rglm
from rglm.errors import DataError, FormulaError, RglmError


@pytest.fixture
def data():
    rng, n = np.random.default_rng(3), 150
    frame = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(1, 3, n), "g": rng.choice(list("abc"), n)})
    frame["y"] = rng.negative_binomial(2, 2 / (2 + np.exp(0.5 + 0.5 * frame.x + 0.5 * (frame.g == "b"))))
    frame["y"] *= rng.random(n) > 0.2
    frame = frame.assign(b=(frame.y > 1) * 1, k=rng.integers(1, 4, n), positive=frame.y + 1)
    frame["grade"] = pd.Categorical.from_codes(frame.y.clip(0, 2), ["low", "mid", "high"], ordered=True)
    frame.loc[[4, 9], "x"], frame.loc[7, "g"] = np.nan, None
    return frame.assign(**{"a b": frame.z**2}).set_axis([f"r{row // 2}" for row in range(n)])


def same(first, second):
    first, second = pd.DataFrame(first).select_dtypes("number"), pd.DataFrame(second).select_dtypes("number")
    assert first.size
    assert_allclose(first.to_numpy(float), second.to_numpy(float), rtol=1e-6, atol=1e-8)


def pair(data, **options):
    python, r = Formula("y ~ C(g, contr.treatment('b')) * center(x) + {z ** 2}"), "y ~ g * x + I(z^2)"
    return rglm.glm(python, data, "poisson", **options), rglm.glm(r, data, "poisson", **options)


@pytest.mark.parametrize(
    ("fitter", "response"),
    [
        *[(name, "y") for name in ("glm", "glm_nb", "lm", "hurdle", "zeroinfl")],
        *[(name, "b") for name in ("logistf", "flic", "flac")],
        ("zerotrunc", "positive"),
        ("polr", "grade"),
        ("multinom", "grade"),
    ],
)
def test_every_fitter_gives_the_model_of_the_string(data, fitter, response):
    ours, theirs = (getattr(rglm, fitter)(read(f"{response} ~ x + g"), data) for read in (Formula, str))
    options = {"type": "probs"} if response == "grade" else {}
    same(ours.coef(), theirs.coef())
    same(pickle.loads(pickle.dumps(ours)).predict(data, **options), theirs.predict(data, **options))
    same(ours.update(". ~ . - x + z").coef(), theirs.update(". ~ . - x + z").coef())
    assert "g[T.b]" in str(ours.summary())
    if fitter not in ("flic", "flac"):
        same(ours.drop1(), theirs.drop1())
        same(rglm.avg_slopes(ours), rglm.avg_slopes(theirs))


def test_penalised_fits_and_separation(data):
    ours, theirs = (rglm.glmnet(read("y ~ x + g"), data, lambda_=0.05) for read in (Formula, str))
    same(ours.predict(data), theirs.predict(data))
    assert list(ours.coef().index) == ["Intercept", "x", "g[T.b]", "g[T.c]"]
    folds = np.arange(len(data)) % 3 + 1
    same(*(rglm.cv_glmnet(read("y ~ x + g"), data, foldid=folds).coef() for read in (Formula, str)))
    assert "g[T.b]" in str(rglm.detect_separation(Formula("b ~ x + g"), data))


def test_two_parts(data):
    ours, theirs = (rglm.hurdle(read("y ~ x + g | z"), data) for read in (Formula, str))
    same(ours.coef(), theirs.coef())
    same(ours.drop1(), theirs.drop1())
    assert ours.update(". ~ . | . + {x + 1}").formula == "y ~ x + g | z + {x + 1}"
    with pytest.raises(FormulaError, match="one part"):
        rglm.glm(Formula("y ~ x | z"), data)


@pytest.mark.parametrize(
    "text",
    [
        "g:C(k)",
        "0 + g + x:g",
        "bs(x, df=4) + poly(x, 2)",
        "C(g, contr.sum) * scale(z)",
        "`a b` + log(`a b`) + Q('a b'):x",
        "{x > 0} + 2:z + z.clip(0, 2)",
        "cr(z, df=3) + C(k, levels=[3, 1, 2])",
    ],
)
@pytest.mark.parametrize("output", ["pandas", "sparse"])
def test_the_design_is_formulaics(data, text, output):
    data = data.reset_index(drop=True)
    expected = formulaic.model_matrix(text, data)
    ours = rglm.model_matrix(formulaic.ModelSpec(formula=text, output=output), data)
    pd.testing.assert_frame_equal(ours, expected.__wrapped__.astype(float), check_index_type=False)
    same(rglm.model_matrix(expected.model_spec, data[:20]), expected.loc[:19])


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "k", "offset": "log(z)", "na_action": "na.exclude"},
        {"subset": "g != 'a'"},
        {"subset": np.arange(300)[::-1] % 140},
    ],
)
def test_options_and_labels(data, options):
    ours, theirs = pair(data, **options)
    pd.testing.assert_series_equal(ours.fitted(), theirs.fitted())
    assert ours.rank == len(ours.coef())


def test_terms_are_taken_whole(data):
    ours, theirs = pair(data)
    same(ours.drop1(test="LRT"), theirs.drop1(test="LRT"))
    same(ours.anova(), theirs.anova())
    same(rglm.Anova(ours), rglm.Anova(theirs))
    same(ours.add1("~ . + C(k)"), theirs.add1("~ . + factor(k)"))
    same(ours.add1("~ .^2"), theirs.add1("~ .^2"))
    same(ours.step(trace=0).fitted(), theirs.step(trace=0).fitted())
    assert ours.null_deviance == pytest.approx(theirs.null_deviance)


def test_after_the_fit(data):
    ours, theirs = pair(data)
    same(rglm.emmeans(ours, "g").summary(), rglm.emmeans(theirs, "g").summary())
    same(rglm.avg_comparisons(ours, "g"), rglm.avg_comparisons(theirs, "g"))
    same(ours.augment().iloc[:, -6:], theirs.augment().iloc[:, -6:])
    same(*(rglm.vcovCL(rglm.glm(read("y ~ x + g"), data), cluster="k") for read in (Formula, str)))
    logged = [rglm.lm(Formula("np.log(z) ~ g"), data), rglm.lm("log(z) ~ g", data)]
    same(*(rglm.emmeans(fit, "g", type="response").summary() for fit in logged))
    same(*(fit.augment(newdata=data).iloc[:, -2:] for fit in logged))
    pytest.importorskip("matplotlib").use("Agg")
    assert rglm.effectplot(ours, "x", by="g") is not None


def test_new_rows(data):
    ours, theirs = pair(data)
    for new in (data[:10], data[4:5], data[:0], data[:10].convert_dtypes()):
        pd.testing.assert_series_equal(ours.predict(new), theirs.predict(new))
    with pytest.raises(DataError, match="new level 'd'"):
        ours.predict(data.assign(g="d"))
    with pytest.raises(DataError, match="numeric in the fit"):
        rglm.glm(Formula("y ~ z"), data).predict(data.assign(z="1"))
    coded = rglm.glm(Formula("y ~ k"), data.astype({"k": "category"}))
    same(coded.predict(data), coded.fitted())
    with pytest.raises(DataError, match="not among its levels"):
        coded.predict(data.astype({"k": str}))


def test_responses(data):
    counts = rglm.glm(Formula("y + k ~ x"), data, "binomial")
    theirs = rglm.glm("cbind(y, k) ~ x", data, "binomial")
    same(counts.coef(), theirs.coef())
    same(counts.anova(), theirs.anova())
    flipped = rglm.glm(Formula("C(b, levels=[1, 0]) ~ x"), data, "binomial")
    same(-flipped.coef(), rglm.glm("b ~ x", data, "binomial").coef())


def test_env_is_the_context_and_the_callers_spec_stays_blank(data):
    spec = formulaic.ModelSpec.from_spec(Formula("y ~ center(numpy.sqrt(z + shift)) + g"))
    fit = rglm.glm(spec, data, env={"numpy": np, "shift": 2, "unused": sys})
    same(pickle.loads(pickle.dumps(fit)).predict(data[:3]), rglm.glm("y ~ sqrt(z + 2) + g", data).fitted()[:3])
    assert not spec.rhs.transform_state
    assert not spec.rhs.encoder_state


@pytest.mark.parametrize("output", ["pandas", "numpy", "sparse"])
def test_a_model_matrix_has_terms_and_predicts_raw_rows(data, output, tmp_path):
    complete = data.dropna().reset_index(drop=True)
    y, X = formulaic.model_matrix("y ~ g * center(x) + np.log(z)", complete, output=output)
    ours, theirs = rglm.glm_fit(X, y, "poisson"), rglm.glm("y ~ g * x + log(z)", complete, "poisson")
    assert list(ours.coef().index) == list(X.model_spec.column_names)
    same(ours.drop1(), theirs.drop1())
    same(ours.anova(), theirs.anova())
    same(rglm.Anova(ours), rglm.Anova(theirs))
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(ours)).predict(data[:10]), theirs.predict(data[:10]))
    same(ours.predict(X), theirs.predict())
    with pytest.raises(DataError, match="new level 'd'"):
        ours.predict(data.assign(g="d"))
    with pytest.warns(rglm.RglmWarning, match="saved as that of a plain matrix"):
        ours.save(tmp_path / "fit.rglm")
    same(rglm.load(tmp_path / "fit.rglm").predict(X), theirs.predict())


def test_a_factor_as_indicators_warns_of_which_is_the_success(data):
    y, X = formulaic.model_matrix("C(b) ~ z", data.reset_index(drop=True))
    with pytest.warns(rglm.errors.RglmWarning, match=r"C\(b\)\[0\], counts as the success"):
        fit = rglm.glm_fit(X, y, "binomial")
    same(-fit.coef(), rglm.glm("b ~ z", data, "binomial").coef())


@pytest.mark.parametrize(
    ("text", "options", "error", "message"),
    [
        ("y ~ w", {}, FormulaError, "w is not a column"),
        ("y ~ f(x)", {}, FormulaError, "env="),
        ("y ~ np.log(g)", {}, FormulaError, "formulaic cannot compute np.log"),
        ("y ~ C(g, levels=['a', 'b'])", {}, DataError, "not among its levels"),
        ("y ~ np.log(y)", {}, DataError, "infinite"),
        ("y ~ x", {"na_action": "na.fail"}, DataError, "x is missing"),
        ("y ~ g", {"contrasts": {"g": "contr.sum"}}, FormulaError, "contr.sum"),
        ("x + g", {}, FormulaError, "no response"),
    ],
)
def test_errors_are_ours(data, text, options, error, message):
    with pytest.raises(error, match=message):
        rglm.glm(Formula(text), data, **options)


def test_save_and_dask_are_refused(data, tmp_path):
    for fitter in (rglm.glm, rglm.glmnet, rglm.hurdle):
        with pytest.raises(RglmError, match=r"formulaic.*pickle"):
            fitter(Formula("y ~ x + z"), data).save(tmp_path / "fit.rglm")
    assert not list(tmp_path.iterdir())
    partitions = pytest.importorskip("dask.dataframe").from_pandas(data, 2)
    with pytest.raises(DataError, match="Dask"):
        rglm.glm(Formula("y ~ x"), partitions)


def test_a_string_imports_no_formulaic():
    code = "import rglm, sys; rglm.lm('mpg ~ log(wt)', rglm.datasets.load('mtcars')); print('formulaic' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.filterwarnings("error")
def test_a_level_without_rows_is_dropped_quietly():
    data = pd.DataFrame({"y": [1.0, 3, 6, 10], "g": pd.Categorical(list("aabb"), ["a", "unused", "b"])})
    fit = rglm.lm(Formula("y ~ g"), data)
    assert fit.coef().to_dict() == pytest.approx({"Intercept": 2, "g[T.b]": 6})
    assert fit.predict(data).tolist() == pytest.approx([2, 2, 8, 8])
