"""One module a model: its fitter and its result class."""
