"""The error against a reference, the consistency test, and the plot."""

import math
from pathlib import Path

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose

import netlmi
from netlmi.core.formatting import format_upper_bound
from netlmi.diagnostics.innovations import FilterProblem, run_filters
from netlmi.diagnostics.segments import Segments
from netlmi.model.plant import build_extended_plant
from netlmi.replay import reference
from netlmi.replay.output.trace import BinnedExtremes
from netlmi.runtime import Predictor
from tests.logs.reading import use_small_batches
from tests.logs.synthetic import (
    CART_SPEC,
    HEADER,
    parse_csv,
    parse_csv_output,
    parse_json_output,
    simulate_cart,
    write_table,
)

X, ROWS = simulate_cart(2, 400)
TWO_OUTPUT_SPEC = CART_SPEC.replace("outputs: {C: [1, 0], names: [p]}\n", "")


@pytest.fixture
def run(run_cli, get_bank_path):
    def replay(rows, *flags, spec=CART_SPEC, **options):
        log = write_table("log.csv", HEADER, rows)
        return run_cli("run", get_bank_path(spec, **options), log, "-o", "out.csv", *flags)

    return replay


def read_estimates():
    return parse_csv(Path("out.csv").read_text())


@pytest.mark.parametrize("skip, first", [("0", 11), ("50", 51), ("2.5s", 26), ("30periods", 31)])
def test_error_uses_interpolated_reference(run, skip, first, monkeypatch):
    use_small_batches(monkeypatch)
    monkeypatch.setattr(reference, "_SEARCHED_ROWS", 5)
    times = np.arange(10.4, 390, 0.7)
    truth = np.column_stack([np.interp(times, range(401), x) for x in X.T])
    write_table(
        "truth.csv",
        "time,v,other,p",
        [(t, v, "a", p) for t, (p, v) in zip(times, truth, strict=True)],
    )
    error = parse_json_output(
        run(ROWS, "--truth=truth.csv", "--skip", skip, "--json", spec=TWO_OUTPUT_SPEC)
    )["error"]
    steps, actual = np.arange(first, 390), read_estimates()
    errors = [
        actual[n][steps - 1] - np.interp(steps, times, truth[:, k]) for k, n in enumerate("pv")
    ]
    assert error["periods"] == len(steps)
    assert error["rms"] == pytest.approx(np.sqrt(np.mean(np.hypot(*errors) ** 2)))
    assert error["max"] == pytest.approx(np.hypot(*errors).max())
    assert error["outputs"]["v"] == pytest.approx(np.sqrt(np.mean(errors[1] ** 2)))


def test_reference_may_have_renamed_subset_of_outputs(run):
    write_table("truth.csv", "t,x,v", [(t, x, None) for t, x in enumerate(X[:, 0])])
    flags = "--truth=truth.csv", "--truth-column=time=t", "--truth-column=p=x", "--json"
    error = parse_json_output(run(ROWS, *flags, spec=TWO_OUTPUT_SPEC))["error"]
    assert error["outputs"] == {
        "p": pytest.approx(np.sqrt(np.mean((read_estimates()["p"] - X[1:, 0]) ** 2)))
    }


WAVE = """
plant: {A: [1 1 0; 0 1 0; 0 0 0.5], disturbance_rms: [0, 0.5, 0.01]}
outputs: {C: [1 0 0], names: [p]}
sensors: {gps: {C: [1 0 1], noise_rms: 0.5, delays: 1..3}}
network: {gaps: 1..2}
"""


@pytest.mark.parametrize("spec", [CART_SPEC, WAVE], ids=["alone", "beside a wave"])
def test_angle_error_is_wrapped(run, spec):
    angles = [(t, (7 * t + 180) % 360 - 180) for t in range(200)]
    write_table("truth.csv", "time,p", angles[::2])
    rows = [(t, t, "gps", angle) for t, angle in angles[1:]]
    spec = spec.replace("delays: 1..3", "angle: degrees, delays: 0")
    actual = parse_json_output(
        run(rows, "--online", "--truth=truth.csv", "--skip=100", "--json", spec=spec)
    )
    assert actual["error"]["max"] < 0.1 and read_estimates()["p"][-1] > 1000


@pytest.mark.parametrize(
    "rows, cause",
    [
        ([(500, 1), (600, 1)], "It begins at 500, and the run goes from 0 to 400"),
        ([(1, 1), (9, 1), (5, 1)], "line 4: the reference's time goes back"),
    ],
)
def test_run_rejects_unusable_reference(run, rows, cause):
    result = run(ROWS, "--truth", write_table("truth.csv", "time,p", rows))
    assert result.exit_code == 2 and cause in result.stderr and not Path("out.csv").exists()


