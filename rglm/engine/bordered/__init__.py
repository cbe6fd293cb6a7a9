"""Designs in which one factor has most of the columns. Its block of the information is diagonal, and is kept apart."""
