"""Regression the way R does it."""
