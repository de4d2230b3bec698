"""The table of export targets."""

from collections.abc import Callable
from dataclasses import dataclass

from netlmi.errors import InputError
from netlmi.export.c.render import render_selftest
from netlmi.export.files import Files
from netlmi.export.fmu.render import render_fmus
from netlmi.export.matlab.render import render_matlab
from netlmi.export.request import Request
from netlmi.export.ros2.render import render_package


@dataclass(frozen=True, kw_only=True)
class Target:
    """An output format of the export. Every target wraps the C estimator."""

    name: str
    render: Callable[[Request], Files]
    # The summary's last row: a label and a command. {directory} is shell-quoted.
    next_command: tuple[str, str]
    # True if the wrapper initialises the estimator. The target then accepts `initial_error`, and
    # always includes the error bound.
    starts_estimator: bool = True
    reads_topics: bool = False  # True if the target accepts `columns`


def _render_c(request: Request) -> Files:
    files = request.c_files | render_selftest(request.bank, request.prefix, request.mode)
    return {name: text.encode("ascii") for name, text in files.items()}


C = Target(
    name="c",
    render=_render_c,
    next_command=("test with", "make -C {directory} test"),
    starts_estimator=False,
)
FMU = Target(
    name="fmu",
    render=render_fmus,
    next_command=("inspect with", "fmpy info {directory}/{prefix}_fmi3.fmu"),
)
MATLAB = Target(
    name="matlab",
    render=render_matlab,
    next_command=("build with", "{prefix}_build, in MATLAB or Octave, from {directory}"),
)
ROS2 = Target(
    name="ros2",
    render=render_package,
    next_command=("build with", "colcon build --packages-select {prefix}_estimator"),
    reads_topics=True,
)

TARGETS = {target.name: target for target in (C, FMU, MATLAB, ROS2)}


def get_target(name: str) -> Target:
    """Return the target called `name`, or raise InputError."""
    if not isinstance(name, str) or name not in TARGETS:
        raise InputError(f"target must be one of {', '.join(TARGETS)}, not {name!r}.")
    return TARGETS[name]
