import io
import pickle
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rglm.report import Coefficients, Matrix, Report, Table, TestResult, Vector, deparse, format_number

NAMES = ["<script>x</script>", "a|b", "`a`", "```", "*a*", "_a_", "$a$", "5%", "a&amp;b", "a\\", "[x](y)", "a\nb", "{}"]
NAMES += [r"\end{verbatim}\input{f}", "~~a~~ #^"]


def deviance_table():
    rows = [[np.nan, np.nan, 145, 2073.533, np.nan], [1, 16.30294, 144, 2057.23, 5.3985e-05]]
    columns = ["Df", "Deviance", "Resid. Df", "Resid. Dev", "Pr(>Chi)"]
    return Table(rows, ["NULL", "Sex"], columns, heading="Analysis of Deviance Table\n")


def holding(name):
    """A report with the name as text, title, row, column and element."""
    table = pd.DataFrame([[1.0, 2.0, 3.0]], [name], [name, "b", "c"])
    return Report([f"Call: {name}", Coefficients(table, name), Vector({name: 1.0})])


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)

    def handle_data(self, data):
        self.texts.append(data.strip())


@pytest.mark.parametrize("name", NAMES)
def test_a_name_stays_text_in_html(name):
    page = Page(holding(name).to_html())
    assert page.tags == Page(holding("plain").to_html()).tags
    assert page.texts.count(name.replace("\n", "\\n")) == 4


@pytest.mark.parametrize("name", NAMES)
def test_a_name_stays_text_in_markdown(name):
    markdown = pytest.importorskip("markdown")
    page, plain = (
        Page(markdown.markdown(holding(text).to_markdown(), extensions=["tables", "fenced_code"]))
        for text in (name, "plain")
    )
    assert page.tags == plain.tags
    assert page.texts.count(name.replace("\n", "\\n")) == 4


@pytest.mark.parametrize("name", NAMES)
def test_a_name_stays_text_in_latex(name):
    def active(source):
        harmless = r"\\[&%$#_{}]|\\text(backslash|ascii\w+|less|greater|bar)\{\}|\{[][*]\}|\\\\\n\\mbox\{\}"
        return re.findall(r"\\\w*|[][&%$#_{}^<>|`*]", re.sub(harmless, "", source))

    assert active(holding(name).to_latex()) == active(holding("plain").to_latex())


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("age≥65", r"age$\geq$65"),
        ("Δλ TNF-α", r"$\Delta\lambda$ TNF-$\alpha$"),
        ("Αθήνα", "Αθήνα"),
        ("CO₂ m⁻²", r"CO\textsubscript{2} m\textsuperscript{-}\textsuperscript{2}"),
        ("cafe\u0301", "caf\u00e9"),
        ('"a,,b--c', r"\texttt{\char34}a,{},b-{}-c"),
        ("-0.334*", "$-$0.334{*}"),
        ("[-1.2e-05, -Inf]", "{[}$-$1.2e-05, $-$Inf{]}"),
        ("(-2.1)", "($-$2.1)"),
        ("18-24", "18-24"),
    ],
)
def test_latex_spells_symbols_and_minus_signs(name, written):
    assert f" {written} " in Report([Vector({"a": name})]).to_latex()


def test_latex_cuts_a_table_to_the_page_and_loses_no_cell():
    table = pd.DataFrame(np.arange(900).reshape(90, 10) + 10**9).rename(index="row{}".format)
    source = Report([Matrix(table)]).to_latex()
    parts = [re.findall(r"^ row.*", part, re.MULTILINE) for part in source.split(r"\begin{tabular}")[1:]]
    assert [(len(rows), rows[0].count("&")) for rows in parts] == [(n, k) for k in (6, 4) for n in (40, 40, 10)]
    assert sorted(map(int, re.findall(r"\d{10}", source))) == table.to_numpy().ravel().tolist()


def test_latex_keeps_stars_beside_their_p_value():
    for length in range(20, 80):
        source = Table(deviance_table().rename(index={"Sex": "x" * length})).to_latex()
        assert re.search(r"e-05 & \{\*\}", source)


