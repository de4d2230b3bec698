"""The commands design, verify and inspect, and the other commands that run a design."""

import json
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from netlmi import Bank, sdp


def parse_json_output(outcome, status=0):
    assert outcome.exit_code == status, outcome.stderr
    return json.loads(outcome.stdout)


def test_design_verify_and_inspect_agree(run_cli, get_config_path):
    design_result = parse_json_output(
        run_cli("design", get_config_path("example1"), "--gains", "linear", "--json")
    )
    expected = {"guaranteed": False, "scenarios": 35, "stored_gains": 3, "lyapunov": "common"}
    assert design_result.items() >= (expected | {"structure": "backcast"}).items()
    assert (
        round(design_result["rms"], 4) == 1.6696
        and design_result["lower_bound"] <= design_result["rms"]
    )
    assert design_result["gammas"]["noise"] == {"y": pytest.approx(11.607, rel=0.01), "u": 0}
    assert Path(design_result["bank"]) == Path("gainbanks/example1.h5")
    verify_result = parse_json_output(run_cli("verify", design_result["bank"], "--json"))
    assert (verify_result["verified"], verify_result["rms"]) == (True, design_result["rms"])
    assert parse_json_output(run_cli("inspect", design_result["bank"], "--json"))["sensors"] == [
        "y",
        "u",
    ]
    Path("again.json").write_text(
        run_cli("inspect", design_result["bank"], "--spec").stdout, "utf-8"
    )
    assert (
        parse_json_output(run_cli("design", "again.json", "--json"))["rms"] == design_result["rms"]
    )


@pytest.mark.parametrize("criterion", ["guaranteed", "published"])
def test_only_guaranteed_rms_is_called_a_bound(run_cli, get_config_path, criterion):
    flags = ("--criterion", criterion, "--lyapunov", "common", "-o", "b.h5")
    outcomes = [run_cli("design", get_config_path("tracker"), *flags)]
    outcomes += [run_cli(name, "b.h5") for name in ("verify", "inspect")]
    for outcome in outcomes:
        text = " ".join(outcome.stdout.split())
        assert ("rms bounds the output error's long-run RMS" in text) == (criterion == "guaranteed")
        assert ("not a bound" in text) == (criterion == "published")


@pytest.mark.parametrize("name", ["design", "verify", "inspect"])
def test_help_ends_with_example(run_cli, name):
    *_, title, example = run_cli(name, "--help").stdout.splitlines()
    assert title.strip() == "Example:"
    assert example.split()[:2] == ["netlmi", name]


def test_failed_design_writes_no_file(run_cli, get_config_path, monkeypatch):
    Path("old.h5").write_bytes(b"the old bank")
    Path("bad.yaml").write_text(
        get_config_path("tracker").read_text().replace("rms: 2,", "rms: -2,")
    )

    def assert_failure(status, message, *arguments):
        for output in ("old.h5", "new.h5"):
            outcome = run_cli("design", *arguments, "-o", output)
            assert (outcome.exit_code, outcome.stdout) == (status, "")
            assert message in outcome.stderr
        assert Path("old.h5").read_bytes() == b"the old bank"
        assert sorted(path.name for path in Path().iterdir()) == ["bad.yaml", "old.h5"]

    assert_failure(1, "no design exists", get_config_path("example2"), "--gains", "constant")
    assert_failure(2, "sensors.position.noise_rms", "bad.yaml")
    assert_failure(2, "missing.yaml", "missing.yaml")
    assert_failure(
        2, "--structure delay-line", get_config_path("dc-motor"), "--structure", "backcast"
    )
    monkeypatch.setattr(sdp, "solve", lambda *_, **__: None)
    assert_failure(3, "the solver", get_config_path("example2"), "--gains", "constant")


def test_design_protects_output_path(run_cli, get_config_path):
    text = get_config_path("tracker").read_text() + "name: ../a/b\ndesign: {lyapunov: common}\n"
    Path("spec.yaml").write_text(text)
    assert Path(parse_json_output(run_cli("design", "spec.yaml", "--json"))["bank"]).parent == Path(
        "gainbanks"
    )
    assert run_cli("design", "spec.yaml", "-o", "spec.yaml").exit_code == 2
    assert Path("spec.yaml").read_text() == text
    assert run_cli("design", "spec.yaml", "-o", "-").exit_code == 2


def test_design_warns_at_time_limit(run_cli, get_config_path):
    flags = ("--lyapunov", "polyquadratic", "--time-limit", 0.001, "--json")
    outcome = run_cli("design", get_config_path("batch-reactor"), *flags)
    assert parse_json_output(outcome)["optimality_gap"] > 0.005
    assert "a better design may exist" in outcome.stderr