def test_summary_shows_only_valid_bounds(run, get_bank_path):
    truth = "--truth", write_table("truth.csv", "time,p", enumerate(X[:, 0]))
    bank = netlmi.Bank.load(get_bank_path(criterion="variance"))
    rms, std = (f"{format_upper_bound(x, 4)} on the" for x in (bank.rms, bank.std))
    stored = run(ROWS, *truth, criterion="variance").stdout
    online = run(ROWS, *truth, "--online", criterion="variance").stdout
    assert rms in stored and std in stored and std in online and rms not in online
    assert "none for this estimator" in run(ROWS, *truth, "--online").stdout
    outage_rows = [row for row in ROWS if not 100 < row[0] < 140]
    assert "not for this run" in run(outage_rows, *truth).stdout
    assert parse_json_output(run(outage_rows, "--json"))["bounds"] == {}
    assert "the error is above it" in run(simulate_cart(2, 400, gps_rms=9)[1], *truth).stdout


def test_online_certificate_recovers(run):
    outage_rows = [row for row in ROWS if not 100 < row[0] < 140]
    actual = parse_json_output(run(outage_rows, "--online", "--json", criterion="variance"))
    flags = read_estimates()["certified"]
    assert flags[:100].all() and not flags[130] and flags[200:].all()
    assert not actual["certified"] and actual["certified_periods"] == flags.sum()


@pytest.mark.parametrize("online", [False, True])
def test_std_and_innovations_match_predictor(run, get_bank_path, online):
    flags = ["--online"] * online
    run(ROWS, "--innovations=e.csv", *flags, criterion="variance")
    predictor = Predictor.load(get_bank_path(criterion="variance"), online=online)
    stds, variances, innovations = [], [], []
    for t in range(1, 401):
        predictor.step([(n, v, a - s) for a, s, n, v in ROWS if a == t])
        stds.append(predictor.std[0])
        variances.append(predictor.covariance[1, 1])
        innovations += [
            (t, innovation.value, innovation.std, innovation.delay)
            for innovation in predictor.innovations
        ]
    assert list(read_estimates()) == ["period", "p", "p_std", "certified"]
    assert_allclose(read_estimates()["p_std"], stds)
    actual = parse_csv(Path("e.csv").read_text())
    assert_allclose(
        np.transpose([actual[k] for k in ("period", "innovation", "std", "delay")]), innovations
    )
    run(ROWS, "--states", *flags, criterion="variance")
    assert_allclose(read_estimates()["v_std"] ** 2, variances)


def test_filter_stack_matches_filterpy(get_bank_path):
    rng, plant = (
        np.random.default_rng(0),
        build_extended_plant(netlmi.load_spec(get_bank_path().with_suffix(".yaml"))),
    )
    values = np.where(rng.random((2, 60, 2)) < 0.7, rng.normal(size=(2, 60, 2)), np.nan)
    data = Segments(
        np.array([0, 60]), values, values * np.nan, np.zeros((2, 60, 0)), np.zeros((2, 60, 2))
    )
    rms = np.array([[0.1, 0.5, 0.8], [0.3, 0.2, 4.0]])
    e, s = run_filters(FilterProblem(plant, np.zeros(2), data), rms)
    for filter_index, segment in np.ndindex(2, 2):
        kalman = KalmanFilter(2, 1)
        kalman.F, kalman.Q = plant.A, plant.B @ plant.B.T * rms[filter_index, 2] ** 2
        kalman.P *= 1e7
        for t, readings in enumerate(values[segment]):
            kalman.predict()
            for i in np.flatnonzero(np.isfinite(readings)):
                kalman.update(readings[i], rms[filter_index, i] ** 2, plant.C[[i]])
                if t > 10:
                    actual = e[filter_index, segment, t, i], s[filter_index, segment, t, i]
                    assert_allclose(actual, [kalman.y.item(), kalman.S.item()], 1e-4, 1e-4)


def build_altered_rows(change, **levels):
    return [(a, s, n, v + change(n, s)) for a, s, n, v in simulate_cart(3, 1500, **levels)[1]]


@pytest.mark.parametrize(
    "rows, sensor, finding",
    [
        (lambda: build_altered_rows(lambda n, t: 0, gps_rms=1), "gps", "too large"),
        (lambda: build_altered_rows(lambda n, t: 0, gps_rms=0.2), "gps", "too small"),
        (lambda: build_altered_rows(lambda n, t: 0.1 * (n == "odo")), "gps", "biased"),
        (
            lambda: build_altered_rows(
                lambda n, t: 0.6 * math.sin(t / 15) * (n == "gps"), gps_rms=0.3
            ),
            "gps",
            "not white",
        ),
        (lambda: build_altered_rows(lambda n, t: 2 * (t == 700 and n == "odo")), "odo", "outliers"),
    ],
)
def test_summary_reports_finding_with_hint(run, rows, sensor, finding):
    output = run(rows()).stdout
    assert finding in output.partition(f"\n  {sensor}  ")[2].partition("(")[0]
    assert f"\n{finding.capitalize()}: " in output


@pytest.mark.parametrize("seed", range(3))
def test_correct_spec_has_no_findings(run, seed):
    rows = simulate_cart(seed, [150, 1000, 10_000][seed % 3], initial_state=[3e6 * (seed % 2), 20])[
        1
    ]
    for test in parse_json_output(run(rows, "--json"))["innovations"].values():
        assert not test["findings"] and abs(test["ratio"] - 1) < 3 / test["samples"] ** 0.5


