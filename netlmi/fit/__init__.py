"""The fit of a spec to a recorded log.

`partial_spec` reads the user's spec, which may lack values, and `recording` reads the log. `api`
then fits the `clocks` and each `dead_time`, the `traffic`, and the `noise`. `halves` cross-
validates the result and recommends a `margin`, `tail` runs a trial design for each coverage level,
and `rewrite` edits the changed values into the user's text.
"""
