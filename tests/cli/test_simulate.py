import json

import pytest

import netlmi
from netlmi.simulation import simulate, worst_case
from netlmi.simulation.conditions import resolve_conditions
from netlmi.simulation.error_bound import simulate_error_bound
from tests.logs.synthetic import CART_SPEC


@pytest.fixture
def save_bank(design_bank, tmp_path):
    def save(name):
        bank = design_bank(name, lyapunov="common")
        bank.save(tmp_path / "bank.h5")
        return bank

    return save


def test_json_matches_library_result(run_cli, save_bank):
    bank = save_bank("tracker")
    flags = ["--periods", 800, "--seed", 2, "--burst", 8, "--cycle", 30, "--worst-case"]
    result = json.loads(run_cli("simulate", "bank.h5", *flags, "--tries", 40, "--json").stdout)
    run, worst = simulate(bank, periods=800, seed=2, burst=8, cycle=30), result["worst_case"]
    assert (result["traffic"], result["loss"], result["signals"]) == ("bursty", 0.2, "sinusoidal")
    assert result["errors"]["bank"] == vars(run.errors["bank"])
    assert result["errors"]["ignores_delays"] is None
    assert result["left_designed_set"] == run.left_designed_set > 0
    assert worst["rms"] == worst_case(bank, seed=2, tries=40).rms < result["rms"]
    assert set(worst["schedule"][0]["delays"]) == {"position"}


def test_initial_error_enables_error_bound(run_cli, tmp_path):
    spec = tmp_path / "spec.yaml"
    spec.write_text(CART_SPEC.replace("  period:", "  initial_error: 1\n  period:"))
    bank = netlmi.design(netlmi.load_spec(spec), lyapunov="common")
    bank.save(tmp_path / "bounded.h5")
    arguments = "simulate", "bounded.h5", "--periods=300", "--loss=0.5"
    summary = json.loads(run_cli(*arguments, "--json").stdout)["error_bound"]
    expected = simulate_error_bound(bank, resolve_conditions(bank, loss=0.5), 300, seed=0)
    assert summary["outputs"]["p"]["max"] == expected.bounds.max()
    assert summary["healthy_periods"] == expected.healthy.sum()
    assert "error bound, 300 periods" in run_cli(*arguments).stdout
    spec.write_text(CART_SPEC)
    netlmi.design(netlmi.load_spec(spec), lyapunov="common").save(tmp_path / "bounded.h5")
    assert json.loads(run_cli(*arguments, "--json").stdout)["error_bound"] is None


def test_output_reports_undesigned_traffic(run_cli, save_bank):
    save_bank("tracker")
    designed_output = run_cli("simulate", "bank.h5", "--periods", 800, "--tries", 20).stdout
    assert (
        "never in" in designed_output
        and "diverges" in designed_output
        and "% of the bound" in designed_output
    )
    assert "does not apply" not in designed_output
    lossy_result = run_cli("simulate", "bank.h5", "--periods", 800, "--loss", 0.8, "--no-baselines")
    assert "the bound does not apply" in lossy_result.stdout and "Kalman" not in lossy_result.stdout


def test_published_index_is_not_labelled_bound(run_cli, save_bank):
    save_bank("example1")
    text = run_cli("simulate", "bank.h5", "--periods", 800, "--loss", 0.8, "--tries", 20).stdout
    assert "times the index" in text
    assert "bound" not in text.replace("not a bound", "")


@pytest.mark.parametrize(
    "flags", [["--loss", 20], ["--periods", 0], ["--seed", -1], ["--periods", 9, "--tries", 0]]
)
def test_invalid_options_exit_with_2(run_cli, save_bank, flags):
    save_bank("tracker")
    result = run_cli("simulate", "bank.h5", *flags)
    assert result.exit_code == 2 and flags[-2][2:] in result.stderr and not result.stdout


def test_output_omits_rows_that_duplicate_states(run_cli, save_bank):
    assert save_bank("sun-random-delay").model.outputs == ("x1", "x2")
    text = run_cli("simulate", "bank.h5", "--periods", 50).stdout
    assert "state x2" in text and "output x2" not in text
    save_bank("example2")
    assert "output y2" in run_cli("simulate", "bank.h5", "--periods", 50).stdout


def test_default_output_compares_white_and_biased_signals(run_cli, save_bank):
    run = simulate(save_bank("tracker"), periods=300)
    arguments = "simulate", "bank.h5", "--periods", 300
    text = run_cli(*arguments).stdout
    assert all(block.to_text() in text for block in run.summary().blocks[:2])
    assert "design with --criterion variance" in " ".join(text.split())
    result = json.loads(run_cli(*arguments, "--json").stdout)
    assert result["signals"] == "white" and result["biased_periods"] == 300
    assert result["biased_errors"]["kalman"] == vars(run.biased_errors["kalman"])
    assert result["suitable_criteria"] == {"white": "variance", "biased": "guaranteed"}
    assert "biased" not in run_cli(*arguments, "--signals", "white").stdout


@pytest.mark.parametrize("name", ["simulate", "report"])
def test_help_ends_with_example(run_cli, name):
    assert f"Example: netlmi {name} " in run_cli(name, "--help").stdout.splitlines()[-1]


def test_help_refers_to_filter_command(run_cli):
    assert "netlmi filter" in run_cli("simulate", "--help").stdout
    assert "netlmi run" in " ".join(run_cli("filter", "--help").stdout.split())
