"""A fast design for tests that check only the gains, and the bounds to within the tolerance."""

from netlmi.model.build import build_system
from netlmi.spec import with_design
from netlmi.synthesis.graph import design_system
from netlmi.synthesis.settings import ignore_message


def design_optimum(spec, **options):
    """Return a verified bank for `spec` and `options`, in the batch mode of `max_dropout`.

    `netlmi.design` would add accuracy beyond the tolerance and a shorter proof of the settling
    time, which take much of a small design's time.
    """
    spec = with_design(spec, **options)
    return design_system(spec, build_system(spec), ignore_message, initial_edges=[]).bank
