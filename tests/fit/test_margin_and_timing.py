"""The margin, the cross-validation, fitted rates, and clock drift."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

import netlmi
from netlmi.fit.margin import compute_period_margin, widen_lower, widen_upper
from tests.logs.synthetic import (
    CART_SPEC,
    parse_json_output,
    simulate_cart,
    simulate_states,
    write_table,
)

POINT = """\
plant: {period: 0.01, A: [1 0.01; 0 1], Bw: [0.00005, 0.01], disturbance_rms: 2}
sensors:
  gps: {C: [1 0], noise_rms: 0.5}
"""


def test_margin_widens_traffic_and_rms_values(fitted):
    rows = simulate_cart(0, 400)[1]
    plain, wide = (fitted(CART_SPEC, rows, "--noise", "--margin", margin) for margin in (0, 0.5))
    assert [sensor.delays for sensor in wide.sensors] == [(0,), (1, 2, 3, 4, 5)]
    assert (wide.sensors[1].max_silence, wide.network.gaps) == (6, (1, 2))
    assert wide.network.patterns == "any" != plain.network.patterns
    levels = [[*(s.noise_rms for s in x.sensors), *x.plant.disturbance_rms] for x in (plain, wide)]
    assert_allclose(np.divide(levels[1], levels[0]), 1.505, atol=0.006)
    assert fitted(CART_SPEC, rows, "--margin=0.5").sensors[1].noise_rms == 0.5


def test_suggested_margin_is_minimal():
    for low, high in np.sort(np.random.default_rng(0).integers(0, 60, (300, 2))).tolist():
        margin = compute_period_margin(low, high)
        assert widen_upper(low, margin) >= high
        assert not 0.05 < margin <= 1 or widen_upper(low, margin - 0.05) < high
        assert not low or widen_lower(high, compute_period_margin(high, low)) <= low


def test_cross_validation_predicts_held_out_certificate(fit, run_cli):
    rows = [row for row in simulate_cart(0, 400)[1] if (row[0], row[2]) != (320, "gps")]
    rows = [(a, a - 5 if (a, n) == (300, "gps") else s, n, v) for a, s, n, v in rows]
    halves = parse_json_output(fit(CART_SPEC, rows, "--json"))["halves"]
    assert halves["first_on_second"]["exceeded"] == [
        "largest delay of gps",
        "longest silence of gps",
    ]
    assert halves["second_on_first"]["exceeded"] == [] and halves["margin"] == 0.8
    assert "--margin 0.8 would cover both" in fit(CART_SPEC, rows).stdout
    for margin, certified in [(0.75, False), (0.8, True)]:
        assert fit(CART_SPEC, rows, "--to=50%", "--margin", margin).exit_code == 0
        bank = netlmi.design(netlmi.load_spec("new.yaml"), lyapunov="common", tolerance=1)
        assert netlmi.replay(bank, "log.csv", from_="50%").certified == certified


def test_half_at_rest_causes_warning(fit):
    rng = np.random.default_rng(0)
    moving = simulate_states(rng, 600, [[0.98]], [[1.0]])[:, 0]
    x = np.append(moving, np.full(600, moving[-1]))
    rows = [(t, t, "y", rng.normal(x[t], 0.3)) for t in range(1, 1201)]
    spec = "plant: {A: 1}\nsensors: {y: {C: 1}}"
    result = fit(spec, rows, "--noise", "--json")
    assert "halves of the log differ: the second is at rest; plant.disturbance_rms" in result.stderr
    halves = parse_json_output(result)["halves"]
    disturbance = halves["values"][-1]
    assert disturbance["first"] == pytest.approx(1, rel=0.15) and disturbance["second"] < 0.05
    assert halves["margin"] > 10 and halves["second_on_first"]["innovations"]["y"] > 3


def test_similar_halves_need_small_margin(fit):
    result = fit(CART_SPEC, simulate_cart(0, 1500)[1], "--noise", "--json")
    halves = parse_json_output(result)["halves"]
    assert "differ" not in result.stderr and halves["margin"] <= 0.3
    assert_allclose(list(halves["first_on_second"]["innovations"].values()), 1, atol=0.2)


@pytest.mark.parametrize("flags", [["--skip=197"], ["--truth=truth.csv"]])
def test_half_may_lack_samples_or_reference(fit, flags):
    x, rows = simulate_cart(0, 200)
    write_table("truth.csv", "time,p", enumerate(x[:80, 0]))
    assert (
        parse_json_output(fit(CART_SPEC, rows, "--noise", "--json", *flags))["covered"]["gaps"] == 1
    )


def build_gps_rows(stamps, seed=0):
    rng = np.random.default_rng(seed)
    return [
        (f"{s + rng.uniform(0.101, 0.14):.4f}", f"{s:.4f}", "gps", rng.normal()) for s in stamps
    ]


def test_regular_sensor_gets_rate_delays_and_max_lost(fitted):
    stamps = np.delete(np.arange(1, 100) / 5, [20, 21, 60])
    spec = fitted(POINT, build_gps_rows(stamps), "--seconds")
    tree = yaml.safe_load(Path("new.yaml").read_text())
    written = {key: tree["sensors"]["gps"][key] for key in ("rate", "delays", "max_lost")}
    assert written == {"rate": "5Hz", "delays": "110ms..140ms", "max_lost": 2}
    assert "network" not in tree and spec.network.gaps_implied
    refitted = fitted(
        Path("new.yaml").read_text(), build_gps_rows(stamps), "--seconds", "--margin=0.2"
    )
    assert (refitted.sensors[0].rate, refitted.sensors[0].max_lost) == (5, 3)


def test_jitter_lowers_rate_without_lost_samples(fitted):
    stamps = np.arange(1, 100) / 5 + np.random.default_rng(0).uniform(-0.008, 0.008, 99)
    sensor = fitted(POINT, build_gps_rows(stamps), "--seconds").sensors[0]
    assert sensor.max_lost == 0 and 4.5 <= sensor.rate < 5


def test_fit_preserves_form_of_traffic(fitted):
    regular = build_gps_rows(np.arange(1, 60) / 5)
    with_gaps = fitted(POINT + "network: {gaps: 1}", regular, "--seconds")
    assert with_gaps.sensors[0].rate is None and with_gaps.network.gaps[0] > 10
    with_silence = fitted(POINT.replace("0.5}", "0.5, max_silence: 5}"), regular, "--seconds")
    assert with_silence.sensors[0].rate is None and with_silence.network.gaps_implied
    irregular = build_gps_rows(np.cumsum(np.random.default_rng(0).uniform(0.1, 0.4, 60)))
    assert not fitted(POINT, irregular, "--seconds").network.gaps_implied


def test_fit_handles_delay_of_thousands_of_periods(fitted):
    rows = [(t + 3000, t, "gps", 0.5 * (-1) ** (t // 100)) for t in range(100, 6000, 100)]
    sensor = fitted(POINT, rows, "--start=0").sensors[0]
    assert (sensor.rate, sensor.delays, sensor.max_lost) == (1, (3000,), 0)


def build_timed_rows(drift=0.0, extra_latency=lambda t: 0):
    """Write truth.csv, and return one position per second with a latency of 40 ms."""
    rng = np.random.default_rng(0)
    x = np.cumsum(np.cumsum(rng.normal(0, 0.1, 401)) + 1)
    write_table("truth.csv", "time,x1", [(t, p) for t, p in enumerate(x)])
    return [
        (f"{t + 0.04 + extra_latency(t):.5f}", f"{t * (1 + drift):.5f}", "gps", x[t])
        for t in range(1, 401)
    ]


SLOW = POINT.replace("0.01", "0.02") + "outputs: {C: [1 0], names: [x1]}\n"


@pytest.mark.parametrize("drift", [2e-4, -1e-4])
def test_fit_finds_clock_drift(fit, fitted, drift):
    rows = build_timed_rows(drift)
    assert "ppm. Pass --clock" in fit(SLOW, rows, "--seconds").stderr
    sensor = fitted(SLOW, rows, "--seconds", "--clock").sensors[0]
    assert sensor.clock_drift == pytest.approx(-drift, rel=0.01) and sensor.delays == (2,)


@pytest.mark.parametrize(
    "latency, flags",
    [
        (lambda t: 0.1 * (t > 150), []),
        (lambda t: 0.002 * t, []),
        (lambda t: 0.0004 * t, ["--truth=truth.csv"]),
    ],
    ids=["a step", "a queue", "a slow queue"],
)
def test_latency_change_is_not_drift(fitted, latency, flags):
    rows = build_timed_rows(extra_latency=latency)
    assert fitted(SLOW, rows, "--seconds", "--clock", *flags).sensors[0].clock_drift is None
