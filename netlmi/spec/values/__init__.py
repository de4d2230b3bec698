"""Parsers for the value types of a spec: scalars, times and matrices."""
