"""Measure the tightness of the error bound, and the detection of a noisy sensor.

Run it from the project's root directory: python -m benchmarks.health
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product
from pathlib import Path
from unittest.mock import patch

import numpy as np

import netlmi
from netlmi.bank.data import Bank
from netlmi.cli.shared.output import print_table
from netlmi.runtime import Predictor, setup
from netlmi.runtime.signals.samples import Packet
from netlmi.simulation.conditions import Conditions
from netlmi.simulation.draws import draw_run

CONFIGS = Path(__file__).parent.parent / "configs"
BOUND_PLANTS = [
    *("vehicle-odometry", "tracker", "dc-motor", "batch-reactor", "cart-pendulum", "vtol"),
    *("power-system", "lynx", "drum-boiler", "crazyflie", "ins-markov"),
]
HEALTH_PLANTS = ["vehicle-odometry", "tracker", "dc-motor", "power-system"]
BOUND_PERIODS = 900
OUTAGE_PERIODS = range(300, 360)
HEALTH_PERIODS = 100_000
TRIALS = 20


def design_bank(name: str, criterion: str) -> Bank:
    """Design the spec `name` of configs/ for `criterion`."""
    return netlmi.design(netlmi.load_spec(CONFIGS / f"{name}.yaml"), criterion=criterion)


def draw_packets(bank: Bank, periods: int, seed: int) -> Iterator[list[Packet]]:
    """Yield each period's packets for designed traffic. A packet's value is its noise."""
    for chunk in draw_run(bank, Conditions(), periods, seed):
        yield from chunk.traffic.split_by_period(bank.model.sensors, chunk.v.tolist())


def compute_error_bounds(bank: Bank, online: bool) -> np.ndarray:
    """Return the error bound in each period of designed traffic with one outage."""
    predictor = Predictor(bank, online=online, initial_error=1)
    bounds = []
    for t, packets in enumerate(draw_packets(bank, BOUND_PERIODS, seed=0)):
        predictor.step([] if t in OUTAGE_PERIODS else packets)
        bounds.append(predictor.error_bound)
    return np.array(bounds)


def report_tightness() -> None:
    """Compare the bound with the exact sum, from a layout with a column for every generator."""
    choose_layout = setup.choose_layout
    rows = []
    for name in BOUND_PLANTS:
        bank = design_bank(name, "guaranteed")
        count = BOUND_PERIODS * (len(bank.model.sensors) + len(bank.model.disturbances))
        rows.append([name])
        for online in (False, True):
            reduced = compute_error_bounds(
                bank, online
            )  # first, so that the calibration is not patched
            with patch.object(
                setup,
                "choose_layout",
                lambda *arguments, count=count: replace(choose_layout(*arguments), fresh=count),
            ):
                exact = compute_error_bounds(bank, online)
            ratio = reduced / exact
            rows[-1] += [f"{np.median(ratio, axis=0).max():.2f}", f"{ratio.max():.2f}"]
    print("The error bound over the exact sum, for the output where it is loosest")
    print_table(["plant", "stored: median", "worst", "online: median", "worst"], rows)


def simulate_steps(
    predictor: Predictor, seed: int, extra_noise: dict[str, float]
) -> Iterator[None]:
    """Step `predictor`, which has a delay line, with Gaussian signals and designed traffic.

    The caller may change `extra_noise` between steps.
    """
    bank = predictor.bank
    model = bank.model
    rng = np.random.default_rng(seed)
    z = np.zeros(len(model.A))
    for packets in draw_packets(bank, HEALTH_PERIODS, seed):
        z = model.A @ z + model.Bw @ rng.normal(0, model.disturbance_rms)
        samples = []
        for name, _, delay in packets:
            i = model.sensors.index(name)
            noise = np.hypot(model.noise_rms[i], extra_noise.get(name, 0))
            samples.append((name, model.rows[i, delay] @ z + rng.normal(0, noise), delay))
        predictor.step(samples)
        yield


def measure_detection_delay(bank: Bank, online: bool, seed: int) -> float:
    """Return how many samples of a sensor with tripled innovations precede its fault.

    The result is infinite if there is no fault within 20,000 periods. A guaranteed bank allows
    signals with any spectrum, so such innovations can be within its design.
    """
    sensor = bank.model.sensors[seed % len(bank.model.sensors)]
    predictor = Predictor(bank, online=online)
    extra_noise: dict[str, float] = {}
    steps = simulate_steps(predictor, seed, extra_noise)
    nominal_innovations = [
        innovation.value
        for _ in islice(steps, 2000)
        for innovation in predictor.innovations
        if innovation.sensor == sensor
    ]
    extra_noise[sensor] = float(np.sqrt(8 * np.mean(np.square(nominal_innovations))))
    initial_count = predictor.sensor_counters[sensor]["applied"]
    for _ in islice(steps, 20_000):
        if ("inconsistent", sensor) in predictor.faults:
            return predictor.sensor_counters[sensor]["applied"] - initial_count
    return np.inf


def report_health() -> None:
    """Print the health statistics of both criteria, with stored gains and online."""
    rows = []
    for name, criterion in product(HEALTH_PLANTS, ("guaranteed", "variance")):
        bank = design_bank(name, criterion)
        for online in (False, True):
            predictor = Predictor(bank, online=online)
            steps = islice(simulate_steps(predictor, 0, {}), HEALTH_PERIODS)
            healthy = np.array([predictor.healthy for _ in steps])
            start = int(healthy.argmax())
            delays = [measure_detection_delay(bank, online, seed) for seed in range(TRIALS)]
            rows.append(
                [
                    name,
                    criterion,
                    "online" if online else "stored gains",
                    str(start),
                    f"{healthy[start:].mean():.3%}",
                    f"{np.median(delays):.0f}",
                    f"{max(delays):.0f}",
                ]
            )
    print("\nHealth on Gaussian signals, and the samples until a noisy sensor is detected")
    header = ["plant", "criterion", "mode", "start-up", "healthy after", "median", "max"]
    print_table(header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", netlmi.DesignWarning)
    report_tightness()
    report_health()
