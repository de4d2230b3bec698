"""The removal of a frozen sensor's repeats, which would make its noise appear too small."""

import numpy as np

from netlmi.core.arrays import Bools, Ints
from netlmi.diagnostics.frozen import (
    MIN_REPEATS,
    FrozenReading,
    describe_frozen,
    find_frozen_runs,
)
from netlmi.fit.noise.api import fit_noise_roughly
from netlmi.fit.partial_spec import PartialSpec
from netlmi.fit.recording import BinnedLog, Recording
from netlmi.replay.segments import SegmentBudget
from netlmi.spec import Spec
from netlmi.synthesis.settings import ProgressCallback

_BUDGET = SegmentBudget(periods=1024, segments=256, work=1e8)
_NO_RUN = -1


def remove_frozen_readings(
    spec: Spec,
    partial_spec: PartialSpec,
    recording: Recording,
    binned: BinnedLog,
    progress: ProgressCallback,
) -> tuple[BinnedLog, dict[str, FrozenReading]]:
    """Return `binned` without the repeats of frozen sensors, and a record for each such sensor."""
    run_ids = _number_long_runs(binned, spec)
    is_candidate: Bools = run_ids != _NO_RUN
    if not is_candidate.any():
        return binned, {}
    # The test needs RMS values that the repeats have not distorted.
    spec = fit_noise_roughly(
        spec, partial_spec, recording, binned.drop_samples(is_candidate), progress
    )
    problem = recording.build_problem(spec, binned, _BUDGET)
    frozen_runs = find_frozen_runs(problem)

    # A segment may show only a part of a run. All of it is dropped.
    is_frozen = np.zeros(len(run_ids), dtype=bool)
    for run in frozen_runs:
        stamps = run.compute_stamps(problem.segments)
        is_frozen |= binned.mask_sensors((run.sensor,)) & np.isin(binned.stamp, stamps)
    dropped = np.isin(run_ids, run_ids[is_frozen & is_candidate])
    first_period = binned.clock.to_period_number(0)
    frozen = describe_frozen(problem, frozen_runs, recording.frame.offset, first_period)
    return binned.drop_samples(dropped), frozen


def _number_long_runs(binned: BinnedLog, spec: Spec) -> Ints:
    """Return the index of the repeated sample for each repeat in a long run, and else _NO_RUN."""
    run_ids = np.full(len(binned.t), _NO_RUN)
    for i, sensor in enumerate(spec.sensors):
        if sensor.deadband is not None:
            continue
        indices = np.flatnonzero(binned.is_new & binned.mask_sensors((i,)))
        indices = indices[np.argsort(binned.stamp[indices], kind="stable")]
        is_change = np.diff(binned.samples["value"][indices], prepend=np.nan) != 0
        run = np.cumsum(is_change) - 1
        is_long_repeat = ~is_change & (np.bincount(run)[run] > MIN_REPEATS)
        run_ids[indices[is_long_repeat]] = indices[is_change][run[is_long_repeat]]
    return run_ids
