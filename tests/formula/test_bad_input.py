import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rglm.errors import DataError, FormulaError, RglmError, RglmWarning
from rglm.formula import build_frame, model_matrix, parse_formula


@pytest.mark.parametrize(
    ("formula", "message", "pointed_at"),
    [
        ("y ~ x + txet", "Did you mean text", "txet"),
        ("y ~ log(Z)", "Did you mean z", "Z)"),
        ("y ~ log(x + z", "never closed", "(x + z"),
        ("y ~ x) + z", "never opened", ") + z"),
        ("y ~ x +", "ends where", ""),
        ("y ~ my var", "backticks", "var"),
        ("y ~ x | z", "hurdle or zeroinfl", "| z"),
        ("y ~ x + (1 | g)", "Random effects", "| g)"),
        ("y ~ x ~ z", "exactly one ~", "~ x ~ z"),
        ("y ~ x + 2", "not a term", "2"),
        ("y ~ x^z", "I(x^p)", "z"),
        ("y ~ sqr(x)", "Did you mean sqrt", "sqr(x)"),
        ("y ~ d$x", "without $", "$x"),
        ("y ~ I(g == 'a)", "never closed", "'a)"),
        ("y ~ I(0 < x < 1)", "cannot be chained", "< 1)"),
        ("y ~ log(.)", "only among the terms", ".)"),
        ("y ~ poly(x, 2, rwa = TRUE)", "no argument rwa", "poly(x, 2, rwa = TRUE)"),
        ("y ~ __import__('os')", "no function __import__", "__import__('os')"),
        ("y ~ np.load('file')", "no function np.load", "np.load('file')"),
        ("y ~ np.add(x, z, w)", "takes 2 unnamed", "np.add(x, z, w)"),
    ],
)
def test_formula_errors_point_at_the_place(formula, message, pointed_at, data):
    with pytest.raises(FormulaError) as raised:
        build_frame(formula, data)
    said, line, caret = str(raised.value).splitlines()
    assert message in said
    assert line[caret.index("^") :] == pointed_at


@pytest.mark.parametrize(
    "terms",
    [
        "(" * 5000 + "x" + ")" * 5000,
        "-" * 5000 + "x",
        "log(" * 200 + "x" + ")" * 200,
        "I(" + "^".join("x" * 500) + ")",
    ],
    ids=["brackets", "signs", "calls", "powers"],
)
def test_deep_nesting_is_refused(terms):
    with pytest.raises(FormulaError, match="more than 100 levels"):
        parse_formula(f"y ~ {terms}")


def test_nesting_within_the_limit_works(data):
    matrix = model_matrix("~ 0 + " + "abs(" * 95 + "x" + ")" * 95, data)
    assert matrix.iloc[:, 0].tolist() == data["x"].abs().tolist()


@pytest.mark.parametrize("pattern", ["{product}", "({sum})^60", "({sum}):({sum}):({sum}):({sum})"])
def test_too_many_terms_are_refused(pattern, data):
    names = [f"v{number}" for number in range(60)]
    with pytest.raises(FormulaError, match="more than 100,000 terms"):
        build_frame("y ~ " + pattern.format(product="*".join(names), sum="+".join(names)), data)


def test_ten_thousand_terms_work():
    names = [f"v{number}" for number in range(10_000)]
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(3, 10_001)), columns=["y", *names])
    for formula in ("y ~ .", "y ~ " + " + ".join(names)):
        blueprint = build_frame(formula, wide, check_size=False).blueprint
        assert blueprint.parts[0].column_names == ["(Intercept)", *names]
    assert str(blueprint.formula.update(". ~ . - v0")) == "y ~ " + " + ".join(names[1:])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ log(k - 1)", {}, r"log\(k - 1\) is infinite in 10 rows; the first is at index \d+ \(value -Inf\)"),
        ("y ~ x + offset(log(k - 1))", {}, r"offset\(log\(k - 1\)\) is infinite in 10 rows"),
        ("y ~ x", {"offset": "log(k - 1)"}, r"offset \(log\(k - 1\)\) is infinite in 10 rows"),
        ("1/(k - 1) ~ x", {}, r"1/\(k - 1\) is infinite in 10 rows"),
        ("y ~ poly(log(k - 1), 2)", {}, r"log\(k - 1\) is infinite in 10 rows"),
        ("y ~ x", {"weights": "k - 2"}, r"weights \(k - 2\) is negative in 10 rows"),
        ("y ~ x", {"weights": [1] * 39 + [np.inf]}, "weights is infinite in 1 row, at index 39"),
        ("y ~ x", {"freq_weights": "k/2"}, "not a whole number in 20 rows"),
        ("y ~ x", {"weights": "text"}, "needs numbers"),
        ("y ~ x", {"weights": [1, 2]}, "2 value.*40 rows"),
        ("y ~ x", {"weights": pd.Series(1.0, index=range(5, 45))}, "lacks the data's index label in 5 rows"),
        ("y ~ gaps", {"na_action": "na.fail"}, "gaps is missing in 2 rows; the first is at index 1"),
        ("y ~ x", {"subset": "x > 99"}, "No rows are left: subset"),
        ("y ~ gaps", {"subset": "is.na(gaps)"}, r"No rows are left.*gaps in 2"),
        ("y ~ x", {"subset": [0, 1] * 20}, "Give booleans"),
        ("y ~ x", {"subset": [40]}, "from 0 to 39"),
        ("y ~ g", {"subset": "g == 'low'"}, r"g has only one level \('low'\)"),
        ("y ~ log(text)", {}, "needs numbers, but got text"),
        ("y ~ I(g == c('low', 'mid'))", {}, "use %in%"),
        ("y ~ I(g > 'low')", {}, "not ordered"),
        ("y ~ I(x > 0 && flag)", {}, "write & or |"),
        ("y ~ poly(k, 4)", {}, "less than the number of distinct"),
        ("y ~ relevel(g, 'none')", {}, "not one of the levels"),
        ("y ~ scale(0 * x)", {}, "all the same"),
        ("y ~ mean(x)", {}, "1 value.*40 rows"),
        ("y ~ x", {"contrasts": {"x": "contr.sum"}}, "only factors have"),
        ("y ~ g", {"contrasts": {"g": np.eye(2)}}, "2 rows, but 3 levels"),
    ],
)
def test_data_errors_name_the_cause(formula, options, message, data):
    with pytest.raises(DataError, match=message):
        build_frame(formula, data, **options)


