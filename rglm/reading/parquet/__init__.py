"""Parquet files and folders, read whole or in partitions."""
