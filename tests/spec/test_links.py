"""The keys of statistical links and deadbands."""

import re
from types import SimpleNamespace

import numpy as np
import pytest

from netlmi.bank.links import compute_mean_time_between_outages
from netlmi.errors import InputError
from netlmi.model.deadbands import build_deadbands
from netlmi.model.plant import build_extended_plant
from netlmi.spec import build_spec, dump_spec, load_spec, parse_spec, with_design, with_gaps
from netlmi.spec.derived.links import list_link_warnings

PLANT = {"A": 1, "period": 0.1, "disturbance_rms": 0.1}
SENSOR = {"C": 1, "noise_rms": 0.1, "rate": "5Hz", "delays": "0..1"}
DEADBAND = {"deadband": 0.5, "heartbeat": "1.1s"}


def build_link_spec(*sensors, **sections):
    entries = {name: SENSOR | keys for name, keys in zip("abc", sensors, strict=False)}
    return build_spec(plant=PLANT, sensors=entries, **sections)


def test_lossy_packets_share_the_outage_probability(project_root):
    spec = load_spec(project_root / "configs" / "rooms.yaml")
    # 0.2⁷ ≤ 1e-4 / 3 < 0.2⁶, and 0.05·(2/3)¹⁹ ≤ 1e-4 / 3 < 0.05·(2/3)¹⁸.
    assert [sensor.max_lost for sensor in spec.sensors] == [6, 6, 19, 0]
    assert [sensor.max_silence for sensor in spec.sensors] == [44, 44, 122, 11]
    assert dump_spec(parse_spec(dump_spec(spec))) == dump_spec(spec)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"loss_probability": "10%"}, 3),  # 0.1⁴ is exactly the default
        ({"loss_probability": 0}, 0),
        ({"loss_probability": 1e-5}, 0),
        ({"loss_probability": 0.3, "mean_burst_length": 1}, 1),
        ({"loss_probability": 0.1, "C": "[1; 1]"}, 3),  # two axes are one packet
    ],
)
def test_max_lost_is_the_smallest_sufficient_limit(keys, expected):
    assert build_link_spec(keys).sensors[0].max_lost == expected


def test_max_lost_follows_an_overridden_outage_probability():
    spec = parse_spec(dump_spec(build_link_spec({"loss_probability": 0.1})))
    changed = with_design(spec, outage_probability="1%")
    assert (changed.sensors[0].max_lost, changed.network.gaps[-1]) == (1, 5)


@pytest.mark.parametrize("burst_length", [None, 3])
def test_outage_rate_matches_a_simulated_link(burst_length):
    keys = {"loss_probability": 0.2, "mean_burst_length": burst_length}
    spec = build_link_spec(keys, design={"outage_probability": 0.01})
    rng = np.random.default_rng(0)
    mean_burst = burst_length or 1 / 0.8
    bursts = rng.geometric(1 / mean_burst, 400_000)
    sample_count = bursts.sum() + rng.geometric(1 / (4 * mean_burst), len(bursts)).sum()
    assert bursts.sum() / sample_count == pytest.approx(0.2, rel=0.01)
    excess = (bursts - spec.sensors[0].max_lost).clip(0)
    assert excess.sum() / sample_count <= 0.01
    seconds = sample_count / 5 / np.count_nonzero(excess)
    bank = SimpleNamespace(spec=dump_spec(spec))
    assert compute_mean_time_between_outages(bank) == pytest.approx(seconds, rel=0.04)


def test_deadband_adds_to_the_noise_and_rounds_the_heartbeat_up():
    spec = parse_spec(dump_spec(build_link_spec({}, DEADBAND)))
    rules = build_deadbands(spec)
    assert rules.width.tolist() == [0, 0.5]
    assert rules.interval.tolist() == [0, 2]
    assert rules.heartbeat.tolist() == [0, 12]
    assert build_extended_plant(spec).noise_rms.tolist() == [0.1, 0.6]
    assert build_deadbands(build_link_spec({})) is None


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"loss_probability": 20}, "below 1, but is 20"),
        ({"loss_probability": 0.1, "max_lost": 2}, "alternative to max_lost"),
        ({"loss_probability": 0.1, "rate": None, "max_silence": 5}, "needs the sensor's rate"),
        ({"loss_probability": 0.9, "mean_burst_length": 2}, "bursts of at least 9"),
        ({"loss_probability": 0.99999}, "that loss_probability requires"),
        ({"mean_burst_length": 2}, "needs the sensor's loss_probability"),
        ({"deadband": 1}, "needs the sensor's heartbeat"),
        ({"heartbeat": 10}, "needs the sensor's deadband"),
        (DEADBAND | {"rate": "4Hz"}, "whole number of periods, but is 2.5"),
        (DEADBAND | {"rate": "100Hz"}, "whole number of periods, but is 0.1"),
        (DEADBAND | {"loss_probability": 0.1}, "loss_probability: is incompatible"),
        (DEADBAND | {"max_lost": 1}, "max_lost: is incompatible"),
        (DEADBAND | {"max_repeats": 3}, "max_repeats: is incompatible"),
        (DEADBAND | {"C": "[1; 1]", "noise_rms": None, "R": "[2 1; 1 2]"}, "correlated noise"),
        ({"cost": -1}, "cost: must not be negative"),
    ],
)
def test_inconsistent_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        build_link_spec(keys)


