"""Tests of the MATLAB class and the Simulink function in GNU Octave."""

import functools
import subprocess

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from netlmi.export import export_bank
from netlmi.runtime import Predictor
from tests.targets.cases import (
    CASES,
    assert_results_match,
    build_packets,
    compute_expected_results,
    generate_traffic,
    get_clock_offsets,
    list_signals,
)

CART = "known inputs"
for_both_optimisations = pytest.mark.parametrize("optimisation", ["-O1", "-O2 -ffast-math"])

# Runs the class with stamps and names, the class with delays and indices, and the block.
REPLAY_SCRIPT = """
load traffic.mat
a = NAME_estimator('start_time', start);
b = a.copy();
signals = [a.sensors, a.inputs, a.scheduling_variables];
for k = 0:size(u, 1) - 1
    arrivals = samples(samples(:, 1) == k, 2:4);
    [values, stamps, is_new] = deal(zeros(numel(a.sensors), 1));
    values(arrivals(:, 1)) = arrivals(:, 2);
    stamps(arrivals(:, 1)) = arrivals(:, 3);
    is_new(arrivals(:, 1)) = 1;
    u_applied = u(max(k, 1), :);
    u_now = u(k + 1, :);
    rho = scheduling(max(k, 1), :);
    extra_arguments = {};
    if ~isempty(rho), extra_arguments = {[], [], [], rho}; end
    [y, y_std, y_bound, healthy, faults, state, masks] = NAME_block(start + k * period, ...
        values, stamps, is_new ~= 0, [u_applied, u_now], extra_arguments{:});
    if k == 0, continue; end
    block(k, :) = [y', y_std', y_bound', healthy, state', double(faults)];
    block_faults(k, :) = double(masks);

    arrivals = samples(max(samples(:, 1), 1) == k, 2:4);
    names = a.sensors(arrivals(:, 1));
    y = a.step_stamped([names(:), num2cell(arrivals(:, 2:3))], u_applied, u_now, rho);
    bits = sum(2 .^ (find(ismember(a.fault_kinds, a.faults(:, 1))) - 1));
    stamped(k, :) = [y', a.std', a.error_bound', a.healthy, a.state', bits];
    for i = 1:numel(signals)
        kinds = a.faults(strcmp(a.faults(:, 2), signals{i}), 1);
        signal_faults(k, i) = sum(2 .^ (find(ismember(a.fault_kinds, kinds)) - 1));
    end

    y = b.step(packets(packets(:, 1) == k, 2:4), u_applied, u_now, rho);
    delayed(k, :) = [y', b.std', b.error_bound', b.healthy, b.state', bits];
    counters(k, :) = [b.certified, b.counters.applied, b.counters.too_old];
end
text = double(unicode2native(strjoin([signals, a.outputs, a.states], '|'), 'UTF-8'));
save -v6 actual.mat block stamped delayed counters signal_faults block_faults text
"""


def run_octave(directory, code):
    (directory / "script.m").write_text(code + "\n", "utf-8")
    command = ["octave-cli", "--quiet", "--norc", "--no-history", "script.m"]
    process = subprocess.run(command, cwd=directory, capture_output=True, text=True, timeout=300)
    assert process.returncode == 0 and "warning" not in process.stderr, (
        process.stdout + process.stderr
    )
    return process.stdout


@pytest.fixture(scope="module")
def get_built_export(get_case_bank, tmp_path_factory):
    """Return a function that exports and compiles a case, and returns its directory and prefix."""

    @functools.cache
    def build(name, optimisation):
        directory = tmp_path_factory.mktemp("matlab") / "a directory"
        prefix = export_bank(
            get_case_bank(name), directory, target="matlab", **CASES[name].options
        ).prefix
        (directory / "+coder").mkdir()  # MATLAB has this function, and Octave lacks it
        (directory / "+coder/target.m").write_text(
            "function yes = target(name)\nyes = strcmp(name, 'MATLAB');\nend\n"
        )
        flags = f"setenv('CFLAGS', '{optimisation} -std=c99 -Wall -Wextra -Werror');"
        run_octave(directory.parent, f"{flags} addpath([pwd '/a directory']); {prefix}_build")
        return directory, prefix

    return lambda name, optimisation="-O1": build(name, optimisation)


