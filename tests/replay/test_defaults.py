"""What `run` takes from the spec, from `--initial-inputs`, and from the length of the log."""

from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import netlmi
from netlmi.runtime import jit
from tests.logs.synthetic import (
    CART_SPEC,
    HEADER,
    parse_csv_output,
    parse_json_output,
    simulate_cart,
    write_table,
)

HEATER = """\
plant: {continuous: true, period: 1, states: [T], A: -1/20, B: 1/20, Bw: 1, disturbance_rms: 0.01}
inputs: {heater: {known: true, delay: 60s}}
sensors: {probe: {C: 1, noise_rms: 0.1, delays: 0}}
network: {gaps: 1..10}
"""
ENCODER = """\
plant: {continuous: true, period: 0.01, A: [0 1; 0 0], Bw: [0; 1], disturbance_rms: 2000}
sensors: {encoder: {C: [1 0], noise_rms: 1, delays: 0..1, wrap: 4096}}
network: {gaps: 1..3}
"""


def write_heater_log(power=lambda t: 80):
    """Return the temperature is 80 throughout, which is the steady state for the power 80."""
    rows = [(t, t, "heater", power(t)) for t in range(3, 201)]
    rows += [(t, t, "probe", 80) for t in range(5, 201, 5)]
    return write_table("log.csv", HEADER, sorted(rows))


def test_run_enables_error_bound_from_spec(run_cli, get_bank_path):
    write_table("log.csv", HEADER, simulate_cart(0, 100)[1])
    bank = get_bank_path(CART_SPEC.replace("  period:", "  initial_error: 3\n  period:"))
    default = parse_csv_output(run_cli("run", bank, "log.csv", "--limit=2"))
    explicit = parse_csv_output(run_cli("run", get_bank_path(), "log.csv", "--initial-error=3"))
    assert_array_equal(default["p_bound"], explicit["p_bound"])
    smaller = parse_csv_output(run_cli("run", bank, "log.csv", "--initial-error=0.1"))
    assert smaller["p_bound"][0] < default["p_bound"][0] / 5


def test_run_gates_default_bank(run_cli, get_bank_path):
    rows = [
        (a, s, name, v + 1e3 * (a == 80 and name == "gps"))
        for a, s, name, v in simulate_cart(0, 99)[1]
    ]
    write_table("log.csv", HEADER, rows)
    result = parse_json_output(
        run_cli("run", get_bank_path(), "log.csv", "-oout.csv", "--gate=5", "--json")
    )
    assert result["sensor_counters"]["gps"]["rejected"] == result["counters"]["rejected"] == 1


@pytest.mark.parametrize("flags", [(), ("--online",), ("--smooth",)], ids=str)
def test_initial_inputs_act_until_the_first_logged_input(run_cli, get_bank_path, flags):
    arguments = (
        "run",
        get_bank_path(HEATER),
        write_heater_log(),
        "--initial=80",
        "--start=0",
        *flags,
    )
    assert np.abs(parse_csv_output(run_cli(*arguments))["T"] - 80).max() > 1
    assert_allclose(
        parse_csv_output(run_cli(*arguments, "--initial-inputs=80"))["T"], 80, atol=1e-6
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--initial-inputs=1,2"], "a finite number for each of heater"),
        (["--initial-inputs=nan"], "a finite number for each of heater"),
        (["--initial-inputs=80", "--from=100"], "cannot be combined with --from"),
    ],
)
def test_invalid_initial_inputs_are_rejected(run_cli, get_bank_path, flags, message):
    result = run_cli("run", get_bank_path(HEATER), write_heater_log(), *flags)
    assert result.exit_code == 2 and message in result.stderr


def test_summary_explains_saturated_input(run_cli, get_bank_path):
    bank = get_bank_path(HEATER.replace("delay: 60s", "valid: [-1, 100]"))
    log = write_heater_log(lambda t: 100 if t == 100 else 80)
    text = run_cli("run", bank, log, "-oout.csv", "--initial=80", "--initial-inputs=80").stdout
    fault, hint = text.partition("\n  input ")[2].splitlines()[:2]
    assert "heater: " in fault and "exceeded the logged one" in hint


def test_summary_explains_ambiguous_wrap(run_cli, get_bank_path):
    write_table(
        "log.csv", HEADER, [(t, t, "encoder", 0) for t in range(1, 900) if not 100 < t < 700]
    )
    text = run_cli(
        "run", get_bank_path(ENCODER), "log.csv", "-oout.csv", "--initial-error=1"
    ).stdout
    fault, hint = text.partition("\n  wrap ")[2].splitlines()[:2]
    assert "encoder: " in fault and "whole wraps" in hint and "but not at the end" in text


@pytest.mark.parametrize(
    ("periods", "options", "is_installed", "expected"),
    [
        (200, {"online": True}, True, True),
        (200, {"initial_error": 1}, True, True),
        (200, {}, True, False),
        (20, {"online": True}, True, False),
        (200, {"online": True}, False, False),
    ],
)
def test_replay_uses_jit_only_for_long_run_with_kernels(
    get_bank_path, tmp_path, monkeypatch, periods, options, is_installed, expected
):
    requests = []

    def record_request(use_jit):
        requests.append(use_jit)
        return jit.load_kernels(False)

    bank = get_bank_path()
    pipeline = import_module("netlmi.replay.pipeline")  # netlmi.replay is also a function
    monkeypatch.setattr("netlmi.runtime.setup.load_kernels", record_request)
    monkeypatch.setattr(pipeline, "MIN_JIT_STEPS", 100)
    monkeypatch.setattr(pipeline, "is_jit_available", lambda: is_installed)
    netlmi.replay(
        bank, write_table(tmp_path / "log.csv", HEADER, simulate_cart(0, periods)[1]), **options
    )
    assert requests == [expected]
