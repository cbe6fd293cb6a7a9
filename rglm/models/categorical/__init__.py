"""What the models of a response with levels share."""
