import json
from pathlib import Path

from netlmi.spec import dump_spec, load_spec


def test_init_starter_designs_without_warnings(run_cli):
    assert "netlmi design starter.yaml" in run_cli("init").stdout
    result = run_cli("design", "starter.yaml", "--json")
    assert "Warning" not in result.stderr
    assert json.loads(result.stdout)["guaranteed"]


def test_init_writes_every_config(run_cli, project_root, get_config_path):
    examples = json.loads(run_cli("init", "--list", "--json").stdout)["examples"]
    assert set(examples) == {path.stem for path in (project_root / "configs").glob("*.yaml")}
    for name in examples:
        path = Path(json.loads(run_cli("init", name, "--json").stdout)["spec"])
        assert dump_spec(load_spec(path)) == dump_spec(load_spec(get_config_path(name)))
        assert "#   max_silence" in path.read_text("utf-8")


def test_init_keeps_existing_file(run_cli):
    Path("mine.yaml").write_text("mine")
    result = run_cli("init", "-o", "mine.yaml")
    assert (result.exit_code, Path("mine.yaml").read_text()) == (2, "mine")
    assert "mine.yaml exists" in result.stderr


def test_init_rejects_unknown_example(run_cli):
    result = run_cli("init", "traker")
    assert (result.exit_code, list(Path().iterdir())) == (2, [])
    assert "Did you mean 'tracker'?" in result.stderr


def test_init_schema_matches_packaged_file(run_cli, project_root):
    assert "$schema=netlmi.schema.json" in run_cli("init", "--schema").stdout
    assert (
        Path("netlmi.schema.json").read_text()
        == (project_root / "netlmi/spec/schema.json").read_text()
    )


def test_init_prints_to_stdout_and_rejects_json_path(run_cli):
    printed = run_cli("init", "tracker", "-o", "-").stdout
    assert "would not be JSON" in run_cli("init", "-o", "spec.json").stderr
    assert list(Path().iterdir()) == []
    run_cli("init", "tracker")
    assert printed == Path("tracker.yaml").read_text("utf-8")


def test_init_help_example_runs(run_cli):
    example = run_cli("init", "--help").stdout.splitlines()[-1].split()
    assert example[:2] == ["netlmi", "init"]
    assert run_cli(*example[1:]).exit_code == 0