@pytest.mark.parametrize("name", CASES)
def test_results_match_runtime(get_built_export, get_case_bank, name):
    directory, prefix = get_built_export(name)
    bank = get_case_bank(name)
    model = bank.model
    traffic = generate_traffic(bank, start=12.3)
    offsets = get_clock_offsets(bank)
    steps = range(len(traffic.samples))
    variables = {
        "start": traffic.start,
        "period": traffic.period,
        "u": traffic.u if model.inputs else np.zeros((len(steps), 0)),
        "scheduling": np.array([traffic.get_scheduling(k) for k in steps]),
        "samples": [(k, i + 1, *fields) for k in steps for i, *fields in traffic.samples[k]],
        "packets": [
            (k, model.sensors.index(sensor) + 1, *fields)
            for k in steps[1:]
            for sensor, *fields in build_packets(bank, traffic, k, offsets)
        ],
    }
    savemat(directory / "traffic.mat", variables)
    run_octave(directory, REPLAY_SCRIPT.replace("NAME", prefix))

    actual = loadmat(directory / "actual.mat")
    options = CASES[name].options
    expected = compute_expected_results(bank, traffic, options)
    counters = dict(zip(["certified", "applied", "too_old"], actual["counters"].T, strict=True))
    counters["signal_faults"] = actual["signal_faults"]
    keys = ["y", "std", "bound", "healthy", "state", "faults"]
    split_indices = np.cumsum([*[len(model.outputs)] * 3, 1, len(model.states)])
    for interface in ("block", "stamped", "delayed"):
        columns = dict(zip(keys, np.split(actual[interface], split_indices, axis=1), strict=True))
        assert_results_match(columns | counters, expected, options)
    np.testing.assert_array_equal(actual["block_faults"], expected["signal_faults"])
    names = bytes(actual["text"].astype(np.uint8).ravel()).decode()
    assert names == "|".join([*list_signals(bank), *model.outputs, *model.states])


def test_reset_sample_noise_and_forecast_match_runtime(get_built_export, get_case_bank):
    name = "format 2, angles, online"
    directory, prefix = get_built_export(name)
    bank = get_case_bank(name)
    initial = [0.1] * len(bank.model.states)
    output = run_octave(
        directory,
        f"""e = {prefix}_estimator(); e.step([1 0.3 0]);
        e.reset('initial', {initial}, 'initial_error', 2);
        y = e.step([1 0.4 0 0.7]);
        [forecast_y, forecast_y_std] = e.forecast(7);
        fprintf('%.17g ', y, e.covariance, forecast_y, forecast_y_std);""",
    )
    predictor = Predictor(bank, **CASES[name].options)
    predictor.reset(initial, initial_error=2)
    y = predictor.step([(bank.model.sensors[0], 0.4, 0, 0.7)])
    expected = [*y, *predictor.covariance.ravel(), *np.ravel(predictor.forecast(7))]
    assert list(map(float, output.split())) == pytest.approx(expected, rel=1e-9, abs=1e-12)


def test_initial_inputs_match_runtime(get_built_export, get_case_bank):
    name = "dead time, D, correlated noises"
    directory, prefix = get_built_export(name)
    bank = get_case_bank(name)
    initial_inputs = [0.3] * len(bank.model.inputs)
    output = run_octave(
        directory,
        f"""e = {prefix}_estimator('initial_inputs', {initial_inputs});
        z = zeros(size(e.sensors));
        {prefix}_block(0, z, z, z, [], [], [], {initial_inputs});
        fprintf('%.17g ', e.step(), {prefix}_block({bank.model.period}, z, z, z));""",
    )
    expected = Predictor(bank, initial_inputs=initial_inputs).step().tolist()
    assert expected != pytest.approx(Predictor(bank).step().tolist())
    assert list(map(float, output.split())) == pytest.approx(2 * expected, rel=1e-9, abs=1e-12)


