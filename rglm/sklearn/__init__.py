"""rglm's fitters as scikit-learn estimators."""

from rglm.errors import import_extra

import_extra("sklearn", "sklearn", "rglm.sklearn")

from rglm.sklearn.estimators import FormulaClassifier, FormulaRegressor  # noqa: E402

__all__ = ["FormulaClassifier", "FormulaRegressor"]
