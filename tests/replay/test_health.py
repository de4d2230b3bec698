"""Faults of sensors and of the traffic, as `run` and `fit` show them."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import netlmi
from netlmi.runtime import Predictor
from tests.logs.synthetic import (
    CART_SPEC,
    HEADER,
    parse_csv,
    parse_json_output,
    simulate_cart,
    write_table,
)

CASES = Path(__file__).parent / "cases"
GATED = "--online", "--gate=5"
LIMITED_BARO = "0.3, delays", "0.3, max_repeats: 5, delays"
WRAPPING = "offset:", "wrap: 65536, offset:"
VALID_PROBE = "a: {", "a: {valid: [-40, 80], "


def read_spec_text(name, change=("", "")):
    return (CASES / f"{name}.yaml").read_text().replace(*change)


@pytest.fixture
def run(run_cli, get_bank_path):
    def replay(name, *flags, change=("", "")):
        bank = get_bank_path(read_spec_text(name, change), criterion="variance")
        truth = [f"--truth={path}" for path in CASES.glob(f"{name}-truth.csv")]
        return run_cli("run", bank, CASES / f"{name}.csv", "-o", "out.csv", *truth, *flags)

    return replay


def read_estimates():
    return parse_csv(Path("out.csv").read_text())


def index_faults(result):
    return {(fault["kind"], fault["sensor"]): fault for fault in result["faults"]}


def fit_case(name, change=("", ""), **options):
    Path("spec.yaml").write_text(read_spec_text(name, change))
    return netlmi.fit_spec("spec.yaml", CASES / f"{name}.csv", no_bounds=True, **options)


def test_run_names_sensor_with_error_code(run):
    result = parse_json_output(run("error-code", *GATED, "--health", "--json"))
    assert_allclose(read_estimates()["T"], 14, atol=0.2)
    assert {sensor for _, sensor in index_faults(result)} - {None} == {"a"}
    assert index_faults(result)["refused", "a"]["first"] == 100
    assert not read_estimates()["healthy"][99:159].any() and result["healthy_at_end"]
    output = run("error-code", *GATED).stdout
    assert (
        "a: " in output.partition("\n  refused")[2].partition("\n")[0] and "heavier tails" in output
    )


@pytest.mark.parametrize("estimator", ["predictor", "kalman"])
def test_invalid_readings_are_dropped(run, estimator):
    result = parse_json_output(
        run("error-code", "--estimator", estimator, "--json", change=VALID_PROBE)
    )
    assert result["counters"]["invalid"] == 60 and result["error"]["max"] < 0.2
    assert not any(sensor["findings"] for sensor in result["innovations"].values())
    fitted = fit_case("error-code", VALID_PROBE, noise=False)
    assert fitted.invalid == {"a": 60} and fitted.innovations["a"].ratio < 1.2


def test_gate_rejects_whole_packet(run):
    result = parse_json_output(run("bad-packet", *GATED, "--json"))
    assert result["counters"]["rejected"] == 2 and not read_estimates()["y"].any()
    assert index_faults(result)["refused", "pose_x"]["first"] == 20


@pytest.mark.parametrize("flags", [(), GATED], ids=["stored", "gated"])
def test_run_attributes_fault_to_frozen_sensor(run, flags):
    result = parse_json_output(run("stuck", *flags, "--json"))
    assert not result["healthy_at_end"]
    assert result["innovations"]["baro"]["findings"] == ["frozen"]
    assert result["innovations"]["baro"]["frozen"]["first"] == 301
    assert not result["innovations"]["gps"]["findings"]
    output = run("stuck", *flags).stdout
    assert "Frozen: baro repeats" in output and "`max_repeats: 5`" in output
    assert "is not gps, but the frozen baro" in output


@pytest.mark.parametrize("flags", [GATED, ["--estimator=kalman"]], ids=["gated", "kalman"])
def test_max_repeats_drops_frozen_sensor(run, flags):
    result = parse_json_output(run("stuck", *flags, "--json", change=LIMITED_BARO))
    assert result["counters"]["invalid"] == 295 and result["error"]["rms"] < 0.3
    assert not any(sensor["findings"] for sensor in result["innovations"].values())
    if flags == GATED:
        assert index_faults(result)["frozen", "baro"]["periods"] == 295


@pytest.mark.filterwarnings("ignore::netlmi.LogWarning")
@pytest.mark.parametrize("truth", [None, CASES / "stuck-truth.csv"], ids=["alone", "reference"])
@pytest.mark.parametrize("change", [("", ""), LIMITED_BARO], ids=["unlimited", "max_repeats"])
def test_fit_excludes_repeats_from_noise(run_cli, change, truth):
    result = fit_case("stuck", change, noise=True, truth=truth)
    assert [s.noise_rms for s in result.spec.sensors] == pytest.approx([0.3, 1], rel=0.15)
    assert not result.innovations["gps"].findings
    assert (result.innovations["baro"].frozen is None) == (change == LIMITED_BARO)


def test_fit_summary_reports_repeats(run_cli):
    output = run_cli("fit", CASES / "stuck.yaml", CASES / "stuck.csv", "-o", "new.yaml").stdout
    assert "Frozen: baro repeats" in output and "`max_repeats: 5`" in output


@pytest.mark.parametrize("estimator", ["predictor", "kalman", "random-delay"])
def test_run_tracks_wrapping_counter(run, estimator):
    flags = "--estimator", estimator, "--json", "--start", int(estimator == "random-delay")
    assert parse_json_output(run("counter-wrap", *flags, change=WRAPPING))["error"]["rms"] < 3e-4


def test_whole_wrap_counts_as_error_not_noise(run):
    result = parse_json_output(
        run("counter-wrap", "--json", "--initial=29.127,-0.3", change=WRAPPING)
    )
    assert result["error"]["rms"] == pytest.approx(65536 / 2250, rel=1e-3)
    fitted = fit_case("counter-wrap", WRAPPING, truth=CASES / "counter-wrap-truth.csv", noise=True)
    assert fitted.spec.sensors[0].noise_rms == pytest.approx(0.3, rel=0.3)


def build_coarse_rows(seed, step):
    """Return rows whose GPS readings are rounded to `step`, with no other noise."""
    rows = simulate_cart(seed, 1000, disturbance_rms=0.2, gps_rms=0)[1]
    return [(a, s, n, step * round(v / step) if n == "gps" else v) for a, s, n, v in rows]


def build_resting_rows(seed, gps_bias):
    """Return rows of a cart that stops abruptly, with an odometer that then reads exactly 0."""
    rng = np.random.default_rng(seed)
    speed = np.where((np.arange(1000) > 300) & (np.arange(1000) < 700), 0, 2.0)
    position = 0.1 * np.cumsum(speed)
    rows = []
    for t in range(1, 1000):
        rows.append((t, t, "odo", speed[t] and rng.normal(speed[t], 0.1)))
        if t % 4 == 0:
            rows.append((t, t - 1, "gps", rng.normal(position[t - 1] + gps_bias, 0.5)))
    return rows


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "rows, size",
    [
        (build_coarse_rows, 2),
        (build_coarse_rows, 20),
        (build_resting_rows, 0),
        (build_resting_rows, 3),
    ],
)
def test_frozen_detection_ignores_coarse_and_resting_sensors(
    tmp_path, get_bank_path, rows, size, seed
):
    rows = rows(seed, size)
    runs = (
        len(list(group))
        for sensor in ("odo", "gps")
        for _, group in itertools.groupby(v for *_, name, v in rows if name == sensor)
    )
    assert max(runs) > 12
    result = netlmi.replay(get_bank_path(), write_table(tmp_path / "log.csv", HEADER, rows))
    assert not any(sensor_result.frozen for sensor_result in result.innovations.values())


@pytest.mark.parametrize("sensor", ["odo", "gps"])
def test_frozen_detection_finds_temporary_freeze(tmp_path, get_bank_path, sensor):
    rows = simulate_cart(5, 1000, initial_state=[0, 3])[1]
    held = next(v for a, _, n, v in rows if (a, n) == (600, sensor))
    rows = [(a, s, n, held if n == sensor and 600 < a < 800 else v) for a, s, n, v in rows]
    result = netlmi.replay(get_bank_path(), write_table(tmp_path / "log.csv", HEADER, rows))
    findings = {
        name: sensor_result.findings
        for name, sensor_result in result.innovations.items()
        if sensor_result.findings
    }
    assert findings == {sensor: ("frozen",)}


@pytest.mark.filterwarnings("ignore::netlmi.runtime.TrafficWarning", "ignore:The halves")
@pytest.mark.parametrize("seed", range(3))
def test_filter_and_fit_drop_same_samples_as_predictor(tmp_path, get_bank_path, monkeypatch, seed):
    monkeypatch.setattr("netlmi.logs.batches._MAX_BATCH_PERIODS", 7)
    text = CART_SPEC.replace(
        "delays: 1..3", "offset: 1, valid: [0, 2], max_repeats: 1, delays: 1..3"
    )
    rng = np.random.default_rng(seed)
    rows = [(t, t, "odo", 0.01 * t) for t in range(1, 301)]
    rows += [(t + 1, t, "gps", rng.choice([0, 2, 2, 2, 3])) for t in range(1, 298)]
    copies = [(a + 2, s, n, v) for a, s, n, v in rows if n == "gps" and s % 3 == 0]
    clean = write_table(tmp_path / "clean.csv", HEADER, sorted(rows))
    copied = write_table(tmp_path / "copied.csv", HEADER, sorted(rows + copies))
    bank = get_bank_path(text)
    dropped = netlmi.replay(bank, copied, online=True).counters["invalid"]
    kalman = [netlmi.replay(bank, log, estimator="kalman") for log in (clean, copied)]
    assert kalman[0].counters["invalid"] == dropped > 100
    assert_array_equal(kalman[0].estimates["p"], kalman[1].estimates["p"])
    assert netlmi.fit_spec(bank.with_suffix(".yaml"), clean, no_bounds=True).invalid == {
        "gps": dropped
    }


X, ROWS = simulate_cart(4, 700)
OUTAGE_ROWS = [row for row in ROWS if not (200 < row[0] < 230 or 400 < row[0] < 460)]


def step_predictor(bank, **options):
    """Yield the predictor's faults and error bound in each period of OUTAGE_ROWS."""
    predictor = Predictor.load(bank, **options)
    for t in range(1, 701):
        predictor.step([(n, v, a - s) for a, s, n, v in OUTAGE_ROWS if a == t])
        yield predictor.faults, predictor.error_bound


