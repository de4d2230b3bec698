"""A local search, with restarts, for the cycle of edges that has the largest error."""

from collections.abc import Callable
from random import Random

import numpy as np

from netlmi.bank.arrivals import label_unique_rows
from netlmi.bank.data import Bank
from netlmi.bank.parts.schedule import ABSENT, Schedule
from netlmi.core.arrays import Floats, Ints
from netlmi.simulation.search.lifting import LiftedCycle, lift_cycle
from netlmi.simulation.search.walks import Edges, Proposal, Walker, rotate_cycle

_TRIES_BEFORE_RESTART = 650  # a single local search can stall at a local maximum
_POPULATION_SIZE = 6  # the number of worst cycles that are kept for mutation
_MAX_CYCLE_PERIODS = 120  # or three times the largest gap, if that is more
_MAX_TIGHT_SCENARIOS = 3000  # among the seed edges
_LENGTH_PENALTY = 1e-4  # per edge, so that the shorter cycle wins a tie


class CycleSearch:
    """Searches cycles, and caches their errors by their lexicographically smallest rotation.

    `ratios` is the tightness of the certificate on each edge, where 1 means no slack.
    """

    def __init__(
        self, bank: Bank, ratios: Floats, compute_error: Callable[[Bank, LiftedCycle], float]
    ) -> None:
        self.seed_edges = _rank_seed_edges(bank.graph_design.schedule, ratios)
        self.errors: dict[Edges, float] = {}
        self.lead_ins: dict[Edges, Edges] = {}
        self._bank = bank
        self._compute_error = compute_error
        self._walker = Walker(bank.graph_design.schedule, priority=ratios)

    def run(self, tries: int, rng: Random, progress: Callable[[str], None]) -> list[Edges]:
        """Return the worst cycles after `tries` evaluations, a tenth of them of single edges."""
        initial_edges = self.seed_edges[: tries // 10 + 1]
        initial_population = self._select_worst_cycles(
            [self.evaluate_edge(edge) for edge in initial_edges]
        )
        mutation_count = tries - len(initial_edges)
        restart_count = max(1, mutation_count // _TRIES_BEFORE_RESTART)
        step_count = mutation_count // restart_count

        finalists = list(initial_population)
        for restart in range(restart_count):
            population = initial_population
            for step in range(step_count):
                parent = population[int(len(population) * rng.random() ** 2)]  # rank-biased
                child = self._evaluate_proposals(
                    self._walker.mutate_cycle(parent, initial_edges, rng)
                )
                population = self._select_worst_cycles([*population, child])
                fraction_done = (restart + step / step_count) / restart_count
                progress(f"searching for the worst case, {fraction_done:.0%}")
            finalists += population[:2]
        return self._select_worst_cycles(finalists)

    def evaluate_edge(self, edge: int) -> Edges:
        """Score and return the cycle that repeats the scenario of `edge` as often as allowed."""
        return self._evaluate_proposals([self._walker.get_proposal(edge)])

    def _evaluate_proposals(self, proposals: list[Proposal]) -> Edges:
        """Return the cycle that `proposals` generate, and score it unless it is too long."""
        schedule = self._bank.graph_design.schedule
        lead_in, closed_walk = self._walker.follow_proposals(proposals)
        start = min(range(len(closed_walk)), key=lambda k: rotate_cycle(closed_walk, k))
        cycle = rotate_cycle(closed_walk, start)
        max_periods = max(_MAX_CYCLE_PERIODS, 3 * int(schedule.gaps[-1]))
        is_short = len(proposals) == 1 or schedule.gap_of(np.array(cycle)).sum() <= max_periods
        if is_short and cycle not in self.errors:
            has_one_node = len(schedule.ages) == 1
            self.lead_ins[cycle] = () if has_one_node else lead_in + closed_walk[:start]
            self.errors[cycle] = self._compute_error(
                self._bank, lift_cycle(self._bank, np.array(cycle))
            )
        return cycle

    def _select_worst_cycles(self, cycles: list[Edges]) -> list[Edges]:
        scored_cycles = [cycle for cycle in dict.fromkeys(cycles) if cycle in self.errors]
        scored_cycles.sort(key=lambda cycle: -compute_score(self.errors[cycle], cycle))
        return scored_cycles[:_POPULATION_SIZE]


def compute_score(error: float, cycle: Edges) -> float:
    """Return the score of `cycle`: its `error`, reduced by a penalty for its length."""
    return error * (1 - _LENGTH_PENALTY) ** len(cycle)


def _rank_seed_edges(schedule: Schedule, ratios: Floats) -> list[int]:
    """Rank the seed edges, interleaving the slowest with those of least certificate slack."""
    edges = np.arange(len(ratios))
    gaps = schedule.gap_of(edges)
    delays = schedule.delays_of(edges)
    pattern = label_unique_rows(schedule.arrivals != ABSENT)[
        schedule.scenario % len(schedule.arrivals)
    ]
    pattern_and_gap = pattern * (schedule.gaps[-1] + 1) + gaps

    slowest_first = np.lexsort((-delays.max(axis=1), -delays.sum(axis=1), -gaps))
    tightest_first = np.argsort(-ratios, kind="stable")
    rankings = [
        _select_first_per_group(slowest_first, pattern),
        _select_first_per_group(slowest_first, pattern_and_gap),
        _select_first_per_group(tightest_first, pattern_and_gap),
        _select_first_per_group(tightest_first, schedule.scenario)[:_MAX_TIGHT_SCENARIOS],
    ]
    interleaved = sorted((rank, edge) for ranking in rankings for rank, edge in enumerate(ranking))
    return list(dict.fromkeys(edge for _, edge in interleaved))


def _select_first_per_group(ordered_edges: Ints, group_of_edge: Ints) -> list[int]:
    """Return the first of `ordered_edges` in each group, in the same order."""
    _, indices = np.unique(group_of_edge[ordered_edges], return_index=True)
    return ordered_edges[np.sort(indices)].tolist()
