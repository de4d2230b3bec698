"""Quantities derived from a validated spec: scenario counts, link timing and uncertainty."""
