"""Simulates an FMU with PyFMI's `simulate`. test_fmu.py runs this in PyFMI's environment.

The arguments are the FMU, and a JSON file of inputs that it replaces with the results.
"""

import json
import sys
from pathlib import Path

import numpy as np
from pyfmi import load_fmu

fmu_path, json_path = sys.argv[1], Path(sys.argv[2])
request = json.loads(json_path.read_text())
inputs, period = request["inputs"], request["period"]
rows = np.column_stack(list(inputs.values()))

model = load_fmu(fmu_path, log_level=4, log_file_name="fmu.log")
model.set_debug_logging(True, [])
options = model.simulate_options()
options["ncp"] = len(rows)
result = model.simulate(
    final_time=len(rows) * period,
    input=(list(inputs), lambda time: rows[min(round(time / period), len(rows) - 1)]),
    options=options,
)
outputs = {name: np.asarray(result[name]).tolist() for name in ["time", *request["outputs"]]}
json_path.write_text(json.dumps(outputs | {"log": Path("fmu.log").read_text()}))
