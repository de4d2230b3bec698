"""Tests of the float32 checks and signal limits."""

from itertools import islice
from random import Random

import numpy as np
import pytest

from netlmi import VerificationError, build_spec, design
from netlmi.export import export_c
from netlmi.export.precision import MAX_ROUNDING_FRACTION
from netlmi.runtime import Predictor
from netlmi.simulation.stress import generate_packets
from tests.runtime.c_predictor import CPredictor, build_driver
from tests.runtime.plants import design_cart


def measure_float32_errors(bank, directory, initial, periods=3000):
    """Return the RMS of the C's error, and of its difference from Python, under white noise."""
    model, rng, n = bank.model, np.random.default_rng(0), len(initial)
    c_predictor = CPredictor(build_driver(bank, directory, real=np.float32), bank, initial)
    python_predictor, z, errors = Predictor(bank, initial), [np.array(initial, float)] * 40, []
    for arrivals in islice(generate_packets(bank, Random(0), 0), periods):
        z.append(model.A[:n, :n] @ z[-1] + model.B[:n] @ rng.normal(0, model.disturbance_rms))
        packets = []
        for name, _, delay in arrivals:
            i = model.sensors.index(name)
            value = model.rows[i, 0, :n] @ z[-1 - delay] + rng.normal(0, model.noise_rms[i])
            packets.append((name, value, delay))
        y = c_predictor.step(packets)
        errors.append([y - model.Cy[:, :n] @ z[-1], y - python_predictor.step(packets)])
    c_predictor.close()
    return np.sqrt(np.square(errors[100:]).sum(axis=2).mean(axis=0))


def test_backcast_rounding_is_rejected_and_delay_line_is_accepted(load_case_spec, tmp_path):
    bank = design(load_case_spec("float32-backcast"))
    assert measure_float32_errors(bank, tmp_path, [0, 0])[0] > bank.rms
    with pytest.raises(VerificationError, match=r"float32.*structure='delay-line'"):
        export_c(bank, tmp_path / "out", float32=True)
    assert not (tmp_path / "out").exists()
    bank = design(load_case_spec("float32-backcast"), structure="delay-line")
    export = export_c(bank, tmp_path / "out", float32=True)
    assert export.rms > measure_float32_errors(bank, tmp_path, [0, 0])[0]


def test_model_changed_by_rounding_is_rejected(tmp_path):
    """This pole rounds to 1 in float32, and the filter's time constant is a million periods."""
    plant = {"A": 1 - 1e-8, "disturbance_rms": 1e-8}
    sensors = {"a": {"C": 1, "noise_rms": 1, "delays": 0}}
    bank = design(build_spec({"plant": plant, "sensors": sensors, "network": {"gaps": 1}}))
    with pytest.raises(VerificationError, match=r"float32.*double precision"):
        export_c(bank, tmp_path, float32=True)


def test_rounding_error_is_within_budget_at_state_limit(tmp_path):
    bank = design_cart()
    export = export_c(bank, tmp_path / "out", float32=True)
    position = next(iter(export.limits.values()))
    assert "rounding is estimated" in export.files[0].read_text() and position > 1e3 * bank.rms
    assert (
        measure_float32_errors(bank, tmp_path, [position, 0])[1] < MAX_ROUNDING_FRACTION * bank.rms
    )
    assert (
        measure_float32_errors(bank, tmp_path, [1000 * position, 0])[1]
        > MAX_ROUNDING_FRACTION * bank.rms
    )


@pytest.mark.parametrize(
    "spec_keys",
    [{"stochastic": {"initial_mean": [3463455, 0]}}, {"sensor_overrides": {"offset": 3463455}}],
)
def test_large_initial_mean_or_offset_is_rejected(tmp_path, spec_keys):
    with pytest.raises(VerificationError, match="move the origin"):
        export_c(design_cart(**spec_keys), tmp_path, float32=True)


def test_large_output_offset_is_rejected(tmp_path):
    assert export_c(
        design_cart(outputs={"C": [1, 0], "offset": 1000}), tmp_path, float32=True
    ).limits
    with pytest.raises(VerificationError, match=r"outputs\.offset.*add it outside"):
        export_c(design_cart(outputs={"C": [1, 0], "offset": 54e6}), tmp_path, float32=True)


def design_scalar_bank(unit=1.0, **plant):
    plant |= {"A": 0.9, "disturbance_rms": 0.001 * unit}
    sensors = {"a": {"C": 1, "noise_rms": 0.01 * unit, "delays": 0}}
    return design(build_spec(plant=plant, sensors=sensors, network={"gaps": 1}))


def test_rounding_error_is_within_budget_at_input_limit(tmp_path):
    """Two large inputs whose effects cancel leave the state small."""
    bank = design_scalar_bank(B=[[0.7, -0.7]])
    limit = export_c(bank, tmp_path / "out", float32=True).limits["u1"]
    c_predictor = CPredictor(build_driver(bank, tmp_path, real=np.float32), bank)
    for level, is_within_limit in ((limit, True), (1000 * limit, False)):
        python_predictor, differences = Predictor(bank), []
        c_predictor.reset()
        for t in range(300):
            u = level - np.array([0.02 * np.sin(t / 50), 0])
            differences.append(
                c_predictor.step([("a", 0.0, 0)], u) - python_predictor.step([("a", 0.0, 0)], u)
            )
        assert (
            np.sqrt(np.mean(np.square(differences))) < MAX_ROUNDING_FRACTION * bank.rms
        ) == is_within_limit
    c_predictor.close()


def test_scheduled_rounding_error_is_within_budget_at_state_limit(tmp_path):
    """The pole is interpolated, and the filter amplifies rounding most at its upper limit."""
    keys = {
        "plant": {"A": "pole", "disturbance_rms": 0.001},
        "sensors": {"a": {"C": 1, "noise_rms": 0.1, "max_silence": 1, "delays": 0}},
        "network": {"gaps": 1},
        "design": {"criterion": "variance", "structure": "horizon"},
    }
    bank = design(build_spec(keys | {"scheduling": {"pole": "0.1..0.999"}}))
    limit = export_c(bank, tmp_path / "out", float32=True).limits["x1"]
    c_predictor = CPredictor(build_driver(bank, tmp_path, real=np.float32), bank)
    for level, is_within_limit in ((limit, True), (100 * limit, False)):
        differences = []
        for pole in (0.5, 0.9971, 0.9983, 0.999):
            python_predictor = Predictor(bank, [level])
            c_predictor.reset([level])
            for t in range(1, 200):
                arguments = {"packets": [("a", level * pole**t, 0)], "scheduling": [pole]}
                differences += [c_predictor.step(**arguments) - python_predictor.step(**arguments)]
        assert (np.abs(differences).max() < MAX_ROUNDING_FRACTION * bank.std) == is_within_limit
    c_predictor.close()


def test_variance_underflow_is_rejected(tmp_path):
    export_c(design_scalar_bank(1e-9), tmp_path, float32=True)
    with pytest.raises(VerificationError, match=r"underflow.*smaller units"):
        export_c(design_scalar_bank(1e-18), tmp_path, float32=True)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("example2", "tracker", "vehicle", "quadruple-tank")),
        ("example2", {"criterion": "guaranteed"}),
        ("vehicle-odometry", {"criterion": "variance"}),
    ],
)
@pytest.mark.slow
def test_example_designs_are_accepted(design_bank, name, options, tmp_path):
    bank = design_bank(name, **options)
    assert bank.rms <= export_c(bank, tmp_path, float32=True).rms < 1.001 * bank.rms
