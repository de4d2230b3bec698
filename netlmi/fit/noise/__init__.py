"""Estimation of the RMS values, from residuals against a reference or by maximum likelihood."""
