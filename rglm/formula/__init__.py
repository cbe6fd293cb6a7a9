"""Formula text and a table in, a design out; it remembers how, for ``predict``.

Called as ``rglm.formula(fit)``, it gives the formula of a fit as text.
"""

from rglm.formula.blueprint import Blueprint, Response
from rglm.formula.formula import Formula, parse_formula
from rglm.formula.frame import ModelFrame, build_frame, model_matrix
from rglm.formula.partitioned import Learned, learn_partitioned, needed_columns
from rglm.formula.table import Table

__all__ = [
    "Blueprint",
    "Formula",
    "Learned",
    "ModelFrame",
    "Response",
    "Table",
    "build_frame",
    "learn_partitioned",
    "model_matrix",
    "needed_columns",
    "parse_formula",
]
