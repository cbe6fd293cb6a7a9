"""Random inputs print as in R. RGLM_REPORT_CASES may name a larger file written by fixtures/report.R."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rglm import report
from rglm.report.numbers import zapsmall

PATH = os.environ.get("RGLM_REPORT_CASES", Path(__file__).parents[1] / "fixtures" / "report.json")
CASES = json.loads(Path(PATH).read_text(encoding="utf-8"))


def cases(kind):
    return pytest.mark.parametrize("case", CASES[kind])


def numbers(texts):
    return [float(text.replace("NA", "nan")) for text in texts]


def frame(case):
    return pd.DataFrame(np.reshape(numbers(case["values"]), (len(case["rows"]), -1)), case["rows"], case["columns"])


@cases("numbers")
def test_format(case):
    values, digits = numbers(case["values"]), case["digits"]
    assert report.format_numbers(values, digits, nsmall=case["nsmall"]) == case["format"]
    assert [report.format_c(value, digits, width=9) for value in values] == case["format_c"]


@cases("numbers")
def test_rounding(case):
    values, digits = numbers(case["values"]), case["digits"]
    ours = {
        "signif": [report.signif(value, digits) for value in values],
        "round": [report.round_decimals(value, digits) for value in values],
        "zapsmall": zapsmall(values, digits),
    }
    for name, rounded in ours.items():
        np.testing.assert_allclose(rounded, numbers(case[name]), rtol=1e-14, err_msg=name)


@cases("pval")
def test_format_pval(case):
    assert report.format_pval(numbers(case["values"]), case["digits"], eps=float(case["eps"][0])) == case["text"]


@cases("vector")
def test_named_vector(case):
    values = pd.Series(numbers(case["values"]), case["names"])
    assert report.Vector(values, digits=case["digits"], gap=case["gap"]).lines() == case["text"]


@cases("matrix")
def test_matrix(case):
    assert report.Matrix(frame(case), digits=case["digits"]).lines() == case["text"]


@cases("coefficients")
def test_coefficients(case):
    block = report.Coefficients(
        frame(case), digits=case["digits"], signif_stars=case["stars"], signif_legend=case["legend"]
    )
    assert block.lines() == case["text"]


def test_a_table_without_rows():
    table = pd.DataFrame(columns=["Estimate", "Std. Error", "z value"])
    assert report.Coefficients(table).lines() == CASES["no_rows"]


@cases("anova")
def test_anova(case):
    assert str(report.Table(frame(case), heading=case["heading"])).split("\n") == case["text"]


@cases("htest")
def test_htest(case):
    statistic, df, null, estimate, p_value = numbers(case["values"])
    result = report.TestResult(
        statistic,
        df,
        p_value,
        method=case["method"],
        data_name="fit",
        statistic_name=case["name"],
        alternative=case["alternative"],
        null_value={"mean": null},
        estimate={"mean": estimate},
    )
    assert str(result).split("\n") == case["text"]


@cases("deparse")
def test_deparse(case):
    assert report.deparse(case["code"], case["width"]) == case["text"]
