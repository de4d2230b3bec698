"""`compare`: design every gain kind for one spec, as in the paper's Table 1."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from netlmi.bank import Bank
from netlmi.bank.criteria import CRITERIA, GUARANTEED, VARIANCE
from netlmi.bank.structures import HORIZON
from netlmi.core.option_names import format_command
from netlmi.errors import InputError, NetlmiError, NoDesignError, SolverError
from netlmi.filters.arguments import validate_integer
from netlmi.filters.system import find_bank_only_key
from netlmi.model.build import System, build_system, update_structure
from netlmi.simulation import Errors, simulate
from netlmi.spec import Spec, with_design
from netlmi.spec.derived.links import list_link_warnings
from netlmi.studies.compare_result import Comparison
from netlmi.synthesis.api import issue_warnings
from netlmi.synthesis.graph import design_system
from netlmi.synthesis.horizon.design import design_horizon
from netlmi.synthesis.plan.auto import choose_structure
from netlmi.synthesis.settings import ProgressCallback, ignore_message
from netlmi.synthesis.warnings import generate_assumption_warnings

_TRADE_OFF_SIGNALS = ("white", "biased")  # std bounds the first, and rms the second


def compare(
    spec: Spec,
    *,
    periods: int = 0,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> Comparison:
    """Design each gain kind for one spec, to show how the bound depends on the stored gains.

    Parameters
    ----------
    spec : Spec
        From `netlmi.load_spec` or `netlmi.build_spec`.
    periods : int, optional
        Also simulate each bank and the Kalman filter for this many periods, with white signals.
    seed : int, optional
        The random seed of the simulation.
    progress : callable, optional
        It is called periodically with a progress message.
    **options
        Keys of the spec's `design` section to override, as for `netlmi.design`.

    Returns
    -------
    Comparison
        A dict from "constant", "linear", "quadratic" and "scheduled" to the verified `Bank`, or to
        the `NoDesignError` or `SolverError` of that kind. With a `max_silence` or a `rate`, the
        only key is "scheduled". It also has `summary()`, `to_frame()` and `plot()`.

    Raises
    ------
    InputError
        If an option is invalid, the spec has `scheduling` or a `deadband`, or a design is too large
        for this machine.

    Warns
    -----
    DesignWarning
        Once, if typical signals are likely to violate a premise of the most general kind's bound.

    Examples
    --------
    >>> import netlmi
    >>> spec = netlmi.load_spec("configs/example1.yaml")
    >>> banks = netlmi.compare(spec, lyapunov="common", solver="structured")
    >>> for kind, bank in banks.items():
    ...     print(kind, bank.gains.stored, round(bank.rms, 2))
    constant 1 1.83
    linear 3 1.67
    quadratic 6 1.63
    scheduled 35 1.63
    """
    spec = with_design(spec, **options)
    periods = validate_integer("periods", periods, minimum=0)
    try:
        system = _build_graph_system(spec)
    except NoDesignError as error:
        return Comparison(dict.fromkeys(list_gain_kinds(spec), error))
    comparison = _compare_gain_kinds(spec, system, periods, seed, progress or ignore_message)
    issue_warnings(comparison.warnings)
    return comparison


def compare_with_trade_off(
    spec: Spec, *, periods: int, seed: int, progress: ProgressCallback
) -> Comparison:
    """Run `compare`, and add the trade-off between `std` and `rms` for the criterion "variance".

    The result's `warnings` are not issued, and include each gain kind that has no design. If no
    kind has a design, raise the error of scheduled gains, the most general kind.
    """
    system = _build_graph_system(spec)
    comparison = _compare_gain_kinds(spec, system, periods, seed, progress)
    failures = {kind: error for kind, error in comparison.items() if isinstance(error, NetlmiError)}
    if len(failures) == len(comparison):
        raise failures["scheduled"]
    minimises_std = CRITERIA[spec.design.criterion].minimises_std
    if system and minimises_std and isinstance(comparison.get(spec.design.gains), Bank):
        banks = _design_trade_off(spec, system, progress)
        comparison.trade_off = [_evaluate_bank(bank, periods, seed) for bank in banks]
        comparison.trade_off_gains = spec.design.gains
    comparison.warnings[:0] = [f"{kind} gains: {error}" for kind, error in failures.items()]
    return comparison


def list_gain_kinds(spec: Spec) -> tuple[str, ...]:
    """Return the gain kinds that `spec` supports, from the simplest to the most general."""
    if spec.design.structure == HORIZON.name or any(sensor.max_silence for sensor in spec.sensors):
        return ("scheduled",)
    return ("constant", "linear", "quadratic", "scheduled")


def _design_trade_off(spec: Spec, system: System, progress: ProgressCallback) -> list[Bank]:
    """Design variance banks from the lowest rms to the lowest std, one at the spec's `max_rms`."""
    uncapped_spec = replace(spec, design=replace(spec.design, max_rms=None, max_rms_ratio=None))
    uncapped_spec = with_design(uncapped_spec, criterion=VARIANCE.name)
    design = partial(_design_variant, uncapped_spec, system, progress)
    min_std_bank = design()
    min_rms = design(criterion=GUARANTEED.name, structure=min_std_bank.model.structure).rms
    requested_cap = spec.design.max_rms
    if spec.design.max_rms_ratio:
        requested_cap = spec.design.max_rms_ratio * min_rms
    min_rms *= 1 + spec.design.tolerance / 100  # a margin that keeps this cap feasible
    caps = sorted({min_rms, requested_cap or math.sqrt(min_rms * min_std_bank.rms)})
    return [
        *(design(max_rms=cap) for cap in caps if min_rms <= cap < min_std_bank.rms),
        min_std_bank,
    ]


