"""The exported C behind the Predictor's interface, so that one suite tests both."""

import json
import math
import os
import shlex
import subprocess
from pathlib import Path

import numpy as np

from netlmi.errors import InputError
from netlmi.export.c.render import render_estimator
from netlmi.export.mode import Mode, has_error_bars
from netlmi.runtime.arguments import parse_initial_error, parse_initial_inputs
from netlmi.runtime.faults import KINDS
from netlmi.runtime.setup import uses_kalman_filter
from netlmi.runtime.signals.counters import COUNTERS, LOSSES, SENSOR_COUNTERS

CC = shlex.split(os.environ.get("CC", "cc"))
STRICT_FLAGS = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
EXTRA_WARNING_FLAGS = [
    "-Wconversion",
    "-Wshadow",
    "-Wdouble-promotion",
    "-Wvla",
    "-Wmissing-prototypes",
]
# These checks trap, and cost almost no compile time. The address sanitizer nearly doubles it.
SANITIZERS = ["-fsanitize=bounds,signed-integer-overflow,integer-divide-by-zero,shift,bool"]
SANITIZERS += ["-fsanitize-undefined-trap-on-error"]


def create_mode(bank, real=np.float64, online=False, gate=None, error_bound=False):
    """Return the export mode. A spec with `plant.initial_error` turns `error_bound` on."""
    error_bound |= json.loads(bank.spec).get("plant", {}).get("initial_error") is not None
    return Mode(real=real, online=online, gate=gate, error_bound=error_bound)


def write_unverified(bank, directory, prefix="est", render=render_estimator, **options):
    """Write the C files without checking the bank's certificate."""
    for name, text in render(bank, prefix, create_mode(bank, **options)).items():
        (directory / name).write_text(text, encoding="ascii")


def compile_driver(bank, directory, checks_addresses=False, **options):
    """Link driver.c with the est.c in `directory`, which was exported with these options."""
    mode = create_mode(bank, **options)
    macros = {
        "IS_KALMAN": uses_kalman_filter(bank, mode.online),
        "IS_VARYING": bank.scheduling is not None,
        "HAS_ERROR_BARS": has_error_bars(bank, mode),
        "HAS_ERROR_BOUND": mode.error_bound,
    }
    flags = [*STRICT_FLAGS, *EXTRA_WARNING_FLAGS, *SANITIZERS, "-I", directory]
    flags += ["-fsanitize=address"] * checks_addresses
    flags += [f"-DDRIVER_{name}={int(value)}" for name, value in macros.items()]
    sources = [directory / "est.c", Path(__file__).with_name("driver.c")]
    subprocess.run([*CC, *flags, *sources, "-o", directory / "driver"], check=True)
    return directory


def build_driver(bank, directory, checks_addresses=False, **options):
    write_unverified(bank, directory, **options)
    return compile_driver(bank, directory, checks_addresses, **options)


def parse_reals(words):
    return np.array([float.fromhex(word) for word in words])


def decode_faults(names, all_bits, *named_bits):
    """Return (kind, name) pairs. `named_bits` has a mask for each of `names`."""
    faults = []
    for index, kind in enumerate(KINDS):
        named = [name for name, bits in zip(names, named_bits, strict=True) if bits >> index & 1]
        assert all_bits >> index & 1 or not named
        faults += [(kind, name) for name in named or [None] if all_bits >> index & 1]
    return faults


