"""Parsing of a recording's times, and their mapping to the estimator's steps."""
