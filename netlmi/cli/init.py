"""The command `netlmi init`, which writes an example spec or the JSON Schema."""

import shlex
from pathlib import Path

import click

from netlmi.cli.shared import options
from netlmi.cli.shared.output import print_fields, print_json
from netlmi.errors import InputError
from netlmi.spec.examples import DEFAULT_EXAMPLE, list_examples, render_example
from netlmi.spec.schema import render_schema

_STANDARD_OUTPUT = Path("-")


@click.command("init", epilog="\b\nExample:\n  netlmi init tracker -o my-tracker.yaml")
@click.argument("example", required=False)
@click.option("-o", "--output", type=options.FILE, help="The new file.  [default: EXAMPLE.yaml]")
@click.option("--list", "list_only", is_flag=True, help="List the examples, and write nothing.")
@click.option(
    "--schema", is_flag=True, help="Write the JSON Schema for editors, netlmi.schema.json."
)
@options.json_option
def command(
    example: str | None, output: Path | None, list_only: bool, schema: bool, as_json: bool
) -> None:
    """Write a commented example spec that is ready for `netlmi design`.

    EXAMPLE defaults to starter. An existing file is never overwritten.
    """
    if sum([example is not None, list_only, schema]) > 1:
        raise click.UsageError("Give only one of EXAMPLE, --list and --schema.")
    if list_only and as_json:
        print_json({"examples": list_examples()})
    elif list_only:
        print_fields(list_examples().items())
    elif schema:
        _write_schema(output or Path("netlmi.schema.json"), as_json=as_json)
    else:
        example = (example or DEFAULT_EXAMPLE).removesuffix(".yaml")
        _write_example(example, output or Path(f"{example}.yaml"), as_json=as_json)


def _write_schema(output: Path, *, as_json: bool) -> None:
    if output == _STANDARD_OUTPUT:
        click.echo(render_schema(), nl=False)
        return
    _create_file(output, render_schema())
    if as_json:
        print_json({"schema": str(output)})
    else:
        click.echo(f"Wrote {output}. To use it, begin a spec with this line:")
        click.echo(f"# yaml-language-server: $schema={output.as_posix()}")


def _write_example(example: str, output: Path, *, as_json: bool) -> None:
    text = render_example(example)
    if output == _STANDARD_OUTPUT:
        click.echo(text, nl=False)
        return
    if output.suffix.lower() == ".json":
        raise InputError(f"the examples are YAML with comments, so {output} would not be JSON.")
    _create_file(output, text)
    if as_json:
        print_json({"spec": str(output)})
    else:
        click.echo(f"Wrote {output}. Next: netlmi design {shlex.quote(str(output))}")


def _create_file(path: Path, text: str) -> None:
    """Write `text` to the new file `path`. Never overwrite a file or leave a partial one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        file = path.open("x", encoding="utf-8")
    except FileExistsError:
        raise InputError(f"{path} exists. Choose another output path with -o.") from None
    try:
        with file:
            file.write(text)
    except OSError:
        path.unlink()
        raise
