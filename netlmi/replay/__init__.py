"""The replay of a log through an estimator.

`pipeline` makes one pass over the log, and `loop` steps the `estimator` through each batch of
periods. The consumers of those batches use constant memory: `status` counts healthy and
certified periods, `bound` summarises the error bound, `score` computes the error against a
`reference`, `consistency` tests `segments` of the log, `loss` explains a lost certificate from
the `silences`, and `output` writes tables and plots. `hints` suggests a fix for each finding.
"""
