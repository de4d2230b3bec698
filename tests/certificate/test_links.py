"""The design and the verification of banks with lossy links and deadbands."""

import json
from dataclasses import replace

import pytest

import netlmi
from netlmi.bank.guarantee import describe_guarantee
from netlmi.core.links import Link
from netlmi.errors import DesignWarning, VerificationError

SENSOR = {"C": 1, "noise_rms": 0.1, "rate": "5Hz", "delays": 1}
SECTIONS = {
    "plant": {"A": 1, "period": 0.1, "disturbance_rms": 0.1},
    "sensors": {
        "radio": SENSOR | {"loss_probability": "10%"},
        "meter": SENSOR | {"deadband": 0.05, "heartbeat": "2s"},
    },
}


@pytest.fixture(scope="module", params=["horizon", "delay-line"])
def bank(request):
    return netlmi.design(netlmi.build_spec(SECTIONS), structure=request.param)


def test_bounds_are_stated_with_outages_and_deadbands(bank):
    # Outages begin 5 · 0.1 · 0.9 · 0.1³ times a second, which is every 37.03 min.
    assert "every 37 min on average" in str(bank.summary())
    assert "every 37 min on average" in str(netlmi.verify(bank).summary())
    for text in (" ".join(bank.assumptions), describe_guarantee(bank)):
        assert "mean time between outages is 37 min" in text
        assert "loses no message" in text
    assert "radio loses 10% of its packets, independently" in " ".join(bank.assumptions)


def test_json_has_the_loss_limits(bank, run_cli, tmp_path):
    bank.save(tmp_path / "bank.h5")
    for command in ("inspect", "verify"):
        result = json.loads(run_cli(command, tmp_path / "bank.h5", "--json").stdout)
        assert result["max_lost"] == {"radio": 3, "meter": 0}
        assert result["mean_time_between_outages"] == pytest.approx(1 / 4.5e-4)


def test_verify_catches_a_wrong_derivation(monkeypatch):
    monkeypatch.setattr(Link, "compute_max_lost", lambda *_: 2)
    with pytest.raises(netlmi.errors.NetlmiError, match=r"probability 0\.001, but"):
        netlmi.verify(netlmi.design(netlmi.build_spec(SECTIONS), structure="horizon"))


def test_verify_catches_a_wrong_outage_rate(bank, monkeypatch):
    monkeypatch.setattr(Link, "compute_outage_rate", lambda *_: 4e-4)
    with pytest.raises(VerificationError, match="mean_time_between_outages = 2500 s"):
        netlmi.verify(bank)


@pytest.mark.parametrize("name", ["width", "interval", "heartbeat", None])
def test_verify_refuses_changed_deadbands(bank, name):
    rules = name and replace(bank.deadbands, **{name: 2 * getattr(bank.deadbands, name)})
    with pytest.raises(VerificationError, match="deadbands"):
        netlmi.verify(replace(bank, deadbands=rules))


def test_design_warns_about_the_stochastic_loss_probability():
    spec = netlmi.build_spec(SECTIONS, stochastic={"loss_probability": "30%"})
    with pytest.warns(DesignWarning, match=r"stochastic\.loss_probability \(0\.3\)"):
        netlmi.design(spec, structure="horizon")
