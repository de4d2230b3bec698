"""Dead times, the feedthrough of known inputs, and correlated noises: from the spec to the file."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import netlmi
from netlmi.bank.parts.frame import Frame
from netlmi.errors import InputError, VerificationError
from netlmi.model.frame import build_frame
from netlmi.model.plant import build_extended_plant
from netlmi.spec import build_spec, dump_spec, parse_spec

A = np.array([[0.0, 1.0], [-40.0, -3.0]])
B = np.array([[0.0, 1.0, 0.5], [2.0, 0.0, 1.0]])
R = np.array([[0.04, 0.03, 0.0], [0.03, 0.09, -0.1], [0.0, -0.1, 0.25]])


def build_servo_spec(delay="0.234s", **sensor):
    return {
        "plant": {"continuous": True, "period": 0.1, "A": A, "B": B, "disturbance_rms": 0.1},
        "inputs": {
            "wind": {"rate_rms": 0.01},
            "push": {"known": True, "delay": delay},
            "pull": {"known": True},
        },
        "outputs": {"C": [1, 0], "D": [0, 3, 0]},
        "sensors": {
            "s": {
                "C": [[1, 0], [0, 1], [1, 1]],
                "D": [[0, 0, 0], [1, 2, 0], [0, 0, 4]],
                "R": R,
                "delays": 0,
                **sensor,
            }
        },
        "network": {"gaps": 1},
    }


@pytest.fixture(scope="module")
def bank():
    return netlmi.design(build_spec(build_servo_spec()), criterion="variance")


def test_fractional_dead_time_matches_integrated_plant(bank):
    frame = bank.frame
    assert frame.input_delay == pytest.approx([2.34, 0])
    older, newer = 0.7, -1.3
    x = np.array([0.2, -0.4])
    z = bank.model.A[:2, :2] @ x
    z += (bank.model.Bu - frame.late_Bu)[:2, 0] * newer + frame.late_Bu[:2, 0] * older
    for u, span in ((older, 0.034), (newer, 0.066)):
        x = solve_ivp(lambda _, x, u=u: A @ x + B[:, 1] * u, (0, span), x, rtol=1e-11, atol=1e-13)
        x = x.y[:, -1]
    assert z == pytest.approx(x, rel=1e-8)
    assert not frame.late_Bu[:, 1].any()


def test_dead_time_does_not_change_gains(bank):
    undelayed_bank = netlmi.design(build_spec(build_servo_spec(delay=0)), criterion="variance")
    assert np.array_equal(undelayed_bank.gains.values, bank.gains.values)


def test_frame_stores_feedthrough_of_known_inputs(bank):
    assert bank.frame.feedthrough.tolist() == [[0, 0], [2, 0], [0, 4]]
    assert bank.frame.output_feedthrough.tolist() == [[3, 0]]


@pytest.mark.parametrize(
    "covariance", [R, np.outer([1, 2, -3], [1, 2, -3]), R * [0, 1, 1] * [[0], [1], [1]]]
)
def test_noise_mixing_reconstructs_raw_readings(covariance):
    spec = build_spec(build_servo_spec(R=covariance, bias={"rms": [1, 0, 0], "time_constant": 9}))
    plant = build_extended_plant(spec)
    L = build_frame(spec).noise_mixing
    assert (L * plant.noise_rms**2) @ L.T == pytest.approx(covariance, abs=1e-12)
    assert np.allclose(L @ plant.C, [[1, 0, 0, 1], [0, 1, 1, 0], [1, 1, 0, 0]])
    assert dump_spec(parse_spec(dump_spec(spec))) == dump_spec(spec)


def test_std_with_full_r_matches_kalman_filter():
    spec = build_spec(
        plant={"A": "eye(2)", "disturbance_rms": 0.1},
        outputs={"C": [1, 1]},
        sensors={"cam": {"C": "eye(2)", "R": "[1 0.9; 0.9 1]", "delays": 0}},
        network={"gaps": 1},
    )
    q, r = 0.02, 3.8  # The variances of the sum of both states.
    variance = (np.sqrt(q**2 + 4 * q * r) - q) / 2
    assert netlmi.design(spec, criterion="variance").std == pytest.approx(variance**0.5, rel=1e-3)


def test_frame_round_trips(bank, tmp_path):
    bank.save(tmp_path / "servo.h5")
    loaded = netlmi.Bank.load(tmp_path / "servo.h5")
    assert all(np.array_equal(v, getattr(loaded.frame, k)) for k, v in vars(bank.frame).items())
    netlmi.verify(loaded)


def test_bank_completes_partial_frame(bank):
    frame = replace(bank, frame=Frame(*list(vars(bank.frame).values())[:4])).frame
    assert frame.is_neutral
    assert (frame.late_Bu.shape, frame.feedthrough.shape) == ((3, 2), (3, 2))


@pytest.mark.parametrize(
    "part", ["input_delay", "late_Bu", "feedthrough", "output_feedthrough", "noise_mixing"]
)
def test_verify_rejects_changed_frame_field(bank, part):
    frame = replace(bank.frame, **{part: getattr(bank.frame, part) * 1.0001})
    with pytest.raises(VerificationError, match=f"frame/{part}"):
        netlmi.verify(replace(bank, frame=frame))


def build_two_sensor_spec(first=(), second=(), packets=(("a", "b"),)):
    sensor = {"C": 1, "noise_rms": 1, "delays": 0}
    return {
        "plant": {"A": 1, "disturbance_rms": 1},
        "sensors": {"a": sensor | dict(first), "b": sensor | dict(second)},
        "network": {"gaps": 1, "packets": packets},
    }


def test_correlation_is_accepted_on_either_sensor():
    first = dump_spec(build_spec(build_two_sensor_spec(first={"correlation": {"b": 0.5}})))
    assert first == dump_spec(build_spec(build_two_sensor_spec(second={"correlation": {"a": 0.5}})))
    assert json.loads(first)["sensors"]["b"]["correlation"] == {"a": 0.5}


def test_last_correlated_axis_may_wrap():
    frame = build_frame(build_spec(build_servo_spec(angle=[None, None, "radians"])))
    assert np.linalg.inv(frame.noise_mixing)[:, 2] == pytest.approx([0, 0, 1])


DISCRETE = {"plant": {"A": 1, "B": 1, "period": 0.1, "disturbance_rms": 1}}


@pytest.mark.parametrize(
    ("raw_spec", "message"),
    [
        (
            build_servo_spec(angle=["radians", None, None]),
            "s_1 wraps around, so it must be the last",
        ),
        (build_servo_spec(wrap=[None, 8, None]), "s_2 wraps around"),
        (build_servo_spec(correlation={"s_1": 0.1}), "for a sensor with one axis"),
        (build_servo_spec(delay=-1), "inputs.push.delay: must lie between 0"),
        (
            build_two_sensor_spec({"correlation": {"b": 0.5}}, packets=None),
            "a and b are in different packets",
        ),
        (build_two_sensor_spec({"correlation": {"a": 0.5}}), "'a' is not another sensor"),
        (build_two_sensor_spec({"correlation": {"b": 1.5}}), "between -1 and 1"),
        (build_two_sensor_spec({"correlation": 0.5}), "expected sensors and coefficients"),
        (
            build_two_sensor_spec({"correlation": {"b": 0.5}}, {"correlation": {"a": 0.4}}),
            "given twice",
        ),
        (
            build_two_sensor_spec()
            | DISCRETE
            | {"inputs": {"u": {"known": True, "delay": "0.25s"}}},
            "must be an integer",
        ),
        (
            build_two_sensor_spec() | DISCRETE | {"inputs": {"u": {"rate_rms": 1, "delay": 2}}},
            "for a known input",
        ),
    ],
)
def test_build_spec_rejects_invalid_frame_keys(raw_spec, message):
    with pytest.raises(InputError, match=message):
        build_spec(raw_spec)


def test_build_spec_warns_of_fractional_delay_without_unit():
    assert "write 0.3s" in build_spec(build_servo_spec(delay=0.3)).warnings[0]
    assert build_spec(build_servo_spec(delay="0.3s")).inputs[1].delay == 3
