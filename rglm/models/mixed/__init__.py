"""What the models with random effects share."""
