"""Compile the solver's loops, with a cache on disk where one works."""

import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,  # the caller allocates, so nothing needs reference counts
}

#: For functions that only compiled code calls.
inner: Any = njit(no_cpython_wrapper=True, **_OPTIONS)


class Cached:
    """A function that is compiled on its first call, or loaded from an earlier process."""

    def __init__(self, function: Callable[..., Any]) -> None:
        # numba notices changes only in a function's own file, and names the cache after it.
        sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
        function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:12]
        self._function = function
        self.compiled: Any = None

    def __call__(self, *args: Any) -> Any:
        try:
            self.compiled = self.compiled or njit(cache=True, **_OPTIONS)(self._function)
            return self.compiled(*args)
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
            # numba found no folder for its cache, or could not read or save a file there.
            self.compiled = njit(**_OPTIONS)(self._function)
            return self.compiled(*args)
