"""The file format of saved models, which docs/saving.md describes.

A file that one release wrote opens in every later one. So no field is ever renamed or given another meaning: a change
raises `archive.VERSION` and keeps the reader of the old layout. tests/fixtures/saved holds files of each version.
"""
