"""Report the patterns that `patterns: detectable` dropped."""

from typing import Any

from netlmi.cli.shared.output import print_warning
from netlmi.model.build import describe_merging_requirements
from netlmi.model.observability.detectability import UndetectableMode
from netlmi.spec import Spec


def report_dropped_patterns(
    spec: Spec, hidden_modes: tuple[UndetectableMode, ...]
) -> dict[str, Any]:
    """Warn about the pattern of each of `hidden_modes`, and return their JSON entry."""
    for mode in hidden_modes:
        print_warning(f"dropped the pattern {' + '.join(mode.sensors)}: {mode}.")
    if hidden_modes:
        print_warning(describe_merging_requirements(spec, hidden_modes))
    return {"dropped_patterns": [list(mode.sensors) for mode in hidden_modes]}
