"""The first stage of a step: it records the period's signals, and prepares its samples."""

import math

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.runtime.faults import INPUT, SCHEDULING, STARTING, TRAFFIC, FaultKey
from netlmi.runtime.plant.dynamics import VaryingDynamics
from netlmi.runtime.setup import Run, RuntimeSetup
from netlmi.runtime.signals.deadband import ReadingRepeater
from netlmi.runtime.signals.samples import Sample


class SignalConditioner:
    """Each method is called before the estimator's step. It reports any fault to the monitor."""

    def __init__(self, setup: RuntimeSetup, run: Run) -> None:
        self._setup = setup
        self._estimator = run.estimator
        self._monitor = run.monitor
        self._validator = run.validator
        self._has_feedthrough = bool(setup.magnitude_model.frame.feedthrough.any())
        deadbands = setup.bank.deadbands
        self.repeater = ReadingRepeater(deadbands, setup.model.max_delays) if deadbands else None

    def append_inputs(self, u: Floats, u_now: Floats) -> None:
        """Record the known inputs of the period, and of the next one."""
        inputs = self._estimator.inputs
        causes: list[FaultKey] = []
        if not inputs.is_past_known and u.any():
            causes.append((STARTING, None))
        uncertainty = None
        if self._setup.has_input_ranges:
            low, high = self._setup.input_ranges.T
            if (is_saturated := (u <= low) | (u >= high)).any():
                uncertainty = self._setup.saturation_errors * is_saturated
                causes += [(INPUT, index) for index in np.flatnonzero(is_saturated).tolist()]
        inputs.append(u, u_now, uncertainty)
        for cause in causes:
            self._monitor.report_uncertain_inputs(cause)

    def append_scheduling(self, values: list[float]) -> None:
        """Record the model for the period's scheduling variables."""
        table, estimator = self._setup.table, self._estimator
        assert table is not None and isinstance(estimator.dynamics, VaryingDynamics)
        estimator.dynamics.append(table.interpolate(values))
        for index, (low, high) in enumerate(table.scheduling.design_range.tolist()):
            if low <= (value := values[index]) <= high:
                continue
            knots = table.scheduling.axes[index]
            if not knots[0] <= value <= knots[-1]:
                self._monitor.report_unknown_error((SCHEDULING, index))
            self._monitor.report_excursion(index)
            estimator.revoke_certificate(
                f"in period {estimator.time + 1}, {table.scheduling.names[index]} was {value:g}, "
                f"outside its design_range {low:g}..{high:g}"
            )

    def append_repeats(self, repeater: ReadingRepeater, samples: list[Sample]) -> None:
        """Append to the unvalidated `samples` those that a deadband's silence implies."""
        time = self._estimator.time + 1
        samples += repeater.create_repeats(samples, time)
        for sensor in repeater.overdue_sensors:
            self._validator.faults.add(TRAFFIC, sensor, time)
        for sensor in repeater.failed_sensors:
            self._monitor.report_unknown_error((TRAFFIC, sensor))
            self._estimator.revoke_certificate(
                f"by period {time}, a message of {self._setup.bank.model.sensors[sensor]} was "
                "lost, so its repeated readings may be wrong"
            )

    def apply_inputs(self, samples: list[Sample]) -> None:
        """Subtract D u from the validated `samples`, and add the error of unknown past inputs."""
        setup, inputs, dynamics = self._setup, self._estimator.inputs, self._estimator.dynamics
        for sample in samples:
            if self._has_feedthrough:
                dynamics.get_sample_measurements(sample).subtract_feedthrough(sample, inputs)
            if sample.timestamp <= 0 and inputs.last_uncertain_period > -math.inf:
                setup.past.add_input_error(sample, setup.model.max_delays[sample.sensor], inputs)
