"""Utilities for all other packages: array types, files, text, summaries and plots."""
