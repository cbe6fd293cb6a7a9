"""Random effects on top of the per-row likelihoods."""
