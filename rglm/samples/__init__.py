"""The data of a fit: its rows, its response and its call."""
