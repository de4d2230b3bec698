"""The hints of a replay and of a fit, and the detection of a wrong unit."""

import math
import re

import numpy as np
import pytest

import netlmi
from tests.logs.synthetic import CART_SPEC, HEADER, simulate_cart, simulate_states, write_table

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.LogWarning")

X, ROWS = simulate_cart(5, 600, initial_state=[0, 10])


def get_hints(tmp_path, bank, rows, header=HEADER, **options):
    return netlmi.replay(bank, write_table(tmp_path / "log.csv", header, rows), **options).advice


@pytest.mark.parametrize(
    "sensor, scale, expected",
    [
        ("gps", 1000, "scale='gps=0.001',"),
        ("gps", 1e-3, "scale='gps=1000',"),
        ("odo", 100, "scale='odo=0.01',"),
        ("odo", 3.6, "from km/h to m/s. Pass scale='odo=0.277777778'"),
        ("odo", -1000, "scale='odo=-0.001',"),
    ],
)
def test_hint_names_wrong_unit_and_factor(tmp_path, get_bank_path, sensor, scale, expected):
    rows = [(a, s, n, v * scale if n == sensor else v) for a, s, n, v in ROWS]
    hints = get_hints(tmp_path, get_bank_path(), rows)
    assert list(hints) == ["wrong unit"] and expected in hints["wrong unit"]


@pytest.mark.filterwarnings("ignore:sensor odo lost")
def test_hint_finds_wrong_unit_despite_gate(tmp_path, get_bank_path):
    rows = [(a, s, n, v * 100 if n == "odo" else v) for a, s, n, v in ROWS[:300]]
    hints = get_hints(tmp_path, get_bank_path(), rows, online=True, gate=5, initial=[0, 10])
    assert "scale='odo=0.01'," in hints["wrong unit"]


def test_hint_allows_for_tolerances(tmp_path):
    spec = netlmi.build_spec(
        parameters={"gain": "1 +- 10%"},
        plant={"A": 1, "disturbance_rms": 0.01, "states": ["level"]},
        envelope={"level": 20},
        sensors={
            "a": {"C": 1, "noise_rms": 0.1, "delays": 0},
            "b": {"C": "gain", "noise_rms": 0.1, "delays": 0},
        },
        network={"gaps": 1, "packets": [["a", "b"]]},
    )
    rows = [(t, t, name, value) for t in range(1, 100) for name, value in [("a", 10), ("b", 11)]]
    message = get_hints(tmp_path, netlmi.design(spec), rows, initial=[10])["too large"]
    assert "middle of each tolerance" in message and "exceeds" not in message


def test_hint_finds_known_input_in_degrees(tmp_path):
    rng, angle, rows = np.random.default_rng(0), 0.0, []
    for t in range(400):
        rate = math.sin(t / 9)
        rows += [(t, t, "gyro", math.degrees(rate)), (t, t, "tilt", rng.normal(angle, 0.01))]
        angle += 0.1 * rate + rng.normal(0, 0.001)
    spec = netlmi.build_spec(
        plant={"A": 1, "B": 0.1, "disturbance_rms": 0.001},
        inputs={"gyro": {"known": True}},
        sensors={"tilt": {"C": 1, "noise_rms": 0.01, "delays": 0}},
        network={"gaps": 1},
    )
    message = get_hints(tmp_path, spec, rows, estimator="kalman")["wrong unit"]
    assert "from degrees to radians. Pass scale='gyro=0.0174532925'" in message


def test_hint_leaves_unit_of_single_sensor_unconfirmed(tmp_path, get_bank_path):
    rows = [(a, s, n, v / 1000) for a, s, n, v in ROWS if n == "gps"]
    hints = get_hints(tmp_path, get_bank_path(), rows, online=True)
    assert "multiplied by 1000, so check its unit" in hints["wrong unit"] and "too small" in hints


def test_hint_ignores_single_outlier_for_unit(tmp_path, get_bank_path):
    rows = [(a, s, n, 1e6 if (a, n) == (300, "odo") else v) for a, s, n, v in ROWS]
    assert "wrong unit" not in get_hints(tmp_path, get_bank_path(), rows)


