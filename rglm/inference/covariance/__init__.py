"""Robust covariances, and Wald tests on any covariance."""