MESSAGE_BY_INVALID_CALL = {
    "e.step({'radar', 1, 0})": "names no sensor. They are camera, beacon",
    "e.step([3 1 0])": "numbers are 1 to 2",
    "e.step([1.5 1 0])": "numbers are 1 to 2",
    "e.step([NaN 1 0])": "numbers are 1 to 2",
    "e.step([1 1])": "a row for each sample",
    "e.step([1 1 1 0.1])": "--online",
    "e.step({1, [1 2], 0})": "one number",
    "e.step([1 1i 0])": "real numbers",
    "e.step([], [1 2])": "each known input",
    "e.step([], NaN)": "must be finite",
    "e.step([], 0, 0, 1)": "no scheduling variables",
    "e.forecast(NaN)": "whole number",
    "e.reset('start_time', NaN)": "must be finite",
    "e.forecast(-1)": "whole number",
    "e.reset('initial', [1 2 3 4])": "one number for each state",
    "e.reset('initial', [1 NaN 0])": "must be finite",
    "e.reset('initial_error', -1)": "negative",
    "e.reset('initial_error', NaN)": "must be finite",
    "e.reset('inital', 1)": "The names are initial,",
    "e.reset('initial_inputs', [1 2])": "each known input",
    "e.reset('initial_inputs', NaN)": "must be finite",
    "[m, r] = cart_mex('read', uint8(1:9))": "another export",
    "cart_mex()": "use cart_estimator",
    "cart_block(0, 1, 1, 1)": "each sensor",
    "cart_block(0, z, z, z, [1 2 3])": "each known input",
    "cart_block(0, z, z, z, 0, 1)": "initial needs",
    "cart_block(0, z, z, z, 0, [], -1)": "negative",
    "cart_block(0, z, z, z, 0, [], [], [1 2])": "initial_inputs needs",
}


@for_both_optimisations
def test_invalid_calls_raise_errors_and_preserve_state(get_built_export, optimisation):
    directory, _ = get_built_export(CART, optimisation)
    lines = [
        f"try, {code}; disp('none'); catch m, disp(m.message); end"
        for code in MESSAGE_BY_INVALID_CALL
    ]
    setup_code = "e = cart_estimator(); e.step(int8([2 1 0]), true); y = e.y; z = [0 0];"
    check_code = "disp(e.counters.periods == 1 && e.y == y && e.counters.applied == 1)"
    *messages, unchanged = run_octave(
        directory, "\n".join([setup_code, *lines, check_code])
    ).splitlines()
    for message, expected_message in zip(messages, MESSAGE_BY_INVALID_CALL.values(), strict=True):
        assert expected_message in message
    assert unchanged == "1"


@for_both_optimisations
@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("cart_block(6.25, z, z, z)", "sample time to 0.1"),
        ("cart_block(NaN, z, z, z)", "time must be finite"),
        ("cart_block(6.1, z, z, z, NaN)", "inputs must be finite"),
        ("cart_block(0, z, z, z, 0, [NaN 0 0])", "estimate must be finite"),
    ],
)
def test_failed_block_call_is_not_healthy(get_built_export, optimisation, call, message):
    directory, _ = get_built_export(CART, optimisation)
    code = f"""
    z = [0 0];
    for t = 0:0.1:6
        [~, ~, ~, was_healthy] = cart_block(t, [0 0.5], [0 t], [false t > 0]);
    end
    evalc('[y, y_std, y_bound, healthy, faults] = {call};');
    fprintf('%.17g ', was_healthy, y, y_std, y_bound, healthy, faults); disp(lastwarn());"""
    output = run_octave(directory, code)
    assert output.startswith(f"1 NaN Inf Inf 0 {2**31} ") and message in output


def test_missing_or_non_finite_scheduling_variable_is_rejected(get_built_export):
    directory, prefix = get_built_export("scheduled")
    code = f"""
    e = {prefix}_estimator(); z = [0 0];
    try, e.step([], 0); catch m, disp(m.message); end
    try, e.step([], 0, 0, [2 NaN]); catch m, disp(m.message); end
    try, {prefix}_block(0, z, z, z, 0); catch m, disp(m.message); end
    {prefix}_block(0, z, z, z, 0, [], [], [], [2 1]);
    evalc('[y, ~, ~, healthy] = {prefix}_block(0.1, z, z, z, 0, [], [], [], [Inf 1]);');
    disp(lastwarn()); disp(e.counters.periods == 0 && all(isnan(y)) && ~healthy);"""
    expected_texts = ["each of speed, gain", "gain must be finite", "each of speed, gain"]
    expected_texts += ["speed must be finite", "1"]
    for line, text in zip(run_octave(directory, code).splitlines(), expected_texts, strict=True):
        assert text in line


def test_block_restarts_when_time_decreases(get_built_export):
    directory, _ = get_built_export(CART)
    code = """
    for t = [0 0.1 0.1 0.2 0 0.1]
        [y, ~, bound] = cart_block(t, [0 1], [0 t], [false t > 0], 1, [2 0 0], 3);
        fprintf('%.17g %.17g\\n', y, bound);
    end"""
    rows = run_octave(directory, code).splitlines()
    assert rows[0] == rows[4] and list(map(float, rows[0].split())) == pytest.approx([12, 3])
    assert rows[1] == rows[2] == rows[5] != rows[3]