@pytest.mark.parametrize("options", [{}, {"online": True}, {"initial_error": 1}], ids=str)
def test_replay_faults_match_predictor(tmp_path, get_bank_path, monkeypatch, options):
    monkeypatch.setattr("netlmi.logs.batches._MAX_BATCH_PERIODS", 16)
    bank = get_bank_path(criterion="variance")
    log = write_table(tmp_path / "log.csv", HEADER, OUTAGE_ROWS)
    result = netlmi.replay(bank, log, health=True, **options)
    active_faults = [faults for faults, _ in step_predictor(bank, **options)]
    assert result.estimates["healthy"].tolist() == [
        not period_faults for period_faults in active_faults
    ]
    assert result.healthy_periods == active_faults.count([])
    assert {(fault.kind, fault.sensor) for fault in result.faults} == set().union(*active_faults)
    for record in result.faults:
        is_active = [
            (record.kind, record.sensor) in period_faults for period_faults in active_faults
        ]
        lengths = [len(list(group)) for key, group in itertools.groupby(is_active) if key]
        assert (record.periods, record.episodes) == (sum(lengths), len(lengths))
        assert record.longest == max(lengths)
        assert [record.first, record.last] == (np.flatnonzero(is_active)[[0, -1]] + 1).tolist()
    is_healthy = result.estimates["healthy"]  # in each outage, between them, and at the end
    assert is_healthy[[225, 350, 450, -1]].tolist() == [False, True, False, True]


