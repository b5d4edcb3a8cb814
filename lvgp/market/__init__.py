"""Vendor files to clean quotes. NumPy and pandas only."""
