"""The count models: their likelihoods, starting values and search."""
