"""An experiment as clean arrays: what the input layer hands to everything else.

Codes run from 0 without gaps. Arm 0 is the control. Blocks and clusters are numbered in order
of first appearance, so that nothing depends on how their labels sort. Matrices are C-ordered
float64, every value is finite, and no array shares memory with the caller's data.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from blockreg.arrays import Floats, Ints


@dataclass(frozen=True)
class Sample:
    """The numbers that an estimate is computed from, one row per unit."""

    outcome: Floats
    covariates: Floats
    arm: Ints
    block: Ints
    cluster: Ints | None = None
    received: Floats | None = None


@dataclass(frozen=True)
class Assigned:
    """Every row that has an arm and a block (and a cluster), whether or not it has an outcome.

    The balance criterion is judged, and assignments are redrawn, on these rows. Their blocks and
    clusters are numbered among themselves, and a block may lack an arm.
    """

    arm: Ints
    block: Ints
    cluster: Ints | None
    #: The `balance` covariates, exactly as `randomize` builds them from these rows.
    balance: Floats | None
    #: The rows that a redrawn assignment is analysed on. This is `Experiment.sample` itself,
    #: unless attrition left a block with two or more rows but without an arm: another draw
    #: might leave that block usable, so its rows are here too.
    respondents: Sample
    #: The position of each respondent among the assigned rows.
    respondent_rows: Ints
    #: The position of each assigned row in the user's data.
    rows: Ints


@dataclass(frozen=True)
class Cleaning:
    """What was dropped, filled in or left out on the way from the user's data."""

    #: Reason ("missing outcome") -> arm label (or "unknown arm") -> number of rows.
    dropped_rows: dict[str, dict[str, int]] = field(default_factory=dict)
    #: Labels of the blocks that lack an arm; their rows are counted in `dropped_rows`.
    dropped_blocks: tuple[str, ...] = ()
    #: Covariate -> number of values filled in.
    imputed: dict[str, int] = field(default_factory=dict)
    #: Covariate column -> why it cannot be used ("constant within blocks").
    left_out: dict[str, str] = field(default_factory=dict)
    #: Anything else that the summary must say, as sentences.
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Names:
    """What the user calls things."""

    outcome: str
    treat: str
    #: Labels by arm code; the control comes first.
    arms: tuple[str, ...]
    #: One per treated arm, as patsy would name it: "z", or "arm[T.small]".
    contrasts: tuple[str, ...]
    covariates: tuple[str, ...]
    #: Formula term -> positions of its columns among the covariates (none if all were left out).
    terms: dict[str, tuple[int, ...]]
    #: Labels by the sample's block codes.
    blocks: pd.Index
    block: str | None = None
    cluster: str | None = None
    #: Labels by the sample's cluster codes.
    clusters: pd.Index | None = None
    received: str | None = None
    balance: tuple[str, ...] = ()


@dataclass(frozen=True)
class Experiment:
    """A checked experiment, in which every block of `sample` holds every arm."""

    sample: Sample
    assigned: Assigned
    names: Names
    cleaning: Cleaning
    #: The index of the user's data, all rows.
    index: pd.Index
    #: The position of each of the sample's rows in the user's data.
    rows: Ints
    #: The `balance` covariates on the sample's rows.
    balance: Floats | None = None
