"""Compile a loop with numba once that pays, with a cache on disk where one works."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

#: Python takes about a tenth of a second for this many steps, far less than it takes to load numba.
_PLAIN_STEPS = 100_000


class Kernel:
    """A function in numba's subset of Python, which calls no other kernel.

    A caller may state its work in `steps`, and the function runs as plain Python until these add
    up. It must give the same result either way; its NumPy integers wrap around in both.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._steps = function, 0.0
        self._compiled: Callable[..., Any] | None = None

    def __call__(self, *args: Any, steps: float = math.inf) -> Any:
        self._steps += steps
        if self._steps < _PLAIN_STEPS:
            return self._plain(*args)
        try:
            self._compiled = self._compiled or self._compile(cache=True)
            return self._compiled(*args)
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
            # numba found no folder for its cache, or could not read or save a file there.
            self._compiled = self._compile(cache=False)
            return self._compiled(*args)

    def _plain(self, *args: Any) -> Any:
        with np.errstate(over="ignore"):
            return self._function(*args)

    def _compile(self, *, cache: bool) -> Callable[..., Any]:
        import numba

        compiled = numba.njit(self._function, cache=cache, nogil=True)
        return self._plain if compiled is self._function else compiled  # NUMBA_DISABLE_JIT=1
