"""`max-dropout --sensor`, and the other commands on specs with rates."""

import json

import pytest
import yaml

import netlmi
from netlmi.errors import InputError, NoDesignError

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.DesignWarning")


def build_scalar_spec(pole=1.0, **sensor_keys):
    sensor = {"C": 1, "noise_rms": 1e-3, "delays": 2} | sensor_keys
    return netlmi.build_spec(
        plant={"A": pole, "disturbance_rms": 1, "period": 1},
        sensors={"y": sensor},
        design={"solver": "structured"},
    )


@pytest.mark.parametrize("structure", ["delay-line", "horizon"])
def test_max_silence_matches_random_walk_variance(structure):
    """Just before an arrival, the previous sample is silence − 1 + delay periods old."""
    options = {"sensor": "y", "criterion": "variance", "structure": structure}
    result = netlmi.max_dropout(build_scalar_spec(max_silence=3), bound=6.5**0.5, **options)
    assert (result.max_silence, result.max_lost, result.limited_by) == (5, None, "bound")
    assert result.bank.model.structure == structure
    assert result.bank.schedule.max_silence.tolist() == [5]
    result = netlmi.max_dropout(build_scalar_spec(rate=1 / 2), bound=6.5**0.5, **options)
    assert (result.max_silence, result.max_lost, result.limited_by) == (4, 1, "bound")


def test_silence_search_checks_limit_bound_and_sensor():
    spec = build_scalar_spec(0.5, max_silence=3)
    result = netlmi.max_dropout(spec, sensor="y", limit=7, structure="backcast")
    assert (result.max_silence, result.limited_by) == (7, "limit")
    with pytest.raises(NoDesignError, match="even the shortest silence of y, 1, gives"):
        netlmi.max_dropout(spec, sensor="y", bound=0.1, structure="horizon")
    with pytest.raises(InputError, match="not a silence from 1"):
        netlmi.max_dropout(spec, sensor="y", limit=0)
    with pytest.raises(InputError, match="there is no sensor 'z'"):
        netlmi.max_dropout(spec, sensor="z")


def test_silence_table_covers_all_axes_of_entry():
    spec = build_scalar_spec(C=[[1], [2]], axes=["a", "b"], max_silence=2)
    result = netlmi.max_dropout(spec, sensor="y", limit=4, table=True, structure="horizon")
    assert [step.gap for step in result.table] == [1, 2, 3, 4]
    assert result.bank.schedule.max_silence.tolist() == [4, 4]


def test_max_lost_is_confirmed_by_design(run_cli, get_config_path, tmp_path):
    flags = ("--structure", "horizon", "--criterion", "variance", "--json")
    arguments = ("max-dropout", get_config_path("starter"), "--sensor", "camera", "--bound", 0.035)
    result = json.loads(run_cli(*arguments, *flags).stdout)
    assert result["rms"] is None
    spec = yaml.safe_load(get_config_path("starter").read_text("utf-8"))
    std_bounds = []
    for max_lost in (result["max_lost"], result["max_lost"] + 1):
        spec["sensors"]["camera"]["max_lost"] = max_lost
        (tmp_path / "spec.json").write_text(json.dumps(spec))
        std_bounds.append(json.loads(run_cli("design", "spec.json", *flags).stdout)["std"])
    assert result["std"] == std_bounds[0] <= 0.035 < std_bounds[1]


def test_horizon_requires_sensor_option(run_cli, get_config_path):
    result = run_cli("max-dropout", get_config_path("drone"))
    assert result.exit_code == 2
    assert "--sensor" in result.stderr


def test_scenarios_prints_timers(run_cli, get_config_path):
    result = json.loads(run_cli("scenarios", get_config_path("drone"), "--json").stdout)
    assert (result["horizon"], result["stamp_limits"]["range"], result["list"]) == (True, 44, [])
    assert "at most 128 periods apart" in run_cli("scenarios", get_config_path("drone")).stdout
    assert not json.loads(run_cli("scenarios", get_config_path("starter"), "--json").stdout)[
        "horizon"
    ]


def test_commands_omit_unproved_rms(run_cli, get_config_path, design_bank):
    flags = ("--structure", "horizon", "--criterion", "variance")
    design_bank("starter", structure="horizon", criterion="variance").save("bank.h5")
    for arguments in (
        ("verify", "bank.h5"),
        ("inspect", "bank.h5"),
        ("compare", get_config_path("starter"), "--periods", 0, *flags),
    ):
        assert not {"rms", "inf"} & set(run_cli(*arguments).stdout.split())
        result = json.loads(run_cli(*arguments, "--json").stdout)
        result = result.get("designs", [result])[0]
        assert (result["rms"], result["guaranteed"], result["std"] > 0) == (None, False, True)


def test_sweep_changes_or_replaces_rate(run_cli, get_config_path):
    flags = ("--structure", "horizon", "--criterion", "variance", "--jobs", 1)
    flags += ("--solver", "structured")  # the worker then does not import cvxpy
    settings = ("--set", "sensors.camera.rate=2Hz,5Hz", "--set", "sensors.beacon.max_silence=4")
    lines = run_cli("sweep", get_config_path("starter"), *settings, *flags).stdout.splitlines()
    slow_rate_std, fast_rate_std = (float(line.split()[2]) for line in lines[2:4])
    assert slow_rate_std > fast_rate_std
    assert "index" not in "".join(lines)
