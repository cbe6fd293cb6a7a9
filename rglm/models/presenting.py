"""The methods of a fit that draw it and store it."""


class Presenting:
    pass