def test_error_bound_statistics_match_predictor(run_cli, get_bank_path, monkeypatch):
    monkeypatch.setattr("netlmi.logs.batches._MAX_BATCH_PERIODS", 64)
    write_table("log.csv", HEADER, OUTAGE_ROWS)
    write_table("truth.csv", "time,p", enumerate(X[:600, 0]))
    bounds = np.concatenate(
        [bound for _, bound in step_predictor(get_bank_path(), initial_error=[2, 1])]
    )
    limit = float(np.quantile(bounds, 0.7))
    arguments = (
        "run",
        get_bank_path(),
        "log.csv",
        "-oout.csv",
        "--initial-error=2,1",
        "--truth=truth.csv",
    )
    result = parse_json_output(
        run_cli(*arguments, "--skip=20", "--limit", limit, "--health", "--json")
    )
    assert_array_equal(read_estimates()["p_bound"], bounds)

    statistics = result["error_bound"]["p"]
    ratios = (np.abs(read_estimates()["p"] - X[1:, 0]) / bounds)[20:599]
    below = bounds[20:] <= limit
    assert statistics["periods"] == 680 and statistics["max"] == bounds[20:].max()
    for percent, value in {"50": statistics["median"], **statistics["percentiles"]}.items():
        exact = np.percentile(bounds[20:], float(percent), method="inverted_cdf")
        assert exact <= value <= 1.001 * exact
    healthy_too = (below * read_estimates()["healthy"][20:]).sum()
    assert [*statistics["below_limit"].values()] == [limit, below.sum(), healthy_too]
    expected = [579, np.sqrt(np.mean(ratios**2)), ratios.max(), np.sum(ratios > 1)]
    assert_allclose([*statistics["error"].values()], expected)
    output = run_cli(*arguments).stdout
    assert "in 99.9% of the periods" in output and "error / bound: " in output


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--initial-error=1,2,3", "one for each of p, v"),
        ("--initial-error=-1", "not negative"),
        ("--initial-error=big", "It is 'big'"),
        ("--limit=1", "needs --initial-error"),
        ("--initial-error=1 --limit=1,2", "one for each of p with"),
        ("--initial-error=1 --limit=0", "a positive number"),
        ("--initial-error=1 --skip=1min", "--skip leaves no period"),
        ("--health --estimator=kalman", "needs the predictor"),
    ],
)
def test_run_rejects_invalid_flag(run_cli, get_bank_path, flags, cause):
    write_table("log.csv", HEADER, ROWS[:20])
    result = run_cli("run", get_bank_path(), "log.csv", "-oout.csv", *flags.split())
    assert result.exit_code == 2 and cause in result.stderr and not Path("out.csv").exists()
