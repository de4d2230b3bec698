"""The exported C estimator, through ctypes. PREFIX_node.c defines the functions."""

import ctypes
import math
from collections.abc import Sequence
from ctypes import c_bool, c_char_p, c_double, c_int, c_size_t, c_uint64
from pathlib import Path
from typing import Any, NamedTuple

from netlmi.errors import InputError
from netlmi.export.ros2.node.description import Description

_RESULT_TYPES = {
    "get_fingerprint": c_uint64,
    "get_size": c_size_t,
    "start": c_char_p,
    "step": c_char_p,
    "read_estimate": None,
    "read_covariance": None,
    "read_faults": None,
    "read_counters": None,
    "is_certified": c_bool,
    "is_diverging": c_bool,
    "explain_loss": c_char_p,
}


class Sample(NamedTuple):
    """A sensor's reading at one step."""

    sensor: int
    value: float
    delay: float  # periods, with a fraction
    noise_rms: float  # NaN for the spec's


class Estimate(NamedTuple):
    """The results of a step. An error bar or a bound that is unknown is infinite."""

    outputs: list[float]
    std: list[float]
    error_bound: list[float]
    state: list[float]
    scheduling: Sequence[float] = ()  # the values that the step used


class Fault(NamedTuple):
    """A reason why the estimator is not healthy."""

    kind: str
    signal: str | None


class Library:
    """The shared library that colcon built from an export's C sources."""

    def __init__(self, path: str | Path, description: Description) -> None:
        self.description = description
        handle = ctypes.CDLL(str(path))
        self.functions = {
            name: handle[f"{description.prefix}_node_{name}"] for name in _RESULT_TYPES
        }
        for name, function in self.functions.items():
            function.restype = _RESULT_TYPES[name]
        if self.functions["get_fingerprint"]() != int(description.fingerprint, 16):
            raise InputError(f"{path} was built from another export. Run `colcon build` again.")


class Estimator:
    """One run of the estimator. An argument that the C rejects raises `InputError`."""

    def __init__(
        self,
        library: Library,
        initial: Sequence[float],
        initial_error: Sequence[float] | None,
        initial_inputs: Sequence[float] | None,
    ) -> None:
        self._functions = library.functions
        self._description = library.description
        self._memory = (c_uint64 * math.ceil(self._functions["get_size"]() / 8))()
        self._scheduling: Sequence[float] = ()
        self._has_guarantees = True
        arguments = (initial, initial_error, initial_inputs)
        self._call_checked(
            "start", *(None if values is None else _to_array(values) for values in arguments)
        )

    def step(
        self,
        samples: Sequence[Sample],
        u: Sequence[float],
        u_now: Sequence[float],
        scheduling: Sequence[float] = (),
    ) -> None:
        """Advance one period. `u` and `scheduling` apply during it, and `u_now` from its end on."""
        assert len(scheduling) == len(self._description.scheduling)
        rows = _to_array([number for sample in samples for number in sample[:3]])
        noise_rms = None
        if not all(math.isnan(sample.noise_rms) for sample in samples):
            nominal = self._description.noise_rms
            noise_rms = _to_array(
                [nominal[s.sensor] if math.isnan(s.noise_rms) else s.noise_rms for s in samples]
            )
        count = c_size_t(len(samples))
        self._call_checked("step", rows, noise_rms, count, *map(_to_array, (u, u_now, scheduling)))
        self._scheduling = scheduling

    def revoke_guarantees(self) -> None:
        """Make the error bound infinite and `certified` false for the rest of this run."""
        self._has_guarantees = False

    def read_estimate(self) -> Estimate:
        """Return the results of the last step."""
        sizes = [*[len(self._description.outputs)] * 3, len(self._description.states)]
        arrays = [(c_double * size)() for size in sizes]
        self._call("read_estimate", *arrays)
        outputs, std, bound, state = map(list, arrays)
        if not self._has_guarantees:
            bound = [math.inf] * len(bound)
        return Estimate(outputs, std, bound, state, self._scheduling)

    def read_covariance(self) -> list[float]:
        """Return the covariance of the states, row by row."""
        covariance = (c_double * len(self._description.states) ** 2)()
        self._call("read_covariance", covariance)
        return list(covariance)

    def read_faults(self) -> list[Fault]:
        """Return the active faults: one for each affected signal, or one with no signal."""
        signals = self._description.signals
        array = (c_double * (1 + len(signals)))()
        self._call("read_faults", array)
        masks = list(map(int, array))
        faults = []
        for bit, kind in enumerate(self._description.fault_kinds):
            if masks[0] >> bit & 1:
                signal_faults = [
                    Fault(kind, name) for i, name in enumerate(signals, 1) if masks[i] >> bit & 1
                ]
                faults += signal_faults or [Fault(kind, None)]
        return faults

    def read_counters(self, sensor: int | None = None) -> dict[str, int]:
        """Return the counters of one sensor, or by default those of the whole estimator."""
        names = self._description.counters if sensor is None else self._description.sensor_counters
        counts = (c_uint64 * len(names))()
        self._call("read_counters", c_int(-1 if sensor is None else sensor), counts)
        return dict(zip(names, counts, strict=True))

    def list_warnings(self) -> list[str]:
        """Return a sentence for each sensor that loses most of its samples, and for divergence."""
        warnings = [
            f"{name}: {reason.decode()}."
            for index, name in enumerate(self._description.sensors)
            if (reason := self._call("explain_loss", c_int(index)))
        ]
        if self._call("is_diverging"):
            warnings.append("The error grows on this traffic. Export with --online, or redesign.")
        return warnings

    @property
    def certified(self) -> bool:
        """Whether the bank's bounds hold for the traffic so far."""
        return self._has_guarantees and bool(self._call("is_certified"))

    def _call(self, name: str, *arguments: Any) -> Any:
        return self._functions[name](self._memory, *arguments)

    def _call_checked(self, name: str, *arguments: Any) -> None:
        if message := self._call(name, *arguments):
            raise InputError(message.decode())


def _to_array(values: Sequence[float]) -> Any:
    return (c_double * len(values))(*values)