def test_plot_has_all_labels(run, monkeypatch):
    from netlmi.core import plotting

    monkeypatch.setitem(plotting._SETTINGS, "svg.fonttype", "none")
    spec = CART_SPEC.replace("names: [p]", "names: ['$p^$ <b>']")
    write_table("truth.csv", "time,$p^$ <b>", enumerate(X[:, 0]))
    outage_rows = [row for row in ROWS if not 100 < row[0] < 140]
    arguments = "--truth=truth.csv", "--plot=run.svg"
    assert run(outage_rows, *arguments, spec=spec, criterion="variance").exit_code == 0
    svg = Path("run.svg").read_text("utf-8")
    for label in ("estimate", "± 2 std", "samples", "reference", "not certified", "$p^$ &lt;b&gt;"):
        assert f">{label}<" in svg
    assert ">not healthy<" in svg and "mathdefault" not in svg
    assert run(ROWS[:1], "--plot=run.svg", "--initial-error=1").exit_code == 0
    svg = Path("run.svg").read_text("utf-8")
    assert ">± error bound<" in svg and "not certified" not in svg


def test_plot_clips_loose_bound_and_labels_dates(run, monkeypatch):
    from matplotlib.figure import Figure

    figures = []
    monkeypatch.setattr(
        Figure, "savefig", lambda self, path, **_: figures.append(self) or path.touch()
    )
    rows = [(1.7e9 + 10 * a, 1.7e9 + 10 * s, n, v / 1000) for a, s, n, v in ROWS]
    spec = CART_SPEC.replace("period: 0.1", "period: 10")
    assert run(rows, "--seconds", "--plot=run.png", "--initial-error=1", spec=spec).exit_code == 0
    absolute, residual, arrivals, _ = figures[0].axes
    assert 1e-3 < residual.get_ylim()[1] < 5e-3 and "off the scale" in residual.get_title("right")
    assert np.ptp(absolute.get_ylim()) < 1.5 * np.ptp(X[:, 0]) / 1000
    figures[0].draw_without_rendering()
    assert "22:30" in [label.get_text() for label in arrivals.get_xticklabels()]
    assert "2023-Nov-14" in arrivals.xaxis.get_offset_text().get_text()


@pytest.mark.parametrize("extreme_value", [1e30, 1.7e308])
def test_extreme_value_affects_no_finding_or_plot(run, extreme_value):
    rows = [(a, s, n, extreme_value if (a, n) == (396, "gps") else v) for a, s, n, v in ROWS]
    result = run(rows, "--json", *["--plot=run.svg"] * (extreme_value > 1e100))
    assert "too small" not in parse_json_output(result)["innovations"]["gps"]["findings"]
    assert not result.stderr


def test_binned_extremes_preserve_spikes():
    values, envelope = np.random.default_rng(0).normal(size=4096 * 8), BinnedExtremes(1)
    for t in np.split(np.arange(len(values)), 32):
        envelope.extend_to(t[-1])
        envelope.add(t, 0 * t, values[t])
    assert_allclose(envelope.high[:, 0], values.reshape(-1, 8).max(axis=1))
    assert_allclose(envelope.low[:, 0], values.reshape(-1, 8).min(axis=1))


def test_innovations_csv_escapes_formulas(run):
    rows = [(a, s, n.replace("gps", "=1+1"), v) for a, s, n, v in ROWS]
    result = run(rows, "--innovations=e.csv", "-o", "-", spec=CART_SPEC.replace("gps", "'=1+1'"))
    assert len(parse_csv_output(result)["p"]) == 400
    assert set(parse_csv(Path("e.csv").read_text())["sensor"]) == {"odo", "'=1+1"}


def test_angle_is_unwrapped_across_segments(run):
    """The angle is no integrator, so a missed wrap would look like a large error."""
    spec = """
    plant: {A: [0.98 0.1; 0 0.95], Bw: [0; 1], disturbance_rms: 0.5}
    sensors:
      a: {C: [1 0], noise_rms: 0.15, delays: 0, angle: radians}
      b: {C: [0 1], noise_rms: 0.1, delays: 0}
    network: {gaps: 1, patterns: all}
    """
    rng, rows, angle, speed = np.random.default_rng(1), [], 0, 0
    for t in range(1, 3000):
        angle, speed = 0.98 * angle + 0.1 * speed, 0.95 * speed + rng.normal(0, 0.5)
        reading = (rng.normal(angle, 0.15) + np.pi) % (2 * np.pi) - np.pi
        rows += [(t, t, "a", reading), (t, t, "b", rng.normal(speed, 0.1))]
    for consistency in parse_json_output(run(rows, "--json", spec=spec))["innovations"].values():
        assert consistency["ratio"] == pytest.approx(1, abs=0.05) and not consistency["findings"]
