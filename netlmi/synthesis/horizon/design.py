"""The design procedure for the structure horizon: solve, verify, and refine the knots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import monotonic

import numpy as np
from threadpoolctl import threadpool_limits

from netlmi import sdp
from netlmi.bank.criteria import GUARANTEED, VARIANCE
from netlmi.bank.data import Bank
from netlmi.certificate import verify
from netlmi.core.arrays import Floats
from netlmi.errors import InputError, SolverError, VerificationError
from netlmi.model.observability.unobservable import build_observable_model
from netlmi.spec import Spec
from netlmi.synthesis.horizon.assemble import assemble_bank
from netlmi.synthesis.horizon.formulation import Formulation, solve_relaxed
from netlmi.synthesis.horizon.hinf import HINF_AT_HORIZON
from netlmi.synthesis.horizon.knots import Knots, build_initial_knots, count_pieces, refine_knots
from netlmi.synthesis.horizon.problem import HorizonProblem, build_horizon_problem
from netlmi.synthesis.horizon.timers import ScaleEstimate
from netlmi.synthesis.horizon.variance import VARIANCE_AT_HORIZON
from netlmi.synthesis.plan.horizon import INITIAL_PIECES, HorizonPlan, make_horizon_plan
from netlmi.synthesis.settings import ProgressCallback, Settings

_CRITERIA = {GUARANTEED: HINF_AT_HORIZON, VARIANCE: VARIANCE_AT_HORIZON}
_TARGET_GAP_FRACTION = 0.2  # of the tolerance
# Margins are tried in order, until verification passes.
_MARGINS: tuple[float, ...] = (1e-6, 3e-5, 1e-3)
_FALLBACK_MAX_INFORMATION = 5.0  # used if verification fails at every margin
_MAX_ROUNDS = 6
# Weights of the violation in successive relaxed solves.
_PENALTIES = (1e2, 1e3, 1e3, 1e4, 1e4, 1e5)
_MAX_PIECE_GROWTH = 3  # maximum factor on the piece count in one round
_MIN_PIECE_GROWTH = 0.2  # minimum fraction of new pieces that justifies a round
_MIN_IMPROVEMENT = 0.1  # required of a new knot, relative to the mean loss per piece


@dataclass(frozen=True, eq=False)
class _RoundResult:
    """The result of solving with one set of knots."""

    knots: Knots
    losses: Sequence[Floats] = ()  # the fraction of the bound that each piece adds
    estimate: ScaleEstimate | None = None
    bank: Bank | None = None  # verified
    failure: str = ""  # the reason if `bank` is None
    failed_verification: bool = False  # whether a feasible solution failed verification


# More BLAS threads gain little on matrices of these sizes, and would make results vary.
@threadpool_limits.wrap(limits=1, user_api="blas")  # type: ignore[untyped-decorator]
def design_horizon(spec: Spec, progress: ProgressCallback) -> Bank:
    """Design `spec` with the structure horizon, without issuing warnings."""
    options = spec.design
    plan = make_horizon_plan(spec)
    settings = Settings(
        solver=plan.solver,
        tolerance=options.tolerance,
        target_gap=options.tolerance * _TARGET_GAP_FRACTION,
        progress=progress,
        deadline=monotonic() + (options.time_limit or math.inf),
    )
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            model = build_observable_model(plan.proved_model, plan.unobservable)
            problem = build_horizon_problem(model, plan.schedule, plan.limits, plan.scheduling)
            search = _KnotSearch(spec, plan, problem, settings)
            return search.refine(search.find_initial_design())
    except FloatingPointError, np.linalg.LinAlgError:
        raise SolverError(
            "the errors of this plant grow beyond double precision between two samples, or over "
            "the longest delay. Try higher rates, shorter silences or shorter delays."
        ) from None
    # The plan's estimate is approximate, and other processes use memory too.
    except MemoryError:
        raise InputError(
            "the design is too large: the memory ran out.\n"
            "Try: more memory; fewer states; or fewer packets with a rate or a max_silence."
        ) from None


class _KnotSearch:
    """The sequence of solves of one design. The margin never decreases from solve to solve."""

    def __init__(
        self, spec: Spec, plan: HorizonPlan, problem: HorizonProblem, settings: Settings
    ) -> None:
        self._spec = spec
        self._plan = plan
        self._problem = problem
        self._build_solver_options = settings
        self._criterion = _CRITERIA[plan.criterion]
        self._margins = _MARGINS

    def find_initial_design(self) -> _RoundResult:
        """Return the first verified design, starting from few knots and adding more as needed.

        While the LMIs are infeasible, they are relaxed with a penalty. The relaxed solution
        indicates where knots are missing, and the scale of the solution.
        """
        limits = [packet.limit for packet in self._problem.packets]
        extra_spans = self._criterion.list_extra_spans(self._problem)
        min_pieces = [INITIAL_PIECES] * len(limits) + [1] * len(extra_spans)
        knots = build_initial_knots(self._problem.A, limits + extra_spans, min_pieces)
        result = self._solve(knots, ScaleEstimate(), None)
        if result.failed_verification:
            result = self._solve(
                knots, ScaleEstimate(max_information=_FALLBACK_MAX_INFORMATION), None
            )
        estimate = ScaleEstimate()
        used_pieces = 0
        for penalty in _PENALTIES:
            used_pieces += count_pieces(knots)
            if (
                result.bank is not None
                or result.failed_verification
                or used_pieces > self._plan.max_total_pieces
            ):
                break
            result = self._solve(knots, estimate, penalty)
            if result.estimate is None:
                break
            estimate = result.estimate
            knots = refine_knots(knots, result.losses, count_pieces(knots), min_improvement=0)
        if result.bank is None and self._problem.is_scheduled:
            raise SolverError(
                f"the solver ({self._plan.solver}) found no design for the scheduled plant: "
                f"{result.failure}. The plant is detectable at each fixed value of its scheduling "
                "variables, but the bound must also hold when they change in every period.\n"
                "Try: a narrower design_range; higher rates or shorter silences; or another sensor."
            )
        if result.bank is None:
            raise SolverError(
                f"the solver ({self._plan.solver}) found no design with the structure horizon: "
                f"{result.failure}. The usual cause is a mode that grows, or rotates by half a "
                "cycle, between two samples of the sensors that observe it.\n"
                "Try: higher rates or shorter silences; a longer period, so that a graph of "
                "scenarios is affordable; or better conditioned states than a companion form."
            )
        return result

    def refine(self, best: _RoundResult) -> Bank:
        """Add knots to `best` while the loss exceeds the tolerance and the budget allows."""
        assert best.bank is not None
        bank = best.bank
        settings = self._build_solver_options
        used_pieces = count_pieces(best.knots)
        for _ in range(_MAX_ROUNDS):
            pieces = count_pieces(best.knots)
            loss = sum(span_losses.sum() for span_losses in best.losses)
            max_new_pieces = (
                min(_MAX_PIECE_GROWTH * pieces, self._plan.compute_piece_budget(loss) - used_pieces)
                - pieces
            )
            knots = best.knots
            if loss > settings.tolerance and max_new_pieces >= _MIN_PIECE_GROWTH * pieces:
                knots = refine_knots(
                    knots, best.losses, max_new_pieces, _MIN_IMPROVEMENT * loss / pieces
                )
            # An unconverged solve may improve when it is rescaled by its own solution.
            converged = bank.objective <= bank.lower_bound * (1 + settings.tolerance)
            if settings.is_past_deadline or (
                knots == best.knots and (converged or max_new_pieces < -pieces)
            ):
                break
            used_pieces += count_pieces(knots)
            best = self._solve(knots, best.estimate or ScaleEstimate(), None, may_stop=True)
            if best.bank is None or best.bank.objective > bank.objective * (
                1 + settings.target_gap
            ):
                break
            stalled = best.bank.objective > bank.objective * (1 - settings.target_gap / 2)
            bank = best.bank
            if stalled:
                break
        return bank

    def _solve(
        self, knots: Knots, estimate: ScaleEstimate, penalty: float | None, may_stop: bool = False
    ) -> _RoundResult:
        """Solve for `knots` with increasing margins, until the bank passes verification.

        `estimate` scales the variables. A `penalty` relaxes the LMIs. With `may_stop`, the solver
        stops at the deadline.
        """
        settings = self._build_solver_options
        status = f"solving with {count_pieces(knots)} pieces"
        rejected = None
        for margin in self._margins:
            # Only the structured solver stays feasible; another's error must fit in the margin.
            stays_feasible = settings.solver == sdp.STRUCTURED
            accuracy = (
                settings.target_gap if stays_feasible else min(settings.target_gap, margin / 10)
            )
            solver = settings.make_solver(status, accuracy=accuracy, may_stop=may_stop)
            max_violation = margin if stays_feasible else _MARGINS[-1]
            while True:  # constraint generation: each round enlarges the working set
                formulation = self._criterion.formulate(self._problem, knots, margin, estimate)
                if penalty is None:
                    solution = solver(formulation.program)
                else:
                    solution = solve_relaxed(formulation, penalty, solver)
                if solution is None or not solution.violation < max_violation:
                    break
                points = formulation.lmis.find_violated_points(solution)
                if not points:
                    break
                if may_stop and settings.is_past_deadline:
                    return _RoundResult(knots, failure="the time limit has passed")
                working_set = (*self._problem.working_set, *points)
                self._problem = replace(self._problem, working_set=working_set)
            if solution is None:
                return _RoundResult(knots, failure="it returned no solution")
            result = _summarise_solution(knots, formulation, solution, settings.target_gap)
            if not solution.violation < max_violation:
                return rejected or replace(result, failure="the LMIs appear to be infeasible")
            settings.progress("checking the certificate")
            try:
                bank = assemble_bank(self._spec, self._plan, formulation, solution)
                verify(bank)
            except VerificationError as error:
                rejected = replace(
                    result, failure=f"verification failed: {error}", failed_verification=True
                )
                if may_stop and settings.is_past_deadline:
                    break
            else:
                self._margins = _MARGINS[_MARGINS.index(margin) :]
                next_estimate = replace(
                    result.estimate or estimate, squared_bound=bank.objective**2
                )
                return replace(result, estimate=next_estimate, bank=bank)
        return rejected or result


def _summarise_solution(
    knots: Knots, formulation: Formulation, solution: sdp.Solution, target_gap: float
) -> _RoundResult:
    """Return the losses and the scale estimate of `solution`, which need not be feasible."""
    lmis = formulation.lmis
    cost = float(formulation.program.cost @ solution.scalars)
    if not cost > 0:
        return _RoundResult(knots)
    # The bound is the square root of the cost, so its relative loss is half as large.
    losses = [span_losses / (2 * cost) for span_losses in lmis.estimate_losses(solution)]
    return _RoundResult(
        knots, losses, lmis.update_estimate(solution, cost * formulation.unit, target_gap * cost)
    )
