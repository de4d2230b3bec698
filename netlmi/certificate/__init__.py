"""Verification of a bank's bounds, with numpy and no solver. docs/proofs.md has the derivations.

check
    `verify`, which calls the others in turn.
premises
    The conditions under which the edges' LMIs can be summed along a run.
claims, dissipation, rounding
    The LMI behind each bound, its test on every edge, and the allowance for rounding.
horizon, enclosure
    The LMIs of the structure horizon, and the rounding errors of their entries.
stored_spec, sampled_plant, tolerances, links
    The comparison of the bank's model, traffic, frame and tolerances with its stored spec.
contributions
    The contribution of each tolerance to `rms`.
verdict
    The result of `verify`.
"""

from netlmi.certificate.check import recertify, verify
from netlmi.certificate.verdict import Verdict

__all__ = ["Verdict", "recertify", "verify"]
