"""Long loops: their progress bar, and joblib's workers."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

#: A loop shows its progress once it has run for this long.
_QUIET_SECONDS = 2
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def with_progress(items: Iterable[Any], total: int, description: str | None) -> Iterable[Any]:
    """Show a bar for a long loop that has a description, and clear it afterwards."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without notebook widgets tqdm warns, and uses text.
        from tqdm.auto import tqdm

    hidden = description is None
    return tqdm(
        items,
        description,
        total,
        leave=False,
        delay=_QUIET_SECONDS,
        bar_format=_BAR,
        disable=hidden,
    )


def in_parallel(
    work: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    description: str | None,
) -> list[Any]:
    """What `work` returns for each tuple of arguments, in order."""
    from joblib import Parallel, delayed

    # Memory-mapped arrays would be read-only, for which the kernels would compile again.
    try:
        parallel = Parallel(n_jobs, return_as="generator", max_nbytes=None)
    except ValueError:  # Some back ends can only return all results together.
        parallel = Parallel(n_jobs, max_nbytes=None)
    finished = parallel(delayed(work)(*task) for task in tasks)
    return list(with_progress(finished, len(tasks), description))
