"""Studies that solve many designs of one spec: sweeps, comparisons and dropout limits."""
