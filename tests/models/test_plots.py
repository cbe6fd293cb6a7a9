import io
import json
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from support.saved_models import MODELS, WITH_ROWS, table

import rglm
from rglm.inference.comparison.several_fits import coefplot
from rglm.inference.diagnostics.rootogram import rootogram
from rglm.inference.effects.effectplot import effectplot

R = json.loads((Path(__file__).parents[1] / "fixtures" / "plots.json").read_text())
CARS = rglm.datasets.load("mtcars").reset_index(drop=True)
ARTICLES = rglm.datasets.load("bioChemists")
DATA = table()
DIAGNOSED = {
    "binomial": lambda: rglm.glm("am ~ wt + hp", CARS, "binomial"),
    "gamma": lambda: rglm.glm("mpg ~ wt + factor(cyl)", CARS, "Gamma(link='log')", weights="carb - 1"),
}


def texts(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return {text.get_text() for text in figure.findobj(Text)}


@pytest.mark.parametrize("name", DIAGNOSED)
def test_the_panels_show_rs_numbers(name):
    axes = dict(zip("123456", DIAGNOSED[name]().plot(range(1, 7)).axes, strict=True))
    for number in "12356":
        expected, (points, line, *_) = R[name][number], axes[number].lines
        assert_allclose(points.get_xydata().T, [expected["x"], expected["y"]], rtol=1e-6, atol=1e-10)
        if number == "2":
            assert_allclose([line.get_xy1()[1], line.get_xy2()[1]], expected["quartiles"], rtol=1e-6)
        else:
            smooth = expected["smooth"]
            assert_allclose(np.interp(smooth["x"], *line.get_data()), smooth["y"], atol=1e-6)
    assert_allclose(
        [segment[1, 1] for segment in axes["4"].collections[0].get_segments()], R[name]["6"]["y"], atol=1e-9
    )
    assert {int(text.get_text()) for text in axes["4"].texts} == set(R[name]["worst"])


def test_cooks_contours_have_their_distance():
    fit = DIAGNOSED["binomial"]()
    contours = [line.get_data() for line in fit.plot(5).axes[0].lines if line.get_linestyle() == "--"]
    for (h, residual), level in zip(contours, [0.5, 0.5, 1, 1], strict=True):
        assert_allclose(residual**2 * h / (1 - h) / fit.rank, level)


@pytest.mark.parametrize("name", WITH_ROWS)
def test_every_model_has_its_panels(name):
    titles = [ax.get_title() for ax in MODELS[name](DATA).plot().axes]
    everywhere = ["Residuals vs Fitted", "Q-Q Residuals", "Scale-Location"]
    assert titles == everywhere + ["Residuals vs Leverage"] * (name not in ("hurdle", "zeroinfl"))


def test_two_part_panels_leave_out_excluded_and_unweighted_rows():
    fit = rglm.hurdle("count ~ z", DATA, weights="k - 1", na_action="na.exclude")
    used = DATA["z"].notna() & (DATA["k"] > 1)
    first, second, _ = fit.plot().axes
    assert_allclose(first.lines[0].get_data(), [fit.fitted()[used], fit.residuals()[used]])
    assert len(second.lines[0].get_xdata()) == used.sum()


def test_freq_weights_draw_what_repeated_rows_draw():
    weighted = rglm.glm("count ~ x", DATA, "poisson", freq_weights="k")
    repeated = rglm.glm("count ~ x", DATA.loc[DATA.index.repeat(DATA["k"])], "poisson")
    for draw, line in [
        (lambda fit: fit.plot(1), 1),
        (lambda fit: fit.plot(2), 0),
        (lambda fit: fit.plot(5), 1),
        (rootogram, 0),
        (lambda fit: effectplot(fit.update(". ~ . + t + z + g"), "x", "t"), 0),
    ]:
        assert_allclose(*(draw(fit).axes[0].lines[line].get_xydata() for fit in (weighted, repeated)), atol=1e-7)


def test_degenerate_leverages():
    breaks = rglm.datasets.load("warpbreaks")
    (ax,) = rglm.glm("breaks ~ wool * tension", breaks).plot(5).axes
    assert [text.get_text() for text in ax.get_xticklabels()] == ["A", "B"]
    assert len(set(ax.lines[0].get_xdata())) == 6
    with pytest.warns(rglm.RglmWarning, match="leverage of 1 are not plotted: 30"):
        figure = rglm.glm("mpg ~ wt + I(carb == 8)", CARS).plot(range(1, 7))
    assert len(figure.axes[4].lines[0].get_xdata()) == 31
    with pytest.warns(rglm.RglmWarning, match="leverage of 1"):
        assert "Scale-Location" in texts(rglm.glm("y ~ g", {"y": [1, 4], "g": ["a", "b"]}, "poisson").plot(range(1, 7)))


COUNT_MODELS = {
    "poisson": lambda: rglm.glm("art ~ fem + ment", ARTICLES, "poisson", weights="kid5"),
    "negbin": lambda: rglm.glm_nb("art ~ fem + ment", ARTICLES, link="sqrt"),
    "hurdle": lambda: rglm.hurdle("art ~ fem + ment", ARTICLES, dist="negbin"),
    "zeroinfl": lambda: rglm.zeroinfl("art ~ fem + ment", ARTICLES),
}


@pytest.mark.parametrize("name", COUNT_MODELS)
def test_rootogram(name):
    fit = COUNT_MODELS[name]()
    expected = np.sqrt(R["expected"][name])
    observed = np.sqrt(np.bincount(ARTICLES["art"], fit.prior_weights))
    ends = {
        "hanging": (expected - observed, expected),
        "standing": (0, observed),
        "suspended": (0, expected - observed),
    }
    for style, (bottom, top) in ends.items():
        (ax,) = rootogram(fit, style=style, max=19).axes
        assert_allclose(ax.lines[0].get_ydata(), expected, rtol=1e-4)
        assert_allclose([bar.get_y() for bar in ax.patches], bottom, atol=1e-4)
        assert_allclose([bar.get_y() + bar.get_height() for bar in ax.patches], top, atol=1e-4)


def test_a_rootogram_says_what_it_leaves_out():
    assert (
        rootogram(COUNT_MODELS["negbin"](), max=10).axes[0].get_xlabel() == "art (not shown: 5 with a count above 10)"
    )
    wide = rglm.glm("y ~ 1", {"y": [3, 5] * 100 + [10**6]}, "poisson")
    assert rootogram(wide).axes[0].get_xlabel() == "y (not shown: 1 with a count above 100)"


def test_coefplot_draws_each_models_intervals():
    plain, firth = rglm.glm("yes ~ x", DATA, "binomial"), rglm.logistf("yes ~ t + x", DATA)
    (ax,) = coefplot({"ML": plain, "Firth": firth}, level=0.9, exponentiate=True).axes
    assert [text.get_text() for text in ax.get_yticklabels()] == ["x", "t"]
    first, second = ([ends[:, 0] for ends in bars.get_segments() if len(ends)] for bars in ax.collections)
    assert_allclose(np.log(first), plain.confint("x", 0.9, "wald"))
    assert_allclose(np.log(second), firth.confint(["x", "t"], 0.9))


def test_an_endless_interval_runs_to_the_edges():
    with pytest.warns(rglm.SeparationWarning):
        fit = rglm.glm("y ~ x", {"x": [1, 2, 3, 3, 4, 5], "y": [0, 0, 0, 1, 1, 1]}, "binomial")
    (ax,) = coefplot(fit, exponentiate=True).axes
    assert_allclose(ax.collections[0].get_segments()[0][:, 0], ax.get_xlim())


def test_effectplot_shows_rs_predictions():
    (ax,) = effectplot(rglm.glm("am ~ wt + hp + vs", CARS, "binomial"), "wt", level=0.9).axes
    band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    found = np.column_stack([ax.lines[0].get_ydata(), band.min(), band.max()])[[0, -1]]
    assert_allclose(found, R["effect"], rtol=1e-5)
    assert ax.get_title("left") == "At hp = 146.7, vs = 0"


def test_effectplot_with_factors_offsets_and_chosen_values():
    fit = rglm.zeroinfl("count ~ factor(k) + o + flag + log(t) | 1", DATA, offset=np.full(60, 0.25))
    (ax,) = effectplot(fit, "k", "o", at={"t": 1.5, "flag": True}, type="count").axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["low", "mid", "high"]
    new = {"k": [1, 2, 3], "o": "mid", "flag": True, "t": 1.5}
    assert_allclose(ax.lines[1].get_ydata(), fit.predict(new, "count", offset=0.25))


def test_effectplot_with_dates():
    data = DATA.assign(day=pd.date_range("2020-01-01", periods=60))
    fit = rglm.glm("size ~ day + x", data)
    assert_allclose(
        np.mean(effectplot(fit, "x", at={"x": DATA["x"]}).axes[0].lines[0].get_ydata()), DATA["size"].mean()
    )
    assert_allclose(effectplot(fit, "day").axes[0].lines[0].get_ydata()[50], DATA["size"].mean())


def test_profile_path_and_cross_validation():
    profile = DIAGNOSED["binomial"]().profile()
    (ax,) = profile.plot(which="wt").axes
    assert_allclose(ax.lines[0].get_data(), [profile.curve("wt").index, profile.curve("wt")])
    cv = MODELS["cv_glmnet"](DATA)
    path, lines = cv.glmnet_fit, cv.plot().axes[0].lines
    assert_allclose(lines[0].get_data(), [np.log(cv.lambda_), cv.cvm])
    assert_allclose([line.get_xdata()[0] for line in lines[1:]], np.log([cv.lambda_min, cv.lambda_1se]))
    for xvar, x in {"norm": path.beta.abs().sum(), "lambda": np.log(path.lambda_), "dev": path.dev_ratio}.items():
        assert_allclose(path.plot(xvar).axes[0].collections[0].get_segments()[0].T, [x, path.beta.iloc[0]])
    assert "L1 Norm" in texts(rglm.glmnet("size ~ x + t", DATA, lambda_=99).plot(label=True))


def test_names_stay_text():
    bad = r"$x^^$"  # an error, if it were read as mathtext
    data = pd.DataFrame({f"{bad}y": DATA["count"], bad: DATA["x"], f"_{bad}": np.where(DATA["flag"], bad, "_b")})
    data.index = [f"{bad}{i}" for i in range(60)]
    fit, path = (fitter(f"`{bad}y` ~ .", data, "poisson") for fitter in (rglm.glm, rglm.glmnet))
    figures = [fit.plot(1), rootogram(fit), coefplot(fit, fit, names=["_a", bad]), fit.profile().plot()]
    for figure in [*figures, path.plot(label=True), effectplot(fit, f"_{bad}")]:
        assert any(bad in text for text in texts(figure))
    assert {"_b", bad, f"_{bad}"} <= texts(effectplot(fit, bad, f"_{bad}"))


def test_given_axes_are_used_and_no_state_changes():
    fit, figure, settings = MODELS["glm_nb"](DATA), Figure(), dict(matplotlib.rcParams.copy().items())
    axes = figure.subplots(2, 3)
    assert fit.plot([1, 2, 3], ax=axes[0]) is rootogram(fit, ax=axes[1, 0]) is figure
    assert coefplot(fit, ax=axes[1, 1]) is effectplot(fit, "x", ax=axes[1, 2]) is figure
    assert all(ax.lines for ax in axes.flat)
    assert dict(matplotlib.rcParams.copy().items()) == settings


def test_matplotlib_is_imported_late_and_pyplot_never():
    script = """
import sys, rglm
fit = rglm.glm("y ~ 1", {"y": [1, 2, 4]})
assert "matplotlib" not in sys.modules
assert fit.plot(1)._repr_png_().startswith(b"\\x89PNG")
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_without_matplotlib_the_error_has_the_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    fit, cv = MODELS["glm_nb"](DATA), MODELS["cv_glmnet"](DATA)
    for draw in (fit.plot, cv.plot, cv.glmnet_fit.plot, fit.profile().plot, lambda: coefplot(fit, exponentiate=True)):
        with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
            draw()


def test_bad_requests():
    fit, hurdle, path = (MODELS[name](DATA) for name in ("glm_nb", "hurdle", "glmnet"))
    for draw, message in [
        (lambda: fit.plot(7), "from 1 to 6"),
        (lambda: fit.plot("all"), "from 1 to 6"),
        (lambda: fit.plot(id_n=-1), "id_n"),
        (lambda: fit.plot(ax=Figure().subplots()), "must be 4"),
        (lambda: hurdle.plot(5), "hat matrix"),
        (lambda: rootogram(rglm.glm("count ~ x", DATA, "quasipoisson")), "quasipoisson model does not give"),
        (lambda: rootogram(path), "does not give"),
        (lambda: rootogram(fit, max=2.5), "whole number"),
        (lambda: rootogram(rglm.glm("I(count * 1000) ~ x", DATA, "poisson")), "max="),
        (lambda: coefplot(path), "standard errors"),
        (lambda: coefplot(rglm.glm("size ~ 1", DATA)), "intercept=True"),
        (lambda: effectplot(fit, "site"), "not among the columns"),
        (lambda: effectplot(fit, "x", "x"), "another variable"),
        (lambda: effectplot(fit, "x", at={"g": ["a", "B"]}), "by='g'"),
        (lambda: effectplot(fit, "x", at={"g": "new"}), "new level"),
        (lambda: effectplot(MODELS["glm_fit_dense"](DATA), "x1"), "formula"),
        (lambda: fit.profile().plot(which="q"), "no profile"),
        (lambda: path.plot("beta"), "xvar"),
    ]:
        with pytest.raises(rglm.RglmError, match=message):
            draw()


def test_the_legend_of_cooks_distance_covers_no_point():
    figure = rglm.glm("y ~ lbase + trt", rglm.datasets.load("epil"), "poisson").plot(which=5)
    (ax,) = figure.axes
    figure.draw_without_rendering()
    (legend,) = (text for text in ax.texts if "Cook" in text.get_text())
    assert legend.get_window_extent().y1 < ax.transData.transform(ax.lines[0].get_xydata())[:, 1].min() - 3
