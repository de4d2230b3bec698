import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose


@pytest.fixture
def run_filter_command(run_cli, get_config_path):
    def run_json(name, *flags):
        result = run_cli("filter", get_config_path(name), "--json", *flags)
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return run_json


@pytest.mark.parametrize(
    "name, expected_text",
    [
        ("sun-random-delay", "[[0.3864, 0.3840], [0.3840, 0.4222]]"),
        ("khan-flagged", "[[0.29"),
        ("yang-unordered", "[[0.20"),
    ],
)
def test_paper_config_runs_documented_command_and_designs(
    run_cli, get_config_path, design_bank, project_root, name, expected_text
):
    [line] = [
        line for line in get_config_path(name).read_text().splitlines() if "netlmi filter" in line
    ]
    _, _, subcommand, path, *flags = shlex.split(line)
    assert (
        expected_text in run_cli(subcommand, project_root / path, *flags, "--periods", 3000).stdout
    )
    assert design_bank(name).guaranteed


def test_missing_readings_match_khan_covariance(run_filter_command):
    flags = ["--delay-probabilities", 1, "--loss-probability", 0.5, "--periods", 10_000]
    result = run_filter_command("khan-flagged", "--estimator", "flagged", *flags)
    assert_allclose(result["covariance"], [[0.3470]], 0, 0.005)


def test_csv_trace_matches_means_and_depends_on_seed(run_filter_command):
    result = run_filter_command("khan-flagged", "--periods", 300, "-o", "trace.csv")
    trace = np.genfromtxt("trace.csv", delimiter=",", names=True)[result["discarded"] :]
    assert trace["period"][-1] == 299
    assert_allclose(np.mean((trace["x1"] - trace["x1_estimate"]) ** 2), result["error_covariance"])
    assert_allclose(trace["x1_variance"].mean(), result["covariance"])
    assert run_filter_command("khan-flagged", "--periods", 300) == result
    other_seed_result = run_filter_command("khan-flagged", "--periods", 300, "--seed", 1)
    assert other_seed_result["simulated_rms"] != result["simulated_rms"]


@pytest.mark.parametrize(
    "name, flags, message",
    [
        ("yang-unordered", "--estimator random-delay", "overflow"),
        ("yang-unordered", "--estimator random-delay-fixed", "stable plant"),
        ("example1", "--estimator unordered", "sensors.u.noise_rms is 0"),
        ("tracker", "--estimator flagged", "delays 0 and 1"),
        ("multirate", "--estimator unordered", "delays differ"),
        ("tracker", "--delay-probabilities 0.5,0.6", "add up to 1"),
        ("tracker", "--delay-probabilities half", "numbers"),
        ("tracker", "--loss-probability nan", "from 0 to 1"),
    ],
)
def test_filter_rejects_invalid_input(run_cli, get_config_path, name, flags, message):
    result = run_cli("filter", get_config_path(name), *flags.split())
    assert result.exit_code == 2
    assert message in result.stderr


def test_filter_warns_about_ignored_loss_probability(run_cli, get_config_path):
    flags = ["--estimator", "unordered", "--loss-probability", 0.1, "--periods", 100]
    result = run_cli("filter", get_config_path("khan-flagged"), *flags)
    assert result.stderr.startswith("Warning: This filter's channel has no packet loss")


def test_dash_output_writes_trace_to_stdout(run_cli, get_config_path):
    arguments = ["filter", get_config_path("tracker"), "--periods", 100, "-o"]
    piped, saved = run_cli(*arguments, "-"), run_cli(*arguments, "trace.csv")
    assert piped.stdout == Path("trace.csv").read_text()
    assert piped.stderr == saved.stdout
    assert not Path("-").exists()
