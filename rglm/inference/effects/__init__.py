"""Marginal means, average effects and effect plots."""