class CPredictor:
    """Runs a compiled driver. Unlike a `Predictor`, it has an infinite bound while that is off."""

    def __init__(
        self,
        directory,
        bank,
        initial=None,
        initial_error=None,
        initial_inputs=None,
        initial_covariance=None,
    ):
        """`initial_covariance` must be a diagonal."""
        self.bank = bank
        self._initial = initial
        self._initial_error = initial_error
        self._initial_inputs = initial_inputs
        self._initial_variances = initial_covariance
        self._process = subprocess.Popen(
            [directory / "driver"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            # The leak checker cannot run under a debugger or in some containers.
            env=os.environ | {"ASAN_OPTIONS": "detect_leaks=0"},
        )
        self.reset()

    def reset(self, initial=None, *, initial_error=None):
        """As `Predictor.reset`, but a carried-over error is not raised to the constructor's."""
        model = self.bank.model
        is_carried_over = initial is not None and np.array_equal(initial, self.state)
        if initial_error is None and not is_carried_over:
            initial_error = self._initial_error
        if initial is not None:
            self.send("set_state", initial)
        else:
            self.send("reset", self._initial)
            if self._initial_inputs is not None:
                rows = parse_initial_inputs(model, self._initial_inputs)
                self.send("set_initial_inputs", rows.ravel(), [len(rows)])
        if initial_error is not None:
            self.send("set_initial_error", parse_initial_error(model, initial_error))
        if self._initial_variances is not None:
            self.send("set_variances", self._initial_variances)

    def step(self, packets=(), u=None, *, u_now=None, scheduling=None):
        """Either every packet of a step states its noise, or none does."""
        if scheduling is not None:
            self.send("set_scheduling", scheduling)
        if u_now is not None:
            self.send("set_present_input", u_now)
        sensors, numbers, fractions = self.bank.model.sensors, [len(packets)], []
        for name, value, delay, *_ in packets:
            delay = min(max(delay, -(2**31)), 2**31 - 1)
            whole_delay = math.floor(delay + 0.5)
            fractions.append(delay - whole_delay)
            numbers += [
                sensors.index(name) if name in sensors else len(sensors),
                value,
                whole_delay,
            ]
        noise_rms = [packet[3] for packet in packets if len(packet) == 4]
        assert len(noise_rms) in (0, len(packets))
        for vector in (fractions if any(fractions) else [], noise_rms):
            numbers += [len(vector), *vector]
        return self.send("step", u, numbers)

    def send(self, command, vector, arguments=()):
        """Run a command of driver.c, update the attributes from its reply, and return y."""
        vector = [] if vector is None else vector
        words = [float(number).hex() for number in [len(vector), *vector, *arguments]]
        print(command, *words, file=self._process.stdin, flush=True)
        reply = self._process.stdout.readline()
        assert reply, "the C estimator crashed"
        flags, state, y, counters, sensor_counters, faults, *bars = map(str.split, reply.split(";"))
        status, self.certified, self.diverging, *losses = map(int, flags)
        model, sensors = self.bank.model, self.bank.model.sensors
        self.state = parse_reals(state)
        self.counters = dict(zip(COUNTERS, map(int, counters), strict=True))
        self._sensor_counts = sensor_counters
        self.losses = {name: LOSSES[k - 1] for name, k in zip(sensors, losses, strict=True) if k}
        if len(bars) > 1:
            self.std = parse_reals(bars[0])
            self.covariance = parse_reals(bars[1]).reshape(len(state), -1)
        if len(bars) > 3:
            self.error_bound = parse_reals(bars[2])
        variables = self.bank.scheduling.names if self.bank.scheduling else ()
        self.faults = decode_faults([*sensors, *model.inputs, *variables], *map(int, faults))
        self.healthy = faults[0] == "0"
        if status < 0:
            raise InputError(
                {-1: "unknown sensor", -2: "must be finite", -3: "scheduling is required"}[status]
            )
        assert command != "step" or (status == 0) == self.certified
        return parse_reals(y)

    @property
    def sensor_counters(self):
        sensors = self.bank.model.sensors
        rows = np.int64(self._sensor_counts).reshape(len(sensors), -1).tolist()
        return {
            name: dict(zip(SENSOR_COUNTERS, row, strict=True))
            for name, row in zip(sensors, rows, strict=True)
        }

    def close(self):
        self._process.communicate()
        assert self._process.returncode == 0
