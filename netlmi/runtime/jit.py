"""The array kernels of the runtime, as they are or compiled by numba."""

from collections.abc import Callable
from functools import cache
from typing import Any

from netlmi import kalman
from netlmi.core.extras import import_extra
from netlmi.runtime.monitor import zonotope


class Kernels:
    """Holds one version of each kernel. Get an instance from `load_kernels`."""

    def __init__(self, jit: bool) -> None:
        self._jit = jit
        self.predict = self._compile(kalman.predict)
        self.project = self._compile(kalman.project)
        self.update = self._compile(kalman.update)
        self.propagate_columns = self._compile(zonotope.propagate_columns)
        self.correct_columns = self._compile(zonotope.correct_columns)
        self.compute_support = self._compile(zonotope.compute_support)
        self.merge_generators = self._compile(zonotope.merge_generators)

    def _compile[F: Callable[..., Any]](self, function: F) -> F:
        if not self._jit:
            return function
        return import_extra("numba", "jit").njit(function, cache=True, error_model="numpy")

    def __reduce__(self) -> tuple[Callable[[bool], Kernels], tuple[bool]]:
        """Copies and pickles share the kernels of the process."""
        return load_kernels, (self._jit,)


@cache
def load_kernels(jit: bool) -> Kernels:
    """Return the kernels. With `jit`, each is compiled on its first call, and cached on disk."""
    return Kernels(jit)
