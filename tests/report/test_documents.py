import io
import pickle
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rglm.report import Coefficients, Report, Table, TestResult, Vector, deparse, format_number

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
    assert str(table) == " Df Pr(>Chi)"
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
