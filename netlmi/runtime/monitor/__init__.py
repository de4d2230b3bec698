"""The monitor, which derives the health and the error bound from an estimator's records."""
