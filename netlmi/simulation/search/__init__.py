"""The search for the periodic traffic and signals that maximise the estimation error."""
