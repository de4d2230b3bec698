"""The two estimators: one with gains from a scenario graph, and one with a buffer by timestamp."""
