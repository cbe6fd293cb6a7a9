"""maketables reads every fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rglm
from rglm.loading import MODELS
from tests.test_every_model import example

maketables = pytest.importorskip("maketables")
pytestmark = pytest.mark.filterwarnings("ignore::rglm.RglmWarning")
DATA = rglm.datasets.load("warpbreaks")


def cells(fits, **options):
    return maketables.ETable(fits, **options).df.droplevel(0)


@pytest.mark.parametrize("model", [name for name in MODELS if "glmnet" not in name])
def test_the_numbers_are_those_of_the_fit_even_without_its_data(model, tmp_path):
    fit = example(model)[0]
    fit.save(tmp_path / "fit.rglm", data=False)
    # A mixed model is tabulated by its fixed effects, and lmer has no p-values.
    expected = fit.tidy(effects="fixed") if hasattr(fit, "fixef") else fit.tidy()
    expected = expected[["estimate", "std_error", "statistic", *["p_value"] * (model != "lmer")]]
    for own in fit, rglm.load(tmp_path / "fit.rglm"):
        column = cells(own, coef_fmt="b:.9e se:.9e t:.9e p:.9e").iloc[:, 0]
        assert_allclose(
            [list(map(float, cell.split()[: expected.shape[1]])) for cell in column[: len(expected)]],
            expected,
            rtol=1e-8,
        )
        assert column["Observations"] == f"{fit.nobs():,}"
    assert (
        cells(fit, model_stats=["bic", "deviance", "null_deviance", "df_resid", "se_type"]).iloc[-1, 0] == "model-based"
    )


def test_a_linear_model_has_the_column_of_statsmodels():
    sm = pytest.importorskip("statsmodels.api")
    fit = rglm.lm("breaks ~ wool + tension", DATA)
    theirs = sm.OLS(DATA["breaks"], fit.model_matrix()).fit()
    table = cells([fit, theirs], coef_fmt="b* se t p ci95l ci95u", model_stats=["N", "r2", "adj_r2", "ll"])
    assert table.iloc[:, 0].tolist() == table.iloc[:, 1].tolist()


def test_every_format_is_written_and_html_keeps_text_as_text():
    data = DATA.assign(**{"<i>~y": DATA["breaks"], "g": ["!", "<b>"] * 27})
    fit = rglm.glm_nb("`<i>~y` ~ g", data)
    table, estimate = maketables.ETable(fit), f"{fit.coef().iloc[0]:.3f}"
    html = table.make("gt").as_raw_html()
    assert "g&lt;b&gt;" in html and ">&lt;i&gt;~y<" in html and "Theta" in html
    assert estimate in html and estimate in table.make("tex")
    assert any(estimate in cell.text for row in table.make("docx").tables[0].rows for cell in row.cells)


def test_parts_are_named_without_an_underscore_or_a_colon():
    fits = [rglm.hurdle("I(breaks - 10) ~ wool", DATA), rglm.multinom("tension ~ breaks", DATA)]
    table = cells(fits)
    assert {"woolB (count)", "woolB (zero)", "breaks (M)"} <= set(table.index)
    assert table.loc["Warnings"].tolist() == ["1", "-"]
    assert "_" not in maketables.ETable(fits).make("tex")


def test_awkward_fits():
    data = DATA.assign(woolB=np.arange(54), twice=2 * np.arange(54), half=DATA["breaks"] / 2)
    twins = rglm.glm("half ~ wool + woolB + twice", data, "poisson")
    table = cells([twins, rglm.glm("breaks ~ wool", data, "quasipoisson")])
    assert table.index[:4].tolist() == ["(Intercept)", "woolB", "woolB (2)", "Observations"]
    assert table.loc["AIC"].tolist() == ["Inf", "-"]


def test_a_penalised_fit_has_estimates_at_one_lambda():
    for fit in rglm.glmnet("breaks ~ wool + tension", DATA, lambda_=1), example("cv_glmnet")[0]:
        expected = [f"{value:.4f} -" for value in fit.coef()]
        assert cells(fit, coef_fmt="b:.4f se").iloc[:-1, 0].tolist() == expected
    with pytest.raises(TypeError, match="No extractor"):
        maketables.ETable(example("glmnet")[0])
