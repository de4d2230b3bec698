"""The error dynamics of each simulated estimator. Each class has a method `advance(chunk)`."""
