"""Dates, durations and as.numeric(factor) must give what the same numbers in a plain column give."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rglm

pytestmark = pytest.mark.filterwarnings("error::rglm.RglmWarning")

RNG, N = np.random.default_rng(3), 120
STEPS = RNG.choice([0, 1, 3, 4], N)
PLAIN = pd.DataFrame({"g": RNG.choice(list("abc"), N), "y": RNG.poisson(np.exp(0.8 + 0.2 * STEPS))})
PLAIN["y"] *= RNG.random(N) < 0.8
TIMES = pd.Series(pd.Timestamp("2024-03-29") + pd.to_timedelta(STEPS, "D"))
DAYS, RANKS = STEPS + 19811.0, np.searchsorted([0, 1, 3, 4], STEPS) + 1.0
GRADES = pd.Categorical.from_codes(RANKS.astype(int) - 1, ["lo", "mid", "hi", "top"], ordered=True)
# The column, how the formula reads it, and its numbers.
COLUMNS = {
    "time": (TIMES, "v", DAYS * 86400),
    "zoned": (TIMES.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"), "v", DAYS * 86400),
    "date": (TIMES.dt.date, "v", DAYS),
    "duration": (pd.to_timedelta(STEPS, "D"), "v", STEPS),
    "ordered": (GRADES, "as.numeric(v)", RANKS),
    "integer": (GRADES, "as.integer(v)", RANKS),
    "ranks": (STEPS * 10, "as.numeric(factor(v))", RANKS),
    "numerals": (STEPS.astype(str), "as.numeric(v)", STEPS),
}


def fits(kind, formula="y ~ g * {}", fitter=rglm.glm, convert=lambda data: data, **options):
    column, term, numbers = COLUMNS[kind]
    fit = fitter(formula.format(term), convert(PLAIN.assign(v=column)), **options)
    return fit, fitter(formula.format("v"), PLAIN.assign(v=numbers), **options)


def assert_same_effects(fit, plain, tolerance=1e-6):
    for specs in ("g", "v"):
        means = (rglm.emmeans(model, specs).summary()[["emmean", "SE"]] for model in (fit, plain))
        assert_allclose(*means, rtol=tolerance)
    assert_allclose(*(rglm.avg_slopes(model)[["estimate", "std_error"]] for model in (fit, plain)), rtol=tolerance)


def curves(fit, *names, **options):
    return [line.get_ydata() for line in rglm.effectplot(fit, *names, **options).axes[0].lines]


@pytest.mark.parametrize("kind", COLUMNS)
def test_means_and_slopes(kind):
    assert_same_effects(*fits(kind, "y ~ g * poly({}, 2)", family="poisson"))


@pytest.mark.parametrize("kind", ["zoned", "date", "duration", "ordered"])
def test_effectplot(kind):
    pytest.importorskip("matplotlib")
    fit, plain = fits(kind, family="poisson")
    for names in (["g"], ["v", "g"], ["g", "v"]):
        assert_allclose(curves(fit, *names), curves(plain, *names), rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "fitter", "response"),
    [("date", rglm.hurdle, "y"), ("ordered", rglm.zeroinfl, "y"), ("ordered", rglm.logistf, "I(y > 2)")],
)
def test_other_models(kind, fitter, response):
    pytest.importorskip("matplotlib")
    fit, plain = fits(kind, response + " ~ g + {}", fitter)
    assert_same_effects(fit, plain, 1e-5)
    assert_allclose(curves(fit, "g"), curves(plain, "g"), rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "library"),
    [(kind, library) for kind in ("zoned", "date", "duration", "ordered") for library in ("polars", "pyarrow")]
    + [("date", "dask.dataframe"), ("ordered", "dask.dataframe")],
)
def test_other_tables(kind, library):
    module = pytest.importorskip(library)

    def convert(data):
        if library == "pyarrow":
            return module.table(data)
        if library == "polars":
            table = module.from_pandas(data)
            return (
                table.cast({"v": module.String}).cast({"v": module.Enum(list(GRADES.categories))})
                if kind == "ordered"
                else table
            )
        return module.from_pandas(data.astype({"v": "date32[pyarrow]"}) if kind == "date" else data, npartitions=2)

    assert_same_effects(*fits(kind, convert=convert, family="poisson"))


@pytest.mark.parametrize("kind", ["zoned", "date", "duration", "ordered"])
def test_a_stored_fit(kind, tmp_path):
    fit, plain = fits(kind, family="poisson")
    fit.save(tmp_path / "fit.rglm")
    assert_same_effects(rglm.load(tmp_path / "fit.rglm"), plain)
    assert_same_effects(pickle.loads(pickle.dumps(fit)), plain)


@pytest.mark.parametrize(
    ("kind", "given", "number"),
    [
        ("time", "2024-03-30 12:00", 19812.5 * 86400),
        ("zoned", "2024-03-30 13:00", 19812.5 * 86400),
        ("date", np.datetime64("2024-03-31"), 19813),
        ("duration", pd.Timedelta(hours=36), 1.5),
        ("duration", 1.5, 1.5),
        ("ordered", "hi", 3),
        ("ordered", 2.5, 2.5),
        ("ranks", 30, 3),
    ],
)
def test_chosen_values(kind, given, number):
    pytest.importorskip("matplotlib")
    fit, plain = fits(kind, family="poisson")
    means = rglm.emmeans(fit, "g", "response", at={"v": given}).summary()["rate"]
    assert_allclose(means, rglm.emmeans(plain, "g", "response", at={"v": number}).summary()["rate"])
    assert_allclose(curves(fit, "g", at={"v": given})[0], means)


@pytest.mark.parametrize("kind", ["date", "duration", "ordered"])
@pytest.mark.parametrize("given", ["soon", None, []])
def test_a_value_that_is_none_of_the_column_s_is_refused(kind, given):
    with pytest.raises(rglm.RglmError, match="at must give v"):
        rglm.emmeans(fits(kind)[0], "g", at={"v": given})


def test_dates_in_a_categorical_are_levels():
    pytest.importorskip("matplotlib")
    fit = rglm.glm("y ~ v", PLAIN.assign(v=TIMES.astype("category")))
    assert_allclose(curves(fit, "v")[0], PLAIN["y"].groupby(STEPS).mean())


def test_dates_are_shown_as_dates_and_slopes_name_their_unit():
    fit = fits("date")[0]
    means = rglm.emmeans(fit, "v", at={"v": ["2024-03-30", "2024-04-01"]})
    assert repr(means).splitlines()[1].split()[:2] == ["2024-03-30", f"{means.summary()['emmean'][0]:.3f}"]
    assert means.pairs()["contrast"].tolist() == ["(2024-03-30) - (2024-04-01)"]
    assert "The slope of v is per day" in repr(rglm.avg_slopes(fit))


@pytest.mark.parametrize(("kind", "terms"), [("date", "factor(v)"), ("ordered", "as.numeric(v) + I(v == 'hi')")])
def test_a_column_that_is_also_read_by_its_levels_is_a_factor(kind, terms):
    fit = rglm.glm(f"y ~ {terms}", PLAIN.assign(v=COLUMNS[kind][0]))
    assert_allclose(rglm.emmeans(fit, "v").summary()["emmean"], fit.fitted().groupby(STEPS).mean())


@pytest.mark.parametrize(("kind", "term"), [("date", "as.integer(v)"), ("duration", "floor(v)")])
def test_a_rounded_column_has_no_slope(kind, term):
    with pytest.raises(rglm.RglmError, match="no slope"):
        rglm.avg_slopes(rglm.glm(f"y ~ {term}", PLAIN.assign(v=COLUMNS[kind][0])), "v")
