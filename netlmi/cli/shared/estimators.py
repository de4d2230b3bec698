"""How the commands that run an estimator show its warnings."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from netlmi.cli.shared.output import print_warning
from netlmi.errors import LogWarning


@contextmanager
def print_warnings_as_messages() -> Iterator[None]:
    """Print Python's warnings as the command's own, without a file and a line of source.

    A library's deprecation notices are suppressed: the user of a command cannot act on them.
    """
    with warnings.catch_warnings():
        for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.filterwarnings("ignore", category=category)
        warnings.filterwarnings("default", category=RuntimeWarning)
        warnings.filterwarnings("always", category=LogWarning)
        warnings.showwarning = lambda message, *_, **__: print_warning(str(message))
        yield
