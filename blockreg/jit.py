"""Compile a loop with numba once that pays, with a cache on disk where one works."""

from __future__ import annotations

import math
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

import numpy as np

#: Python takes about a tenth of a second for this many steps, far less than it takes to load numba.
_PLAIN_STEPS = 100_000


class Kernel:
    """A function in numba's subset of Python, which calls no other kernel; and numba's options.

    A caller may state its work in `steps`, and the function runs as plain Python until these add
    up. It must give the same result either way; its NumPy integers wrap around in both. Ctrl-C
    waits for a call that states its steps, so that should be short. Others run `interruptibly`.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._function, self._options, self._steps = function, options, 0.0
        self._compiled: Callable[..., Any] | None = None

    def __call__(self, *args: Any, steps: float = math.inf) -> Any:
        self._steps += steps
        if self._steps < _PLAIN_STEPS:
            return self._plain(*args)
        if self._compiled is None:
            self._compiled = interruptibly(self._compile, *args)
        if steps == math.inf and self._compiled != self._plain:
            return interruptibly(self._compiled, *args)
        try:
            return self._compiled(*args)
        except SystemError as error:  # numba wraps an interrupt that comes as it returns an array.
            cause: BaseException = error
            while cause.__cause__ is not None:
                cause = cause.__cause__
            raise cause from None

    def _plain(self, *args: Any) -> Any:
        with np.errstate(over="ignore"):
            return self._function(*args)

    def _compile(self, *args: Any) -> Callable[..., Any]:
        import numba

        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            return self._plain
        types = tuple(map(numba.typeof, args))
        try:
            compiled = numba.njit(self._function, cache=True, nogil=True, **self._options)
            compiled.compile(types)
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
            # numba found no folder for its cache, or could not read or save a file there.
            compiled = numba.njit(self._function, nogil=True, **self._options)
            compiled.compile(types)
        return compiled


def interruptibly(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function on another thread, where Ctrl-C cannot break into it, and wait for it.

    Inside numba, an interrupt can be lost, leave it half loaded, or crash it on a Generator.
    """
    future: Future[Any] = Future()

    def work() -> None:
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not future.done():
        wait([future], 0.1)  # Windows does not interrupt a wait without an end.
    return future.result()
