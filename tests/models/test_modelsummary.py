import numpy as np
import pytest
from support.saved_models import MODELS, WITH_ROWS, table

import rglm
from rglm.inference.comparison.several_fits import modelsummary
from rglm.loading import load

DATA = table()
QUINE = rglm.datasets.load("quine")


def test_the_table_has_rs_numbers():
    formula = "Days ~ Sex + Age + Eth + Lrn"
    fits = {"Poisson": rglm.glm(formula, QUINE, "poisson"), "NB": rglm.glm_nb(formula, QUINE)}
    lines = [line.split() for line in repr(modelsummary(fits, stars=True)).splitlines()]
    assert lines[0] == ["Poisson", "NB"]
    assert lines[5:7] == [["AgeF1", "-0.334***", "-0.448+"], ["(0.070)", "(0.240)"]]
    assert lines[-6:-1] == [
        ["Num.Obs.", "146", "146"],
        ["AIC", "2299.2", "1109.2"],
        ["BIC", "2320.1", "1133.0"],
        ["Log.Lik.", "-1142.592", "-546.576"],
        ["Theta", "1.275"],
    ]


def numbers(cells):
    return [[float(part) for part in cell.strip("()[]").split(",")] for cell in cells]


@pytest.mark.parametrize("name", WITH_ROWS)
def test_every_model_with_or_without_its_data(name, tmp_path):
    fit = MODELS[name](DATA)
    fit.save(tmp_path / "m", data=False)
    found = modelsummary(fit, load(tmp_path / "m"), fmt=8)
    assert found["(1)"].tolist() == found["(2)"].tolist()
    errors = np.sqrt(np.diag(fit.vcov()))
    expected = np.column_stack([fit.coef(), errors])[fit.coef().notna()]
    np.testing.assert_allclose(np.reshape(numbers(found["(1)"][: 2 * fit.rank]), (-1, 2)), expected, atol=1e-8)


def test_what_stands_below_the_estimates():
    plain, firth = rglm.glm("size ~ t", DATA), rglm.logistf("yes ~ t", DATA)

    def below(fit, **options):
        return numbers(modelsummary(fit, fmt=9, **options).iloc[3])[0]

    row = plain.summary().coefficients.loc["t"]
    assert below(plain, statistic="statistic") == pytest.approx([row["t value"]])
    assert below(plain, statistic="p.value") == pytest.approx([row["Pr(>|t|)"]])
    assert below(plain, exponentiate=True) == pytest.approx([row["Std. Error"] * np.exp(row["Estimate"])])
    assert below(plain, vcov=lambda fit: 4 * fit.vcov()) == pytest.approx([2 * row["Std. Error"]])
    assert below(plain, vcov=[9 * plain.vcov()]) == pytest.approx([3 * row["Std. Error"]])
    assert below(firth, statistic="p_value") == pytest.approx([firth.prob["t"]])
    assert below(firth, statistic="conf_int") == pytest.approx(firth.confint().loc["t"].tolist())


def test_absent_terms_small_numbers_and_warnings():
    with pytest.warns(rglm.ConvergenceWarning):
        stopped = rglm.glm("count ~ t", DATA, "quasipoisson", control={"maxit": 1})
    found = modelsummary(rglm.glm("size ~ I(1e6 * x)", DATA), stopped)
    assert found.loc["t", "(1)"] == found.loc["AIC", "(2)"] == ""
    assert found.iloc[2, 0].endswith("e-06")
    assert "Warning for (2): The fit did not converge" in repr(found)
    assert max(map(len, repr(found).splitlines())) < 80


def test_two_coefficients_of_one_name_both_show():
    fit = rglm.glm("size ~ g + gB", DATA.assign(gB=DATA["x"]))
    assert modelsummary(fit).loc["gB", "(1)"].tolist() == [f"{value:.3f}" for value in fit.coef()["gB"]]


def test_names_are_escaped_in_every_view():
    markdown = pytest.importorskip("markdown")
    bad = r"<b>a|b_$1$\end&"
    fit = rglm.glm("size ~ g", DATA.assign(g=np.where(DATA["flag"], bad, " ")))
    for shown in (modelsummary(fit, names=[bad]), fit):
        for html in (shown.to_html(), markdown.markdown(shown.to_markdown(), extensions=["tables", "fenced_code"])):
            assert "<b>" not in html
            assert "g&lt;b&gt;a|b_" in html
        assert r"g\textless{}b\textgreater{}a\textbar{}b\_\$1\$\textbackslash{}end\&" in shown.to_latex()


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_exports_its_summary(name):
    fit = MODELS[name](DATA)
    for view in ("to_html", "to_markdown", "to_latex"):
        assert getattr(fit, view)() == getattr(fit.summary(), view)()


def test_bad_requests():
    fit = rglm.glm("size ~ x", DATA)
    for fits, options, message in [
        ((), {}, "at least one"),
        ((fit, DATA), {}, "not a DataFrame"),
        ((fit, fit), {"names": ["a", "a"]}, "2 different"),
        ((fit,), {"vcov": [None, None]}, "2 entries"),
        ((fit,), {"fmt": "%.2f"}, "decimals"),
        ((fit,), {"level": 95}, "level"),
        ((fit,), {"statistic": "r2"}, "statistic must be"),
    ]:
        with pytest.raises(rglm.RglmError, match=message):
            modelsummary(*fits, **options)
