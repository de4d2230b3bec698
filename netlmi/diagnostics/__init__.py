"""Statistics of innovations and traffic, which `replay` and `fit` share.

`innovations` runs Kalman filters over `segments` of a log. `consistency` tests the innovations, and
`frozen` and `wrong_unit` identify two causes of a failed test. `traffic` determines when the
runtime applies each packet. All of them take arrays, and none reads a log.
"""
