"""The plant as the estimators use it: its matrices in each period, and its measurement model."""
