"""The estimators give the fitters' own numbers, and keep scikit-learn's contract."""

import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import rglm
from rglm.sklearn import FormulaClassifier, FormulaRegressor

RANDOM = np.random.default_rng(4)
X = pd.DataFrame({"x": RANDOM.normal(size=120), "z": RANDOM.normal(size=120), "g": RANDOM.choice([*"abc"], 120)})
NUMBERS = X[["x", "z"]]
COUNTS = RANDOM.negative_binomial(2, 2 / (2 + np.exp(1 + X["x"] / 2))) * (RANDOM.random(120) > 0.25)
LATENT = X["x"].to_numpy() + RANDOM.logistic(size=120)
ANSWERS = np.where(LATENT > 0, "yes", "no")
GRADES = pd.cut(LATENT, [-np.inf, -1, 1, np.inf], labels=["low", "mid", "high"])
FOLDS = {"foldid": np.arange(120) % 3, "nlambda": 8}
INAPPLICABLE = {"check_estimators_pickle", "check_sample_weight_equivalence_on_dense_data"}


@pytest.mark.filterwarnings("ignore::rglm.RglmWarning", "ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(("kind", "expected"), [(FormulaRegressor, set()), (FormulaClassifier, INAPPLICABLE)])
def test_scikit_learns_own_checks(kind, expected):
    results = check_estimator(kind("."), on_fail=None)
    failed = {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"}
    assert set(failed) == expected, failed
    assert sum(result["status"] == "passed" for result in results) > 45


def test_the_manual_lists_the_checks_that_cannot_apply():
    manual = (Path(__file__).parents[1] / "docs" / "scikit-learn.md").read_text(encoding="utf-8")
    assert set(re.findall(r"`(check_\w+)`", manual)) == INAPPLICABLE


@pytest.mark.parametrize(
    ("fitter", "formula", "family", "options"),
    [
        ("glm", "x + g", "poisson", {}),
        ("lm", "poly(x, 2) * g", None, {}),
        ("glm_nb", "x + offset(z / 10)", None, {}),
        ("hurdle", "x + g | z", None, {"dist": "negbin"}),
        ("zeroinfl", "x | 1", None, {}),
        ("zerotrunc", ".", None, {}),
        ("glmnet", ".", rglm.Poisson(), {"lambda_": 0.1}),
        ("cv_glmnet", ".", "poisson", FOLDS),
    ],
)
def test_a_regressor_predicts_its_fitters_means(fitter, formula, family, options):
    y = COUNTS + (fitter == "zerotrunc")
    arguments = options if family is None else options | {"family": family}
    direct = getattr(rglm, fitter)(f"n ~ {formula}", X.assign(n=y), **arguments)
    for choice, text in (fitter, formula), (getattr(rglm, fitter), f" ~ {formula}"):
        regressor = pickle.loads(pickle.dumps(clone(FormulaRegressor(text, family, choice, options)).fit(X, y)))
        assert type(regressor.model_) is type(direct)
        assert_allclose(regressor.predict(X[:9]), np.ravel(direct.predict(X[:9], type="response")), rtol=1e-12)


@pytest.mark.parametrize(
    ("fitter", "options"), [("glm", {}), ("logistf", {}), ("glmnet", {"lambda_": 0.02}), ("cv_glmnet", FOLDS)]
)
def test_a_binary_classifier_predicts_its_fitters_probabilities(fitter, options):
    family = {} if fitter == "logistf" else {"family": "binomial"}
    direct = getattr(rglm, fitter)("answer ~ .", X.assign(answer=ANSWERS), **family, **options)
    yes = np.ravel(direct.predict(X, type="response"))
    classifier = pickle.loads(pickle.dumps(FormulaClassifier(".", fitter=fitter, options=options).fit(X, ANSWERS)))
    assert_allclose(classifier.predict_proba(X), np.column_stack([1 - yes, yes]))
    assert_array_equal(classifier.predict(X), np.where(yes > 0.5, "yes", "no"))


@pytest.mark.parametrize(
    ("y", "fitter"),
    [
        (ANSWERS, None),
        (ANSWERS, "multinom"),
        (LATENT > 0, None),
        (np.where(LATENT > 0, -1, 7), None),
        (pd.Categorical(ANSWERS, ["yes", "unused", "no"]), None),
        (GRADES, None),
        (np.array([10, 9, -1])[GRADES.codes], None),
        (np.array(["a", "B", "c d"])[GRADES.codes].tolist(), None),
    ],
)
def test_any_labels_give_scikit_learns_unpenalised_probabilities(y, fitter):
    ours = FormulaClassifier(".", fitter=fitter).fit(NUMBERS, y)
    theirs = LogisticRegression(C=1e12, tol=1e-10, solver="newton-cg").fit(NUMBERS, y)
    assert_array_equal(ours.classes_, theirs.classes_)
    assert_allclose(ours.predict_proba(NUMBERS), theirs.predict_proba(NUMBERS), atol=1e-7)
    assert_array_equal(ours.predict(NUMBERS), theirs.predict(NUMBERS))


def test_polr_keeps_the_order_of_the_levels():
    direct = rglm.polr("grade ~ x", X.assign(grade=GRADES)).predict(X, type="probs")
    for y in GRADES, pd.Series(GRADES), pl.Series(list(GRADES), dtype=pl.Enum(["low", "mid", "high"])):
        classifier = pickle.loads(pickle.dumps(FormulaClassifier("x", fitter="polr").fit(X, y)))
        assert_allclose(classifier.predict_proba(X), direct[["high", "low", "mid"]])
    numbered = FormulaClassifier("x", fitter="polr").fit(X, np.array([9, 10, 11])[GRADES.codes])
    assert_allclose(numbered.predict_proba(X), direct)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.permutations(range(120)))
def test_rows_are_matched_by_position(order):
    weights = 1.0 + np.arange(120) % 4
    frame = NUMBERS.set_axis(np.array(order) // 2)
    ours = FormulaRegressor(".").fit(frame, pd.Series(LATENT, order), pd.Series(weights, order[::-1]))
    assert_allclose(ours.predict(frame), LinearRegression().fit(NUMBERS, LATENT, weights).predict(NUMBERS))


@pytest.mark.parametrize("y", [ANSWERS, np.asarray(GRADES)])
def test_a_classifiers_weights_repeat_rows(y):
    weights = np.arange(120) % 3
    rows = np.arange(120).repeat(weights)
    weighted, repeated = FormulaClassifier(".").fit(X, y, weights), FormulaClassifier(".").fit(X.iloc[rows], y[rows])
    assert_allclose(weighted.predict_proba(X), repeated.predict_proba(X), atol=1e-7)


def test_every_kind_of_table_gives_the_same_fit():
    expected = FormulaRegressor("x * g").fit(X, LATENT).predict(X)
    polars = pl.DataFrame(X.to_dict("list"))
    for formula, table in [
        ("x * g", polars),
        ("x * g", polars.cast({"g": pl.Categorical})),
        ("x0 * x2", X.to_numpy()),
        ("x0 * x2", X.to_numpy().tolist()),
        ("x0 * x2", X.set_axis([5, 6, 7], axis=1)),
    ]:
        assert_allclose(FormulaRegressor(formula).fit(table, pl.Series(LATENT)).predict(table), expected)


def test_a_column_named_y_is_a_predictor_and_the_data_stay_as_they_were():
    frame = NUMBERS.set_axis(["y", "y_"], axis=1)
    before = frame.copy()
    regressor = FormulaRegressor(".").fit(frame, LATENT)
    assert list(regressor.model_.coef().index) == ["(Intercept)", "y", "y_"]
    assert_allclose(regressor.model_.coef()[1:], LinearRegression().fit(frame, LATENT).coef_)
    pd.testing.assert_frame_equal(frame, before)


def test_a_row_with_a_missing_value_keeps_its_place_and_gets_no_label():
    holed = X.assign(x=X["x"].mask(X.index == 3), g=X["g"].mask(X.index == 5), z=np.nan)
    for fitter, options in ("glm", None), ("hurdle", None), ("glmnet", {"lambda_": 0.001}):
        means = FormulaRegressor("x + g", fitter=fitter, options=options).fit(holed, COUNTS).predict(holed)
        assert np.flatnonzero(np.isnan(means)).tolist() == [3, 5]
    for y in ANSWERS, GRADES:
        classifier = FormulaClassifier("x + g").fit(holed, y)
        assert np.flatnonzero(np.isnan(classifier.predict_proba(holed)).all(axis=1)).tolist() == [3, 5]
        with pytest.raises(rglm.DataError, match=r"no class: position 3, 5\."):
            classifier.predict(holed)


@pytest.mark.filterwarnings("ignore::rglm.RglmWarning")
def test_a_class_whose_rows_were_all_left_out_keeps_its_column():
    kept = GRADES != "low"
    found = FormulaClassifier("x").fit(X.assign(x=X["x"].where(kept)), GRADES).predict_proba(X)
    assert_allclose(found[:, [0, 2]], FormulaClassifier("x").fit(X[kept], GRADES[kept]).predict_proba(X), atol=1e-7)
    assert not found[:, 1].any()


def test_an_unseen_level_in_a_test_fold_is_named():
    frame = X.assign(g=X["g"].mask(X.index == 0, "rare"))
    with pytest.raises(rglm.DataError, match="rare"):
        cross_val_score(FormulaRegressor("g"), frame, LATENT, cv=3, error_score="raise")


def test_pipelines_and_searches_run_in_parallel():
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), FormulaClassifier("z"))
    grid = {"formulaclassifier__formula": ["z", "x"]}
    search = GridSearchCV(pipeline, grid, scoring="roc_auc", cv=3, n_jobs=2, error_score="raise").fit(NUMBERS, ANSWERS)
    assert list(search.best_estimator_[-1].model_.coef().index) == ["(Intercept)", "x"]
    ours = make_pipeline(StandardScaler(), FormulaRegressor("x0 + x1", rglm.Gaussian()))
    assert_allclose(
        cross_val_score(ours, NUMBERS, LATENT, cv=KFold(3), n_jobs=2),
        cross_val_score(LinearRegression(), NUMBERS, LATENT, cv=KFold(3)),
    )


