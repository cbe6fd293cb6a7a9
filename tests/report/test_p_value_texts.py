"""P-values are written as in a table of R's outputs."""

import json
from pathlib import Path

from rglm.report import format_pval

TABLE = json.loads((Path(__file__).parents[1] / "fixtures" / "p_value_texts.json").read_text(encoding="utf-8"))


def test_every_row_of_the_table():
    for values, digits, eps, expected in TABLE:
        numbers = [float(text.replace("NA", "nan")) for text in values]
        assert format_pval(numbers, digits, eps=float(eps)) == expected, (values, digits, eps)
