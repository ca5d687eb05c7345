"""Compile the solver's entry points, with a cache on disk where one can be written."""

import hashlib
from collections.abc import Callable
from pathlib import Path

from numba import njit

from blockreg.solver.lanes import OPTIONS


def cached(function: Callable) -> Callable:
    """Compile a function on its first call, or load it from an earlier process."""
    # numba notices changes only in a function's own file, and names the cache after the function.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:12]
    try:
        return njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # no directory to write to, beside the package or in the user's home
        return njit(**OPTIONS)(function)
