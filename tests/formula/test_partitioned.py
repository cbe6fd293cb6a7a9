import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rglm.errors import DataError, FormulaError
from rglm.formula import build_frame, learn_partitioned, needed_columns
from rglm.formula.statistics import Quantiles, Statistic


class Runner:
    def __init__(self, partitions):
        self.partitions, self.rounds, self.largest = partitions, 0, 0

    def __call__(self, function):
        results = [function(partition) for partition in self.partitions]
        self.rounds += 1
        self.largest = max(self.largest, *[len(pickle.dumps(result)) for result in results])
        return results


def split(data, size):
    return Runner([data.iloc[start : start + size] for start in range(0, len(data), size)])


@pytest.mark.parametrize(
    ("formula", "most_rounds"),
    [
        ("y ~ x + text + factor(k)", 1),
        ("y ~ poly(x, 6) + scale(y) + I((x - mean(x))/sd(x)) + cut(x, 4)", 2),
        ("y ~ ns(x, 4) + bs(y, 5)", 5),
    ],
)
def test_large_partitions_send_small_summaries_in_few_rounds(formula, most_rounds):
    random = np.random.default_rng(1)
    data = pd.DataFrame({"x": 2000 + np.sort(random.normal(size=120_000)), "y": random.exponential(size=120_000)})
    data = data.assign(k=np.arange(120_000) // 50_000, text=np.where(data["x"] > 2001, "A", "b"))
    run = split(data, 40_000)
    learned, whole = learn_partitioned(formula, run), build_frame(formula, data)
    assert run.rounds <= most_rounds and run.largest < 50_000
    assert learned.blueprint.codings == whole.blueprint.codings
    np.testing.assert_allclose(
        learned.blueprint.frame_of(data).matrices[0].to_dense(), whole.matrices[0].to_dense(), rtol=1e-9, atol=1e-11
    )


@settings(derandomize=True, max_examples=40, deadline=None)
@given(seed=st.integers(0, 1000), tied=st.floats(0, 1), probabilities=st.lists(st.floats(0, 1), min_size=1, max_size=4))
def test_narrowing_finds_exact_quantiles(seed, tied, probabilities):
    random = np.random.default_rng(seed)
    values = random.standard_cauchy(5000)
    values = np.where(random.random(5000) < tied, values.round(), values)
    counts = random.integers(0, 4, 5000)
    partitions = np.split(np.arange(5000), np.sort(random.integers(0, 5000, 3)))
    result = Quantiles(tuple(probabilities))
    while isinstance(result, Statistic):
        result = result.combine([result.summarise(values[rows], counts[rows] * 1.0) for rows in partitions])
    assert result == Quantiles(tuple(probabilities)).of_whole(np.repeat(values, counts), None)
    np.testing.assert_allclose(result, np.quantile(np.repeat(values, counts), probabilities), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("categories", "levels"),
    [
        ([["b", "c"], ["a", "c"]], ["a", "b", "c"]),
        ([[2, 10], [1, 10]], ["1", "2", "10"]),
        ([["low", "high"], ["low", "mid"], ["mid", "high"]], ["low", "mid", "high"]),
    ],
)
def test_partitions_with_their_own_categories(categories, levels):
    partitions = [pd.DataFrame({"g": pd.Categorical(own, own)}) for own in categories]
    partitions += [pd.DataFrame({"g": [None, None]}), pd.DataFrame({"g": np.empty(0)})]
    learned = learn_partitioned("~ g", Runner(partitions))
    assert (learned.blueprint.levels["g"], learned.n_missing) == (levels, 2)
    assert learned.blueprint.frame_of(partitions[-2]).matrices[0].to_dense().shape == (0, 3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ log(k - 1)", {}),
        ("y ~ scale(log(k - 1))", {}),
        ("y ~ x", {"weights": "x"}),
        ("y ~ gaps", {"na_action": "na.fail"}),
        ("y ~ gaps", {"subset": "is.na(gaps)"}),
        ("y ~ g", {"subset": "g == 'low'"}),
        ("y ~ poly(k, 4)", {}),
    ],
)
def test_errors_equal_those_in_memory(formula, options, data):
    with pytest.raises(DataError) as in_memory:
        build_frame(formula, data, **options)
    with pytest.raises(DataError) as in_partitions:
        learn_partitioned(formula, split(data, 3), **options)
    assert str(in_partitions.value) == str(in_memory.value)


def test_options_and_sub_formulas(data):
    options = {"weights": "w/mean(w)", "freq_weights": "k", "offset": "log(z)", "subset": "x > median(x) - 1"}
    formula = "y ~ poly(x, 2) + gaps | g"
    learned = learn_partitioned(formula, split(data, 7), n_parts=2, **options)
    whole = build_frame(formula, data, n_parts=2, **options)
    assert (learned.n_rows, learned.n_missing) == (whole.n_rows, whole.n_missing)
    smaller = learned.blueprint.with_formula("y ~ poly(x, 2) | 1").frame_of(data)
    assert smaller.index.equals(whole.index)
    np.testing.assert_allclose([smaller.weights, smaller.offsets[0]], [whole.weights, whole.offsets[0]], rtol=1e-13)
    np.testing.assert_allclose(smaller.matrices[0].to_dense(), whole.matrices[0].to_dense()[:, :3], atol=1e-14)
    with pytest.raises(FormulaError, match="text is not in the fitted model"):
        learned.blueprint.with_formula("y ~ text")
    with pytest.raises(DataError, match="must be an expression"):
        learn_partitioned(formula, split(data, 7), n_parts=2, weights=np.ones(40))


def test_needed_columns():
    columns = ["a", "y", "log", "b c", "w"]
    assert needed_columns("y ~ log(`b c`)", columns, "w * pi", None) == ["y", "b c", "w"]
    assert needed_columns("y ~ .", columns) == columns
