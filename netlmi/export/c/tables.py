"""Generates the macros and the tables of the C from the Python runtime's own setup."""

from functools import lru_cache

from netlmi.bank.data import Bank
from netlmi.export.c import monitor_tables, pipeline_tables
from netlmi.export.c.buffered_tables import define_buffered_estimator
from netlmi.export.c.definitions import Definitions
from netlmi.export.c.scheduled_tables import define_scheduled_estimator
from netlmi.export.mode import Mode
from netlmi.runtime.estimators.gain_table import GainTable
from netlmi.runtime.setup import RuntimeSetup

GAIN_TABLES = ("gains", "gain_sets", "min_lyapunov", "lyapunov_terms")
_STAGES = (
    pipeline_tables.define_model,
    pipeline_tables.define_dynamics,
    pipeline_tables.define_start,
    pipeline_tables.define_inputs,
    pipeline_tables.define_validator,
    pipeline_tables.define_measurements,
    pipeline_tables.define_gate,
    monitor_tables.define_monitor,
    monitor_tables.define_error_bound,
)


@lru_cache(maxsize=1)
def create_setup(bank: Bank, online: bool, epsilon: float) -> RuntimeSetup:
    """Return the setup that the tables and the self-test of one export share."""
    return RuntimeSetup(bank, online=online, epsilon=epsilon)


def build_definitions(bank: Bank, mode: Mode) -> Definitions:
    """Return all that the C sources leave to the bank and the mode."""
    setup = create_setup(bank, mode.online, mode.epsilon)
    out = Definitions(mode.real)
    for define_stage in _STAGES:
        define_stage(out, setup, mode)
    out.add_macros(HAS_COVARIANCE_BOUND=setup.covariance_bound is not None)
    if isinstance(setup.gains, GainTable):
        define_scheduled_estimator(out, setup, setup.gains)
    else:
        define_buffered_estimator(out, setup, mode)
    return out
