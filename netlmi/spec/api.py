"""Load, build and modify specs from files, JSON text and Python values."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from netlmi.errors import InputError
from netlmi.spec.data import Spec
from netlmi.spec.dump import convert_to_mapping, dump_spec
from netlmi.spec.errors import SpecLocation, ValidationContext, ValidationError, format_suggestion
from netlmi.spec.keys import DESIGN, update_design_options
from netlmi.spec.limits import MAX_NAME_LENGTH
from netlmi.spec.sections.links import check_deadband_criterion
from netlmi.spec.sections.parameters import populate_scope
from netlmi.spec.sections.scheduling import check_scheduled_options
from netlmi.spec.sections.statespace import merge_model
from netlmi.spec.source_tree import has_time_units, normalise_tree
from netlmi.spec.validate import validate_spec
from netlmi.spec.values import scalars
from netlmi.spec.yaml.preprocess import read_text


def load_spec(path: str | PathLike[str]) -> Spec:
    """Read a spec from a YAML or JSON file.

    Parameters
    ----------
    path : str or path
        The file, in any common encoding. Paths of matrix files are relative to its directory.

    Returns
    -------
    Spec
        The validated spec. Its name is the file's stem, unless the file gives one.

    Raises
    ------
    InputError
        If the spec is invalid. The message lists every error with its line and key.

    Examples
    --------
    >>> import netlmi
    >>> spec = netlmi.load_spec("configs/starter.yaml")
    >>> spec.name, spec.plant.states, spec.network.gaps
    ('starter', ('position', 'speed'), (1, 2, 3, 4))
    """
    from netlmi.spec.yaml.reader import read_document  # only files need the YAML parser

    path = Path(path)
    context = ValidationContext(str(path), path.parent)
    try:
        tree = read_document(read_text(path, has_names=True), context)
    except ValidationError as error:
        raise InputError(f"{path}: {error}") from None
    if not tree:
        raise InputError(f"{path}: the spec is empty. `netlmi init` writes one to start from.")
    stem = "".join(character if character.isprintable() else " " for character in path.stem)[
        :MAX_NAME_LENGTH
    ]
    return validate_spec(tree, context, scalars.parse_name(stem.strip() or "estimator"))


def build_spec(mapping: Any = None, /, **sections: Any) -> Spec:
    """Build a spec from Python values, under the same keys as in a file.

    Parameters
    ----------
    mapping : dict or state-space model, optional
        The spec's sections. Or a python-control or scipy state-space model, which gives the
        plant's A and B, its time base, the outputs and the names. Its inputs are known unless
        `inputs` says otherwise.
    **sections
        More sections, such as `plant`, `sensors` and `network`. Each replaces the dict's section
        of that name. Arrays, tuples and ranges are accepted, and paths of matrix files are
        relative to the working directory.

    Returns
    -------
    Spec
        The validated spec. Its name is "estimator", unless `name` is given.

    Raises
    ------
    InputError
        If the spec is invalid. The message lists every error with its key.

    Examples
    --------
    >>> import netlmi
    >>> spec = netlmi.build_spec(
    ...     plant={"A": [[1, 1], [0, 1]], "disturbance_rms": 0.1},
    ...     sensors={"position": {"C": [1, 0], "noise_rms": 2, "delays": range(4)}},
    ...     network={"gaps": "1..5"},
    ... )
    >>> spec.sensors[0].delays
    (0, 1, 2, 3)
    """
    context = ValidationContext(directory=Path())
    if mapping is None or isinstance(mapping, Mapping):
        return validate_spec({**(mapping or {}), **sections}, context)
    return validate_spec(merge_model(mapping, sections, SpecLocation(context)), context)


def parse_spec(text: str) -> Spec:
    """Read a stored spec: the inverse of `dump_spec`. References to matrix files are rejected.

    Parameters
    ----------
    text : str
        The spec as JSON, such as `bank.spec`.

    Returns
    -------
    Spec
        The validated spec. It has no warnings, since a stored spec is not what its author wrote.

    Raises
    ------
    InputError
        If the text is not JSON, or the spec is invalid.

    Examples
    --------
    >>> from netlmi import Bank
    >>> from netlmi.spec import parse_spec
    >>> parse_spec(Bank.load("gainbanks/example1.h5").spec).design.criterion
    'published'
    """
    try:
        tree = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the stored spec is not JSON: {error}") from None
    return replace(validate_spec(tree, ValidationContext()), warnings=())


def with_design(spec: Spec, /, **keys: Any) -> Spec:
    """Copy a spec with some keys of its `design` section replaced.

    Parameters
    ----------
    spec : Spec
        The spec to copy.
    **keys
        The new values, as a file would give them. They may use the spec's parameters, and times
        may have units. None leaves a key as it is.

    Returns
    -------
    Spec
        The changed copy.

    Raises
    ------
    InputError
        If a key is unknown, or its value is invalid.

    Examples
    --------
    >>> from netlmi.spec import load_spec, with_design
    >>> spec = with_design(load_spec("configs/starter.yaml"), settling_time="3s")
    >>> spec.design.settling_time
    30.0
    """
    root = _create_root_location(spec, keys.values())
    fields = DESIGN.parse(keys, root / "design")
    if fields is None or root.context.errors:
        raise root.context.build_exception()
    overrides = {"design": normalise_tree(keys, DESIGN)}
    written = spec.written
    if written is None and has_time_units(overrides):
        written = convert_to_mapping(spec)
    if written is not None:
        written = written | {"design": written.get("design", {}) | overrides["design"]}
    options = update_design_options(spec.design, fields)
    if spec.scheduling:
        check_scheduled_options(options, root / "design")
    check_deadband_criterion(spec.sensors, options, root / "design")
    if root.context.errors:
        raise root.context.build_exception()
    result = replace(spec, design=options, written=written)
    if options.outage_probability != spec.design.outage_probability:  # it determines max_lost
        derived = validate_spec(convert_to_mapping(result), ValidationContext())
        return replace(result, sensors=derived.sensors, network=derived.network)
    return result


def with_gaps(spec: Spec, gaps: Any) -> Spec:
    """Copy a spec with other `network.gaps`.

    Parameters
    ----------
    spec : Spec
        The spec to copy.
    gaps : int, str, range or list
        The new gaps, as a file would give them, such as "1..8" or "10ms..50ms".

    Returns
    -------
    Spec
        The changed copy.

    Raises
    ------
    InputError
        If a gap exceeds the limit, or the smallest gap exceeds a sensor's `max_silence`.

    Examples
    --------
    >>> from netlmi.spec import load_spec, with_gaps
    >>> with_gaps(load_spec("configs/starter.yaml"), "0.1s..0.2s").network.gaps
    (1, 2)
    """
    tree = get_source_tree(spec)
    tree["network"] = tree.get("network", {}) | {"gaps": gaps}
    result = validate_spec(tree, ValidationContext())
    warnings = [message for message in spec.warnings if "network.gaps: " not in message]
    warnings += [message for message in result.warnings if "network.gaps: " in message]
    return replace(result, warnings=tuple(warnings))


def build_exact_spec(spec: Spec, values: Mapping[str, float]) -> Spec:
    """Build the spec without tolerances in which the parameters have `values`.

    The other parameters take their midpoints, and signal levels keep their upper bounds. A value
    may lie outside its range. Raise InputError for a name that has no tolerance.
    """
    midpoints = spec.tolerances.middles if spec.tolerances else {}
    for name in values:
        if name not in midpoints:
            hint = format_suggestion(name, midpoints)
            raise InputError(f"{name!r} is not a parameter with a tolerance. {hint}")
    return fix_parameters(spec, midpoints | dict(values))


def fix_parameters(spec: Spec, values: Mapping[str, float]) -> Spec:
    """Copy `spec` with some parameters fixed at `values`. The others keep their tolerances."""
    if not values:
        return spec
    tree = convert_to_mapping(spec)
    tree["parameters"] = tree["parameters"] | dict(values)
    return replace(validate_spec(tree, ValidationContext()), warnings=spec.warnings)


def fix_scheduling(spec: Spec, values: Mapping[str, float] | Iterable[float]) -> Spec:
    """Build the time-invariant spec in which the scheduling variables have constant values.

    Parameters
    ----------
    spec : Spec
        A spec with a `scheduling` section.
    values : dict of str to float, or sequence of float
        The value of every variable, by name or in the spec's order. It may lie outside its range.

    Returns
    -------
    Spec
        The spec with the exact matrices at these values, and no scheduling variables.

    Raises
    ------
    InputError
        If a variable is missing or unknown, or if a value or a matrix is not finite.
    """
    from netlmi.spec.scheduled import SpecEvaluator  # most specs have no formula

    names = [variable.name for variable in spec.scheduling]
    if isinstance(values, Mapping):
        for name in values:
            if name not in names:
                hint = format_suggestion(name, names)
                raise InputError(f"{name!r} is not a scheduling variable. {hint}")
        values = [values[name] for name in names if name in values]
    try:
        numbers = [scalars.parse_number(value) for value in values]
    except ValidationError as error:
        raise InputError(f"scheduling: {error}") from None
    if len(numbers) != len(names):
        raise InputError(
            f"scheduling: expected a value for each of [{', '.join(names)}], but found "
            f"{len(numbers)}."
        )
    return SpecEvaluator(spec).evaluate(numbers) if names else spec


def get_source_tree(spec: Spec) -> dict[str, Any]:
    """Return the keys of `spec` with formulas and units unevaluated.

    The sections are not copied.
    """
    if spec.written is not None:
        tree = spec.written | {"name": spec.name}
        if dump_spec(validate_spec(tree, ValidationContext())) == dump_spec(
            spec
        ):  # false after dataclasses.replace
            return tree
    return convert_to_mapping(spec)


def _create_root_location(spec: Spec, values: Iterable[Any]) -> SpecLocation:
    """Create a root location whose scope has the period and parameters of `spec` for `values`."""
    root = SpecLocation(ValidationContext())
    if any(isinstance(value, str) for value in values):
        populate_scope(spec.written, root)
    root.context.scope.period = spec.plant.period or 0.0
    return root
