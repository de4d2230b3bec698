"""The traffic that a fit writes."""

from pathlib import Path

import numpy as np
import pytest

import netlmi
from netlmi.core.formatting import format_upper_bound
from tests.logs.synthetic import CART_SPEC, parse_json_output, simulate_cart

TWO_SENSOR_SPEC = """\
plant: {A: [[1, 0.1], [0, 0.9]], period: 0.1, disturbance_rms: 1}
sensors:
  a: {C: [1, 0], noise_rms: 1}
  b: {C: [0, 1], noise_rms: 1}
network: {gaps: 1}
"""
FAST_DESIGN_FLAGS = (
    "--solver=structured",
    "--lyapunov=common",
    "--tolerance=1",
    "--structure=backcast",
)


def generate_random_log(seed):
    """Return a spec, rows and flags with losses, bursts, duplicates, NaN, jitter and offsets."""
    rng = np.random.default_rng(seed)
    axes, timed, joint = rng.random(3) < [0.4, 0.6, 0.3]
    spec = TWO_SENSOR_SPEC.replace("C: [1, 0]", "C: [[1, 0], [1, 1]]") if axes else TWO_SENSOR_SPEC
    packets = [["a_1", "a_2"] if axes else ["a"], ["b"]]
    first, rows = rng.choice([0, 0, 3, 17_408_304_000]), []
    for names in [packets[0] + packets[1]] if joint else packets:
        interval, min_delay, spread = (
            rng.choice([0.5, 1, 2, 3] if timed else [1, 2, 3]),
            *rng.integers(0, 3, 2),
        )
        late, jitter = (rng.choice([0, 0.03, 0.4]) * timed for _ in range(2))
        for k in range(2, int(rng.integers(8, 60) / interval) + 4):
            if rng.random() < 0.15 and k > 3:
                continue
            stamp = first + k * interval + jitter * rng.random()
            values = np.where(
                rng.random(len(names)) < 0.04 * (k > 3),
                np.nan,
                rng.normal(size=len(names)).round(1),
            )
            for _ in range(1 + (rng.random() < 0.1)):
                arrival = stamp + late + min_delay + rng.integers(0, spread + 1)
                rows += [(arrival, stamp, name, v) for name, v in zip(names, values, strict=True)]
    format_time = (lambda t: f"{t / 10:.4f}") if timed else int
    rows = [
        (format_time(a), format_time(s), name, v)
        for a, s, name, v in sorted(rows, key=lambda r: r[0])
    ]
    return spec, rows, ["--seconds"] * int(timed)


@pytest.mark.parametrize("seed", range(6))
def test_fitted_traffic_is_certified_on_same_log(fitted, run_cli, seed):
    spec, rows, flags = generate_random_log(seed)
    fitted(spec, rows, *flags, "--margin", 0.1 * (seed == 5))
    designed = run_cli("design", "new.yaml", "-o", "bank.h5", *FAST_DESIGN_FLAGS)
    assert designed.exit_code == 0, designed.stderr
    actual = parse_json_output(
        run_cli("run", "bank.h5", "log.csv", "-o", "out.csv", "--json", *flags)
    )
    assert actual["certified"] and actual["counters"]["applied"] > 0


def test_fit_and_replay_agree_on_superseded_axis(fitted):
    """Axis a_1 of stamp 21 displaces that of stamp 20 before a_2 completes the older packet."""
    rows = [(t, t, name, t) for t in range(1, 41) for name in ("a_1", "a_2") if t not in (20, 21)]
    rows += [(20, 20, "a_1", 20), (21, 21, "a_1", 21), (21, 20, "a_2", 20)]
    text = ONE_SENSOR_SPEC.replace("C: [1, 0]", "C: [[1, 0], [1, 1]]")
    spec = fitted(text, sorted(rows))
    assert spec.network.gaps == (1, 2, 3)
    options = {"lyapunov": "common", "tolerance": 1, "structure": "backcast"}
    assert netlmi.replay(netlmi.design(spec, **options), "log.csv").certified

    Path("tight.yaml").write_text(Path("new.yaml").read_text().replace("1..3", "1..2"))
    bank = netlmi.design(netlmi.load_spec("tight.yaml"), **options)
    assert netlmi.replay(bank, "log.csv").certificate_loss.covered_by == [{"network.gaps": "1..3"}]


def test_fitted_traffic_is_minimal(fitted, get_config_path):
    rows = []
    for t in range(1, 300):
        rows += [(t, t, f"odo_{axis}", t) for axis in ("east", "north") if t % 7]
        if t % 5 == 0 and t % 7:
            rows += [(t, t - 2 - t % 3, f"gps_{axis}", t) for axis in ("east", "north")]
    start = get_config_path("vehicle").read_text("utf-8").partition("network:")[0] + "network:\n"
    spec = fitted(start.replace(", delays: 1..3, max_silence: 10", ""), rows)
    assert [sensor.delays for sensor in spec.sensors] == [(0,), (0,), (2, 3, 4), (2, 3, 4)]
    assert [sensor.max_silence for sensor in spec.sensors] == [None, None, 10, 10]
    odometry, gps = spec.network.packets
    assert (odometry, gps) == (("odo_east", "odo_north"), ("gps_east", "gps_north"))
    assert spec.network.gaps == (1, 2) and spec.network.patterns == (odometry, odometry + gps)


