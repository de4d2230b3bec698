"""The sample specs in cases/, which must load, fail or warn, and their use in commands."""

import json
from pathlib import Path

import pytest
import yaml

from netlmi import InputError
from netlmi.spec import build_spec, dump_spec, load_spec

CASES = Path(__file__).parent / "cases"
REFERENCE_SPEC = """
plant: {continuous: true, period: 0.01, A: [[0, 1], [-2, -0.5]], disturbance_rms: 0.1}
sensors: {p: {C: [1, 0], noise_rms: 0.1, delays: [0, 1, 2, 3]}}
network: {gaps: [1, 2, 3, 4, 5]}
"""
AXES = {f"p_{k + 1}": {"C": [1 - k, k], "noise_rms": 0.1, "delays": "0..3"} for k in range(2)}
DISCRETE = {"continuous": False, "period": None, "A": [[1, 1], [0, 1]]}
REFERENCE_CHANGES = {
    "eye": {},
    "np-array": {},
    "np-print": {},
    "period-10ms": {},
    "diag": {"plant": {"A": [[1, 0], [0, 2]]}},
    "frac": {"plant": {"A": [[0, 1], [-1 / 3, -2]]}},
    "scaled": {"plant": {"Bw": [[0], [0.5]]}},
    "transpose": {"plant": {"Bw": [[0], [1]]}},
    "delay-ms": {"sensors": {"p": {"C": [1, 0], "noise_rms": 0.1, "delays": [1, 2, 3]}}},
    "3axis": {"sensors": AXES, "network": {"packets": [list(AXES)]}},
    "B-noinputs": {"plant": {"B": [[0], [1]]}, "inputs": {"u1": {"known": True}}},
    "QR": {
        "plant": DISCRETE | {"disturbance_rms": [0.1, 0.2]},
        "sensors": {"p": {"C": [1, 0], "noise_rms": 2, "delays": "0..3"}},
    },
}


def dump_reference_spec(name, **changes):
    tree = yaml.safe_load(REFERENCE_SPEC) | {"name": name}
    for section, keys in changes.items():
        tree[section] = keys if section == "sensors" else tree.get(section, {}) | keys
    return dump_spec(build_spec(tree))


@pytest.mark.parametrize("name", REFERENCE_CHANGES)
def test_sample_equals_reference_spec(name, yaml_loader):
    spec = load_spec(CASES / f"typed-{name}.yaml")
    assert dump_spec(spec) == dump_reference_spec(spec.name, **REFERENCE_CHANGES[name])
    assert spec.warnings == ()


def test_symbols_require_parameters(load, load_error):
    text = (CASES / "typed-symbols.yaml").read_text("utf-8")
    assert "unknown names k, m and c" in load_error(text=text)
    assert "parameters" in load_error(text=text)
    assert dump_spec(load(text=text + "parameters: {m: 4, k: 2*m, c: k/4}")) == dump_reference_spec(
        "tank"
    )


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("typed-delay-s", "sensors.p.delays: .* 0.01s, or 10ms"),
        ("typed-tf", r"plant.num: .*tf2ss\(num, den\).*control.ss[^\n]*$"),
        ("pandas-noindex-outC", "outputs.C: this is ambiguous: .* pandas' header"),
    ],
)
def test_error_includes_hint(name, message):
    with pytest.raises(InputError, match=message):
        load_spec(CASES / f"{name}.yaml")


def test_csv_accepts_named_pandas_column():
    assert load_spec(CASES / "pandas-col-named.yaml").plant.Bw.tolist() == [[0.5], [2]]


@pytest.mark.parametrize(
    ("name", "message", "ambiguous", "explicit"),
    [
        ("delay-bare-ms", "0.1 s to 0.3 s", "10..30", "0.1s..0.3s"),
        ("delay-pair", "only 0 and 3", "[0, 3]", "0:3:3"),
        ("forgot-continuous", "an unstable discrete", "  period", "  continuous: false\n  period"),
    ],
)
def test_ambiguous_value_warns_unless_explicit(run_cli, load, name, message, ambiguous, explicit):
    path = CASES / f"typed-{name}.yaml"
    result = run_cli("scenarios", path, "--json")
    assert result.exit_code == 0 and json.loads(result.stdout)["scenarios"]
    assert result.stderr.count("Warning") == 1 and message in result.stderr
    text = path.read_text("utf-8")
    assert load(ambiguous, explicit, text=text).warnings == ()
    assert dump_spec(load(ambiguous, explicit, text=text)) == dump_spec(load(text=text))


@pytest.mark.parametrize(
    "arguments",
    [
        ["design"],
        ["compare", "--periods", 0],
        ["max-dropout", "--limit", 1],
        ["filter", "--periods", 100],
        ["sweep", "--set", "network.gaps=0"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_command_prints_spec_warnings(run_cli, arguments):
    Path("a.yaml").write_text(
        "plant: {A: 0.5, disturbance_rms: 1}\nnetwork: {gaps: 1}\n"
        "sensors: {p: {C: 1, noise_rms: 1, delays: [0, 2]}}"
    )
    assert (
        "a.yaml:3: sensors.p.delays: this means only"
        in run_cli(arguments[0], "a.yaml", *arguments[1:]).stderr
    )


def test_examples_have_no_warnings(project_root):
    warnings = {
        path.stem: load_spec(path).warnings for path in (project_root / "configs").glob("*.yaml")
    }
    assert len(warnings) > 5 and not any(warnings.values())


def test_stored_spec_reproduces_bank(run_cli):
    Path("a.yaml").write_text(
        "parameters: {T: 50ms, c: 0.5}\n"
        "plant: {continuous: true, period: 1/T, A: [0 1; 0 -c], B: [0 1]', Qc: [1 .2; .2 2]}\n"
        "sensors: {p: {C: eye(2), axes: [x, v], R: [1 4], delays: 0..T, max_silence: 2*T}}\n"
        "network: {gaps: T..2*T}"
    )
    assert run_cli("design", "a.yaml", "-o", "a.h5", "--settling-time", "60*T").exit_code == 0
    Path("b.json").write_text(run_cli("inspect", "a.h5", "--spec").stdout)
    assert json.loads(Path("b.json").read_text())["design"]["settling_time"] == 60
    assert run_cli("design", "b.json", "-o", "b.h5").exit_code == 0
    assert Path("a.h5").read_bytes() == Path("b.h5").read_bytes()
