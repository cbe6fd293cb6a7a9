"""Responses with several levels, ordered or not. The response holds the level codes 0 to K - 1, as floats."""

from rglm.engine.categorical.fitting import fit_multinomial, fit_ordinal
from rglm.engine.categorical.levels import LevelProbabilities
from rglm.engine.categorical.multinomial import MultinomialLikelihood, multinomial_probabilities
from rglm.engine.categorical.ordinal import ORDINAL_LINKS, OrdinalLikelihood, ordinal_probabilities

__all__ = [
    "ORDINAL_LINKS",
    "LevelProbabilities",
    "MultinomialLikelihood",
    "OrdinalLikelihood",
    "fit_multinomial",
    "fit_ordinal",
    "multinomial_probabilities",
    "ordinal_probabilities",
]
