"""Validation of the node's parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

from netlmi.errors import InputError
from netlmi.export.ros2.node.description import Description
from netlmi.export.ros2.node.estimator import Estimator, Library
from netlmi.export.ros2.node.live_run import RunOptions
from netlmi.export.ros2.node.odometry import Axes, parse_axes
from netlmi.export.ros2.node.sources import PLACEHOLDER, Source, build_sources
from netlmi.logs.geometry import LocalFrame, parse_origin
from netlmi.logs.messages.syntax import normalise_name

PARAMETER_NAMES = (
    *("columns", "ignore", "where", "scale", "geodetic", "origin"),
    *("online", "gate", "initial", "initial_error", "initial_inputs", "period", "start"),
    *("odometry", "velocity_frame", "frame_id", "child_frame_id", "publish_tf", "odom_frame_id"),
    *("heading", "scheduling_timeout"),
)

_DEFAULT_TIMEOUT_PERIODS = 10


@dataclass(frozen=True, kw_only=True)
class PoseSettings:
    """The content and the frames of ~/odometry and /tf."""

    axes: Axes
    has_body_velocities: bool
    frame_id: str
    child_frame_id: str
    publish_tf: bool
    odom_frame_id: str  # empty if /tf gets the transform to the child frame itself


@dataclass(frozen=True, kw_only=True)
class NodeSettings:
    """The validated parameters."""

    run: RunOptions
    sources: list[Source]
    local_frame: LocalFrame
    pose: PoseSettings

    @property
    def has_error_bound(self) -> bool:
        """Whether the estimator computes an error bound."""
        return self.run.initial_error is not None

    @property
    def has_error_bars(self) -> bool:
        """Whether the estimator computes standard deviations and a covariance."""
        return self.has_error_bound or self.run.library.description.has_error_bars


def parse_parameters(library: Library, parameters: Mapping[str, Any]) -> NodeSettings:
    """Return the settings for the parameters that are set, or raise `InputError`."""
    description = library.description
    _check_export_options(description, parameters)
    origin = parameters.get("origin")
    local_frame = LocalFrame(None if origin is None else parse_origin(origin))
    period = _parse_period(description.period, parameters.get("period"))
    run = RunOptions(
        library=library,
        period=period,
        scheduling_timeout=_parse_timeout(parameters.get("scheduling_timeout"), period),
        start=_parse_start(parameters.get("start")),
        initial=_parse_initial(description, parameters.get("initial")),
        initial_error=_parse_initial_error(description, parameters.get("initial_error")),
        initial_inputs=_parse_initial_inputs(description, parameters.get("initial_inputs")),
    )
    # Start once now, so that an argument that the C rejects is reported before any message arrives.
    Estimator(
        library, run.initial or description.initial_estimate, run.initial_error, run.initial_inputs
    )
    return NodeSettings(
        run=run,
        sources=_parse_sources(description, parameters, local_frame),
        local_frame=local_frame,
        pose=_parse_pose(description, parameters),
    )


def _check_export_options(description: Description, parameters: Mapping[str, Any]) -> None:
    """Check that `online` and `gate` in `parameters` equal the values compiled into the C."""
    for name, exported in (("online", description.online), ("gate", description.gate or 0)):
        if parameters.get(name, exported) != exported:
            raise InputError(
                f"{name} is {parameters[name]!r}, but the export has {exported!r}. "
                f"Remove the parameter, and choose it with `netlmi export --{name}`."
            )


def _parse_sources(
    description: Description, parameters: Mapping[str, Any], local_frame: LocalFrame
) -> list[Source]:
    sources = build_sources(
        description.signals,
        _get_strings(parameters, "columns"),
        where=_get_strings(parameters, "where"),
        scale=_get_strings(parameters, "scale"),
        geodetic=_get_strings(parameters, "geodetic"),
        frame=local_frame,
    )
    ignored_names = set(map(normalise_name, _get_strings(parameters, "ignore")))
    signals = [name for name in description.signals if normalise_name(name) not in ignored_names]
    mapped_names = {source.name for source in sources}
    for name in description.scheduling:
        if name not in signals or name not in mapped_names:
            raise InputError(
                f"the scheduling variable {name} has no default, so it cannot be ignored. In the "
                f"node's YAML file, `columns` needs {name}={PLACEHOLDER}."
            )
    if missing_names := [name for name in signals if name not in mapped_names]:
        raise InputError(
            f"there is no column for {', '.join(missing_names)}. In the node's YAML file, add "
            f"NAME={PLACEHOLDER} to `columns`, or the name to `ignore`."
        )
    return [source for source in sources if source.name in signals]


def _parse_pose(description: Description, parameters: Mapping[str, Any]) -> PoseSettings:
    choices = _get_strings(parameters, "odometry")
    axes = parse_axes(description, choices, _get_strings(parameters, "heading"))
    velocity_frame = parameters.get("velocity_frame", "world")
    if velocity_frame not in ("world", "body"):
        raise InputError(f"velocity_frame must be world or body, not {velocity_frame!r}.")
    publish_tf = parameters.get("publish_tf", False)
    if not isinstance(publish_tf, bool):
        raise InputError(f"publish_tf must be true or false, not {publish_tf!r}.")
    odom_frame_id = str(parameters.get("odom_frame_id", ""))
    if publish_tf and not choices:
        raise InputError("publish_tf needs the axes of the pose. Set the parameter `odometry`.")
    if publish_tf and "yaw" not in axes and (odom_frame_id or velocity_frame == "body"):
        raise InputError(
            "publish_tf needs the axis yaw in `odometry`, if odom_frame_id is set or "
            "velocity_frame is body."
        )
    # Without a yaw, the pose is that of a frame that moves with the body but does not rotate.
    is_body = "yaw" in axes or velocity_frame == "body"
    default_child = "base_link" if is_body else "base_link_aligned"
    return PoseSettings(
        axes=axes,
        has_body_velocities=velocity_frame == "body",
        # REP 105 reserves odom for a pose that is continuous, and measurements make this one jump.
        frame_id=str(parameters.get("frame_id", "map")),
        child_frame_id=str(parameters.get("child_frame_id", default_child)),
        publish_tf=publish_tf,
        odom_frame_id=odom_frame_id,
    )


def _get_strings(parameters: Mapping[str, Any], name: str) -> list[str]:
    value = parameters.get(name, [])
    strings = [value] if isinstance(value, str) else value
    if not isinstance(strings, list | tuple) or not all(isinstance(s, str) for s in strings):
        raise InputError(f"{name} must be a list of strings, not {value!r}.")
    return [string for string in strings if string]  # ROS has no empty list, so [""] stands for one


def _parse_period(spec_period: float | None, period: Any) -> float:
    """Return the period in nanoseconds."""
    period = spec_period if period is None else period
    if period is None:
        raise InputError("the plant has no period, so set the parameter `period`, in seconds.")
    if isinstance(period, bool) or not isinstance(period, int | float) or not 1e-6 <= period < 1e9:
        raise InputError(f"period must be a positive number of seconds, not {period!r}.")
    if spec_period is not None and not math.isclose(period, spec_period):
        raise InputError(f"period is {period:g} s, but plant.period is {spec_period:g} s.")
    return float(Decimal(str(spec_period or period)).scaleb(9))


def _parse_timeout(seconds: Any, period: float) -> float:
    """Return `scheduling_timeout` in nanoseconds, which is also the unit of `period`."""
    if seconds is None:
        return _DEFAULT_TIMEOUT_PERIODS * period
    is_number = isinstance(seconds, int | float) and not isinstance(seconds, bool)
    if not is_number or not period / 1e9 <= seconds < 1e9:
        raise InputError(
            f"scheduling_timeout must be a number of seconds, and at least the period of "
            f"{period / 1e9:g} s. It is {seconds!r}."
        )
    return float(round(seconds * 1e9))


def _parse_start(seconds: Any) -> int | None:
    try:
        return None if seconds is None else round(Decimal(str(seconds)).scaleb(9))
    except (InvalidOperation, ValueError, OverflowError):
        raise InputError(f"start must be a time in seconds, not {seconds!r}.") from None


def _parse_initial(description: Description, value: Any) -> list[float] | None:
    if value is None:
        return description.initial_estimate
    if value == "first":
        return None
    state = _expand_to_states(description, _parse_numbers(value))
    if state is None:
        raise InputError(
            "initial must be `first`, or a finite number for each of "
            f"{', '.join(description.states)}. It is {value!r}."
        )
    return state


def _parse_initial_error(description: Description, value: Any) -> list[float] | None:
    if value is None:
        return description.initial_error
    numbers = _parse_numbers(value)
    if len(numbers) == 1:
        numbers *= description.is_bias.count(False)
    magnitudes = _expand_to_states(description, numbers)
    if magnitudes is None or min(magnitudes) < 0:
        raise InputError(
            "initial_error must be a number that is not negative, or one for each of "
            f"{', '.join(description.states)}. It is {value!r}."
        )
    return magnitudes


def _parse_initial_inputs(description: Description, value: Any) -> list[float] | None:
    if value is None:
        return None
    if not description.inputs:
        raise InputError("initial_inputs is set, but the plant has no known inputs.")
    numbers = _parse_numbers(value)
    if len(numbers) != len(description.inputs) or not all(map(math.isfinite, numbers)):
        raise InputError(
            "initial_inputs must be a finite number for each of "
            f"{', '.join(description.inputs)}. It is {value!r}."
        )
    return numbers


def _parse_numbers(value: Any) -> list[float]:
    """Convert a number, a list or a string such as "1,2.5". Anything else gives an empty list."""
    if isinstance(value, str):
        value = value.strip("[] ").replace(",", " ").split()
    try:
        return [float(value)] if isinstance(value, int | float) else list(map(float, value))
    except (TypeError, ValueError):
        return []


def _expand_to_states(description: Description, numbers: list[float]) -> list[float] | None:
    """Return a finite number for each state, or None. Biases that are left out are zero."""
    if not all(map(math.isfinite, numbers)):
        return None
    if len(numbers) == description.is_bias.count(False):
        remaining = iter(numbers)
        return [0.0 if is_bias else next(remaining) for is_bias in description.is_bias]
    return numbers if len(numbers) == len(description.states) else None
