"""A bank's bounds and gains as pandas tables."""

import numpy as np
import pandas as pd

from netlmi.bank.parts.schedule import ABSENT
from netlmi.bank.record import Record
from netlmi.errors import InputError


def tabulate_bounds(bank: Record) -> pd.DataFrame:
    """Return the bounds of `bank`, with one row for each output."""
    columns = {
        "rms": bank.rms if bank.has_rms else np.nan,
        "guaranteed": bank.guaranteed,
        "std": np.nan if bank.variance is None else bank.variance.output_std,
    }
    return pd.DataFrame(columns, index=pd.Index(bank.model.outputs, name="output"))


def tabulate_gains(bank: Record) -> pd.DataFrame:
    """Return the gains of `bank`, with one row for each edge and each sensor present in it."""
    if not bank.design.stores_gains:
        raise InputError(f"a bank with the structure {bank.model.structure} stores no gains")
    model = bank.model
    schedule = bank.graph_design.schedule
    all_edges = np.arange(len(schedule.source))
    delays = schedule.delays_of(all_edges)
    edges, sensors = np.nonzero(delays != ABSENT)
    levels = {
        "node": schedule.source[edges],
        "scenario": schedule.scenario[edges],
        "gap": schedule.gap_of(edges),
        "sensor": np.array(model.sensors)[sensors],
        "delay": delays[edges, sensors],
    }
    delay_line = [f"delay_line_{index}" for index in range(len(model.A) - len(model.states))]
    return pd.DataFrame(
        bank.gains.at(schedule, all_edges)[edges, :, sensors],
        index=pd.MultiIndex.from_frame(pd.DataFrame(levels)),
        columns=pd.Index([*model.states, *delay_line], name="state"),
    )
