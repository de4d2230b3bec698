"""Design on the scenario graph: solve each plan in order, and verify its certificate."""

import math
from collections.abc import Sequence
from dataclasses import replace
from time import monotonic
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from netlmi.bank.data import Bank
from netlmi.certificate import verify
from netlmi.errors import InputError, SolverError, VerificationError
from netlmi.model.build import System
from netlmi.spec import Spec
from netlmi.synthesis.assemble import assemble_bank
from netlmi.synthesis.criteria import CRITERION_SYNTHESES
from netlmi.synthesis.goals import shorten_settling_proof
from netlmi.synthesis.plan import Plan, make_plans
from netlmi.synthesis.search.working_set import list_active_edges
from netlmi.synthesis.settings import ProgressCallback, Settings
from netlmi.synthesis.warnings import is_unconverged

_TARGET_GAP_FRACTION = 0.2  # of the tolerance; a search stops within twice its target gap
# Problems up to these sizes are cheap, so they are solved to the precision of published tables.
_TINY_STATES = 4
_TINY_EDGES = 150
_TINY_REFINEMENT = 50
# Tried in order until verification passes: no margin, a solver's error, the default tolerance.
_MIN_MARGINS = (0.0, 1e-5, 5e-3)


class GraphResult(NamedTuple):
    """A verified bank, and the edges that limit its bound."""

    bank: Bank
    limiting_edges: list[int]


# More BLAS threads gain little on matrices of these sizes, and would make results vary.
@threadpool_limits.wrap(limits=1, user_api="blas")  # type: ignore[untyped-decorator]
def design_system(
    spec: Spec,
    system: System,
    progress: ProgressCallback,
    initial_edges: Sequence[int] | None = None,
) -> GraphResult:
    """Design `spec` on the scenario graph of `system`, without issuing warnings.

    `initial_edges` seeds the working set, from a similar design. Passing any list, even an empty
    one, selects the batch mode: no accuracy beyond the tolerance, and no reduction of conflicts.
    """
    options = spec.design
    deadline = monotonic() + (options.time_limit or math.inf)
    is_thorough = initial_edges is None
    plans = make_plans(spec, system)
    designs: list[GraphResult] = []
    for plan in plans:
        # Another solver may improve a design; another structure is tried only after a failure.
        is_other_structure = plan.unscaled_model is not plans[0].unscaled_model
        if designs and (is_other_structure or monotonic() > deadline):
            break
        target_gap = options.tolerance * _TARGET_GAP_FRACTION
        if is_thorough and plan.size.n <= _TINY_STATES and plan.size.lmi_count <= _TINY_EDGES:
            target_gap /= _TINY_REFINEMENT
        settings = Settings(
            solver=plan.solver,
            tolerance=options.tolerance,
            target_gap=target_gap,
            progress=progress,
            deadline=deadline,
            is_thorough=is_thorough,
        )
        try:
            designs.append(_design_and_verify(spec, plan, settings, initial_edges or []))
        except SolverError:
            if plan is plans[-1] and not designs:
                raise
        else:
            if not is_unconverged(designs[-1].bank, options):
                break
    return min(designs, key=lambda design: design.bank.objective)


def _design_and_verify(
    spec: Spec, plan: Plan, settings: Settings, initial_edges: Sequence[int]
) -> GraphResult:
    """Solve `plan` with increasing margins until its bank passes verification."""
    synthesis = CRITERION_SYNTHESES[plan.criterion]
    for min_margin in _MIN_MARGINS:
        settings = replace(settings, min_margin=min_margin)
        try:
            with np.errstate(over="raise", invalid="raise"):
                design = synthesis.procedure(plan, synthesis.lmis, settings, initial_edges)
                design = shorten_settling_proof(plan, design, settings)
            settings.progress("checking the certificate")
            bank = assemble_bank(spec, plan, synthesis.lmis, design, min_margin)
            verify(bank)
        except FloatingPointError, np.linalg.LinAlgError:
            raise SolverError(
                "the errors of this plant grow beyond double precision over the longest gap. "
                "Try shorter gaps or delays."
            ) from None
        # The plan's estimate is approximate, and other processes use memory too.
        except MemoryError:
            raise InputError(
                f"the design is too large: the memory ran out, with {plan.size.unknown_count:,} "
                "unknowns.\nTry: more memory; fewer states; or shorter gaps or delays."
            ) from None
        except VerificationError as error:
            verification_error = error
        else:
            return GraphResult(bank, list_active_edges(design.search.working_set))
    raise SolverError(
        f"the results of the solver ({plan.solver}) failed verification: {verification_error}.\n"
        "The usual cause is an error that grows too much over a gap for double precision. "
        "Try shorter gaps or delays."
    )
