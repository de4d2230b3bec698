"""Measurement of the traffic in a log, and its conversion to the keys of a spec."""
