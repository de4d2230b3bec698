"""Tests of the FMUs in FMPy, PyFMI and the FMI Library."""

import functools
import json
import re
import subprocess
import sys
import zipfile
from contextlib import contextmanager
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

from netlmi import InputError
from netlmi.export import export_bank
from netlmi.export.fmu import binaries
from netlmi.runtime import Predictor
from tests.targets.cases import (
    CASES,
    INJECTION_NAMES,
    Traffic,
    assert_results_match,
    compute_expected_results,
    generate_traffic,
)

CART = "known inputs"
PYFMI_PREFIX = Path(__file__).parents[3] / ".venv-pyfmi"
COLUMNS = {"y": "position", "std": "position_std", "bound": "position_bound", "healthy": "healthy"}
STRICT_FLAGS = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
for_both_versions = pytest.mark.parametrize("version", [2, 3])


@pytest.fixture(scope="module")
def get_fmu_path(get_case_bank, tmp_path_factory):
    """Return a function from a case and an FMI version to its FMU. Only CART has a Windows DLL."""

    @functools.cache
    def export_case(name):
        with pytest.MonkeyPatch.context() as patch:
            if name != CART:
                patch.setattr(binaries, "MINGW", "no-such-compiler")
            directory = tmp_path_factory.mktemp("fmu")
            return export_bank(
                get_case_bank(name), directory, target="fmu", **CASES[name].options
            ).files

    return lambda name, version: export_case(name)[version - 2]


class Instance:
    """An FMU of either FMI version. Its variables are found by description, not by name."""

    def __init__(self, path, bank, logging=True):
        self.description = fmpy.read_model_description(path)
        directory = fmpy.extract(path, path.with_suffix(""))
        self.fmu = fmpy.instantiate_fmu(
            str(directory), self.description, "CoSimulation", debug_logging=logging
        )
        self.is_fmi3 = self.description.fmiVersion == "3.0"
        self.variables = {variable.name: variable for variable in self.description.modelVariables}
        self.bank = bank

    def find_variables(self, description_prefix):
        return [
            name
            for name, variable in self.variables.items()
            if variable.description.startswith(description_prefix)
        ]

    def get(self, names):
        variables = [self.variables[name] for name in names]
        return [getattr(self.fmu, f"get{v.type}")([v.valueReference])[0] for v in variables]

    def set(self, name, value):
        variable = self.variables[name]
        getattr(self.fmu, f"set{variable.type}")([variable.valueReference], [value])

    def initialize(self, start=0.0, stop=None):
        if self.is_fmi3:
            self.fmu.enterInitializationMode(startTime=start, stopTime=stop)
        else:
            self.fmu.setupExperiment(startTime=start, stopTime=stop)
            self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def set_inputs(self, samples, u, scheduling=()):
        values, stamps, flags = map(
            self.find_variables, ("The reading", "The sample's timestamp", "True when a sample")
        )
        for flag in flags:
            self.set(flag, False)
        for i, value, stamp in samples:
            self.set(values[i], value)
            self.set(stamps[i], stamp)
            self.set(flags[i], True)
        for name, value in zip(self.find_variables("A known input"), u, strict=True):
            self.set(name, value)
        for name, value in zip(self.find_variables("A scheduling"), scheduling, strict=True):
            self.set(name, value)

    def read_results(self):
        estimates = self.find_variables("The estimate")
        states = self.find_variables("The estimate of a state")
        names = {
            "y": [name for name in estimates if name not in states],
            "state": states,
            "std": self.find_variables("The error's standard"),
            "bound": self.find_variables("The error bound"),
            "signal_faults": self.find_variables("The fault bits"),
            "applied": ["count_applied"],
            "too_old": ["count_too_old"],
        } | {name: [name] for name in ("healthy", "certified", "faults")}
        return {key: self.get(group) for key, group in names.items()}

    def run(self, traffic, steps, parts=(1,)):
        """Run `steps` of `traffic`. Each period is split into `parts`, with constant inputs."""
        rows = []
        for step in steps:
            self.set_inputs(traffic.samples[step], traffic.u[step], traffic.get_scheduling(step))
            for offset, part in zip(np.cumsum([0, *parts]), parts, strict=False):
                self.fmu.doStep(traffic.to_time(step + offset), part * traffic.period)
            assert self.get(["estimate_time"]) == pytest.approx([traffic.to_time(step)])
            if step:
                rows.append(self.read_results())
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    def call_state_function(self, name, *arguments):
        """Call the saved-state function `name`, in the spelling of this FMI version."""
        name = name.replace("state", "State").replace("deS", "des") if self.is_fmi3 else name
        return getattr(self.fmu, name)(*arguments)


