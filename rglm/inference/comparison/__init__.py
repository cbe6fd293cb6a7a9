"""Tests and tables that compare models, terms or hypotheses."""
