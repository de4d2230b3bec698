"""The cause of a lost certificate. Each hint is applied to the spec, designed, and replayed."""

import numpy as np
import pytest
import yaml

import netlmi
from netlmi.spec import dump_spec
from tests.logs.synthetic import CART_SPEC, HEADER, parse_json_output, simulate_cart, write_table

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.runtime.TrafficWarning")

ROWS = simulate_cart(1, 200)[1]
RATES = """\
plant: {period: 0.1, A: [1 0.1; 0 1], Bw: [0.005, 0.1], disturbance_rms: 0.8}
sensors:
  gps: {C: [1 0; 1 0], axes: [a, b], noise_rms: 0.5, rate: 2.5Hz, delays: 1..2}
"""


def replay(tmp_path, bank, rows, **options):
    return netlmi.replay(bank, write_table(tmp_path / "log.csv", HEADER, sorted(rows)), **options)


def apply_spec_changes(bank, changes):
    tree = yaml.safe_load(dump_spec(netlmi.spec.parse_spec(netlmi.Bank.load(bank).spec)))
    for key, value in changes.items():
        *sections, name = key.split(".")
        section = tree
        for section_name in sections:
            section = section[section_name]
        section[name] = value
    return yaml.safe_dump(tree, sort_keys=False)


def change_gps_sample(change):
    """Return ROWS with `change` applied to the GPS sample that arrives at step 100."""
    return [change(*row) if (row[0], row[2]) == (100, "gps") else row for row in ROWS]


def test_late_sample_has_two_hints(tmp_path, get_bank_path):
    rows = change_gps_sample(lambda a, s, n, v: (102, 97, n, v))
    loss = replay(tmp_path, get_bank_path(), rows).certificate_loss
    assert (loss.period, loss.sensors, loss.key) == (102, ("gps",), "sensors.gps.max_silence")
    assert "1 sample of gps came 5 periods late, but its largest delay is 3" in loss.cause
    assert loss.covered_by == [{"sensors.gps.delays": "1..5"}, {"sensors.gps.max_silence": "8"}]
    for changes in loss.covered_by:
        assert replay(
            tmp_path, get_bank_path(apply_spec_changes(get_bank_path(), changes)), rows
        ).certified


@pytest.mark.parametrize(
    "change, options, reason",
    [
        (lambda a, s, n, v: (a, s, n, np.inf), {}, "had no value"),
        (lambda a, s, n, v: (a, a + 2, n, v), {}, "had a stamp in the future"),
        (lambda a, s, n, v: (a, s, n, v + 50), {"gate": 5, "initial_error": 1}, "the gate"),
    ],
)
@pytest.mark.filterwarnings("ignore::netlmi.LogWarning")
def test_cause_names_drop_reason(tmp_path, get_bank_path, change, options, reason):
    loss = replay(tmp_path, get_bank_path(), change_gps_sample(change), **options).certificate_loss
    assert reason in loss.cause and loss.covered_by == [{"sensors.gps.max_silence": "8"}]


@pytest.mark.parametrize("seed", range(2))
def test_hint_is_minimal_and_covers_all_violations(tmp_path, get_bank_path, monkeypatch, seed):
    monkeypatch.setattr("netlmi.logs.batches._MAX_BATCH_PERIODS", 7)
    rng = np.random.default_rng(seed)
    rows = [row for row in ROWS if rng.random() < 0.8 or row[0] == 200]
    loss = replay(tmp_path, get_bank_path(), rows).certificate_loss
    (changes,) = loss.covered_by
    arrivals = [0, *(a for a, *_ in rows)]
    gps = [0, *(a for a, _, n, _ in rows if n == "gps")]
    assert changes == {
        "sensors.gps.max_silence": str(np.diff(gps).max()),
        "network.gaps": f"1..{np.diff(arrivals).max()}",
    }
    assert loss.breaches > 1
    assert replay(
        tmp_path, get_bank_path(apply_spec_changes(get_bank_path(), changes)), rows
    ).certified


def test_hint_raises_max_lost_for_incomplete_packets(tmp_path, get_bank_path):
    rows = [(t + 1, t, f"gps_{axis}", 0.0) for t in range(1, 200, 4) for axis in "ab"]
    rows = [row for row in rows if row[1:3] not in [(41, "gps_a"), (45, "gps_b")]]
    loss = replay(tmp_path, get_bank_path(RATES), rows).certificate_loss
    assert loss.sensors == ("gps_a", "gps_b") and "for 12 periods after period 38" in loss.cause
    assert loss.covered_by == [{"sensors.gps_a.max_lost": "2", "sensors.gps_b.max_lost": "2"}]
    assert replay(
        tmp_path, get_bank_path(apply_spec_changes(get_bank_path(RATES), *loss.covered_by)), rows
    ).certified


@pytest.mark.parametrize("criterion", ["guaranteed", "variance"])
def test_horizon_loss_names_first_missing_stamp(tmp_path, get_bank_path, criterion):
    spec = RATES + "  odo: {C: [0 1], noise_rms: 0.1, rate: 10Hz, delays: 0}\n"
    spec = spec.replace("1..2", "8..9") + f"design: {{structure: horizon, criterion: {criterion}}}"
    rows = [(t + 8, t, f"gps_{axis}", 0.0) for t in range(1, 92, 4) for axis in "ab"]
    rows += [(t, t, "odo", 0.0) for t in range(1, 100) if t not in (50, 53, 54)]
    bank = get_bank_path(spec, lyapunov="auto")
    loss = replay(tmp_path, bank, rows).certificate_loss
    assert loss.sensors == ("odo",) and "for 2 periods after period 49" in loss.cause
    assert loss.covered_by == [{"sensors.odo.max_lost": "2"}] and loss.breaches == 2
    assert replay(
        tmp_path, get_bank_path(apply_spec_changes(bank, *loss.covered_by), lyapunov="auto"), rows
    ).certified


def test_online_loss_names_preceding_outage(tmp_path, get_bank_path):
    rows = [row for row in ROWS if row[0] < 100 or row[::2] == (200, "odo")]
    bank = get_bank_path(criterion="variance")
    loss = replay(tmp_path, bank, rows, online=True).certificate_loss
    assert loss.period > 101 and "for 101 periods after period 99" in loss.cause
    assert loss.covered_by == [{"sensors.gps.max_silence": "105", "network.gaps": "1..101"}]
    assert replay(tmp_path, get_bank_path(), rows, online=True).certificate_loss is None


def test_cause_names_undesigned_pattern(tmp_path, get_bank_path):
    spec = CART_SPEC.replace("gaps: 1..2", "gaps: 1..2, patterns: [[odo], [odo, gps]]")
    rows = [row for row in ROWS if not (row[0] in (100, 101) and row[2] == "odo")]
    loss = replay(tmp_path, get_bank_path(spec), rows).certificate_loss
    assert loss.period == 101 and "network.patterns" in loss.cause


def test_summary_shows_time_cause_and_hints(run_cli, get_bank_path):
    rows = sorted(change_gps_sample(lambda a, s, n, v: (102, 97, n, v)))
    log = write_table("log.csv", HEADER, [(a / 10, s / 10, n, v) for a, s, n, v in rows])
    arguments = "run", get_bank_path(), log, "--seconds", "-o", "out.csv"
    output = run_cli(*arguments).stdout
    assert "the time 10.2" in output and "`delays: 1..5` for gps" in output and "or by" in output
    assert parse_json_output(run_cli(*arguments, "--json"))["certificate_loss"]["time"] == "10.2"
