"""Share replications among joblib's workers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from blockreg.checks import check_n_jobs
from blockreg.simulation.replications import Record, Setting
from blockreg.workers import in_parallel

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

    def run(self, settings: Sequence[Setting]) -> list[list[list[Record]]]:
        """The records by setting, replication and method."""
        from joblib import effective_n_jobs

        total, everything = self.reps * len(settings), range(self.reps)
        size = min(_LARGEST_BATCH, math.ceil(total / effective_n_jobs(self.n_jobs)))
        batches = [
            (position, everything[start : start + size])
            for position in range(len(settings))
            for start in everything[::size]
        ]
        tasks = [(settings[position], numbers) for position, numbers in batches]
        finished = in_parallel(
            Setting.run, tasks, self.n_jobs, "Simulating" if self.progress else None
        )
        records: list[list[list[Record]]] = [[] for _ in settings]
        for batch, (position, _) in zip(finished, batches, strict=True):
            records[position] += batch
        return records
