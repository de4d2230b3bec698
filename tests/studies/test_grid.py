from dataclasses import replace

import numpy as np
import pytest

from netlmi import InputError
from netlmi.spec import dump_spec, load_spec, parse_spec, with_design, with_gaps
from netlmi.studies.grid import expand_grid, parse_settings


def expand_specs(spec, *arguments):
    return [parse_spec(point.spec) for point in expand_grid(spec, parse_settings(arguments))]


def test_grid_varies_last_key_fastest(make_scalar_spec):
    actual = expand_specs(
        make_scalar_spec(), "sensors.gps.noise_rms=0.5, 1e1", "network.gaps=1..2,[1,4],1:2:5"
    )
    expected = [
        make_scalar_spec(noise_rms, gaps)
        for noise_rms in (0.5, 10)
        for gaps in ([1, 2], [1, 4], [1, 3, 5])
    ]
    assert list(map(dump_spec, actual)) == list(map(dump_spec, expected))


def test_grid_labels_python_values(make_scalar_spec):
    grid = expand_grid(
        make_scalar_spec(), {"network.gaps": [range(1, 4)], "plant.A": np.array([0.5, 2])}
    )
    assert [list(point.settings.values()) for point in grid] == [["1..3", "0.5"], ["1..3", "2.0"]]


def test_wildcard_and_packet_delays_set_all_sensors(get_config_path):
    (spec,) = expand_specs(load_spec(get_config_path("three-masses")), "sensors.*.noise_rms=7")
    assert [sensor.noise_rms for sensor in spec.sensors] == [7, 7, 7]
    (spec,) = expand_specs(load_spec(get_config_path("example1")), "sensors.y.delays=0..1")
    assert [sensor.delays for sensor in spec.sensors] == [(0, 1), (0, 1)]


def test_null_removes_key_or_sensor(get_config_path):
    base_spec = load_spec(get_config_path("multirate"))
    (spec,) = expand_specs(base_spec, "sensors.gps.max_silence=null")
    assert spec.sensors[1].max_silence is None
    argument = "sensors.odometry=null,{C: [0 2], noise_rms: 1, delays: 0}"
    without_sensor, with_replacement = expand_specs(
        base_spec, argument, "sensors.odometry.noise_rms=3"
    )
    assert [sensor.name for sensor in without_sensor.sensors] == ["gps"]
    assert (with_replacement.sensors[0].C.tolist(), with_replacement.sensors[0].noise_rms) == (
        [0, 2],
        3,
    )


def test_grid_keeps_invalid_combination(get_config_path):
    settings = {"sensors.gps.max_silence": [2, 9], "network.gaps": [1, 3]}
    grid = expand_grid(load_spec(get_config_path("multirate")), settings)
    assert [point.spec is not None for point in grid] == [True, False, True, True]
    assert "smallest gap is 3" in grid[1].error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sensors.gsp.noise_rms=1"], "Did you mean 'gps'"),
        (["sensors.gps.noise=1"], "Did you mean 'noise_rms'"),
        (["netwrk.gaps=1"], "Did you mean 'network'"),
        (["network.gaps"], "expected KEY=V1,V2"),
        (["network.gaps=1,,2"], "no empty value"),
        (["network.gaps=[1,2"], "no open bracket"),
        (["network.gaps=1", "network.gaps=2"], "given twice"),
        (["sensors.gps.delays=1", "sensors.*.delays=2"], "would replace"),
        (["network.gaps=1,2", "sensors.gps.noise_rms=1,-1"], "noise_rms=-1: .* negative"),
        ([f"{key}={'1,' * 100}1" for key in ("plant.A", "network.gaps")], "10,201 points"),
    ],
)
def test_grid_rejects_invalid_settings(make_scalar_spec, arguments, message):
    with pytest.raises(InputError, match=message):
        expand_specs(make_scalar_spec(), *arguments)