def test_hint_ignores_outlier_rejected_in_burst(tmp_path, get_bank_path):
    rows = [row for row in ROWS if (row[0], row[2]) != (300, "gps")]
    rows += [(300, 299, "gps", X[299, 0] + 50), (300, 298, "gps", X[298, 0])]
    rows.sort(key=lambda row: row[0])
    assert not get_hints(tmp_path, get_bank_path(), rows, online=True, gate=5, initial=[0, 10])


def test_fit_finds_wrong_unit_despite_fitted_noise(tmp_path, get_bank_path):
    rows = [(a, s, n, v * 1000 if n == "gps" else v) for a, s, n, v in ROWS[:300]]
    log = write_table(tmp_path / "log.csv", HEADER, rows)
    fit = netlmi.fit_spec(get_bank_path().with_suffix(".yaml"), log, noise=True, no_bounds=True)
    assert "scale='gps=0.001'" in fit.advice["wrong unit"]


def test_hint_omits_clock_for_single_time_column(tmp_path, get_bank_path):
    biased = [(a, s, n, v + 0.2 * (n == "odo")) for a, s, n, v in ROWS]
    assert "clock" in get_hints(tmp_path, get_bank_path(), biased)["biased"]
    rows = sorted((s, n, v) for _, s, n, v in biased)
    hints = get_hints(tmp_path, get_bank_path(), rows, "time,sensor,value")
    assert "biased" in hints and "clock" not in " ".join(hints.values())


def build_faulty_rows():
    """Return rows with slow errors, a bias, outliers within the gate, and future stamps."""
    rng = np.random.default_rng(0)
    slow_error = simulate_states(rng, 600, [[0.98]], [[0.4]])[:, 0]
    rows = [(a, s, n, v + (slow_error[s] + 1) * (n == "gps")) for a, s, n, v in ROWS]
    rows = [(a, s, n, v + 3 * (a % 97 == 0 and n == "odo")) for a, s, n, v in rows]
    return [(a / 10, (s + 9 * (a == 400)) / 10, n, v) for a, s, n, v in rows]


@pytest.mark.parametrize(
    "name, flags",
    [
        ("run", "--online --gate 50 --initial first --skip 1s --start 0 --initial-error 0.01"),
        ("run", "--online --health"),
        ("run", "--initial first --skip 1s --start -9"),
        ("fit", "--clock --noise --start -9 --margin 0.01 --no-bounds"),
        ("fit", "--clock --no-bounds"),
    ],
)
def test_hint_omits_flags_already_set(run_cli, get_bank_path, name, flags):
    truth = write_table("truth.csv", "time,p", [(t / 10, x) for t, x in enumerate(X[:, 0])])
    source = get_bank_path() if name == "run" else get_bank_path().with_suffix(".yaml")
    flags = [*flags.split(), "--unit", "s", "--truth", truth]
    result = run_cli(
        name, source, write_table("log.csv", HEADER, build_faulty_rows()), "-o", "out", *flags
    )
    assert result.exit_code == 0 and "Outliers: " in result.stdout
    suggested = set(re.findall(r"--[a-z-]+", result.stdout + result.stderr))
    assert suggested and suggested.isdisjoint(flags)


def test_fit_summary_does_not_call_coloured_sensor_consistent(run_cli, get_bank_path):
    rows = [
        (a, s, n, v + 0.6 * (n == "gps")) for a, s, n, v in simulate_cart(0, 900, gps_rms=0.3)[1]
    ]
    truth = write_table("truth.csv", "time,p", enumerate(simulate_cart(0, 900)[0][:, 0]))
    spec = get_bank_path(CART_SPEC).with_suffix(".yaml")
    arguments = "fit", spec, write_table("log.csv", HEADER, rows), "-o", "new.yaml", "--noise"
    message = run_cli(*arguments, "--truth", truth, "--no-bounds").stdout
    assert "The errors of gps are far from white" in message and "gps  consistent" not in message
