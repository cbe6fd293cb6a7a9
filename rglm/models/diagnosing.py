"""The methods of a fit that look at single rows: influence, simulation and tidy tables."""


class Diagnosing:
    pass
