"""A sensor that may be absent indefinitely must not prevent a design."""

from dataclasses import replace

import numpy as np
import pytest

import netlmi
from netlmi import NoDesignError, VerificationError
from netlmi.errors import DesignWarning
from netlmi.runtime import Predictor
from tests.synthesis.optimum import design_optimum

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.DesignWarning")

A = np.array([[1, 0.1], [0, 1]])
BW = np.array([[0.005], [0.1]])


def build_cart(patterns, output=(0, 1), T=None, **sensors):
    """Return a spec with position and speed, in the coordinates `T` x."""
    T = np.eye(2) if T is None else np.array(T)
    T_inverse = np.linalg.inv(T)
    return netlmi.build_spec(
        plant={"A": T @ A @ T_inverse, "Bw": T @ BW, "disturbance_rms": 0.5},
        outputs={"C": output @ T_inverse},
        sensors={
            name: sensor_spec | {"C": sensor_spec["C"] @ T_inverse}
            for name, sensor_spec in sensors.items()
        },
        network={"gaps": "1..2", "patterns": patterns},
        design={"lyapunov": "common", "solver": "structured"},
    )


ODO = {"C": [0, 1], "noise_rms": 0.05, "delays": 0}
GPS = {"C": [1, 0], "noise_rms": 0.5, "delays": 0}
OPTIONAL = [["odo"], ["odo", "gps"]]


@pytest.mark.parametrize(
    ("gps", "options"),
    [
        ({}, {}),
        ({}, {"criterion": "variance"}),
        ({"delays": "0..2"}, {"structure": "delay-line"}),
        ({"delays": "0..2"}, {"criterion": "variance", "settling_time": 30}),
        ({"delays": 1}, {"structure": "backcast", "gains": "linear"}),
        ({"noise_rms": 0}, {"lyapunov": "polyquadratic"}),
        ({"C": [1, 3], "bias": {"rms": 1, "time_constant": 50}}, {}),
    ],
    ids=str,
)
def test_bound_equals_bound_without_optional_sensor(gps, options, tmp_path):
    reference = design_optimum(build_cart("all", odo=ODO), **options)
    with pytest.warns(DesignWarning, match="ignore gps.*max_silence"):
        netlmi.design(build_cart(OPTIONAL, odo=ODO, gps=GPS | gps), **options).save(
            tmp_path / "a.h5"
        )
    bank = netlmi.Bank.load(tmp_path / "a.h5")
    netlmi.verify(bank)
    assert bank.objective == pytest.approx(reference.objective, rel=0.005)
    assert not bank.gains.values[..., 1].any()


@pytest.mark.parametrize(
    "spec",
    [
        build_cart(OPTIONAL, T=[[1, 2], [-3, 0.5]], odo=ODO, gps=GPS),
        build_cart([*OPTIONAL, ["odo", "map"]], odo=ODO, gps=GPS, map=GPS),
        build_cart("any", odo=ODO | {"max_silence": 2}, gps=GPS),
        build_cart(
            [["odo"], ["b"], ["b", "gps"]],
            odo=ODO | {"max_silence": 3},
            b=ODO | {"max_silence": 3},
            gps=GPS,
        ),
    ],
    ids=["mixed coordinates", "two optional", "max_silence", "two limits that take turns"],
)
def test_optional_sensors_get_zero_gain(spec):
    bank = design_optimum(spec)
    used = bank.gains.values.any(axis=(0, 1, 2))
    assert used.tolist() == [name in ("odo", "b") for name in bank.model.sensors]
    assert bank.rms < 0.11


def test_required_sensor_and_output_mode_are_kept():
    bank = design_optimum(build_cart(OPTIONAL, odo=ODO, gps=GPS | {"max_silence": 3}))
    assert bank.quotient is None and bank.gains.values[..., 1].any()
    with pytest.raises(NoDesignError, match="odo may arrive alone for ever"):
        design_optimum(build_cart(OPTIONAL, output=(1, 0), odo=ODO, gps=GPS))
    with pytest.raises(NoDesignError, match=r"(?s)odo may arrive alone for ever.*max_silence"):
        # The GPS may be the only sensor that reports.
        design_optimum(build_cart("any", odo=ODO, gps=GPS))


def test_bound_holds_while_position_drifts():
    bank = design_optimum(build_cart(OPTIONAL, odo=ODO, gps=GPS))
    predictor = Predictor(bank, strict=True)
    x = np.array([1e6, 0])
    errors = []
    for t in range(1, 3000):  # constant signals at their RMS, which are the worst here
        x = A @ x + 0.5 * BW[:, 0]
        samples = [("odo", x[1] - 0.05, 0), ("gps", x[0], 0)]
        errors.append(x[1] - predictor.step(samples if t % 2 == 0 else [])[0])
    assert 0.7 * bank.rms < np.sqrt(np.mean(np.square(errors))) <= bank.rms


def test_verify_rejects_gain_on_ignored_sensor():
    bank = design_optimum(build_cart(OPTIONAL, odo=ODO, gps=GPS))
    values = bank.gains.values.copy()
    values[-1, 0, 1, 1] = 1e-9
    with pytest.raises(VerificationError, match="left to the model"):
        netlmi.verify(bank.replace_parts(gains=replace(bank.gains, values=values)))