def test_design_warns_of_unused_sensor(run_cli, get_config_path):
    Path("spec.yaml").write_text(
        "plant: {A: [[0.5, 0], [0, 0.5]], disturbance_rms: 1}\n"
        "sensors:\n"
        "  a: {C: [1, 0], noise_rms: 0.1, delays: 0}\n"
        "  b: {C: [0, 1], noise_rms: 9, delays: 0}\n"
        "network: {gaps: 1, patterns: all}\n"
    )
    assert "hardly use b," in run_cli("design", "spec.yaml").stderr
    assert "hardly" not in run_cli("design", get_config_path("vehicle")).stderr
    limited_spec = (
        Path("spec.yaml").read_text().replace("9, delays: 0", "9, delays: 0, max_silence: 1")
    )
    Path("spec.yaml").write_text(limited_spec)
    assert "Try --criterion variance" in run_cli("design", "spec.yaml").stderr


def test_verify_fails_on_changed_gain(run_cli, project_root):
    bank = Bank.load(project_root / "gainbanks/example1.h5")
    values = bank.gains.values.copy()
    values[34, 0, 1, 0] += 1
    bank.replace_parts(gains=replace(bank.gains, values=values)).save("changed.h5")
    outcome = run_cli("verify", "changed.h5", "--json")
    assert parse_json_output(outcome, 1)["verified"] is False
    assert "gap 8, y delay 5" in outcome.stderr
    Path("text.h5").write_text("not a bank")
    assert run_cli("verify", "text.h5").exit_code == 2


def test_scenarios_lists_and_truncates(run_cli, get_config_path):
    listing = parse_json_output(run_cli("scenarios", get_config_path("multirate"), "--json"))
    assert (listing["scenarios"], listing["nodes"], len(listing["list"])) == (14, 10, 14)
    assert listing["list"][-1] == {"gap": 2, "delays": {"odometry": 0, "gps": 3}}
    assert "and 2,110 more" in run_cli("scenarios", get_config_path("three-masses")).stdout
    assert (
        len(
            parse_json_output(run_cli("scenarios", get_config_path("example2"), "--all", "--json"))[
                "list"
            ]
        )
        == 108
    )


@pytest.mark.parametrize("name", ["scenarios", "design"])
def test_dropped_patterns_are_reported(run_cli, get_config_path, name):
    text = get_config_path("multirate").read_text().replace(", max_silence: 10", "")
    Path("spec.yaml").write_text(text + "  patterns: detectable\n")
    outcome = run_cli(name, "spec.yaml", "--json")
    assert parse_json_output(outcome)["dropped_patterns"] == [["odometry"]]
    assert "dropped the pattern odometry" in outcome.stderr and "network.gaps" in outcome.stderr


def test_max_dropout_writes_bank_and_plot(run_cli, get_config_path):
    flags = ("--gains", "constant", "-o", "b.h5", "--plot", "p.svg", "--json")
    search_result = parse_json_output(run_cli("max-dropout", get_config_path("example2"), *flags))
    assert (
        search_result["max_gap"],
        search_result["max_dropouts"],
        search_result["limited_by"],
    ) == (2, 1, "infeasible")
    rms = [pytest.approx(1.37546, rel=0.005), pytest.approx(4.21717, rel=0.005), None]
    assert [row["rms"] for row in search_result["table"]] == rms
    assert Bank.load("b.h5").rms == search_result["rms"] and "<svg" in Path("p.svg").read_text(
        "utf-8"
    )


def test_compare_continues_after_infeasible_design(run_cli, get_config_path):
    Path("spec.yaml").write_text(get_config_path("example2").read_text().replace("1..12", "1..3"))
    outcome = run_cli("compare", "spec.yaml", "--periods", 200, "--tolerance", 0.05)
    assert outcome.stdout.splitlines()[2].split() == [
        "status",
        "no",
        "design",
        *["verified"] * 3,
        "-",
    ]


def test_design_exits_cleanly_on_sigint(get_config_path, tmp_path):
    arguments = ["design", get_config_path("three-masses"), "--lyapunov", "polyquadratic"]
    with subprocess.Popen(
        [sys.executable, "-m", "netlmi", *arguments],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        assert child.stderr.readline()  # the first line of progress
        child.send_signal(signal.SIGINT)
        remaining_stderr = child.stderr.read()
    assert (
        child.returncode == 130
        and remaining_stderr.endswith("Interrupted.\n")
        and "Traceback" not in remaining_stderr
    )
    assert not list(tmp_path.iterdir())
