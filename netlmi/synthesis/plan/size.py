"""Estimates of a design's time and memory, for the `auto` choices and the size limits.

Work is counted in floating-point operations at the speed of a matrix product, some 5e10 a second.
The factors in the formulas are approximate: they give only the order of magnitude.
"""

from dataclasses import dataclass

import numpy as np

from netlmi import sdp
from netlmi.bank.criteria import CRITERIA
from netlmi.bank.parts.gains import TERM_COUNTS
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.schedule import Schedule
from netlmi.bank.read import MAX_BYTES
from netlmi.core.memory import get_available_memory
from netlmi.core.option_names import format_option
from netlmi.model.scenario import get_look_back
from netlmi.model.schedule import GraphTooLargeError
from netlmi.spec.data import DesignOptions

_WORK_PER_SECOND = 5e10
_TYPICAL_STEPS = 50
_AFFORDABLE_WORK = 2.5e10  # for a solver step with every LMI
_QUICK_WORK = 1e9  # at which a design takes about a second
_MAX_STEP_WORK = 2e12  # for one step, which makes the design take about an hour
_MAX_GAP_ENTRIES = 5e7  # in one gap's matrices, which the certificate decomposes
_MIN_EDGES_PER_ROUND = 12  # this many edges cost less than an extra round
# Up to these sizes, a solve through cvxpy takes under a second.
_SMALL_BLOCK_DIM = 24
_SMALL_UNKNOWNS = 60
_SMALL_EDGES = 100
_LINKS_PER_EDGE = 20  # this many links cost as much as one edge
_BYTES_PER_NUMBER = 8
_BASE_BYTES = 1e7  # Python's own objects, in any design
_CVXPY_BYTES = 2e8  # the address space of importing cvxpy and its solvers
_BANK_COPIES = 4  # in memory at once while a bank is assembled, verified and written


@dataclass(frozen=True)
class Size:
    """The problem dimensions that determine the cost of a design."""

    n: int  # states
    block_dim: int  # of the largest LMI
    variable_dim: int  # of the largest matrix variable
    variable_count: int  # the number of matrix variables
    unknown_count: int  # the total number of their free entries
    lmi_count: int  # the edges whose LMIs the solver may need
    link_count: int  # P ⪰ R, between classes
    cholesky_work: float  # of one factorisation of the Schur complement
    cholesky_entries: int
    gap_entries: int  # in the matrices of the longest gap
    bank_entries: int

    @property
    def edge_work(self) -> float:
        """The operations for one edge in one solver step."""
        eigenvalues = 300.0 * self.block_dim**3
        kronecker_products = 3.0 * self.variable_dim**4
        python_overhead = 5e6
        return eigenvalues + kronecker_products + python_overhead

    @property
    def edges_per_round(self) -> int:
        """The maximum additions to the working set per round: enough to double a step's cost.

        The count also suffices to determine each matrix variable and each term of polynomial gains.
        """
        balance = int(self.estimate_step_work(0) / self.edge_work)
        regressors = self.variable_dim - self.n
        return max(_MIN_EDGES_PER_ROUND, 4 * self.variable_count, 2 * regressors, balance)

    def estimate_step_work(self, edges: int) -> float:
        """Return the operations of one solver step with `edges` edges."""
        schur_assembly = 1000.0 * self.unknown_count * self.variable_dim**2
        return self.cholesky_work + schur_assembly + (edges + self.link_count) * self.edge_work

    @property
    def is_affordable(self) -> bool:
        """Whether the design takes well under a minute, and its bank is of a modest size."""
        bank_work = 100.0 * self.n * self.bank_entries
        return self.estimate_step_work(self.lmi_count) + bank_work <= _AFFORDABLE_WORK

    @property
    def seconds(self) -> float:
        """The order of magnitude of a design's time, on a nominal machine."""
        working_set = min(self.lmi_count, 3 * self.edges_per_round)
        bank_work = 100.0 * self.n * self.bank_entries
        return (
            _TYPICAL_STEPS * (self.estimate_step_work(working_set) + bank_work) / _WORK_PER_SECOND
        )

    @property
    def is_quick(self) -> bool:
        """Whether a few extra solves, and evaluations of every edge, take about a second."""
        return self.estimate_step_work(self.edges_per_round) + 1e3 * self.bank_entries < _QUICK_WORK

    @property
    def is_small(self) -> bool:
        """Whether a general solver, whose cost per block is dim⁶, is fast enough."""
        return (
            self.unknown_count <= _SMALL_UNKNOWNS
            and self.lmi_count + self.link_count / _LINKS_PER_EDGE <= _SMALL_EDGES
            and self.block_dim <= _SMALL_BLOCK_DIM
        )

    def estimate_memory(self, solver: str) -> float:
        """Return the approximate peak bytes that `solver` needs, above the current use."""
        # A working set rarely grows beyond three rounds.
        blocks = min(self.lmi_count, 3 * self.edges_per_round)
        overhead = _BASE_BYTES
        if solver == sdp.STRUCTURED:
            entry_count = 2.2 * self.cholesky_entries + 30.0 * blocks * self.block_dim**2
        else:
            overhead += _CVXPY_BYTES
            hessian = 0 if solver == "scs" else 1.5 * self.block_dim**4  # SCS is first-order
            entry_count = blocks * (hessian + 10.0 * self.block_dim**2 * self.variable_dim**2)
        peak = max(entry_count + 6 * self.gap_entries, _BANK_COPIES * self.bank_entries)
        return overhead + _BYTES_PER_NUMBER * peak

    def fits_in_memory(self, solver: str) -> bool:
        """Return whether the available memory suffices for `solver`."""
        return self.estimate_memory(solver) <= get_available_memory()


