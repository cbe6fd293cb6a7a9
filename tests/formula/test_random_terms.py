"""Random terms are told from fixed ones, and spelt out as lme4 spells them."""

import pytest

from rglm.formula.random_terms import read_mixed_formula


@pytest.mark.parametrize(
    ("formula", "fixed", "bars"),
    [
        ("y ~ (1 | g)", "y ~ 1", ["(1 | g)"]),
        ("y ~ (1 | g) - 1 + x", "y ~ -1 + x", ["(1 | g)"]),
        ("y ~ (x + (z | g)) + I(a | b)", "y ~ (x) + I(a | b)", ["(z | g)"]),
        ("y ~ (1 | a / b / c)", "y ~ 1", ["(1 | c:(b:a))", "(1 | b:a)", "(1 | a)"]),
        ("y ~ (x * z || g)", "y ~ 1", ["(1 | g)", "(0 + x | g)", "(0 + z | g)", "(0 + x:z | g)"]),
        ("y ~ (0 + x || a / b)", "y ~ 1", ["(0 + x | b:a)", "(0 + x | a)"]),
    ],
)
def test_terms(formula, fixed, bars):
    found = read_mixed_formula([formula])
    assert (str(found.fixed), [bar.text for bar in found.bars]) == (fixed, bars)


def test_several_parts():
    found = read_mixed_formula(["y ~ x + (1 | a)", "~ (1 | b)", "~ z"])
    assert str(found.fixed) == "y ~ x | 1 | z"
    assert [(bar.part, bar.text) for bar in found.bars] == [(0, "(1 | a)"), (1, "(1 | b)")]
