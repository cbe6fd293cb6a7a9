"""Files in and out."""

from rglm.reading.reading import read_data

__all__ = ["read_data"]
