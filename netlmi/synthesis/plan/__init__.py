"""The decisions before any LMI is built: the `auto` keys, the units and the size limits."""

from netlmi.synthesis.plan.choices import Plan, make_plans

__all__ = ["Plan", "make_plans"]
