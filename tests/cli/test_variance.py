"""The commands on banks with the criterion "variance"."""

import html
import json
import re
from pathlib import Path

import pytest

from netlmi.core.formatting import format_upper_bound
from tests.cli.test_design import parse_json_output


def normalize_text(text):
    return " ".join(re.sub(r"^ \*", "", text, flags=re.M).replace("-\n", "-").split())


@pytest.mark.usefixtures("limited_worst_case_search")
def test_guarantee_and_assumptions_match_across_outputs(run_cli, design_bank):
    bank = design_bank("tracker", criterion="variance", max_rms=13.35)
    bank.save("b.h5")
    guarantee = normalize_text(parse_json_output(run_cli("inspect", "b.h5", "--json"))["promise"])
    assert f"at most {format_upper_bound(bank.std)} " in guarantee and "white" in guarantee
    assert (
        f"at most {format_upper_bound(bank.rms)} " in guarantee
        and "weighted by the gap" in guarantee
    )
    run_cli("export", "b.h5", "-o", "c")
    run_cli("report", "b.h5", "-o", "b.html", "--periods", 500)
    page = html.unescape(re.sub(r"<[^>]*>", " ", Path("b.html").read_text("utf-8")))
    assert guarantee.replace(" ", "") in normalize_text(Path("c/tracker.h").read_text()).replace(
        " ", ""
    )
    for text in (run_cli("inspect", "b.h5").stdout, page):
        assert all(sentence in normalize_text(text) for sentence in bank.assumptions)
    assert "max_rms" in page


def test_simulate_worst_cases_approach_both_bounds(run_cli, design_bank):
    bank = design_bank("tracker", criterion="variance")
    bank.save("b.h5")
    output = run_cli("simulate", "b.h5", "--periods", 2000, "--tries", 200).stdout
    for label in ("worst case found", "worst std found"):
        assert 80 < float(re.search(rf"{label} .*?([\d.]+)% of the bound", output)[1]) <= 100


def test_infeasible_max_rms_error_names_feasible_minimum(run_cli, get_config_path):
    flags = (
        get_config_path("tracker"),
        "--criterion",
        "variance",
        "-o",
        "b.h5",
        "--json",
        "--max-rms",
    )
    failure = run_cli("design", *flags, 10)
    min_rms = float(re.search(r"least max_rms is ([\d.]+),", failure.stderr)[1])
    assert failure.exit_code == 1 and not Path("b.h5").exists()
    assert 0.999 * min_rms < parse_json_output(run_cli("design", *flags, min_rms))["rms"] <= min_rms


def test_compare_reports_trade_off(run_cli, get_config_path):
    flags = ("--criterion", "variance", "--periods", 500, "--json")
    flags += ("--solver", "structured", "--tolerance", 0.02)
    trade = parse_json_output(run_cli("compare", get_config_path("tracker"), *flags))["trade"]
    rms, std = ([point[key] for point in trade] for key in ("rms", "std"))
    assert len(trade) == 3 and rms == sorted(rms) and std == sorted(std, reverse=True)


def test_max_dropout_applies_bound_to_std(run_cli, get_config_path):
    flags = ("--criterion", "variance", "--bound", 6, "--json")
    search_result = parse_json_output(run_cli("max-dropout", get_config_path("tracker"), *flags))
    first_failure = next(
        step for step in search_result["table"] if step["gap"] == search_result["max_gap"] + 1
    )
    assert search_result["std"] <= 6 < first_failure["lower_bound"] and search_result["rms"] > 6


def test_sweep_rounds_bounds_up(run_cli, get_config_path):
    flags = (
        "--criterion",
        "variance",
        "--set",
        "plant.disturbance_rms=0.5,1",
        "-o",
        "out",
        "-j",
        1,
    )
    output = run_cli("sweep", get_config_path("tracker"), *flags, "--banks").stdout
    for path in Path("out").rglob("*.h5"):
        metrics = json.loads(run_cli("inspect", path, "--json").stdout)
        assert re.search(
            f"{format_upper_bound(metrics['std'])} +{format_upper_bound(metrics['rms'])}", output
        )
    assert len(list(Path("out").rglob("*.h5"))) == 2


def test_settling_time_resolves_undisturbed_state_warning(run_cli, project_root):
    spec = project_root / "tests" / "cases" / "constant-bias.yaml"
    assert re.search("nothing disturbs bias.*settling_time", run_cli("design", spec).stderr)
    outcome = run_cli("design", spec, "--settling-time", 500, "--json")
    assert parse_json_output(outcome)["settling_periods"] <= 500 and "Warning" not in outcome.stderr