def build_outage_rows():
    """Return one sample per period, with an outage of 20 periods that ends in a burst."""
    return [(120 if 100 < t < 120 else t, t, "a", t) for t in range(1, 401)]


ONE_SENSOR_SPEC = TWO_SENSOR_SPEC.replace("  b: {C: [0, 1], noise_rms: 1}\n", "")


@pytest.mark.parametrize("cover, gap, delay", [(1, 20, 19), (0.99, 1, 15), (0.9, 1, 0)])
def test_cover_excludes_tail(fit, cover, gap, delay):
    actual = parse_json_output(
        fit(ONE_SENSOR_SPEC, build_outage_rows(), "--cover", cover, "--json")
    )
    spec = netlmi.load_spec("new.yaml")
    assert (spec.network.gaps[-1], spec.sensors[0].delays[-1]) == (gap, delay)
    assert actual["covered"]["samples"] == np.mean(
        [a - s <= delay for a, s, *_ in build_outage_rows()]
    )
    assert min(actual["covered"].values()) >= cover


def test_summary_shows_tail_cost(fit):
    output = fit(ONE_SENSOR_SPEC, build_outage_rows(), "--cover=0.9", bounds=True).stdout
    best = netlmi.design(netlmi.load_spec("new.yaml"), solver="structured").rms
    rows = {line.split()[0]: line.split()[-1] for line in output.splitlines() if line[:1].isdigit()}
    assert best * 0.99 < float(rows["0.9"]) < best * 1.05 < float(rows["1"]) / 2
    assert rows["1"] == format_upper_bound(float(rows["1"]), 3) and "--initial-error" in output
    assert "tail" not in fit(CART_SPEC, simulate_cart(0, 100)[1], bounds=True).stdout


def test_clock_phase_saves_one_period(fitted):
    rows = [(f"{1e9 + t / 10 + 0.003:.3f}", f"{1e9 + t / 10:.3f}", "a", t) for t in range(50)]
    assert fitted(ONE_SENSOR_SPEC, rows, "--seconds").sensors[0].delays == (0,)


def test_initial_gap_counts_only_with_explicit_start(fit, fitted):
    rows = [(t, t, "a", t) for t in range(50, 90)]
    assert fitted(ONE_SENSOR_SPEC, rows).network.gaps == (1,)
    assert fitted(ONE_SENSOR_SPEC, rows, "--start=0").network.gaps[-1] == 50
    output = fit(ONE_SENSOR_SPEC, rows, "--start=0").stderr
    assert "move the start to 49" in output and "--start" not in output


def test_polynomial_gains_change_only_for_required_limit(fitted):
    spec, rows = CART_SPEC + "design: {gains: linear}\n", simulate_cart(0, 100)[1]
    assert fitted(spec, rows).design.gains == "scheduled"
    stable = fitted(spec.replace("[1 0.1; 0 1]", "[0.9 0.1; 0 0.9]"), rows)
    assert stable.design.gains == "linear" and stable.sensors[1].max_silence is None


@pytest.mark.parametrize(
    "stamp, cause",
    [(lambda t: t + 9, "30 stamps of b lie in the future"), (lambda t: 0, "Only 1 of the 30")],
)
def test_unusable_samples_cause_warning(fit, stamp, cause):
    rows = [row for t in range(1, 31) for row in ((t, t, "a", t), (t, stamp(t), "b", 1))]
    assert cause in fit(TWO_SENSOR_SPEC, rows).stderr


def test_fit_handles_sensor_without_samples(fit, fitted):
    rows = [row for row in simulate_cart(0, 100)[1] if row[2] == "gps"]
    assert "no sample of the sensor odo" in fit(CART_SPEC, rows).stderr
    assert netlmi.design(fitted(CART_SPEC, rows), solver="structured", tolerance=1).guaranteed
    assert (
        "no sample of odo. Set its delays"
        in fit(CART_SPEC.replace(", delays: 0}", "}"), rows).stderr
    )


@pytest.mark.parametrize(
    "spec, rows, flags, cause",
    [
        (ONE_SENSOR_SPEC, build_outage_rows(), ["--cover=90"], "such as 0.9"),
        (ONE_SENSOR_SPEC, build_outage_rows(), ["--cover=nan"], "such as 0.9"),
        (ONE_SENSOR_SPEC, build_outage_rows(), ["-o", "start.yaml"], "is an input"),
        (
            ONE_SENSOR_SPEC.replace(", noise_rms: 1", ""),
            build_outage_rows(),
            [],
            "sensors.a.noise_rms. Pass --noise",
        ),
        (
            ONE_SENSOR_SPEC.replace("C:", "c:"),
            build_outage_rows(),
            [],
            "start.yaml:3: sensors.a.c: unknown key",
        ),
        (
            ONE_SENSOR_SPEC.replace("period: 0.1, ", ""),
            build_outage_rows(),
            ["--clock"],
            "Set plant.period",
        ),
        (ONE_SENSOR_SPEC, [(1, 5, "a", 1)], [], "stamps lie in the future"),
        (ONE_SENSOR_SPEC, [*build_outage_rows(), (5000, 5000, "a", 1)], [], "lower --cover"),
        ("- 1", build_outage_rows(), [], "expected keys"),
    ],
)
def test_failed_fit_reports_cause_and_preserves_output(fit, spec, rows, flags, cause):
    Path("new.yaml").write_text("old")
    result = fit(spec, rows, *flags)
    assert result.exit_code == 2 and cause in result.stderr
    assert Path("new.yaml").read_text() == "old"