FORMULA_SPEC = """\
parameters: {k: 2, m: 2*k}
plant: {continuous: true, period: 10ms, A: [0 1; -k/m -k], Bw: bw.csv, Qc: 1}
sensors:
  p: {C: eye(2), axes: [x, v], R: [1 m], delays: 20ms..40ms, bias: {rms: 1, time_constant: 1s}}
  q: {C: [1 0], noise_rms: 1, delays: 20ms..40ms}
network: {gaps: 1, packets: [[p, q]]}
"""


@pytest.fixture
def load_formula_spec(tmp_path):
    """Return a loader of FORMULA_SPEC with `old` replaced by `new`. It deletes the matrix file."""

    def load_with_replacement(old="", new=""):
        (tmp_path / "bw.csv").write_text("0\n1\n")
        (tmp_path / "a.yaml").write_text(FORMULA_SPEC.replace(old, new))
        spec = load_spec(tmp_path / "a.yaml")
        (tmp_path / "bw.csv").unlink()
        return spec

    return load_with_replacement


@pytest.mark.parametrize(
    ("argument", "old", "new"),
    [
        ("parameters.k=3", "k: 2", "k: 3"),
        ("parameters.m=max(k,5)", "2*k", "5"),
        ("plant.period=200Hz", "10ms,", "5ms,"),
        ("plant.A=[0 -k; 1 0]'", "[0 1; -k/m -k]", "[0 1; -2 0]"),
        ("plant.Q=2", "Qc: 1", "Q: 2"),
        ("plant.disturbance_rms=2", "Qc: 1", "Q: 4"),
        ("sensors.p.noise_rms=3", "R: [1 m]", "R: 9"),
        ("sensors.p.R=[4,9]", "[1 m]", "[4 9]"),
        ("sensors.q.R=m", "noise_rms: 1", "noise_rms: 2"),
        ("sensors.p_x.R=k", "[1 m]", "[2 4]"),
        ("sensors.p_v.delays=0..10ms", "20ms..40ms", "0..1"),
        ("sensors.*.delays=10ms", "20ms..40ms", "1"),
        ("sensors.p.bias.time_constant=2s", "1s", "200"),
        ("sensors.p_v.bias.rms=k", "{rms: 1", "{rms: [1 2]"),
        ("sensors.p.axes=[a (m), b]", "[x, v]", "[a (m), b]"),
        ("sensors.p_v=null", "eye(2), axes: [x, v], R: [1 m]", "[1 0], axes: x, R: 1"),
    ],
)
def test_swept_value_matches_edited_file(load_formula_spec, argument, old, new):
    assert list(map(dump_spec, expand_specs(load_formula_spec(), argument))) == [
        dump_spec(load_formula_spec(old, new))
    ]


def test_design_options_and_gaps_keep_units(load_formula_spec):
    base_spec = with_gaps(with_design(load_formula_spec(), settling_time="1s"), "10ms..20ms")
    (spec,) = expand_specs(base_spec, "plant.period=5ms", "parameters.k=1")
    assert (spec.design.settling_time, spec.network.gaps) == (200, (2, 3, 4))
    assert spec.plant.A[1, 1] == -1


def test_grid_ignores_stale_formulas(load_formula_spec):
    edited = replace(load_formula_spec(), plant=replace(load_formula_spec().plant, A=np.eye(2)))
    assert expand_specs(edited, "network.gaps=2")[0].plant.A.tolist() == [[1, 0], [0, 1]]
    for spec in (edited, parse_spec(dump_spec(load_formula_spec()))):
        with pytest.raises(InputError, match="no parameters"):
            expand_specs(spec, "parameters.k=1")
    with pytest.raises(InputError, match="Did you mean 'k'"):
        expand_specs(load_formula_spec(), "parameters.kk=1")
    with pytest.raises(InputError, match="would replace"):
        expand_specs(load_formula_spec(), "sensors.q.R=1", "sensors.q.noise_rms=1")


def test_grid_converts_numeric_text_except_for_text_keys(make_scalar_spec):
    arguments = ["plant.A=2", "sensors.gps.noise_rms=.5", "network.gaps=1..2", "name=7"]
    (point,) = expand_grid(make_scalar_spec(), parse_settings(arguments))
    assert list(map(repr, point.values.values())) == ["2", "0.5", "'1..2'", "'7'"]