@pytest.fixture
def create_instance(get_fmu_path, get_case_bank):
    instances = []

    def create(name, version, **options):
        instances.append(Instance(get_fmu_path(name, version), get_case_bank(name), **options))
        return instances[-1]

    yield create
    for instance in instances:
        instance.fmu.freeInstance()


@contextmanager
def expect_fmi_error(capfd, message):
    with pytest.raises(FMICallException):
        yield
    assert message in capfd.readouterr().out


@for_both_versions
@pytest.mark.parametrize("name", CASES)
def test_results_match_runtime(get_fmu_path, create_instance, name, version):
    assert validate_fmu(str(get_fmu_path(name, version))) == []
    fmu = create_instance(name, version)
    period = fmu.bank.model.period
    if period is None:
        fmu.set("period", 0.02)
    traffic = generate_traffic(fmu.bank, start=12.3, period=period or 0.02)
    fmu.initialize(traffic.start)
    options = CASES[name].options
    actual = fmu.run(traffic, range(len(traffic.samples)))
    assert_results_match(actual, compute_expected_results(fmu.bank, traffic, options), options)


@for_both_versions
def test_unset_or_non_finite_scheduling_variable_is_rejected(create_instance, version, capfd):
    fmu = create_instance("scheduled", version)
    fmu.initialize()
    assert fmu.get(["lateral_bound", "preview_bound"]) == pytest.approx([1, np.inf])
    fmu.set("speed", 2.0)
    with expect_fmi_error(capfd, "variable gain is not set"):
        fmu.fmu.doStep(0.0, 0.1)
    for value, message in [
        (float(fmu.variables["gain"].start), "gain is not set"),
        (np.nan, "gain must be finite"),
    ]:
        fmu.set("gain", value)
        with expect_fmi_error(capfd, message):
            fmu.fmu.doStep(0.0, 0.1)
    fmu.set("gain", 1.0)
    fmu.fmu.doStep(0.0, 0.25)
    assert fmu.get(["count_periods"]) == [2]


def test_scheduling_variables_are_averaged_over_period(create_instance):
    fmu = create_instance("scheduled", 3)
    fmu.set("initial_angle", 1.0)
    fmu.initialize()
    for time, size, speed in [(0.0, 0.025, 1.0), (0.025, 0.075, 3.0), (0.1, 0.1, 0.0)]:
        fmu.set_inputs([], [0.0], [speed, 1.2])
        fmu.fmu.doStep(time, size)
    expected = Predictor(fmu.bank, [0, 1]).step(scheduling=[2.5, 1.2])
    assert fmu.get(["lateral", "preview", "certified"]) == pytest.approx([*expected, True])


def test_deadband_sensor_with_constant_flag_is_healthy_until_heartbeat_stops(
    create_instance, capfd
):
    """The gauge's flag stays true and its value constant, so only its stamp marks a heartbeat."""
    fmu = create_instance("deadband", 3)
    fmu.initialize()
    with expect_fmi_error(capfd, "deadband sensor, which is 2 periods"):
        fmu.fmu.doStep(0.0, 0.3)
    healthy = []
    for step in range(240):
        heartbeat_time = min(step, 200) // 20 * 2.0
        fmu.set_inputs([(0, 0.0, heartbeat_time), (1, 0.0, step / 10)], [0.0])
        fmu.fmu.doStep(step / 10, 0.1)
        healthy += fmu.get(["healthy"])
    assert all(healthy[150:220]) and not any(healthy[225:])
    assert fmu.get(["level_bound"]) == [np.inf] and fmu.get(["gauge_faults"]) != [0]
    assert "most samples" not in capfd.readouterr().out


