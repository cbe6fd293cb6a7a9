"""Formulas in patsy's style, held against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rglm
from rglm.errors import RglmError
from rglm.formula.labels import suggestion

smf = pytest.importorskip("statsmodels.formula.api")


def simulated(n, seed):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": random.normal(3, 2, n),
            "z": random.uniform(1, 4, n),
            "a b": random.normal(size=n),
            "g": random.choice(list("abcd"), n).astype(object),
            "h": random.choice(["lo", "Mid", "hi"], n).astype(object),
            "k": random.choice([1, 2, 5, 100000], n),
            "flag": random.random(n) < 0.4,
        }
    )
    data["o"] = pd.Categorical(random.choice(list("SML"), n), list("SML"), ordered=True)
    data["numbers"] = pd.Categorical(random.choice([1, 2, 3], n), [1, 2, 3])
    data["digits"] = pd.Categorical(random.choice(list("123"), n), list("123"))
    return data.assign(y=random.poisson(np.exp(0.2 * data["z"] + 0.5 * (data["g"] == "b"))))


DATA, NEW = simulated(240, 1), simulated(7, 2)

# The terms are in an order that R and patsy both keep, so the coefficients can be compared in turn.
SAME_COEFFICIENTS = [
    'C(g, Treatment("b"))',
    "C(g, Treatment(reference='c')) + x",
    "C(g, Treatment(2))",
    "C(g, Treatment(reference=-1))",
    "C(h, Treatment)",
    "C(h, Treatment())",
    "C(k, Treatment(2))",
    "C(k, Treatment(3))",
    "C(k, Treatment(100000))",
    "C(numbers, Treatment(1))",
    "C(digits, Treatment(1))",
    "C(flag, Treatment(True))",
    "C(o, Treatment('M'))",
    "C(h, Sum)",
    "C(g, Sum())",
    "C(g, Sum(omit='b'))",
    "C(g, contrast=Sum(0))",
    "C(g, Poly)",
    "C(k, Poly(scores=[1, 2, 5, 9]))",
    "C(h, Helmert)",
    "C(o, Helmert())",
    "C(g, Diff)",
    "C(h, Diff())",
    "C(g, levels=['d', 'b', 'a', 'c'])",
    "C(o, levels=['L', 'S', 'M',])",
    "C(k, Diff, levels=[100000, 5, 2, 1])",
    "C(h, Helmert, levels=('hi', 'lo', 'Mid'))",
    "C(h, Sum, ['lo', 'Mid', 'hi'])",
    "C(o, [[1, 0], [0, 2], [-1, -1]])",
    "C(o, [[1], [2], [4]])",
    "0 + C(g, Treatment('b'))",
    "0 + C(g, Sum('a'))",
    "0 + C(g, Poly)",
    "C(g, Helmert) - 1",
    "C(g, Diff) - 1",
    "C(g, Sum) * C(h, Helmert)",
    "C(g, Sum):x",
    "C(g, Diff) * center(x)",
    'Q("a b") + np.exp(Q("a b"))',
    "center(x) + I(center(x)**2)",
    "standardize(x) + standardize(np.log(z), ddof=1)",
    "standardize(x, center=False) + standardize(z, rescale=False)",
    "np.power(z, 2) + np.maximum(x, 2) + np.log1p(z)",
    "np.where(x > 3, z, 0) + np.clip(x, 1, None) + np.round(z, 1)",
    "(x + z + Q('a b'))**2",
]
SAME_FIT = [
    "C(h) + C(k) + o",
    "(g + h + x)**2",
    "0 + C(g, Sum):C(flag, Diff)",
    "C(g, Treatment('b')) / x",
    "I(flag == True) + scale(x)",
    "np.where(x > 3, o, 'none')",
    "bs(np.clip(z, 1.5, 3.5), knots=[2, 3], degree=2)",
]


@pytest.mark.parametrize("terms", SAME_COEFFICIENTS + SAME_FIT)
def test_statsmodels_gives_the_same_fit(terms):
    ours, theirs = rglm.lm(f"y ~ {terms}", DATA), smf.ols(f"y ~ {terms}", DATA).fit()
    assert_allclose(ours.fitted(), theirs.fittedvalues, rtol=1e-9)
    assert_allclose(ours.predict(NEW), theirs.predict(NEW), rtol=1e-9)
    if terms in SAME_COEFFICIENTS:
        assert_allclose(ours.coef(), theirs.params, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("start", ["", "0 + "])
@pytest.mark.parametrize("coding", ["Sum", "Sum(1)", "Poly", "Helmert", "Diff"])
def test_columns_are_patsys_for_few_levels_and_many(coding, start):
    from patsy import dmatrix

    for count in (2, 6) if coding == "Poly" else (2, 6, 70):
        data, formula = {"g": [f"g{level}" for level in range(count)] * 3}, f"~ {start}C(g, {coding})"
        ours, theirs = rglm.model_matrix(formula, data), dmatrix(formula, data, return_type="dataframe")
        assert_allclose(ours, theirs, atol=1e-12)
        assert [name.replace("(Intercept)", "Intercept") for name in ours] == list(theirs)


def test_braces_and_numpy_summaries_keep_what_they_learned():
    ours = rglm.lm("y ~ {(x - np.mean(x)) / np.std(x)} + {z**2 - np.median(z) * np.max(z)}", DATA)
    shift = DATA["z"].median() * DATA["z"].max()
    theirs = smf.ols(f"y ~ standardize(x) + I(z**2 - {shift})", DATA).fit()
    assert_allclose(ours.coef(), theirs.params)
    assert_allclose(ours.predict(NEW), theirs.predict(NEW))


PYTHON = "y ~ C(h, Sum('lo')) * center(x) + C(k, Poly([1, 2, 5, 9])) + C(g, Treatment(-1)) + standardize(Q('a b'))"
R = "y ~ relevel(h, 'Mid') * x + factor(k) + g + `a b`"


def test_a_saved_fit_predicts_the_same(tmp_path):
    fit = rglm.glm(PYTHON, DATA, "poisson")
    rglm.save(fit, tmp_path / "fit.rglm")
    loaded = rglm.load(tmp_path / "fit.rglm")
    pd.testing.assert_series_equal(loaded.coef(), fit.coef())
    assert_allclose(loaded.predict(NEW), fit.predict(NEW), rtol=1e-13)


def test_partitions_that_lack_levels_give_the_same_fit():
    dask = pytest.importorskip("dask.dataframe")
    parts = dask.from_pandas(DATA.sort_values(["h", "g"], ignore_index=True), npartitions=4)
    fit, whole = rglm.glm(PYTHON, parts, "poisson"), rglm.glm(PYTHON, DATA, "poisson")
    pd.testing.assert_series_equal(fit.coef(), whole.coef(), rtol=1e-8)
    assert_allclose(fit.predict(NEW), whole.predict(NEW), rtol=1e-8)


def test_inference_agrees_with_the_same_model_in_rs_spelling():
    ours, plain = rglm.glm(PYTHON, DATA, "poisson"), rglm.glm(R, DATA, "poisson")
    means = [lambda fit, name=name: rglm.emmeans(fit, name).summary() for name in ("g", "k")]
    for result in (rglm.drop1, rglm.avg_slopes, *means):
        first, second = (pd.DataFrame(result(fit)).select_dtypes("number") for fit in (ours, plain))
        assert first.size
        assert_allclose(first, second, rtol=1e-5)
    changed = rglm.update(ours, ". ~ . - C(k, Poly([1,2,5,9])) + {z + 1}")
    assert_allclose(changed.fitted(), rglm.update(plain, ". ~ . - factor(k) + z").fitted(), rtol=1e-8)


def test_positions_and_scores_count_a_level_that_has_no_rows():
    data = DATA.assign(y=DATA["y"].where(DATA["g"] != "a"))
    assert [name[-1] for name in rglm.lm("y ~ C(g, Treatment(1))", data).coef().index[1:]] == ["c", "d"]
    assert_allclose(
        rglm.lm("y ~ C(g, Poly([0, 1, 2, 7]))", data).coef(),
        smf.ols("y ~ C(g, Poly([1, 2, 7]))", data.dropna()).fit().params,
    )
    with pytest.raises(RglmError, match="No row in use has the level 'a'"):
        rglm.lm("y ~ C(g, Treatment('a'))", data)


def test_env_wins_unless_it_holds_patsys_own_functions():
    import patsy.builtins

    assert_allclose(rglm.model_matrix("~ 0 + center(x)", DATA, env={"center": np.negative}).iloc[:, 0], -DATA["x"])
    formula = "y ~ center(x) + C(g, Treatment('b')) + C(h, Sum)"
    env = {name: getattr(patsy.builtins, name) for name in ("center", "Treatment", "Sum")}
    assert_allclose(rglm.lm(formula, DATA, env=env).predict(NEW), rglm.lm(formula, DATA).predict(NEW))


@pytest.mark.parametrize("term", ["C(g, Sum)", "C(g, Treatment('b'))", "C(g, levels=['a', 'b', 'c', 'd'])"])
def test_a_new_level_is_refused(term):
    with pytest.raises(RglmError, match="'e'"):
        rglm.lm(f"y ~ {term}", DATA).predict(NEW.assign(g="e"))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("C(g, Treatment('e'))", "'e' is not one of the levels"),
        ("C(g, Treatment(4))", "nor a position from 0 to 3"),
        ("C(g, Treatment(['a', 'b']))", "must be one level"),
        ("C(g, Poly([1, 2]))", "4 levels but 2 scores"),
        ("C(g, Poly([1, 2, 2, 3]))", "a different score"),
        ("C(g, Sum, base=2)", "go with R's contrasts"),
        ("C(g, Helmet)", "Did you mean Helmert"),
        ("C(g, levels=['a', 'b', 'c'])", "the data have 'd'"),
        ("C(o, [[1, 0], [1]])", "lists of one length"),
        ("C(g, levels=[Sum(), 1])", "needs a vector"),
        ("Sum()", "not a variable"),
        ("standardize(0 * x + 0.1)", "all the same"),
        ("center(g)", "needs numbers"),
        ("[x, z]", "write cbind"),
        ("x[1]", "cannot pick values"),
        ("{x + 1", "never closed"),
        ("{x + 1)", "Unexpected"),
        ("Q('a c')", "Did you mean `a b`"),
        ("Q(x)", "name of a column in quotes"),
        ("np.lgo(x)", r"Did you mean np.log\?"),
        ("np.cumsum(x)", "np.cumsum. A formula"),
        ("I(x - threshold)", "no column threshold.*env="),
    ],
)
def test_mistakes_are_named(term, message):
    with pytest.raises(RglmError, match=message):
        rglm.lm(f"y ~ {term}", DATA)


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("center", None),
        ("Q", None),
        ("x3", None),
        ("aeg", "age"),
        ("X1", "x1"),
        ("summ", "sum"),
        ("edcuaton", "education"),
    ],
)
def test_only_a_close_name_is_suggested(name, meant):
    known = ["contr.sum", "seq", "x1", "age", "Sum", "sum", "education"]
    assert suggestion(name, known) == (f" Did you mean {meant}?" if meant else "")
