"""The true plant, with its actual parameters, dead times, feedthrough and correlated noises."""