def tabulate_inputs(bank, traffic):
    """Return the cart's time and inputs, as a record for each step."""
    names = [f"{s}_{part}" for s in bank.model.sensors for part in ("value", "stamp", "new")]
    types = [(name, bool if name.endswith("new") else float) for name in ["time", "force", *names]]
    signals = np.zeros(len(traffic.samples), types)
    signals["time"] = traffic.to_time(np.arange(len(signals)))
    signals["force"] = traffic.u[:, 0]
    for step, samples in enumerate(traffic.samples):
        for i, value, stamp in samples:
            for name, entry in zip(names[3 * i :], (value, stamp, True), strict=False):
                signals[name][step] = entry
    return signals


@for_both_versions
def test_fmpy_simulation_matches_runtime(get_fmu_path, get_case_bank, version):
    bank = get_case_bank(CART)
    traffic = generate_traffic(bank)
    signals = tabulate_inputs(bank, traffic)
    result = fmpy.simulate_fmu(
        get_fmu_path(CART, version),
        stop_time=traffic.to_time(len(signals)),
        output_interval=0.1,
        input=signals,
    )
    assert result["position"][:2] == pytest.approx([10.5, 10.5])  # the initial estimate
    expected = compute_expected_results(bank, traffic, CASES[CART].options)
    assert expected["healthy"].any()
    assert_results_match({key: result[column][2:] for key, column in COLUMNS.items()}, expected, {})


def simulate_in_pyfmi(path, signals, directory):
    inputs = {name: signals[name].astype(float).tolist() for name in signals.dtype.names[1:]}
    request = {"inputs": inputs, "period": 0.1, "outputs": list(COLUMNS.values())}
    (directory / "run.json").write_text(json.dumps(request))
    script = Path(__file__).with_name("pyfmi_simulation.py")
    command = [PYFMI_PREFIX / "bin/python", script, path, "run.json"]
    subprocess.run(command, cwd=directory, check=True)
    return json.loads((directory / "run.json").read_text())


def test_pyfmi_simulation_matches_the_runtime(get_fmu_path, get_case_bank, tmp_path):
    bank = get_case_bank(CART)
    traffic = generate_traffic(bank)
    result = simulate_in_pyfmi(get_fmu_path(CART, 2), tabulate_inputs(bank, traffic), tmp_path)
    expected = compute_expected_results(bank, traffic, CASES[CART].options)
    assert_results_match({key: result[column][2:] for key, column in COLUMNS.items()}, expected, {})


def test_warning_does_not_end_a_pyfmi_simulation(get_fmu_path, get_case_bank, tmp_path):
    signals = tabulate_inputs(get_case_bank(CART), generate_traffic(get_case_bank(CART)))
    signals["beacon_stamp"] = 0
    result = simulate_in_pyfmi(get_fmu_path(CART, 2), signals, tmp_path)
    assert result["time"][-1] == pytest.approx(26) and len(result["time"]) == 261
    assert result["log"].count("beacon: most samples are too old") == 1


