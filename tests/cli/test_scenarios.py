def test_scenarios_help_example_runs(run_cli):
    example = run_cli("scenarios", "--help").stdout.splitlines()[-1].split()
    assert example[:2] == ["netlmi", "scenarios"]
    run_cli("init")
    assert run_cli(*example[1:]).exit_code == 0
