"""The replications of one method under one design, and what went wrong in them."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from blockreg.arrays import Floats
from blockreg.errors import DataError
from blockreg.simulation.replications import MEASURES, Record, Setting

#: A population (None if there is only one), a design and a method.
Cell = tuple[str | None, str, str]

_MOST_MESSAGES = 3


@dataclass(frozen=True)
class Runs:
    """The replications of one method in one setting."""

    setting: Setting
    effect: float
    records: Sequence[Record]

    @functools.cached_property
    def measures(self) -> dict[str, Floats]:
        """`MEASURES` over the replications that did not fail."""
        values = [record.values for record in self.records if record.error is None]
        return dict(zip(MEASURES, np.reshape(values, (-1, len(MEASURES))).T, strict=True))

    def limits_at(self, effect: float) -> tuple[Floats, Floats]:
        """The intervals, had a constant been added to every treated outcome."""
        shift = effect - self.effect
        return self.measures["conf_low"] + shift, self.measures["conf_high"] + shift


def describe_problems(cells: Mapping[Cell, Runs]) -> list[str]:
    """Sentences on the fits that failed or warned. Refuses a cell with nothing to summarise."""
    for key, cell in cells.items():
        if len(cell.measures["estimate"]) < 2:
            first = next(record.error for record in cell.records if record.error is not None)
            raise DataError(
                f"The method {key[2]!r} worked in fewer than two of {len(cell.records):,} "
                f"replications: {first}"
            )
    sentences = []
    for label in dict.fromkeys(key[2] for key in cells):
        records = [r for key, cell in cells.items() if key[2] == label for r in cell.records]
        failures = [(r.error,) for r in records if r.error is not None]
        cautions = [r.warnings for r in records if r.warnings]
        for found, verb in ((failures, "failed, and are left out"), (cautions, "gave a warning")):
            if found:
                sentences.append(
                    f"{len(found):,} of {len(records):,} fits by {label!r} {verb}: "
                    + _commonest([message for messages in found for message in messages])
                )
    return sentences


def _commonest(messages: list[str]) -> str:
    """The most frequent kinds of message, each by its first example; figures make no new kind."""
    kinds = [re.sub(r"[-+]?\d[\d,.]*(e[-+]?\d+)?", "#", message) for message in messages]
    ranked = Counter(kinds).most_common()
    examples = [
        " ".join(messages[kinds.index(kind)].split()) for kind, _ in ranked[:_MOST_MESSAGES]
    ]
    quoted, more = " ".join(f'"{text}"' for text in examples), len(ranked) - len(examples)
    return f"{quoted} Other kinds of message: {more:,}." if more else quoted
