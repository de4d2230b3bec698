"""RMS values and clock offsets, on logs whose truth is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import netlmi
from tests.logs.synthetic import (
    CART_SPEC,
    parse_json_output,
    simulate_cart,
    simulate_states,
    write_table,
)

SEED = 0
SPEC_WITHOUT_RMS = (
    CART_SPEC.replace("  disturbance_rms: 0.8\n", "")
    .replace("noise_rms: 0.1, ", "")
    .replace("noise_rms: 0.5, ", "")
)


def list_rms_values(spec):
    return [*(sensor.noise_rms for sensor in spec.sensors), *spec.plant.disturbance_rms]


def write_reference(x, stride=1, time=int):
    return "--truth", write_table(
        "truth.csv", "time,p", [(time(t), x[t, 0]) for t in range(0, len(x), stride)]
    )


def sample_rows(rng, x, sensors, probability=0.8):
    """Return rows of `sensors`, {name: (row, noise)}, each received with `probability`."""
    return [
        (t, t, name, x[t] @ row + rng.normal(0, noise))
        for t in range(1, len(x))
        for name, (row, noise) in sensors.items()
        if rng.random() < probability
    ]


@pytest.mark.parametrize(
    "start, scale, reference",
    [(SPEC_WITHOUT_RMS, 1, False), (SPEC_WITHOUT_RMS, 1e-4, True), (CART_SPEC, 300, False)],
    ids=["blank", "blank, tiny", "far too small"],
)
def test_rms_values_are_within_ten_percent(fitted, start, scale, reference):
    expected = np.array([0.1, 0.5, 0.8]) * scale
    x, rows = simulate_cart(
        SEED, 4000, expected[2], *expected[:2], initial_state=[3e6 * scale, 10 * scale]
    )
    actual = fitted(start, rows, "--noise", *write_reference(x, 2) * reference)
    assert_allclose(list_rms_values(actual), expected, 0.1)


@pytest.mark.parametrize("disturbances, key", [([0.2, 1], "disturbance_rms"), ([0.5, 0.5], "Q")])
def test_disturbances_are_tied_only_if_equal(fitted, disturbances, key):
    rng, A = np.random.default_rng(SEED), [[0.9, 0.2], [-0.1, 0.8]]
    rows = sample_rows(
        rng,
        simulate_states(rng, 3000, A, np.diag(disturbances)),
        {"y_1": ([1, 0], 0.3), "y_2": ([0, 1], 0.6)},
    )
    actual = fitted(
        f"plant: {{A: {A}, {key}: 1}}\nsensors: {{y: {{C: eye(2), R: 1}}}}", rows, "--noise"
    )
    assert_allclose(list_rms_values(actual), [0.3, 0.6, *disturbances], 0.1)
    assert len({*actual.plant.disturbance_rms}) == len({*disturbances})


@pytest.mark.parametrize("key", ["Qc", "Q"])
def test_covariance_preserves_form(fitted, key):
    rng, T = np.random.default_rng(SEED), 0.5
    Q = 4 * np.array([[T**3 / 3, T**2 / 2], [T**2 / 2, T]])
    rows = sample_rows(
        rng, simulate_states(rng, 3000, [[1, T], [0, 1]], np.linalg.cholesky(Q)), {"y": ([1, 0], 1)}
    )
    plant = {
        "Qc": "continuous: true, period: 2Hz, A: [0 1; 0 0], Bw: [0; 1], Qc: 0.1",
        "Q": f"A: [1 {T}; 0 1], Q: {(Q / 40).tolist()}",
    }
    actual = fitted(f"plant: {{{plant[key]}}}\nsensors: {{y: {{C: [1 0]}}}}", rows, "--noise")
    assert_allclose(getattr(actual.plant, key) ** 0.5, {"Qc": 2, "Q": Q**0.5}[key], 0.1)


def test_coarse_reference_does_not_inflate_noise(fitted):
    x, rows = simulate_cart(SEED, 600, disturbance_rms=8, gps_rms=0.01)
    actual = fitted(CART_SPEC, rows, "--noise", *write_reference(x, 2))
    assert actual.sensors[1].noise_rms == pytest.approx(0.01, rel=0.25)


def test_fit_handles_inputs_offset_and_angle(fitted):
    rng, x, walk, rows = np.random.default_rng(SEED), 0.0, 0.0, []
    for t in range(4000):
        u = 30 * np.sign(np.sin(t / 7))
        reading = (x + 100 + rng.normal(0, 2) + 180) % 360 - 180
        rows += [(t, t, "u", u), (t, t, "heading", reading)]
        x, walk = x + u + walk, walk + rng.normal(0, 0.3)
    spec = """
        plant: {A: 1, B: [1, 1], disturbance_rms: 0}
        inputs: {u: {known: true}, drift: {rate_rms: 5}}
        sensors: {heading: {C: 1, offset: 100, angle: degrees}}
    """
    actual = fitted(spec, rows, "--noise")
    assert_allclose([*list_rms_values(actual), actual.inputs[1].rate_rms], [2, 0, 0.3], 0.1)


def test_equivalent_disturbances_are_unidentifiable(fit):
    rng = np.random.default_rng(SEED)
    rows = sample_rows(rng, simulate_states(rng, 1500, [[0.9]], [[0.6, 0.8]]), {"y": ([1], 1)})
    spec = "plant: {A: 0.9, Bw: [[1, 1]], disturbance_rms: [0.6, 0.8]}\nsensors: {y: {C: 1}}"
    result = fit(spec, rows, "--noise")
    assert "from this log: plant.disturbance_rms[1], plant.disturbance_rms[2]." in result.stderr
    assert_allclose(list_rms_values(netlmi.load_spec("new.yaml")), [1, 0.6, 0.8], 0.15)


@pytest.mark.parametrize(
    "rows", [simulate_cart(0, 5)[1], [(*row[:3], 0) for row in simulate_cart(0, 200)[1]]]
)
def test_short_or_exact_log_is_unidentifiable(fit, rows):
    actual = parse_json_output(fit(CART_SPEC, rows, "--noise", "--json"))
    assert [estimate["error"] for estimate in actual["noise"]] == [None] * 3
    assert min(list_rms_values(netlmi.load_spec("new.yaml"))) > 0.05


def test_negligible_noise_gets_upper_limit(fit):
    x = np.cumsum(lfilter([1], [1, -0.5], np.random.default_rng(SEED).normal(size=300)))
    rows = [(t, t, "y", x[t]) for t in range(1, 300)]
    noise, push = parse_json_output(
        fit("plant: {A: 1}\nsensors: {y: {C: 1}}", rows, "--noise", "--json")
    )["noise"]
    assert noise["source"] == "limit" and 0 < noise["value"] < 0.5
    assert push["value"] == pytest.approx(np.diff(x[1:]).std(), rel=0.05)


@pytest.mark.parametrize("reference", [False, True])
def test_coloured_errors_recommend_guaranteed_criterion(fit, reference):
    x, rows = simulate_cart(SEED, 500)
    slow = lfilter([0.2], [1, -0.98], np.random.default_rng(1).normal(size=501))
    rows = [(a, s, n, v + slow[s] * (n == "gps")) for a, s, n, v in rows]
    output = fit(
        CART_SPEC, rows, "--noise", *write_reference(x, 1, lambda t: t + 0.1) * reference
    ).stdout
    assert "far from white. Design with the criterion guaranteed" in output


def shift_gps_clock(rows, early):
    """Convert `rows` to seconds, and move the GPS stamps back by `early` seconds."""
    return [
        (f"{50 + a / 10:.3f}", f"{50 + s / 10 - early * (n == 'gps'):.3f}", n, v)
        for a, s, n, v in rows
    ]


@pytest.mark.parametrize("early", [0, 0.12, -18])
@pytest.mark.parametrize("reference", [False, True])
def test_fit_finds_clock_offset(fit, early, reference):
    x, rows = simulate_cart(SEED, 500, disturbance_rms=8)
    flags = (
        "--seconds",
        "--start=50",
        *write_reference(x, 1, lambda t: f"{50 + t / 10:.1f}") * reference,
    )
    spec = CART_SPEC.replace("0.8", "8")
    odo, gps = parse_json_output(
        fit(spec, shift_gps_clock(rows, early), "--clock", "--json", *flags)
    )["clocks"]
    assert odo["seconds"] == 0 and gps["seconds"] == pytest.approx(early, abs=0.02 * bool(early))
    assert netlmi.load_spec("new.yaml").sensors[1].delays == (1, 2, 3)


def test_clock_is_fitted_before_noise(fitted):
    rows = shift_gps_clock(simulate_cart(SEED, 2000, disturbance_rms=2)[1], 0.8)
    actual = fitted(SPEC_WITHOUT_RMS, rows, "--seconds", "--start=50", "--clock", "--noise")
    assert actual.sensors[1].clock_offset == pytest.approx(0.8, abs=0.04)
    assert_allclose(list_rms_values(actual), [0.1, 0.5, 2], 0.1)


def test_clock_is_unidentifiable_at_rest(fit):
    x, rows = simulate_cart(SEED, 400, disturbance_rms=0)
    actual = parse_json_output(fit(CART_SPEC, rows, "--clock", "--json", *write_reference(x)))
    assert actual["clocks"][1] == {
        "sensors": ["gps"],
        "seconds": 0,
        "source": "the log cannot tell it",
        "drift": 0,
    }


def test_late_reference_does_not_shift_stamps(fit):
    x, rows = simulate_cart(SEED, 400, disturbance_rms=8)
    gps = parse_json_output(
        fit(CART_SPEC, rows, "--clock", "--json", *write_reference(x, 1, lambda t: t + 9))
    )["clocks"][1]
    assert gps["seconds"] == 0 and "check the reference's clock" in gps["source"]