def test_bad_options_are_refused(data):
    with pytest.raises(RglmError, match=r"na\.exclude"):
        build_frame("y ~ x", data, na_action="omit")
    with pytest.raises(FormulaError, match=r"contr\.sum"):
        build_frame("y ~ g", data, contrasts={"g": "contr.summ"})
    with pytest.raises(FormulaError, match="Did you mean text"):
        build_frame("y ~ text", data, contrasts={"txt": "contr.sum"})
    with pytest.raises(FormulaError, match="at most two parts"):
        build_frame("y ~ x | z | w", data, n_parts=2)
    with pytest.raises(FormulaError, match="needs a ~"):
        build_frame("y + x", data)


def test_bad_tables_are_refused(data):
    with pytest.raises(DataError, match="2 columns named x"):
        build_frame("y ~ x", data.rename(columns={"z": "x"}))
    with pytest.raises(DataError, match="no rows"):
        build_frame("y ~ x + text", data.iloc[:0])
    with pytest.raises(DataError, match="differ in length"):
        build_frame("y ~ x", {"y": [1, 2], "x": [1, 2, 3]})
    with pytest.raises(DataError, match="got ndarray"):
        build_frame("y ~ x", np.ones((3, 2)))
    with pytest.raises(DataError, match="one value a row"):
        build_frame("y ~ x", pd.DataFrame({"y": [1, 2], "x": [[1], [2]]}))


def test_infinity_in_a_row_or_a_column_left_out_is_harmless(data):
    assert build_frame("y ~ log(k - 1)", data, subset="k > 1").n_rows == 30
    assert build_frame("y ~ . - z", data[["y", "x"]].assign(z=np.inf)).n_rows == 40


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ price", r"price is text that looks like numbers \('1,200'.*'n/a'"),
        ("y ~ id", "id has 40 levels in 40 rows"),
        ("y ~ sqrt(x)", r"NaNs produced by sqrt\(x\)"),
        ("y ~ y + x", "appeared on the right-hand side"),
        ("y ~ x - offset(z)", "cannot be subtracted"),
    ],
)
def test_suspect_predictors_warn(formula, message, data):
    data = data.assign(price=["1,200", "950", "n/a", "3,400"] * 10, id=[f"row{number}" for number in range(40)])
    with pytest.warns(RglmWarning, match=message):
        build_frame(formula, data)


def test_ordinary_factors_do_not_warn(data):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        frame = build_frame("y ~ text + factor(code) + g + log(gaps^2 + 1)", data.assign(code=data["k"].astype(str)))
    assert frame.n_missing == 2


def test_a_design_too_large_for_memory_names_its_largest_term():
    codes = np.arange(3000)
    data = {"y": codes * 1.0, "a": codes % 1500, "b": codes // 2, "x": codes * 1.0}
    with pytest.raises(DataError, match=r"largest term is factor\(a\):factor\(b\), with 2,247,001"):
        build_frame("y ~ x + factor(a) * factor(b)", data)
    assert build_frame("y ~ factor(a):factor(b)", data, check_size=False).matrices[0].width == 1 + 1500**2


PIECES = st.sampled_from(
    [
        "x",
        "g",
        "text",
        "flag",
        "o",
        "gaps",
        "1",
        "0",
        "2",
        "-1",
        "'low'",
        "NA",
        "NULL",
        "TRUE",
        "c()",
        "1:3",
        "contr.sum",
    ]
)
OPERATORS = st.sampled_from(["+", "-", "*", "/", "^", ":", "%in%", "%%", "==", "<", "&", "|", "&&"])
CALLED = st.sampled_from(
    "I log round pmin ifelse mean sd max is.na factor ordered relevel interaction as.numeric as.integer cut "  # noqa: SIM905
    "as.character scale poly ns bs C c cbind seq quantile offset contr.sum np.sqrt np.maximum".split()
)
EXPRESSIONS = st.recursive(
    PIECES,
    lambda inner: (
        st.builds("({} {} {})".format, inner, OPERATORS, inner)
        | st.builds(lambda name, arguments: f"{name}({', '.join(arguments)})", CALLED, st.lists(inner, max_size=3))
    ),
    max_leaves=5,
)


@pytest.mark.filterwarnings("ignore::rglm.errors.RglmWarning")
@settings(derandomize=True, max_examples=500, deadline=None)
@given(expression=EXPRESSIONS)
def test_any_expression_gives_a_finite_design_or_our_own_error(expression, tables):
    try:
        matrix = model_matrix(f"y ~ {expression}", tables[0])
    except RglmError:
        return
    assert np.isfinite(matrix.to_numpy()).all()
    printed = str(parse_formula(f"y ~ {expression}"))
    assert str(parse_formula(printed)) == printed
