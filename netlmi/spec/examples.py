"""The example specs in configs/, which `netlmi init` copies."""

from collections.abc import Iterator
from pathlib import Path

from netlmi.errors import InputError
from netlmi.spec.errors import format_suggestion
from netlmi.spec.keys import SPEC
from netlmi.spec.nodes import NamedSections, Section, unwrap_node

DEFAULT_EXAMPLE = "starter"


def list_examples() -> dict[str, str]:
    """Return the first comment line of each example, by name."""
    return {
        name: path.read_text("utf-8").partition("\n")[0].lstrip("# ")
        for name, path in _find_example_files().items()
    }


def render_example(name: str) -> str:
    """Return the text of the example `name`, followed by a commented reference of all keys."""
    files = _find_example_files()
    if name not in files:
        raise InputError(
            f"there is no example {name!r}. {format_suggestion(name, files)} `netlmi init "
            "--list` shows them. To name the new file, use -o."
        )
    rows = list(_describe_keys(SPEC, ""))
    width = max(len(key) for key, _ in rows)
    key_reference = "".join(f"# {key:<{width}}  {description}\n" for key, description in rows)
    return f"{files[name].read_text('utf-8')}\n# All the keys (* is required):\n#\n{key_reference}"


def _find_example_files() -> dict[str, Path]:
    """Return the example paths by name. configs/ is in the package, or beside it in a checkout."""
    package = Path(__file__).parent.parent
    directory = (
        package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    )
    return {path.stem: path for path in sorted(directory.glob("*.yaml"))}


def _describe_keys(section: Section, indent: str) -> Iterator[tuple[str, str]]:
    """Yield the name, after `indent`, and the description of each key in `section`, recursively."""
    for name, key in section.keys.items():
        if name == "$schema":
            continue
        label = f"{name}.NAME" if isinstance(key.node, NamedSections) else name
        if key.required:
            label += " *"
        value_node = unwrap_node(key.node)
        description = key.description
        if "default" in value_node.schema and "enum" in value_node.schema:
            default, *others = value_node.schema["enum"]
            description = f"{default} (default), {', '.join(others)}"
        yield indent + label, description
        if isinstance(value_node, Section):
            yield from _describe_keys(value_node, indent + "  ")
