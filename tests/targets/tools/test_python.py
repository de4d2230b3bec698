"""Tests of the Python runtime in an environment with only numpy and h5py."""

import json
import subprocess
import venv

import numpy as np
import pytest

from tests.targets.cases import (
    CASES,
    build_packets,
    compute_expected_results,
    generate_traffic,
    get_clock_offsets,
    get_runtime_options,
)

PROGRAM = """
import json, sys
from netlmi.runtime import Predictor

options, steps = json.load(sys.stdin)
predictor = Predictor.load("bank.h5", **options)
results = []
for packets, u, u_now, scheduling in steps:
    y = predictor.step([tuple(packet) for packet in packets], u, u_now=u_now, scheduling=scheduling)
    results.append([*y.tolist(), predictor.healthy])
json.dump(results, sys.stdout)
"""


@pytest.fixture(scope="module")
def python(project_root, tmp_path_factory):
    directory = tmp_path_factory.mktemp("venv")
    venv.create(directory, with_pip=True)
    install = [directory / "bin/pip", "install", "--quiet", "--no-compile"]
    subprocess.run(
        [*install, "numpy", "h5py", "--constraint", project_root / "constraints.txt"], check=True
    )
    subprocess.run([*install, "--no-deps", project_root], check=True)
    listing = subprocess.check_output(
        [directory / "bin/python", "-Im", "pip", "list", "--format=json"]
    )
    assert {entry["name"] for entry in json.loads(listing)} == {"h5py", "netlmi", "numpy", "pip"}
    return directory / "bin/python"


def test_minimal_install_matches_runtime(python, get_case_bank, tmp_path):
    for name, case in CASES.items():
        bank = get_case_bank(name)
        bank.save(tmp_path / "bank.h5")
        traffic = generate_traffic(bank)
        offsets = get_clock_offsets(bank)
        steps = [
            [
                build_packets(bank, traffic, k, offsets),
                traffic.u[k - 1].tolist(),
                traffic.u[k].tolist(),
                traffic.get_scheduling(k - 1) or None,
            ]
            for k in range(1, len(traffic.samples))
        ]
        options = get_runtime_options(case.options)
        request = json.dumps([options, steps])
        output = subprocess.check_output(
            [python, "-I", "-c", PROGRAM], input=request, cwd=tmp_path, text=True
        )
        expected = compute_expected_results(bank, traffic, options)
        expected = np.column_stack([expected["y"], expected["healthy"]])
        np.testing.assert_allclose(json.loads(output), expected, rtol=1e-9, atol=1e-9, err_msg=name)