def _build_graph_system(spec: Spec) -> System | None:
    """Return the scenario graph's system for `spec`, or None for the structure horizon."""
    if key := find_bank_only_key(spec):
        raise InputError(
            f"{key}: compare does not support it. Such a spec has only one gain kind, so use "
            f"{format_command('design')} and {format_command('simulate')}."
        )
    # Every gain kind is designed, so the spec's gain kind must not restrict the structure.
    choice = choose_structure(with_design(spec, gains="scheduled"))
    return None if choice.uses_horizon else choice.system or build_system(spec)


def _compare_gain_kinds(
    spec: Spec, system: System | None, periods: int, seed: int, progress: ProgressCallback
) -> Comparison:
    """Design each gain kind, and simulate each bank unless `periods` is 0."""

    def report_progress(kind: str, message: str) -> None:
        progress(f"{kind}: {message}")

    comparison = Comparison({})
    for kind in list_gain_kinds(spec):
        kind_progress = partial(report_progress, kind)
        try:
            comparison[kind] = _design_variant(spec, system, kind_progress, gains=kind)
        except (NoDesignError, SolverError) as error:
            comparison[kind] = error
    banks = {kind: bank for kind, bank in comparison.items() if isinstance(bank, Bank)}
    if banks:
        # A premise that fails for the most general gains fails for the others too.
        comparison.warnings = list(generate_assumption_warnings(spec, list(banks.values())[-1]))
        comparison.warnings += list_link_warnings(spec)
        if periods:
            comparison.errors = _simulate_banks(banks, periods, seed, progress)
    return comparison


def _design_variant(
    spec: Spec, system: System | None, progress: ProgressCallback, **options: Any
) -> Bank:
    spec = with_design(spec, **options)
    if system is None:
        return design_horizon(spec, progress)
    return design_system(spec, update_structure(spec, system), progress).bank


def _simulate_banks(
    banks: dict[str, Bank], periods: int, seed: int, progress: ProgressCallback
) -> dict[str, Errors | None]:
    """Simulate `banks` with the same traffic and signals, and the Kalman filter once."""
    errors = {}
    last_kind = list(banks)[-1]
    for kind, bank in banks.items():
        baselines = ["kalman"] if kind == last_kind else []
        simulation = simulate(
            bank,
            periods=periods,
            seed=seed,
            signals="white",
            baselines=baselines,
            progress=progress,
        )
        errors[kind] = simulation.errors["bank"]
        errors |= {name: simulation.errors[name] for name in baselines}
    return errors


def _evaluate_bank(bank: Bank, periods: int, seed: int) -> dict[str, float | None]:
    """Return the `rms` and `std` of `bank`, and its simulated errors unless `periods` is 0."""
    row = {"rms": bank.rms, "std": bank.std}
    if periods:
        for signals in _TRADE_OFF_SIGNALS:
            simulation = simulate(bank, periods=periods, seed=seed, signals=signals, baselines=())
            errors = simulation.errors["bank"]
            row[signals] = None if errors is None else errors.output_rms
    return row
