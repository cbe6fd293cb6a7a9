"""Files in and out."""

from rglm.io.reading import read_data

__all__ = ["read_data"]