@pytest.mark.parametrize(
    ("estimator", "y", "message"),
    [
        (FormulaRegressor("n ~ x"), COUNTS, "leave out the left side"),
        (FormulaRegressor(["x"]), COUNTS, "as a string"),
        (FormulaRegressor("x + log(y + 1)"), COUNTS, r"\by\b"),
        (FormulaRegressor("x", fitter="glmm"), COUNTS, "Did you mean glm"),
        (FormulaRegressor("x", fitter=rglm.glm_fit), COUNTS, "function of a formula and data"),
        (FormulaRegressor("x", fitter="model_matrix"), COUNTS, "function of a formula and data"),
        (FormulaRegressor("x", "poisson", "lm"), COUNTS, "lm takes no family="),
        (FormulaRegressor("x", options={"family": "poisson"}), COUNTS, "options cannot hold family"),
        (FormulaRegressor("x", options=["dist"]), COUNTS, "must be a dict"),
        (FormulaRegressor(".", fitter="glmnet"), COUNTS, "predicts with one"),
        (FormulaRegressor("x", fitter="multinom"), GRADES.codes, "Use FormulaClassifier"),
        (FormulaRegressor("x"), COUNTS[1:], "each of the 120 rows"),
        (FormulaRegressor("x"), ANSWERS, "must hold numbers.*FormulaClassifier"),
        (FormulaRegressor("x"), pd.to_timedelta(COUNTS, "D"), "in the unit that you want"),
        (FormulaClassifier("x"), [np.nan, *ANSWERS[1:].tolist()], "missing value in 1 row"),
        (FormulaClassifier("x"), ["a"] * 120, "only one class"),
        (FormulaClassifier("x", "poisson"), ANSWERS, "does not predict a probability"),
        (FormulaClassifier("x", fitter="lm"), ANSWERS, "does not predict a probability"),
        (FormulaClassifier("x", "binomial"), GRADES, "3 classes, and glm models two"),
        (FormulaClassifier("x", fitter="logistf"), GRADES, "3 classes, and logistf models two"),
        (FormulaClassifier("x", fitter=lambda f, data: rglm.glm(f, data, "binomial")), GRADES, "3 classes"),
        (FormulaClassifier("x", fitter="polr"), list(GRADES), "cannot tell the order"),
    ],
)
def test_bad_input_is_refused(estimator, y, message):
    with pytest.raises(rglm.RglmError, match=message):
        estimator.fit(X, y)


def test_weights_cannot_be_given_twice_and_a_failed_refit_leaves_no_model():
    regressor = FormulaRegressor("x", options={"weights": "z^2"}).fit(X, COUNTS)
    with pytest.raises(rglm.RglmError, match="only one of them"):
        regressor.fit(X, COUNTS, np.ones(120))
    with pytest.raises(NotFittedError):
        regressor.predict(X)


def test_scikit_learn_is_optional():
    program = (
        "import sys, rglm; assert 'sklearn' not in sys.modules; sys.modules['sklearn'] = None; import rglm.sklearn"
    )
    error = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert 'pip install ".[sklearn]"' in error.splitlines()[-1]


@pytest.mark.parametrize("fitter", ["glmer", "glmmTMB"])
def test_a_mixed_model_classifies(fitter):
    data = rglm.datasets.load("epil").assign(many=lambda d: d["y"] > 4)
    classifier = FormulaClassifier("lbase + (1 | subject)", fitter=fitter).fit(data, data["many"])
    direct = getattr(rglm, fitter)("many ~ lbase + (1 | subject)", data, "binomial")
    assert_allclose(classifier.predict_proba(data)[:, 1], direct.fitted(), rtol=1e-6)
