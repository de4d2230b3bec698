"""The stages before the estimator, which parse, store, validate and gate samples and inputs."""
