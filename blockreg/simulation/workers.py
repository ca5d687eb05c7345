"""Share replications among joblib's workers."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from blockreg.checks import check_n_jobs
from blockreg.simulation.trials import Record, Trial

#: Enough replications to repay sending a worker the covariates, and few enough to show progress.
_LARGEST_BATCH = 25


@dataclass(frozen=True)
class Workers:
    """How many replications to run, and on what."""

    reps: int
    n_jobs: int | None
    progress: bool

    def __post_init__(self) -> None:
        check_n_jobs(self.n_jobs)

    def run(self, trials: Sequence[Trial]) -> list[list[list[Record]]]:
        """The records by trial, replication and method."""
        from joblib import Parallel, delayed, effective_n_jobs

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Without notebook widgets tqdm warns, and uses text.
            from tqdm.auto import tqdm

        total, everything = self.reps * len(trials), range(self.reps)
        size = min(_LARGEST_BATCH, math.ceil(total / effective_n_jobs(self.n_jobs)))
        batches = [
            (position, everything[start : start + size])
            for position in range(len(trials))
            for start in everything[::size]
        ]
        # Memory-mapped arrays would be read-only, for which the kernels would compile again.
        parallel = Parallel(self.n_jobs, return_as="generator", max_nbytes=None)
        finished = parallel(delayed(Trial.run)(trials[at], numbers) for at, numbers in batches)
        records: list[list[list[Record]]] = [[] for _ in trials]
        with tqdm(total=total, unit="rep", delay=2, leave=False, disable=not self.progress) as bar:
            for batch, (position, _) in zip(finished, batches, strict=True):
                records[position] += batch
                bar.update(len(batch))
        return records
