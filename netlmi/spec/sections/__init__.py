"""Parsers for the sections of a spec, with the checks between sections."""