@pytest.mark.parametrize("keys", [{"loss_probability": 0.1}, DEADBAND])
def test_sensors_of_a_packet_need_the_same_link(keys):
    with pytest.raises(InputError, match="which is in the same packet"):
        build_link_spec({}, keys, network={"packets": [["a", "b"]]})


def test_variance_needs_a_zero_deadband():
    with_design(build_link_spec(DEADBAND | {"deadband": 0}), criterion="variance")
    with pytest.raises(InputError, match="variance is incompatible with the deadband of a"):
        with_design(build_link_spec(DEADBAND), criterion="variance")
    with pytest.raises(InputError, match="variance is incompatible with the deadband of a"):
        build_link_spec(DEADBAND, design={"criterion": "variance"})


def test_gaps_that_exclude_losses_give_a_warning():
    keys = {"loss_probability": 0.1}
    assert list_link_warnings(build_link_spec(keys)) == []
    (message,) = list_link_warnings(build_link_spec(keys, network={"gaps": "1..3"}))
    assert message.startswith("network.gaps excludes")


@pytest.mark.parametrize(
    ("rates", "network", "expected"),
    [
        (["0.3s"], {"gaps": "1..2"}, "gaps: the largest is 2, but .* at least 3 periods"),
        (["0.6s", "0.6s"], {"gaps": "1..2"}, "gaps: the largest is 2, but .* at least 3 periods"),
        (["0.3s"], {"gaps": [1, 2, 4]}, "gaps: it omits 3"),
        (["0.2s", "0.4s"], {"patterns": "all"}, "patterns: a may arrive only together with b"),
        (["0.4s", "0.2s"], {"patterns": [["a"], ["a", "b"]]}, "patterns: b may arrive only"),
        (["0.3s"], {"gaps": 3}, None),
        (["0.4s", "0.4s"], {"gaps": "1..2"}, None),
        (["0.4s", None], {"gaps": 1, "patterns": "all"}, None),
        (["0.2s", "0.4s"], {"patterns": [["a"], ["a", "b"]]}, None),
    ],
)
def test_network_that_contradicts_rates_is_reported(rates, network, expected):
    sensors = [{"rate": rate, "delays": 0} for rate in rates]
    messages = list_link_warnings(build_link_spec(*sensors, network=network))
    assert len(messages) == bool(expected)
    if expected:
        assert re.match(f"network.{expected}", messages[0])
        with pytest.raises(InputError, match=expected):
            build_link_spec(sensors[0] | DEADBAND, *sensors[1:], network=network)


def test_smallest_gap_above_sample_interval_gives_a_warning():
    (message,) = list_link_warnings(build_link_spec({}, network={"gaps": "3..4"}))
    assert message.startswith("network.gaps: the smallest is 3")


def test_gaps_that_exclude_repeats_give_a_warning():
    assert list_link_warnings(build_link_spec(DEADBAND, network={"gaps": "1..3"})) == []
    (message,) = list_link_warnings(build_link_spec(DEADBAND, network={"gaps": "1..2"}))
    assert "follow its message by 3 periods" in message


def test_time_out_of_range_is_reported_in_seconds():
    with pytest.raises(InputError, match=r"heartbeat: must be at least 0\.1 s, .* is 0\.05 s"):
        build_link_spec(DEADBAND | {"heartbeat": "50ms"})


def test_stored_spec_has_no_warnings():
    spec = build_spec(
        plant=PLANT | {"continuous": True, "B": 1},
        inputs={"u": {"known": True, "delay": 2.5}},
        sensors={"a": SENSOR},
    )
    assert "a bare number counts periods" in spec.warnings[0]
    stored = parse_spec(dump_spec(spec))
    assert stored.warnings == with_gaps(stored, "1..3").warnings == ()


def test_scheduled_plant_without_rate_is_not_asked_for_gaps():
    with pytest.raises(InputError, match=r"^sensors: a scheduled plant needs a sensor with a rate"):
        build_link_spec({"rate": None}, scheduling={"v": "1..2"})