def estimate_size(
    model: Model,
    schedule: Schedule,
    options: DesignOptions,
    *,
    lmi_count: int,
    groups: int,
    classes: int = 0,
    multipliers: int | None = None,
) -> Size:
    """Return the size of a design of `model` on `schedule`.

    `lmi_count`, `groups`, `classes` and `multipliers` are the numbers of LMIs, edge groups, (P, R)
    pairs and disturbance multipliers.
    """
    n, q = model.B.shape
    m, delays, _ = model.rows.shape
    longest_gap = int(schedule.gaps[-1])
    edges = len(schedule.source)
    polynomial = options.gains != "scheduled"
    regressors = m * TERM_COUNTS[options.gains] if polynomial else 0
    gain_groups = groups if polynomial else 0

    matrices = 2 * classes or len(schedule.ages)
    adjacent = _list_adjacent_matrices(schedule, classes)
    adjacent += [(2 * group % matrices, matrices + group) for group in range(gain_groups)]
    sizes = [sdp.count_triangle_entries(n)] * matrices + [
        sdp.count_triangle_entries(n + regressors)
    ] * gain_groups
    panels = sdp.factorise_symbolically(sizes, adjacent, border=n + m + 2 * q)

    gap_rows = n + m * delays + longest_gap * len(model.Cy)
    gap_columns = n + m + max(longest_gap, get_look_back(model)) * q
    gain_entries = (gain_groups or edges) * n * max(regressors, m)
    table_entries = schedule.arrivals.size + 6 * edges
    return Size(
        n=n,
        block_dim=compute_max_block_dim(
            schedule, options, model, q if multipliers is None else multipliers
        ),
        variable_dim=n + regressors,
        variable_count=matrices + gain_groups,
        unknown_count=sum(sizes),
        lmi_count=lmi_count,
        link_count=classes**2,
        cholesky_work=panels.flops,
        cholesky_entries=panels.entry_count,
        gap_entries=gap_rows * gap_columns,
        bank_entries=gain_entries + table_entries,
    )


def compute_max_block_dim(
    schedule: Schedule, options: DesignOptions, model: Model, multipliers: int
) -> int:
    """Return the dimension of the largest LMI, if all `multipliers` but one have one channel."""
    n, q = model.B.shape
    m = len(model.rows)
    longest_gap = int(schedule.gaps[-1])
    old_samples = max(get_look_back(model) - longest_gap, 0)
    # The number of directions that a block keeps per multiplier; see lmi/whitening.py.
    directions = 2 * n + m + 2 if CRITERIA[options.criterion].rms_is_bound else n + m
    channels = [1] * (multipliers - 1) + [q - multipliers + 1]
    return (
        n
        + m
        + sum(min(k * longest_gap, directions) + min(k * old_samples, m) for k in channels if q)
    )


def _list_adjacent_matrices(schedule: Schedule, classes: int) -> list[tuple[int, int]]:
    """Return the pairs of Lyapunov matrices that share a block: each P and R, or an edge's ends."""
    if classes:
        return [(2 * a, 2 * b + 1) for a in range(classes) for b in range(classes)]
    nodes = len(schedule.ages)
    pairs = np.unique(schedule.source * nodes + schedule.target)
    return [divmod(pair, nodes) for pair in pairs.tolist()]


def check_size_limits(size: Size, model: Model, schedule: Schedule, solver: str, hint: str) -> None:
    """Raise GraphTooLargeError, with `hint`, if `size` exceeds a limit for `solver`."""
    states = f"{size.n} states"
    if size.n > len(model.states):
        states += f" ({size.n - len(model.states)} in the delay line)"
    if size.gap_entries > _MAX_GAP_ENTRIES:
        raise GraphTooLargeError(
            f"network.gaps: the longest gap ({schedule.gaps[-1]}), the longest delay and the "
            f"{model.B.shape[1]} disturbances make matrices of {size.gap_entries:,} numbers; the "
            f"limit is {_MAX_GAP_ENTRIES:,.0f}. Merge disturbances, drop outputs, or use a longer "
            "period."
        )
    free_bytes = get_available_memory()
    bank_bytes = _BYTES_PER_NUMBER * size.bank_entries
    if bank_bytes > min(MAX_BYTES, max(free_bytes, _BASE_BYTES) / _BANK_COPIES):
        raise GraphTooLargeError(
            f"the bank for {len(schedule.source):,} scenarios and {states} would take "
            f"{bank_bytes / 1e9:.2g} GB, more than a bank or this machine can hold. "
            f"Use fewer delays, gaps or patterns, or {format_option('gains', 'linear')}."
        )
    required_bytes = size.estimate_memory(solver)
    if size.cholesky_work <= _MAX_STEP_WORK and required_bytes <= free_bytes:
        return
    if solver != sdp.STRUCTURED and size.estimate_memory(sdp.STRUCTURED) < free_bytes:
        hint = f"{format_option('solver', sdp.STRUCTURED)}, which needs far less"
    elif len(schedule.ages) > 1:
        hint = f"a lower max_silence or a longer period, for fewer nodes; {hint}"
    if size.cholesky_work <= _MAX_STEP_WORK:
        hint += "; or more free memory"
    matrices = "1 matrix" if size.variable_count == 1 else f"{size.variable_count:,} matrices"
    raise GraphTooLargeError(
        f"the design is too large: {matrices} over {states}, with "
        f"{size.unknown_count:,} unknowns. That needs about {required_bytes / 1e9:,.2f} GB "
        f"({free_bytes / 1e9:,.2f} are free) and {size.cholesky_work:.0e} operations a step "
        f"(the limit is {_MAX_STEP_WORK:.0e}).\nTry: {hint}."
    )
