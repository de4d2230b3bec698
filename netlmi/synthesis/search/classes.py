"""A polyquadratic Lyapunov function: several exit and entry matrices, with every P ⪰ every R.

A class is a set of edges that share a matrix. A few edges, the class owners, have their own P and
R. Each other edge is assigned to the class that gives it the lowest ratio.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netlmi.bank.arrivals import label_unique_rows
from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Floats, Ints
from netlmi.synthesis.lmi.evaluate import compute_lmi_ratios
from netlmi.synthesis.lmi.problem import Candidate, Problem

_NEARLY_ACTIVE_RATIO = 0.99  # an edge with a lower ratio is inactive, and is not reassigned
_MIN_IMPROVEMENT = 1e-9  # above rounding, so that no edge moves to a copy of its matrix
_RESOLUTION_COUNT = 20  # time resolutions to try, from one period to the whole range


def split_into_classes(candidate: Candidate, *, exit: Ints, entry: Ints) -> Candidate:
    """Assign each edge the classes `exit` and `entry`, all copies of `candidate`'s one matrix."""
    exits = np.arange(exit.max() + 1)
    entries = len(exits) + np.arange(entry.max() + 1)
    return replace(
        candidate,
        matrices=np.repeat(candidate.matrices, len(exits) + len(entries), axis=0),
        exit=exit,
        entry=entries[entry],
        links=_link_all_pairs(exits, entries),
    )


def split_by_timing(problem: Problem, candidate: Candidate, max_matrices: int) -> Candidate:
    """Split `candidate` into a P per arrival's delays, and an R per sample times within the gap.

    The delays determine an update's information about the error after it, and the sample times
    about the error before it. The time resolution is coarsened until there are at most
    `max_matrices`.
    """
    delays = problem.schedule.delays_of(problem.edges)
    gaps = problem.schedule.gap_of(problem.edges)
    sample_times = gaps[:, None] - delays + delays.max()  # shifted, so that none is negative

    def assign_classes(times: Ints) -> Ints:
        class_indices = np.zeros(len(candidate.exit), dtype=np.int64)
        class_indices[problem.edges] = label_unique_rows(np.where(delays == ABSENT, ABSENT, times))
        return class_indices

    resolutions = np.geomspace(1, sample_times.max() + 1, _RESOLUTION_COUNT).round().astype(int)
    for resolution in np.unique(resolutions):
        exit = assign_classes(delays // resolution)
        entry = assign_classes(sample_times // resolution)
        if (exit.max() + 1) + (entry.max() + 1) <= max_matrices:
            return split_into_classes(candidate, exit=exit, entry=entry)
    return candidate


def open_classes(problem: Problem, candidate: Candidate, owners: Sequence[int]) -> Candidate:
    """Give each edge in `owners` its own P and R, as copies of its matrices in `candidate`."""
    if not len(candidate.links):
        one_class = np.zeros_like(candidate.exit)
        candidate = split_into_classes(candidate, exit=one_class, entry=one_class)
    owner_edges = np.array(owners, dtype=np.int64)
    exit = candidate.exit.copy()
    entry = candidate.entry.copy()
    copies = candidate.matrices[[*exit[owner_edges], *entry[owner_edges]]]
    matrices = np.concatenate([candidate.matrices, copies])
    exit[owner_edges] = len(candidate.matrices) + np.arange(len(owner_edges))
    entry[owner_edges] = exit[owner_edges] + len(owner_edges)

    # Keep only the matrices that the problem's edges use.
    exits = np.unique(exit[problem.edges])
    entries = np.unique(entry[problem.edges])
    used = [*exits, *entries]
    new_index = np.zeros(len(matrices), dtype=np.int64)
    new_index[used] = np.arange(len(used))
    return replace(
        candidate,
        matrices=matrices[used],
        exit=new_index[exit],
        entry=new_index[entry],
        links=_link_all_pairs(new_index[exits], new_index[entries]),
    )


def reassign_classes(
    problem: Problem,
    candidate: Candidate,
    ratios: Floats,
    owners: Sequence[int],
    margin: float = 0.0,
) -> tuple[Candidate, Floats]:
    """Move nearly active edges, except `owners`, to better classes, and update `ratios`."""
    movable = np.flatnonzero(~np.isin(problem.edges, owners) & ~(ratios < _NEARLY_ACTIVE_RATIO))
    edges = problem.edges[movable]
    ratios = ratios.copy()
    assigned = {"exit": candidate.exit.copy(), "entry": candidate.entry.copy()}
    choices = {"exit": np.unique(candidate.links[:, 0]), "entry": np.unique(candidate.links[:, 1])}
    # Alternate: the best P for an edge's R, the best R for that P, and the best P again.
    for end in ("exit", "entry", "exit"):
        options = choices[end]
        trial = {key: np.repeat(table[edges], len(options)) for key, table in assigned.items()}
        trial[end] = np.tile(options, len(edges))
        trial_ratios = compute_lmi_ratios(
            problem, candidate, np.repeat(edges, len(options)), margin, **trial
        )
        trial_ratios = trial_ratios.reshape(len(edges), len(options))
        is_better = trial_ratios.min(axis=1) < ratios[movable] * (1 - _MIN_IMPROVEMENT)
        assigned[end][edges[is_better]] = options[trial_ratios[is_better].argmin(axis=1)]
        ratios[movable[is_better]] = trial_ratios[is_better].min(axis=1)
    return replace(candidate, entry=assigned["entry"], exit=assigned["exit"]), ratios


def _link_all_pairs(exits: Ints, entries: Ints) -> Ints:
    """Return the links from each of `exits` to each of `entries`."""
    return np.column_stack([np.repeat(exits, len(entries)), np.tile(entries, len(exits))])
