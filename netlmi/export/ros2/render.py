"""The ament Python package: the C estimator, and a node that needs nothing of netlmi."""

import json
import re
from dataclasses import asdict
from importlib.resources import files as resource_files

import numpy as np

from netlmi.bank.parts.frame import Frame
from netlmi.core.arrays import Floats
from netlmi.export.files import NOTICE, Files, mark_editable
from netlmi.export.request import Request
from netlmi.export.ros2.node.description import Description, Table
from netlmi.export.ros2.node.sources import PLACEHOLDER, build_sources
from netlmi.export.stamped.render import compute_estimator_fingerprint, render_stamped_sources
from netlmi.export.templating import render_template
from netlmi.runtime import Predictor
from netlmi.runtime.faults import KINDS
from netlmi.spec import parse_spec

# The modules and packages of netlmi that the export copies, with their paths in the new package.
_COPIED_MODULES = {
    "export.ros2.node": "",
    "core.grid": ".grid",
    "errors": ".errors",
    "logs.geometry": ".geometry",
    "logs.messages": ".messages",
}
_COPIED_IMPORT = re.compile(rf"^from netlmi\.({'|'.join(map(re.escape, _COPIED_MODULES))})\b", re.M)


def render_package(request: Request) -> Files:
    """Return the directory PREFIX_estimator, for a workspace's src."""
    package = f"{request.prefix}_estimator"
    description = build_description(request)
    mapped_names = {source.name for source in build_sources(description.signals, request.columns)}
    placeholders = [f"{n}={PLACEHOLDER}" for n in description.signals if n not in mapped_names]

    def render_file(template: str, **context: object) -> bytes:
        return render_template(__package__, f"{template}.j2", request, package=package, **context)

    c_files = render_stamped_sources(request)
    c_files[f"{request.prefix}_node.c"] = render_file("node.c", description=description)
    c_files = {f"{package}/c/{name}": content for name, content in c_files.items()}
    config = render_file("estimator.yaml", columns=[*request.columns, *placeholders])
    files = {
        "package.xml": mark_editable(render_file("package.xml"), "<!-- {} -->"),
        "setup.py": render_file(
            "setup.py",
            c_sources=[path for path in c_files if path.endswith(".c")],
            c_headers=[path for path in c_files if path.endswith(".h")],
        ),
        "setup.cfg": render_file("setup.cfg"),
        f"resource/{package}": f"# {NOTICE}\n".encode(),
        "config/estimator.yaml": mark_editable(config, "# {}"),
        "launch/estimator.launch.py": mark_editable(render_file("launch.py"), "# {}"),
        f"{package}/description.json": f"{json.dumps(asdict(description))}\n".encode(),
        **c_files,
        **_copy_modules(package),
    }
    return {f"{package}/{name}": content for name, content in files.items()}


def build_description(request: Request) -> Description:
    """Return the node's constants for the bank and the options in `request`."""
    bank = request.bank
    model = bank.model
    spec = parse_spec(bank.spec)
    frame = bank.frame or Frame.neutral(model)
    predictor = Predictor(bank)
    state_count = len(model.states)
    held_count = len(request.signal_names) - len(model.sensors)
    C, D, Cy = model.rows[None, :, 0], frame.feedthrough[None], model.Cy[None]
    if table := bank.scheduling:
        C, D, Cy = table.C, table.feedthrough, table.Cy
    return Description(
        notice=NOTICE,
        prefix=request.prefix,
        fingerprint=compute_estimator_fingerprint(request),
        sensors=list(model.sensors),
        inputs=list(model.inputs),
        scheduling=list(request.scheduling_names),
        outputs=list(model.outputs),
        states=list(model.states),
        fault_kinds=dict(KINDS),
        counters=list(predictor.counters),
        sensor_counters=list(predictor.sensor_counters[model.sensors[0]]),
        online=request.mode.online,
        gate=request.mode.gate,
        initial_error=None if request.initial_error is None else request.initial_error.tolist(),
        has_error_bars=request.mode.online or bank.std is not None,
        period=model.period,
        clock_offsets=[sensor.clock_offset or 0.0 for sensor in spec.sensors] + [0.0] * held_count,
        clock_drifts=[sensor.clock_drift or 0.0 for sensor in spec.sensors] + [0.0] * held_count,
        max_delays=bank.schedule.longest.tolist() + [1] * held_count,
        min_gap=int(bank.schedule.gaps[0]),
        max_gap=int(bank.schedule.gaps[-1]),
        settling_periods=bank.settling_periods,
        has_deadband=(
            (bank.deadbands.interval > 0).tolist()
            if bank.deadbands
            else [False] * len(model.sensors)
        ),
        knots=table.axes if table else [],
        initial_estimate=frame.initial.tolist(),
        is_bias=(model.bias_rms > 0).tolist(),
        C=_to_table(frame.noise_mixing @ C[..., :state_count]),
        D=_to_table(np.where(frame.input_delay == 0, D, 0)),
        Cy=_to_table(Cy[..., :state_count]),
        reading_offsets=frame.offset.tolist(),
        valid_ranges=frame.valid.tolist(),
        noise_rms=model.noise_rms.tolist(),
    )


def _to_table(matrices: Floats) -> Table:
    """Convert the matrices at the grid points to lists, with only one if they are all equal."""
    table: Table = (matrices if np.ptp(matrices, axis=0).any() else matrices[:1]).tolist()
    return table


def _copy_modules(package: str) -> Files:
    """Return the node's Python files, with their imports redirected from netlmi to `package`."""
    files = {}
    for module, new_module in _COPIED_MODULES.items():
        path = module.replace(".", "/")
        new_path = package + new_module.replace(".", "/")
        source = resource_files("netlmi") / path
        if source.is_dir():
            sources = {f"{new_path}/{file.name}": file for file in source.iterdir()}
        else:
            sources = {f"{new_path}.py": resource_files("netlmi") / f"{path}.py"}
        for name in sorted(name for name in sources if name.endswith(".py")):
            code = _COPIED_IMPORT.sub(
                lambda match: f"from {package}{_COPIED_MODULES[match[1]]}",
                sources[name].read_text("utf-8"),
            )
            files[name] = f"# {NOTICE}\n{code}".encode()
    return files