def test_fmi_library_runs_the_fmi3_fmu(get_fmu_path, get_case_bank, tmp_path):
    source = Path(__file__).with_name("fmilib_simulation.c")
    library = PYFMI_PREFIX / "lib"
    flags = ["-I", PYFMI_PREFIX / "include", "-L", library, f"-Wl,-rpath,{library}"]
    subprocess.run(["cc", source, *flags, "-lfmilib_shared"], cwd=tmp_path, check=True)
    traffic = generate_traffic(get_case_bank(CART))
    rows = tabulate_inputs(get_case_bank(CART), traffic).tolist()
    process = subprocess.run(
        [tmp_path / "a.out", get_fmu_path(CART, 3), tmp_path],
        input=" ".join(repr(float(value)) for row in rows for value in row),
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    assert all(line.startswith("[INFO]") for line in process.stderr.splitlines()), process.stderr
    read_results = np.loadtxt(process.stdout.splitlines())[1:]
    expected = compute_expected_results(get_case_bank(CART), traffic, CASES[CART].options)
    assert_results_match(dict(zip(COLUMNS, read_results.T, strict=True)), expected, {})


@for_both_versions
def test_fractional_steps_match_runtime(create_instance, version):
    """The flags stay true for the whole period, and each sample still counts once."""
    fmu = create_instance(CART, version)
    traffic = generate_traffic(fmu.bank)
    fmu.initialize()
    actual = fmu.run(traffic, range(len(traffic.samples)), parts=(0.1, 0.37, 0.0004, 0.5296))
    assert_results_match(
        actual, compute_expected_results(fmu.bank, traffic, CASES[CART].options), {}
    )
    assert fmu.get(["count_received"]) == [sum(map(len, traffic.samples))]


@pytest.mark.parametrize("size", [0.3, 0.25, 0.07])
def test_unaligned_steps_match_runtime(create_instance, size):
    """A sample goes to the first step that is not before it, and a known input is averaged."""
    fmu = create_instance(CART, 3)
    source = generate_traffic(fmu.bank)
    call_count = 60
    steps = -(-round(call_count * size * 100) // 10)
    fine_u = np.repeat(
        source.u[:call_count, 0], round(size * 100)
    )  # for each hundredth of a second
    mean_u = np.pad(fine_u, (0, 10 * steps - len(fine_u))).reshape(-1, 10).mean(axis=1)
    samples = [[] for _ in range(steps + 1)]
    fmu.initialize()
    for call_index in range(call_count):
        step = -(-round(call_index * size * 100) // 10)
        arrivals = source.samples[step] if not samples[step] else []
        samples[step] += arrivals
        fmu.set_inputs(arrivals, source.u[call_index])
        fmu.fmu.doStep(call_index * size, size)
    traffic = Traffic(0.0, 0.1, samples[:steps], mean_u[:, None])
    expected = compute_expected_results(fmu.bank, traffic, CASES[CART].options)
    assert fmu.get(["estimate_time"]) == pytest.approx([traffic.to_time(steps - 1)])
    assert fmu.read_results()["state"] == pytest.approx(expected["state"][-1], abs=1e-10)
    assert fmu.get(["count_applied"]) == [expected["applied"][-1]] and expected["applied"][-1] > 20


@for_both_versions
def test_restored_state_reproduces_run(create_instance, version, capfd):
    first = create_instance(CART, version)
    traffic = generate_traffic(first.bank)
    first.initialize()
    first.run(traffic, range(170))
    first.set_inputs(traffic.samples[171], traffic.u[171])
    saved = first.call_state_function("getFMUstate")
    data = first.call_state_function("serializeFMUstate", saved)
    expected = first.run(traffic, range(170, 260))

    first.call_state_function("setFMUstate", saved)
    first.call_state_function("freeFMUstate", saved)
    np.testing.assert_equal(first.run(traffic, range(170, 260)), expected)
    first.fmu.reset()
    first.call_state_function("setFMUstate", first.call_state_function("deSerializeFMUstate", data))
    np.testing.assert_equal(first.run(traffic, range(170, 260)), expected)
    for corrupt_data in (data[:-1], data[:900] + bytes([data[900] ^ 1]) + data[901:]):
        with expect_fmi_error(capfd, "corrupt"):
            first.call_state_function("deSerializeFMUstate", corrupt_data)


@for_both_versions
def test_parameters_set_initial_estimate_and_error(create_instance, version):
    fmu = create_instance(CART, version)
    traffic = generate_traffic(fmu.bank, steps=120)
    fmu.initialize()
    fmu.run(traffic, range(9))
    fmu.fmu.reset()
    fmu.set("initial_position", 2.0)
    fmu.set("initial_error_position", 3.0)
    fmu.initialize()
    assert fmu.get(["position", "position_bound", "healthy"]) == pytest.approx([12, 3, 0])
    expected = compute_expected_results(
        fmu.bank, traffic, {"initial_error": [3, 0.5]}, initial=[2, 0, 0]
    )
    assert_results_match(fmu.run(traffic, range(120)), expected, {})


@for_both_versions
def test_parameters_set_initial_inputs(create_instance, version):
    fmu = create_instance("dead time, D, correlated noises", version)
    initial_inputs = [0.3] * len(fmu.bank.model.inputs)
    for name, value in zip(fmu.bank.model.inputs, initial_inputs, strict=True):
        fmu.set(f"initial_input_{name}", value)
    fmu.set("has_initial_inputs", True)
    fmu.initialize()
    traffic = generate_traffic(fmu.bank)
    options = {"initial_error": 1.0, "gate": 5, "initial_inputs": initial_inputs}
    expected = compute_expected_results(fmu.bank, traffic, options)
    assert_results_match(fmu.run(traffic, range(260)), expected, options)


@for_both_versions
def test_invalid_calls_report_errors(create_instance, version, capfd):
    fmu = create_instance(CART, version)
    with expect_fmi_error(capfd, "initialized"):
        fmu.fmu.doStep(0.0, 0.1)
    fmu.set("initial_error_speed", -1.0)
    with expect_fmi_error(capfd, "every state that is not a bias"):
        fmu.initialize()
    fmu.fmu.reset()
    fmu.initialize()
    for time, size, message in [
        (0.5, 0.1, "where the last"),
        (0, 0, "positive"),
        (0, 1e300, "million"),
    ]:
        with expect_fmi_error(capfd, message):
            fmu.fmu.doStep(time, size)
    with expect_fmi_error(capfd, "after the initialization"):
        fmu.set("initial_speed", 1.0)
    with expect_fmi_error(capfd, "only an input"):
        fmu.set("position", 1.0)
    with expect_fmi_error(capfd, "value reference"):
        fmu.fmu.getBoolean([10**6])
    fmu.set("force", np.inf)
    with expect_fmi_error(capfd, "must be finite"):
        fmu.fmu.doStep(0.0, 0.1)
    assert fmu.get(["count_periods", "position"]) == [0, 10.5]


@for_both_versions
def test_calls_after_stop_time_or_termination_are_rejected(create_instance, version, capfd):
    fmu = create_instance(CART, version)
    fmu.initialize(stop=0.3)
    for step in range(3):
        fmu.fmu.doStep(step * 0.1, 0.1)  # the last ends at 0.30000000000000004
    with expect_fmi_error(capfd, "after the stop time"):
        fmu.fmu.doStep(0.3, 0.1)
    fmu.fmu.terminate()
    with expect_fmi_error(capfd, "after the termination"):
        fmu.set("force", 1.0)


def test_non_finite_values_are_detected_under_fast_math(
    get_case_bank, tmp_path, monkeypatch, capfd
):
    # These are the parts of -ffast-math, which itself would make this process flush denormals.
    flags = "-ffinite-math-only -fassociative-math -freciprocal-math -fno-signed-zeros"
    monkeypatch.setenv("CC", f"cc {flags} -fno-trapping-math -fno-math-errno")
    monkeypatch.setattr(binaries, "MINGW", "no-such-compiler")
    bank, options = get_case_bank(CART), CASES[CART].options
    fmu = Instance(export_bank(bank, tmp_path, target="fmu", **options).files[1], bank)
    for name in ("initial_position", "initial_error_position"):
        fmu.set(name, np.nan)
        with expect_fmi_error(capfd, "must be finite"):
            fmu.initialize()
        fmu.fmu.reset()
    with expect_fmi_error(capfd, "must be finite"):
        fmu.initialize(np.nan)
    fmu.fmu.reset()
    fmu.initialize()
    for time, size, message in [(np.nan, 0.1, "where the last"), (0, np.nan, "positive")]:
        with expect_fmi_error(capfd, message):
            fmu.fmu.doStep(time, size)
    fmu.set("force", np.nan)
    with expect_fmi_error(capfd, "must be finite"):
        fmu.fmu.doStep(0.0, 0.05)
    for step, stamp in enumerate([np.nan, np.inf, -np.inf]):
        fmu.set_inputs([(1, 0.5, stamp)], [0.0])
        fmu.fmu.doStep(step / 10, 0.1)
    assert fmu.get(["count_received", "count_not_finite"]) == [3, 3]
    fmu.fmu.reset()
    fmu.initialize()
    traffic = generate_traffic(bank)
    assert_results_match(
        fmu.run(traffic, range(260)), compute_expected_results(bank, traffic, options), {}
    )
    fmu.fmu.freeInstance()


def test_gate_without_initial_error_is_rejected(create_instance, capfd):
    fmu = create_instance("injection names", 3)
    for name in fmu.find_variables("The magnitude of the initial"):
        fmu.set(name, -1.0)
    with expect_fmi_error(capfd, "gate needs an initial error"):
        fmu.initialize()


@for_both_versions
def test_constant_stamp_logs_one_warning(create_instance, version, capfd):
    fmu = create_instance("injection names", version)
    fmu.initialize()
    for step in range(40):
        fmu.set_inputs([(0, 3 + step / 100, 0.0)], [0.0])
        fmu.fmu.doStep(step / 10, 0.1)
    assert capfd.readouterr().out.count("most samples are too old") == 1


@pytest.mark.parametrize(
    ("settings", "warning_count"),
    [
        ([], 0),
        ([(True, ["logStatusError"])], 0),
        ([(True, []), (False, [])], 0),
        ([(True, [])], 1),
        ([(True, ["logStatusError", "logStatusWarning"])], 1),
    ],
    ids=str,
)
def test_fmi3_logs_warnings_only_while_logging_is_on(
    create_instance, capfd, settings, warning_count
):
    fmu = create_instance("injection names", 3, logging=False)
    for is_on, categories in settings:
        fmu.fmu.setDebugLogging(is_on, categories)
    fmu.initialize()
    for step in range(40):
        fmu.set_inputs([(1, 3 + step / 100, 0.0)], [0.0])
        fmu.fmu.doStep(step / 10, 0.1)
    log = capfd.readouterr().out
    assert log.count("most samples are too old") == warning_count
    with expect_fmi_error(capfd, "only an input"):
        fmu.set("faults", 1)


def test_queue_overflow_keeps_newest_sample(create_instance, capfd):
    fmu = create_instance(CART, 3)
    fmu.initialize()
    for k in range(101):
        fmu.set_inputs([(1, 0.5 if k == 100 else 9.0 + k, k / 1000)], [0.0])
        fmu.fmu.doStep(k / 1000, 0.001)
    assert fmu.get(["count_applied", "position"]) == pytest.approx([1, 10.5])
    assert "sample queue overflowed" in capfd.readouterr().out


@for_both_versions
def test_model_description_escapes_names(create_instance, version):
    fmu = create_instance("injection names", version)
    assert fmu.description.modelName == INJECTION_NAMES["name"]
    for name in (
        f"{INJECTION_NAMES['camera']}_value",
        INJECTION_NAMES["force"],
        f"state_{INJECTION_NAMES['speed']}",
    ):
        assert name in fmu.variables
    assert fmu.variables["healthy"].type == "Boolean"
    assert fmu.variables["healthy_"].description == "The estimate"


@for_both_versions
def test_two_source_fmus_link_into_one_program(get_fmu_path, tmp_path, version):
    """They are compiled with the standard's own headers, which the FMUs must not contain."""
    sources, prefixes = [], []
    for name in ("injection names", "published, no period"):
        description = fmpy.read_model_description(get_fmu_path(name, version))
        prefixes.append(description.coSimulation.modelIdentifier)
        directory = Path(fmpy.extract(get_fmu_path(name, version), tmp_path / prefixes[-1]))
        assert not list(directory.glob("sources/fmi*.h"))
        names = description.buildConfigurations[0].sourceFileSets[0].sourceFiles
        sources += [directory / "sources" / name for name in names]
    functions = [f"{prefix}_fmi{version}GetVersion" for prefix in prefixes]
    (tmp_path / "main.c").write_text(
        f"#include <stdio.h>\nconst char *{functions[0]}(void), *{functions[1]}(void);\n"
        f"int main(void) {{ puts({functions[0]}()); puts({functions[1]}()); return 0; }}\n"
    )
    headers = PYFMI_PREFIX / f"include/FMI{version}"
    subprocess.run(
        ["cc", *STRICT_FLAGS, "-I", headers, "main.c", *sources], cwd=tmp_path, check=True
    )
    assert subprocess.check_output([tmp_path / "a.out"], text=True).split() == [f"{version}.0"] * 2


@for_both_versions
def test_fmpy_builds_a_binary_from_the_sources(get_fmu_path, tmp_path, version):
    path = tmp_path / "sources.fmu"
    with (
        zipfile.ZipFile(get_fmu_path(CART, version)) as original,
        zipfile.ZipFile(path, "w") as copy,
    ):
        for name in original.namelist():
            if not name.startswith("binaries/"):
                copy.writestr(name, original.read(name))
    subprocess.run([Path(sys.executable).with_name("fmpy"), "compile", path], check=True)
    assert fmpy.simulate_fmu(path, stop_time=0.1)["position"][0] == 10.5


@for_both_versions
def test_licenses_have_the_standard_entry_point(get_fmu_path, version):
    with zipfile.ZipFile(get_fmu_path(CART, version)) as archive:
        notice = archive.read("documentation/licenses/license.txt").decode()
    assert "Modelica Association" in notice and "SUCH DAMAGE" in notice and "#" not in notice


@pytest.mark.parametrize(
    ("macros", "fmi2_name", "fmi3_name"),
    [
        ("__x86_64__ __LP64__ __linux__", "linux64", "x86_64-linux"),
        ("__i386__ __linux__", "linux32", "x86-linux"),
        ("__x86_64__ __LP64__ __APPLE__", "darwin64", "x86_64-darwin"),
        ("__i386__ _WIN32", "win32", "x86-windows"),
        ("__aarch64__ __LP64__ __linux__", "aarch64-linux", "aarch64-linux"),
        ("__aarch64__ __LP64__ __APPLE__", "aarch64-darwin", "aarch64-darwin"),
        ("__aarch64__ _WIN32 _WIN64", "aarch64-windows", "aarch64-windows"),
        ("__arm__ __linux__", "aarch32-linux", "aarch32-linux"),
        ("__riscv __LP64__ __linux__", "riscv64-linux", "riscv64-linux"),
    ],
)
def test_binary_directories_have_the_standard_names(macros, fmi2_name, fmi3_name):
    compiler = ["cc", "-undef", *(f"-D{macro}" for macro in macros.split())]
    assert binaries.identify_platform(compiler).directories == {2: fmi2_name, 3: fmi3_name}


def test_bare_metal_compiler_is_rejected():
    with pytest.raises(InputError, match="no name for the platform"):
        binaries.identify_platform(["arm-none-eabi-gcc"])


@pytest.mark.parametrize(("version", "directory"), [(2, "win64"), (3, "x86_64-windows")])
def test_windows_binary_exports_fmi_functions(get_fmu_path, tmp_path, version, directory):
    fmpy.extract(get_fmu_path(CART, version), tmp_path)
    dump = ["x86_64-w64-mingw32-objdump", "-p", tmp_path / "binaries" / directory / "cart.dll"]
    table = subprocess.check_output(dump, text=True)
    header = (PYFMI_PREFIX / f"include/FMI{version}/fmi{version}Functions.h").read_text("latin-1")
    if version == 2:  # exclude the functions for model exchange
        header = re.sub(
            r"FMI2_Export fmi2EnterEventModeTYPE.*ContinuousStates;", "", header, flags=re.S
        )
    declared = set(re.findall(r"_Export (fmi\w+)TYPE", header))
    assert len(declared) > 30
    assert set(re.findall(r"\] (\w+)$", table.split("Name Pointer] Table")[-1], re.M)) >= declared
    assert set(re.findall(r"DLL Name: (\S+)", table)) <= {"KERNEL32.dll", "msvcrt.dll"}


def test_reexport_is_byte_identical(get_fmu_path, get_case_bank):
    path = get_fmu_path(CART, 2)
    before = path.read_bytes()
    export_bank(get_case_bank(CART), path.parent, target="fmu", **CASES[CART].options)
    assert path.read_bytes() == before


def test_existing_user_fmu_and_broken_compiler_are_rejected(get_case_bank, tmp_path, monkeypatch):
    bank = get_case_bank("published, no period")
    with zipfile.ZipFile(tmp_path / "example1_fmi3.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", "mine")
    monkeypatch.setattr(binaries, "MINGW", "no-such-compiler")
    for compiler, message in [
        ("cc -O0", "not generated by netlmi"),
        ("no-cc", "no-cc was not found"),
        ("false", "built"),
    ]:
        monkeypatch.setenv("CC", compiler)
        with pytest.raises(InputError, match=message):
            export_bank(bank, tmp_path, target="fmu")
    assert [path.name for path in tmp_path.iterdir()] == ["example1_fmi3.fmu"]
