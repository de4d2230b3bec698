"""Match user-defined names to the existing labels of states, inputs or outputs."""

from collections.abc import Callable, Sequence
from typing import Any

from netlmi.spec.errors import ValidationError, format_list
from netlmi.spec.values import scalars


def match_labels(names: Sequence[Any], *labels: Sequence[str]) -> list[int] | None:
    """Return the label index for each of `names`, or None if the counts do not match.

    A name that equals a label gets that label's index. The other names get the remaining indices in
    order. All the sequences in `labels` name the same items in the same order.
    """
    indices = _match_names(names, labels, str)
    if indices and indices != _match_names(names, labels, str.casefold):
        raise ValidationError(
            f"a name differs from one of {format_list(labels[0])} only in its letter case, and has "
            "another position. Use the same spelling, or a different name."
        )
    return indices


def _match_names(
    names: Sequence[Any], labels: Sequence[Sequence[str]], normalise: Callable[[str], str]
) -> list[int] | None:
    """Match `names` to `labels` exactly, then after `normalise`, and then by position."""
    indexed_labels = [
        (_normalise_name(label), k) for label_set in labels for k, label in enumerate(label_set)
    ]
    matches: list[int | None] = [None] * len(names)
    for transform in (str, normalise):
        for i, name in enumerate(map(_normalise_name, names)):
            if matches[i] is None:
                candidates = (
                    k for label, k in indexed_labels if transform(label) == transform(name)
                )
                matches[i] = next((k for k in candidates if k not in matches), None)
    unmatched = [k for k in range(len(labels[0])) if k not in matches]
    if None in matches and matches.count(None) != len(unmatched):
        return None
    return [unmatched.pop(0) if k is None else k for k in matches]


def _normalise_name(name: Any) -> str:
    try:
        return scalars.parse_name(name)
    except ValidationError:
        return ""  # the validator reports the invalid name
