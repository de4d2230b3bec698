"""The `netlmi` command. Each subcommand is the `command` of one lazily imported module."""

import gc
import io
import os
import sys
import threading
from importlib import import_module
from typing import NoReturn, override

import click

from netlmi import __version__
from netlmi.core.option_names import is_command_line
from netlmi.errors import InputError, NetlmiError

COMMANDS = {
    "init": "Write a commented example spec.",
    "scenarios": "Validate a spec, and count or list its scenarios.",
    "design": "Design an estimator and write its verified gain bank.",
    "max-dropout": "Find the longest gap, or silence of a sensor, that a bound allows.",
    "budget": "Find the cheapest sensor rates that meet a bound.",
    "compare": "Design every gain kind and show them side by side.",
    "sweep": "Design a grid of variations of a spec.",
    "verify": "Recheck a bank's certificate, without a solver.",
    "inspect": "Show a bank's design, guarantees and assumptions.",
    "simulate": "Show simulated errors beside the bound.",
    "filter": "Simulate a stochastic filter on its channel model.",
    "report": "Write an HTML report on a bank.",
    "fit": "Fit a spec's traffic and noise levels to a recorded log.",
    "run": "Replay a recorded log to a CSV file of estimates, and score it.",
    "export": "Write a bank's estimator as C99, an FMU, a ROS 2 node or for MATLAB.",
}
EXIT_INTERRUPTED = 130
EXIT_BROKEN_PIPE = 141
EXIT_INTERNAL_ERROR = 70


class _LazyGroup(click.Group):
    """Imports only the subcommand that is run, so that `--help` needs no solver."""

    @override
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    @override
    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return import_module(f"netlmi.cli.{cmd_name.replace('-', '_')}").command

    @override
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    @override
    def invoke(self, ctx: click.Context) -> object:
        """Run a subcommand, and convert any exception to a message and an exit status."""
        try:
            with is_command_line.set(True):
                return super().invoke(ctx)
        except click.ClickException, click.exceptions.Exit, click.Abort:
            raise
        except NetlmiError as error:
            _exit_with_message(ctx, f"Error: {error}", error.exit_status)
        except KeyboardInterrupt:
            _exit_with_message(ctx, "Interrupted.", EXIT_INTERRUPTED)
        except BrokenPipeError:
            # Python flushes standard output once more on exit, which must not fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(EXIT_BROKEN_PIPE)
        except OSError as error:
            prefix = f"{error.filename}: " if error.filename else ""
            _exit_with_message(
                ctx, f"Error: {prefix}{error.strerror or error}", InputError.exit_status
            )
        except Exception as error:
            if os.environ.get("NETLMI_DEBUG"):
                raise
            message = (
                f"Internal error: {type(error).__name__}: {error}\n"
                "Please report it. Set NETLMI_DEBUG=1 to print the traceback."
            )
            _exit_with_message(ctx, message, EXIT_INTERNAL_ERROR)


def _exit_with_message(ctx: click.Context, message: str, exit_status: int) -> NoReturn:
    click.echo(message, err=True)
    ctx.exit(exit_status)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="netlmi")
def cli() -> None:
    """Design, verify and deploy state estimators for sensors that report over a network.

    Exit status: 0 success, 1 no design exists or verification failed, 2 invalid input,
    3 the solver failed.
    """


def main() -> None:
    """Configure the process, and run the command line."""
    # The matrices are small: more BLAS threads only cost time, at start-up and afterwards.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A signal.py in the working directory must not shadow the standard library in sweep workers.
    os.environ.setdefault("PYTHONSAFEPATH", "1")
    # The resource tracker warns when it cleans up after a terminated sweep worker.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
    # Escape characters that the stream cannot encode, such as θ in a pipe on Windows.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Imports create many objects but little garbage. A high threshold saves 10% of a short run.
    gc.set_threshold(50_000)
    try:
        cli(prog_name="netlmi")
    except SystemExit as system_exit:
        if system_exit.code == EXIT_INTERRUPTED and _is_solver_running():
            os._exit(EXIT_INTERRUPTED)  # a normal exit would join the solver thread
        gc.freeze()  # skip the final garbage collection: the process is about to exit
        raise


def _is_solver_running() -> bool:
    return any(thread.name.startswith("netlmi-solver") for thread in threading.enumerate())
