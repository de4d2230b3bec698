"""The macros and tables of the estimator with stored gains."""

import numpy as np

from netlmi.core.arrays import Ints
from netlmi.export.c.definitions import Definitions
from netlmi.runtime.estimators.covariance_bound import START_CLASS
from netlmi.runtime.estimators.gain_table import GainTable
from netlmi.runtime.estimators.moves import Moves
from netlmi.runtime.plant.model import get_observed_indices
from netlmi.runtime.setup import RuntimeSetup


def define_scheduled_estimator(out: Definitions, setup: RuntimeSetup, table: GainTable) -> None:
    """Define the designed traffic, the gains and the bounds on the covariance."""
    schedule, moves, gains = table.schedule, table.moves, setup.bank.gains
    has_nodes = bool(schedule.max_silence.any())
    pattern_count = len(schedule.patterns)
    is_usable = np.isin(np.arange(pattern_count), moves.pattern)
    out.add_macros(
        HAS_NODES=has_nodes,
        HAS_EARLY_DELAYS=(schedule.delays.sum(axis=1) <= schedule.longest).any(),
        NODES=len(schedule.ages),
        GAPS=len(schedule.gaps),
        MAX_GAP=max(table.deadlines),
        PATTERNS=pattern_count,
        ARRIVALS=len(schedule.arrivals),
        TERMS=gains.values.shape[1],
    )
    out.add_integers(
        gaps=schedule.gaps,
        deadlines=table.deadlines,
        ages=schedule.ages,
        leaders=moves.leader,
        delay_ranks=moves.rank,
        patterns=schedule.patterns,
        pattern_sizes=schedule.patterns.sum(axis=1) * is_usable,
        strides=moves.stride,
    )
    out.add_integers(
        has_nodes,
        move_starts=np.searchsorted(moves.node, np.arange(len(schedule.ages) + 1)),
        move_keys=moves.gap * pattern_count + moves.pattern,
        move_targets=moves.target,
    )
    out.add_reals(gains=gains.values.transpose(0, 3, 1, 2))
    storages = {
        "SET_STORAGE": _define_by_edge(out, "gain_sets", gains.index, moves),
        "CLASS_STORAGE": _define_by_edge(out, "exit_classes", _define_bounds(out, setup), moves),
    }
    needs_edges = not {"BY_EDGE", "IDENTITY"}.isdisjoint(storages.values())
    out.add_macros(NEEDS_EDGES=needs_edges, **storages)
    out.add_integers(
        needs_edges, first_edges=moves.first_edge[: None if has_nodes else pattern_count]
    )


def _define_by_edge(out: Definitions, name: str, values: Ints, moves: Moves) -> str:
    """Define a table with an entry for each edge in its most compact form, and return that form."""
    by_move = values[moves.first_edge]
    if (values == values[0]).all():
        storage, values = "CONSTANT", values[:1]
    elif (values == np.repeat(by_move, np.diff(moves.first_edge, append=len(values)))).all():
        storage, values = "BY_MOVE", by_move
    elif (values == np.arange(len(values))).all():
        storage, values = "IDENTITY", values[:0]
    else:
        storage = "BY_EDGE"
    out.add_integers(**{name: values})
    return storage


def _define_bounds(out: Definitions, setup: RuntimeSetup) -> Ints:
    """Define the covariance after each class, and return each edge's class. The start's is 0."""
    bound, design = setup.covariance_bound, setup.bank.graph_design
    if bound is None:
        return np.zeros_like(design.certificate.exit)
    is_distinct = (bound.roots[:START_CLASS] != bound.roots[START_CLASS]).any(axis=(1, 2))
    classes = [START_CLASS, *np.flatnonzero(is_distinct).tolist()]
    size = len(setup.model.A)
    roots = np.zeros((len(classes), size, size))
    roots[..., get_observed_indices(setup.bank)] = bound.roots[classes]
    columns, rows = np.tril_indices(size)
    gaps = range(int(design.schedule.deadlines.max()) + 1)
    out.add_reals(covariance_roots=roots[:, rows, columns])
    out.add_limits(
        output_variances=[[bound.compute_output_variances(k, g) for g in gaps] for k in classes],
        sample_variances=[[bound[k, gap] for gap in gaps[1:]] for k in classes],
    )
    return np.asarray((is_distinct.cumsum() * is_distinct)[design.certificate.exit])
