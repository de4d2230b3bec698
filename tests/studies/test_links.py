"""Scheduling, statistical links and deadbands in sweep, max-dropout, compare and the filters."""

from itertools import islice

import numpy as np
import pytest

import netlmi
from netlmi.filters.catalog import ESTIMATORS
from netlmi.filters.channels import override_channel
from netlmi.spec import parse_spec
from netlmi.studies.grid import expand_grid
from netlmi.studies.losses import find_largest_max_lost, find_max_loss_probability

SENSOR = {"C": 1, "noise_rms": 0.1, "delays": 0, "rate": 1}
PLANT = {"A": 0.9, "period": 1, "disturbance_rms": 0.1}
BURSTS = {"loss_probability": 0.2, "mean_burst_length": 4}
SCHEDULED = {"scheduling": {"gain": "1..2"}, "plant": PLANT | {"A": 1, "Bw": "gain"}}


def build_spec(keys=None, **sections):
    return netlmi.build_spec({"plant": PLANT, "sensors": {"a": SENSOR | (keys or {})}} | sections)


@pytest.mark.parametrize(
    "spec, key",
    [
        (build_spec(**SCHEDULED), "scheduling"),
        (build_spec({"deadband": 0, "heartbeat": 9}), "sensors.a.deadband"),
    ],
)
def test_unsupported_key_is_refused_by_name(spec, key):
    for function in (
        netlmi.compare,
        netlmi.max_dropout,
        *(k.from_spec for k in ESTIMATORS.values()),
    ):
        with pytest.raises(netlmi.InputError, match=f"^{key}: "):
            function(spec)


def test_silence_search_refuses_deadband_sensor():
    with pytest.raises(netlmi.InputError, match=r"sensors\.a\.deadband: "):
        netlmi.max_dropout(build_spec({"deadband": 0, "heartbeat": 9}), sensor="a")


@pytest.mark.parametrize("burst_length", [None, 1, 2.5])
def test_max_loss_probability_inverts_derivation(burst_length):
    def build_link_spec(probability):
        return build_spec({"loss_probability": probability, "mean_burst_length": burst_length})

    spec = build_link_spec(0.01)
    largest = find_largest_max_lost(spec, spec.sensors[0])
    for max_lost in {0, 1, min(largest, 3), min(largest, 2000)}:
        probability = find_max_loss_probability(spec, spec.sensors[0], max_lost)
        assert build_link_spec(probability).sensors[0].max_lost == max_lost
        if max_lost <= 3 and max_lost < largest:
            assert build_link_spec(1.02 * probability).sensors[0].max_lost > max_lost


def test_silence_search_varies_loss_probability_of_scheduled_plant():
    def build_link_spec(probability):
        design = {"criterion": "variance"}
        return build_spec({"loss_probability": probability}, design=design, **SCHEDULED)

    result = netlmi.max_dropout(build_link_spec(0.05), sensor="a", bound=0.47)
    # Five lost samples add 5 · 0.2² to a variance just below 0.1², which gives 0.458.
    assert (result.max_lost, result.max_loss_probability) == (5, 0.215)
    assert parse_spec(result.bank.spec).sensors[0].loss_probability == 0.215
    assert netlmi.design(build_link_spec(0.216)).std > 0.47
    assert "loss_probability of 21.5%" in result.summary()


def test_sweep_varies_design_range_and_resumes(tmp_path):
    spec = build_spec(design={"criterion": "variance"}, **SCHEDULED)
    settings = {"scheduling.gain.design_range": ["1..1.5", "1..2"]}
    points = netlmi.sweep(spec, settings, tmp_path, jobs=1)
    for point, q in zip(points, [0.15**2, 0.2**2], strict=True):
        assert point.std == pytest.approx(np.sqrt((np.sqrt(q**2 + 0.04 * q) - q) / 2), rel=0.005)
    resumed_points = netlmi.sweep(spec, settings, tmp_path, jobs=1)
    assert [(point.resumed, point.std) for point in resumed_points] == [
        (True, point.std) for point in points
    ]


@pytest.mark.parametrize(
    "key, value, expected",
    [
        ("loss_probability", "10%", {"loss_probability": 0.1, "mean_burst_length": 4}),
        ("mean_burst_length", "null", {"loss_probability": 0.2, "max_lost": 5}),
        ("max_lost", 2, {"loss_probability": None, "mean_burst_length": None, "max_lost": 2}),
        ("max_silence", 3, {"loss_probability": None, "rate": None, "max_silence": 3}),
        ("rate", "2s", {"rate": 0.5, "loss_probability": 0.2}),
    ],
)
def test_swept_link_key_applies_to_packet(key, value, expected):
    spec = build_spec(
        sensors=dict.fromkeys("ab", SENSOR | BURSTS), network={"packets": [["a", "b"]]}
    )
    (point,) = expand_grid(spec, {f"sensors.a.{key}": [value]})
    for sensor in parse_spec(point.spec).sensors:
        assert {name: getattr(sensor, name) for name in expected} == expected


def test_unused_loss_probability_is_reported():
    spec = build_spec(stochastic={"loss_probability": 0.3})
    assert "stochastic.loss_probability" in expand_grid(spec, {"plant.A": [0.5]})[0].warnings[0]
    with pytest.warns(netlmi.DesignWarning, match="stochastic.loss_probability"):
        netlmi.max_dropout(spec, sensor="a", limit=1, structure="horizon")
    with pytest.warns(netlmi.DesignWarning, match="stochastic.loss_probability"):
        netlmi.compare(spec, structure="horizon")
    with pytest.warns(RuntimeWarning, match="loss_probability is ignored"):
        ESTIMATORS["unordered"].channel(build_spec(BURSTS), np.random.default_rng(0))


@pytest.mark.parametrize("estimator", ["kalman", "flagged"])
def test_filter_channel_follows_sensor_link(estimator):
    def draw_losses(spec):
        channel = ESTIMATORS[estimator].channel(spec, np.random.default_rng(0))
        return np.array([not arrivals for arrivals in islice(channel, 40_000)])

    is_lost = draw_losses(build_spec(BURSTS))
    assert is_lost.mean() == pytest.approx(0.2, abs=0.02)
    assert is_lost.sum() / (is_lost[1:] & ~is_lost[:-1]).sum() == pytest.approx(4, rel=0.1)
    assert not draw_losses(override_channel(build_spec(BURSTS), loss_probability=0)).any()


def test_flagged_channel_refuses_different_links():
    spec = build_spec(sensors={"a": SENSOR, "b": SENSOR | BURSTS})
    with pytest.raises(netlmi.InputError, match=r"sensors\.b\.loss_probability"):
        next(ESTIMATORS["flagged"].channel(spec, np.random.default_rng(0)))


def test_silence_search_reports_limit_of_burst_length():
    spec = build_spec(BURSTS | {"mean_burst_length": 1.1}, design={"criterion": "variance"})
    result = netlmi.max_dropout(spec, sensor="a", bound=10)
    assert result.limited_by == "mean_burst_length"
    assert result.max_loss_probability == pytest.approx(1.1 / 2.1, abs=1e-3)
