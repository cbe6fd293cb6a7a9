"""Formulas in Python's dialect, whose designs formulaic builds. It is imported only when one of them is met."""