def test_a_long_line_of_latex_can_break():
    assert "one two ~~three" in Report(["one two   three"]).to_latex()


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("I(x^2)", "I(x^2)"),
        ("I(x^2):I(z^2)", "I(x&#94;2):I(z^2)"),
        ("[1, 2]", r"\[1, 2]"),
        ("@a--b", "&#64;a&#45;-b"),
    ],
)
def test_markdown_holds_nothing_that_pandoc_reads_as_markup(name, written):
    assert f" {written} |" in Report([Vector({"a": name})]).to_markdown()


def test_names_stay_text_with_the_options_of_pandas():
    table = Table({"Pr(>|z|)": [0.25], "2.5 %": ["a&b"]}, ["count_x"], layout="plain")
    assert r"count\_x & 0.250000 & a\&b" in table.to_latex(caption="A table")
    assert r"count\_x & 0.2 " in table.to_latex(columns=["Pr(>|z|)"], formatters={"Pr(>|z|)": "{:.1f}".format})
    assert "count_x" in table.to_latex(escape=False)
    assert r"Pr(>\|z\|)" in table.to_markdown(index=False)


def test_markup_keeps_the_printed_digits_and_stars():
    table = deviance_table()
    assert re.search(r"Sex +\| +1 \| +16\.303 \| +144 \| +2057\.2 \| +5\.39\de-05 \| \\\*\\\*\\\*", table.to_markdown())
    assert "Analysis of Deviance Table" in Page(table._repr_html_()).texts
    assert r"Pr(\textgreater{}Chi)" in table.to_latex()


def test_what_is_derived_from_a_table_is_plain():
    table = deviance_table()
    for derived in (table.iloc[:1], table[["Df"]], table * 2, table.T, table.round(1), pd.concat([table, table])):
        assert type(derived) is pd.DataFrame
    assert type(table["Df"]) is pd.Series
    assert table.loc["Sex", "Deviance"] == 16.30294


def test_results_survive_pickling():
    for result in (deviance_table(), holding("a"), TestResult(1.5, 2, 0.3, method="A test")):
        copy = pickle.loads(pickle.dumps(result))
        assert (type(copy), str(copy)) == (type(result), str(result))


def test_a_table_prints_after_a_column_of_text_is_added():
    table = deviance_table()
    table["note"] = ["none", "kept"]
    assert str(table).endswith("kept")


def test_a_table_exports_to_a_file_or_through_pandas(tmp_path):
    table, buffer = deviance_table(), io.StringIO()
    table.to_latex(tmp_path / "table.tex")
    table.to_latex(buffer)
    assert (tmp_path / "table.tex").read_text() == buffer.getvalue() == table.to_latex()
    assert table.to_html(index=False) == pd.DataFrame(table).to_html(index=False)


def test_a_plain_table_prints_as_emmeans_does():
    columns = {"Age": ["F0", "F1"], "emmean": [2.684, 2.432], "SE": [0.05031, 0.04469], "df": [np.inf, np.inf]}
    notes = ["", "Confidence level used: 0.95 "]
    table = Table(
        columns, layout="plain", row_names=False, right=False, formats={"emmean": ".2f"}, digits=3, footer=notes
    )
    assert str(table).split("\n") == [
        " Age emmean     SE  df",
        " F0    2.68 0.0503 Inf",
        " F1    2.43 0.0447 Inf",
        *notes,
    ]


def test_a_table_without_rows_prints_its_header():
    table = Table(columns=["Df", "Pr(>Chi)"], data=np.empty((0, 2)))
    assert str(table).split() == ["Df", "Pr(>Chi)"]
    assert r"\begin{tabular}{lrr}" in table.to_latex()
    assert "Df" in table.to_markdown()


def test_a_test_may_bring_its_own_text():
    result = TestResult(3.0, 1, 0.08, text=["Chi-Square = 3", ""])
    assert (str(result), result.statistic, result.df, result.p_value) == ("Chi-Square = 3\n", 3.0, 1, 0.08)


def test_deparse_keeps_a_placeholder():
    assert deparse("glm(y~x,weights=<array>)") == ["glm(y ~ x, weights = <array>)"]


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e300, 1e300), st.integers(1, 15))
def test_a_formatted_number_has_its_digits(value, digits):
    assert abs(float(format_number(value, digits)) - value) <= abs(value) * (0.5 * 10.0 ** (1 - digits) + 1e-15)
