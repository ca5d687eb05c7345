"""Keep the treatment, the outcome and take-up out of the covariates, under any name."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from blockreg.arrays import Floats, Ints
from blockreg.data.factors import Reader, Variable
from blockreg.data.formula import Factor, RightSide
from blockreg.errors import DataError, some, warn

#: With this many randomized units in every arm, no covariate tells the arms apart by chance.
_BEYOND_CHANCE = 15
#: A covariate with more values than this is no recoding of the arms.
_MOST_CODES = 12
_GLANCE = 64


def _refusal(
    found: str, side: RightSide, factors: Collection[Factor], left: str | None
) -> DataError:
    if left is None:
        cure = f"Remove {some(factor.name for factor in factors)} from them"
    else:
        cure = f'Write "{left} ~ {side.without(factors).spell()}"'
    return DataError(f"{found}, but covariates must be fixed before assignment. {cure}.")


def refuse_by_name(
    side: RightSide, reader: Reader, roles: dict[str, Collection[str]], left: str | None
) -> None:
    """Refuse a right side that uses the column of a role, such as "the treatment".

    `left` is the formula's left side, for showing the corrected formula.
    """
    for factor in side.removed:
        reader.columns(factor)  # A misspelt "- name" would otherwise remove nothing.
    used = {factor: reader.columns(factor) for factor in side.factors}
    everything = {column for columns in used.values() for column in columns}
    found = {role: names for role, names in roles.items() if names and everything >= set(names)}
    if found:
        banned = {name for names in found.values() for name in names}
        guilty = [factor for factor, columns in used.items() if banned.intersection(columns)]
        what = " and ".join(f"{role} {some(names)}" for role, names in found.items())
        raise _refusal(f"The covariates in {reader.where} include {what}", side, guilty, left)


class Screen:
    """Recognises a variable that is the outcome or take-up, or that spells out the arms."""

    def __init__(self, arm: Ints, cluster: Ints | None, copies: dict[str, Floats]) -> None:
        self._arm, self._arm_count, self._copies = arm, int(arm.max()) + 1, copies
        unit_arm = arm if cluster is None else arm[np.unique(cluster, return_index=True)[1]]
        self.decisive = bool(np.bincount(unit_arm).min() >= _BEYOND_CHANCE)
        self._most_codes = min(_MOST_CODES, len(unit_arm) // 5) if self.decisive else 0
        self._leaders = np.unique(arm, return_index=True)[1][arm]
        self._glance = np.unique(np.linspace(0, len(arm) - 1, _GLANCE).astype(np.intp))

    def role_of(self, variable: Variable) -> str | None:
        """What the variable gives away, if anything."""
        candidates = [load() for load in variable.loaders[:1]]
        for role, known in self._copies.items():
            if any(
                values[0] == known[0] and np.array_equal(values, known) for values in candidates
            ):
                return role
        codes = [] if variable.codes is None else [variable.codes]
        gaps = variable.gaps.values() if self.decisive else ()
        spelt = any(map(self._spells_arms, [*candidates, *codes, *gaps]))
        return "the treatment" if spelt else None

    def _spells_arms(self, values: np.ndarray) -> bool:
        """Whether the arm fixes the value, or a few values fix the arm."""
        if len(set(values[self._glance].tolist())) > max(self._most_codes, self._arm_count):
            return False
        for rows in (self._glance, slice(None)):
            codes = pd.factorize(values[rows])[0]
            if not self._most_codes or codes.max() >= self._most_codes:
                break
            home = np.empty(codes.max() + 1, dtype=np.intp)
            home[codes] = self._arm[rows]
            if (home[codes] != self._arm[rows]).any():
                break
        else:
            return True
        same = all(
            (values[rows] == values[self._leaders[rows]]).all()
            for rows in (self._glance, slice(None))
        )
        return same and bool((values != values[0]).any())


def screen_by_value(
    side: RightSide, reader: Reader, screen: Screen, left: str | None
) -> tuple[RightSide, dict[str, str]]:
    """Refuse a copy that the user named, and leave out one that "." swept in.

    In a small experiment a real covariate can match the arms by chance, so it too is left out.
    """
    found = {}
    for factor in side.factors:
        role = next(filter(None, map(screen.role_of, reader.ingredients(factor))), None)
        if role is not None:
            found[factor] = role
    if not found:
        return side, {}
    for factor, role in found.items():
        if factor not in side.swept and (screen.decisive or role != "the treatment"):
            raise _refusal(f"The covariate {factor.name!r} repeats {role}", side, found, left)
    warn(
        "Left out of the covariates: "
        + "; ".join(f"{factor.name!r} repeats {role}" for factor, role in list(found.items())[:5])
        + ("." if len(found) <= 5 else f"; and {len(found) - 5:,} more.")
        + " Check that all the others were fixed before assignment."
    )
    return side.without(found), {factor.name: f"repeats {role}" for factor, role in found.items()}
