import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from support.diagnostics import CORNERS, DATA, assert_like_r, digest, model

import rglm
from rglm.inference.covariance.clusters import vcovCL
from rglm.inference.covariance.coeftest import coefci, coeftest
from rglm.inference.covariance.robust import bread, estfun, sandwich, vcovHC


@pytest.mark.parametrize("type", CORNERS["types"])
def test_every_type_on_a_design_with_far_rows(type, kernel):
    assert_like_r(digest(vcovHC(rglm.glm("y ~ I(x^5)", DATA, "poisson"), type)), CORNERS["types"][type])


@pytest.mark.filterwarnings("ignore:The multi-way variance")
@pytest.mark.parametrize(
    "case", list(pd.DataFrame(CORNERS["options"]).itertuples(index=False)), ids=lambda c: str(c[:4])
)
def test_cluster_options(case):
    cluster = ["firm", "year", "f"][: case.ways] or None
    got = vcovCL(model("poisson"), cluster, case.type, cadjust=case.cadjust, multi0=case.multi0)
    assert_like_r(digest(got), case.value)


def test_negative_variances_are_flagged_or_fixed():
    with pytest.warns(rglm.RglmWarning, match="fix=True"):
        vcovCL(rglm.glm("y ~ factor(year) + g", DATA, "poisson"), "~ year + g")
    assert_like_r(digest(vcovCL(model("poisson"), "~ year + g", fix=True)), CORNERS["fixed"])


def test_bread_of_a_known_theta():
    assert_like_r(digest(bread(rglm.glm("y ~ x", DATA, rglm.NegativeBinomial(2)))), CORNERS["fixed_theta"])


def test_every_way_to_give_clusters():
    data = DATA.assign(**{"firm id": "no. " + DATA["firm"].astype(str)})
    fit, firm = rglm.glm("y ~ x", data, "poisson", subset="t > 1.2"), data["firm"]
    ways = ["~firm", "firm id", "~ `firm id`", "I(firm + 1)", "~ I(firm + 1)", ["firm"], firm.to_numpy(), firm[::-1]]
    ways += [
        data["firm id"].tolist(),
        firm[data["t"] > 1.2].to_numpy(),
        pd.Categorical(firm, range(20)),
        data[["firm"]],
    ]
    for cluster in ways:
        assert_allclose(vcovCL(fit, cluster), vcovCL(fit, "firm"))
    for cluster in (["firm", data["year"]], data[["firm", "year"]], data[["firm", "year"]].to_numpy()):
        assert_allclose(vcovCL(fit, cluster), vcovCL(fit, "~ firm + year"))


@given(st.integers(0, 10**6), st.sampled_from(["HC0", "HC1", "HC2", "HC3"]))
def test_frequencies_equal_repeated_rows(seed, type):
    data = DATA.assign(f=np.random.default_rng(seed).integers(0, 4, len(DATA)))
    short = rglm.glm("s ~ x + g", data, freq_weights="f", weights="t")
    long = rglm.glm("s ~ x + g", data.loc[data.index.repeat(data["f"])], weights="t")
    for covariance in (vcovHC, vcovCL, lambda fit, type: vcovCL(fit, "firm", type)):
        assert_allclose(covariance(short, type=type), covariance(long, type=type), atol=1e-12)


def test_a_badly_scaled_design_keeps_its_digits():
    data = DATA.assign(late=DATA["year"] + 2000)
    raw, centred = (rglm.glm(f"s ~ {name} + I({name}^2)", data) for name in ("late", "year"))
    for covariance in (sandwich, vcovHC, lambda fit: vcovCL(fit, "firm"), lambda fit: vcovCL(fit, "firm", "HC2")):
        assert_allclose(covariance(raw).iloc[2, 2], covariance(centred).iloc[2, 2], rtol=1e-6)


def test_many_clusters_of_a_wide_sparse_design():
    rng, n = np.random.default_rng(1), 8000
    data = pd.DataFrame({"y": rng.normal(size=n), "g": rng.integers(0, 300, n), "x": rng.normal(size=n)})
    pairs, fit = np.arange(n) // 2, rglm.glm("y ~ x + factor(g)", data)
    sums, crust = estfun(fit).groupby(pairs).sum().to_numpy(), bread(fit).to_numpy() / n
    expected = crust @ (sums.T @ sums) @ crust
    assert_allclose(vcovCL(fit, pairs, cadjust=False), expected, atol=1e-12)
    from_matrix = rglm.glm_fit(sparse.csr_array(fit.model_matrix().to_numpy()), data["y"])
    assert_allclose(vcovCL(from_matrix, pairs, cadjust=False), expected, atol=1e-12)


def test_a_leverage_of_one():
    fit = rglm.glm("y ~ x + own", DATA.assign(own=DATA.index == 2), "poisson")
    with pytest.warns(rglm.RglmWarning, match="leverage of 1; the first is at index 2"):
        assert vcovHC(fit).isna().all(axis=None)
    assert np.isfinite(vcovHC(fit, "HC1")).all(axis=None)
    with pytest.raises(rglm.RglmError, match="one cluster alone"):
        vcovCL(fit, "firm", "HC2")


def test_coeftest_prints_as_r():
    assert str(coeftest(model("poisson"), sandwich)).split("\n") == CORNERS["printed"]


def test_coeftest_shows_the_rows_of_its_covariance():
    fit = model("quasipoisson", "aliased")
    assert coeftest(fit).loc["twice"].isna().all()
    assert "twice" not in coeftest(fit, sandwich).index.union(coefci(fit, sandwich).index)
    assert_allclose(coeftest(fit, df=fit.df_residual()).dropna(), fit.summary().coefficients)
    assert_allclose(coeftest(fit, vcovCL, cluster="firm"), coeftest(fit, vcovCL(fit, "firm")))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: vcovHC(f, "HC6"), "type must be"),
        (lambda f: vcovCL(f, "firm", "HC4"), "type must be"),
        (lambda f: vcovCL(f, "frim"), "firm"),
        (lambda f: vcovCL(f, [1, 2, 3]), "3"),
        (lambda f: vcovCL(f, 3), "cluster takes"),
        (lambda f: vcovCL(f, "~ firm +"), "lacks a variable"),
        (lambda f: vcovCL(f, np.ones(60)), "one cluster"),
        (lambda f: vcovCL(f, np.ones(60), "HC2"), "one cluster"),
        (lambda f: vcovCL(f, DATA["firm"].mask(DATA.index == 4)), "missing"),
        (lambda f: coeftest(f, type="HC1"), "Unknown option"),
        (lambda f: coeftest(f, df=-1), "df must"),
        (lambda f: sandwich(DATA), "takes a fit"),
        (lambda f: sandwich(rglm.flic("b ~ x", DATA)), "Use logistf"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(rglm.RglmError, match=message):
        call(model("poisson"))
