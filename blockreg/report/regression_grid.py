"""The layout of a table with one column per result."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from blockreg.errors import some
from blockreg.report.columns import STATISTICS, Column, Estimate, as_list, one_each
from blockreg.report.grid import INDENT, Row, Span, as_cell, as_label, spans
from blockreg.report.markup import Latex, Text
from blockreg.report.numbers import (
    Number,
    decimals_for,
    format_interval,
    format_level,
    format_number,
    format_pvalue,
)

_P = Latex("$p$", "p")
#: Standard errors this many times apart do not share their decimals.
_FAR = 100


def check_show(show: Any) -> list[str]:
    """The kinds of line under each estimate."""
    kinds = [] if show is None else as_list(show)
    if any(kind not in ("se", "ci", "p") for kind in kinds):
        raise ValueError(f"show must be 'se', 'ci', 'p' or a list of these, not {show!r}.")
    return list(dict.fromkeys(kinds))


def check_stars(stars: Any) -> list[float]:
    """The thresholds for one star, two stars and so on."""
    if stars is None or isinstance(stars, bool):
        return [0.1, 0.05, 0.01] if stars else []
    levels = as_list(stars)
    valid = all(isinstance(level, numbers.Real) and 0 < float(level) < 1 for level in levels)
    if not valid or len(set(levels)) < len(levels):
        raise ValueError(
            f"stars must be True, False or distinct thresholds between 0 and 1, not {stars!r}."
        )
    return sorted(map(float, levels), reverse=True)


def _in_units(value: float, decimals: int | None, stars: int = 0, around: str = "{}") -> Number:
    """A number in the outcome's units. Another package's result may hold a NaN: that is blank."""
    text = format_number(value, decimals)
    return Number(around.format(text) if text else "", stars, on_point=math.isfinite(value))


def _finer(first: int | None, second: int | None) -> int | None:
    """The larger count of decimals; None, for an exponent, is finer than any."""
    return None if first is None or second is None else max(first, second)


@dataclass(frozen=True)
class Style:
    """How estimates are written."""

    show: list[str]
    stars: list[float]
    alpha: float
    digits: int | None

    @property
    def _p_marks(self) -> tuple[str, str]:
        """The first pair of marks that standard errors and intervals leave free, and its name."""
        if "se" not in self.show:
            return "()", "parentheses"
        return ("{}", "braces") if "ci" in self.show else ("[]", "brackets")

    def decimals(
        self, columns: Sequence[Column], rows: Mapping[Text, Sequence[Estimate | None]]
    ) -> list[int | None]:
        """Each column's decimals, shared by an outcome and set by its leading standard errors."""
        leading = [
            next((e.std_err for row in rows.values() if (e := row[j])), 0.0)
            for j in range(len(columns))
        ]
        pairs = [(column.outcome, se) for column, se in zip(columns, leading, strict=True)]
        near = [
            [se for o, se in pairs if o == outcome and se > own / _FAR] for outcome, own in pairs
        ]
        return [decimals_for(min(errors, default=0), self.digits) for errors in near]

    def lines(self, estimate: Estimate | None, decimals: int | None) -> list[Text]:
        """An estimate and what stands under it."""
        if estimate is None:
            return [""] * (1 + len(self.show))
        own = decimals_for(estimate.std_err, self.digits)
        decimals = own if decimals is None else _finer(decimals, own)
        opening, closing = list(self._p_marks[0])
        under = {
            "se": _in_units(estimate.std_err, decimals, around="({})"),
            "ci": Number(format_interval(estimate.low, estimate.high, decimals)),
            "p": Number(opening + format_pvalue(estimate.pvalue, self.digits) + closing),
        }
        stars = sum(estimate.pvalue < level for level in self.stars)
        value = _in_units(estimate.value, decimals, stars)
        return [value, *(under[kind] for kind in self.show)]

    def legend(self) -> list[Text]:
        """Sentences that say what stands under the estimates, and what stars mean."""
        sentences: dict[str, Text] = {
            "se": "Standard errors in parentheses.",
            "ci": f"{format_level(self.alpha)} confidence intervals in brackets.",
            "p": ("Two-sided ", _P, f"-values in {self._p_marks[1]}."),
        }
        legend = [sentences[kind] for kind in self.show]
        for count, level in enumerate(self.stars, 1):
            shown = f"{level:.2f}" if round(level, 2) == level else f"{level:.12f}".rstrip("0")
            marks = "*" * count
            key = Latex(rf"\mbox{{$^{{{marks}}}p<{shown}$}}", f"{marks}\N{NO-BREAK SPACE}p<{shown}")
            legend.append((key, "." if count == len(self.stars) else ","))
        return legend


def estimate_rows(
    rows: Mapping[Text, Sequence[Estimate | None]], decimals: Sequence[int | None], style: Style
) -> list[Row]:
    """The upper part of the table."""
    lines: list[Row] = []
    for label, estimates in rows.items():
        cells = [style.lines(e, places) for e, places in zip(estimates, decimals, strict=True)]
        lines += zip([label, *[""] * len(style.show)], *cells, strict=True)
    return lines


def statistic_rows(
    columns: Sequence[Column],
    statistics: Any,
    decimals: Sequence[int | None],
    labels: Mapping[Any, Any],
    digits: int | None,
) -> list[Row]:
    """The rows under the estimates. By default, those that some result has."""
    if statistics is None:
        keys = [key for key in STATISTICS if any(key in column.statistics for column in columns)]
        if "variance_ratio" in keys and "r_squared" in keys:
            keys.remove("r_squared")
    else:
        keys = as_list(statistics)
        if unknown := [key for key in keys if key not in STATISTICS]:
            raise ValueError(
                f"Unknown statistics {some(unknown)}; choose from {some(STATISTICS, 20)}."
            )

    def label(name: str) -> Text:
        return as_label(labels.get(name, name))

    def cell(key: str, value: Any, places: int | None) -> Text:
        if isinstance(value, str):
            return label(value)
        if key == "control_mean" and value is not None:
            return _in_units(value, places)
        if isinstance(value, float):
            if key == "first_stage":
                return as_cell(value, digits)
            return Number(format_number(value, 3 if digits is None else max(digits, 2)))
        return as_cell(value)

    mean_decimals = [
        _finer(places, decimals_for(column.precision, digits)) if column.precision else places
        for column, places in zip(columns, decimals, strict=True)
    ]
    lines: list[Row] = []
    for key in keys:
        title = as_label(labels.get(key, label(STATISTICS[key])))
        values = [column.statistics.get(key) for column in columns]
        by_contrast = [
            {label(name): v for name, v in value.items()} if isinstance(value, dict) else {}
            for value in values
        ]
        if any(len(entries) > 1 for entries in by_contrast):
            lines.append([title, *[""] * len(columns)])
            for name in dict.fromkeys(name for entries in by_contrast for name in entries):
                lines.append([(INDENT, name), *(cell(key, e.get(name), None) for e in by_contrast)])
        else:
            values = [next(iter(v.values()), None) if isinstance(v, dict) else v for v in values]
            lines.append([title, *map(cell, [key] * len(columns), values, mean_decimals)])
    return lines


def user_rows(extra_rows: Any, count: int, digits: int | None) -> list[Row]:
    """The user's own rows."""
    if extra_rows is None:
        return []
    if not isinstance(extra_rows, Mapping):
        raise TypeError("extra_rows must be a dict from a row's title to one value per result.")
    return [
        [as_label(title), *(as_cell(v, digits) for v in one_each(row, count, f"The row {title!r}"))]
        for title, row in extra_rows.items()
    ]


def headings(
    columns: Sequence[Column], titles: Sequence[Text] | None, groups: Any, labels: Mapping[Any, Any]
) -> tuple[list[list[Span]], list[Row]]:
    """Groups over titles (by default the outcomes, merged where equal) over column numbers."""
    count = len(columns)
    above: list[tuple[Text, ...]] = [()] * count
    spanning = []
    if groups is not None:
        above = [(as_label(group),) for group in one_each(groups, count, "groups")]
        spanning.append([Span(""), *spans(above)])
    numbered = ["", *(f"({j + 1})" for j in range(count))]
    if titles is not None:
        return spanning, [["", *titles], numbered]
    outcomes = [as_label(labels.get(column.outcome, column.outcome)) for column in columns]
    keys = [(*group, outcome) for group, outcome in zip(above, outcomes, strict=True)]
    return [*spanning, [Span(""), *spans(keys)]], [numbered]


def remarks(columns: Sequence[Column]) -> list[Text]:
    """What the results say about themselves, once each, with the columns that it is true of."""
    where: dict[str, list[str]] = {}
    for j, column in enumerate(columns):
        for remark in column.remarks:
            where.setdefault(remark, []).append(f"({j + 1})")
    return [
        f"{remark[0].upper()}{remark[1:]}."
        if len(places) == len(columns)
        else f"{'Columns' if len(places) > 1 else 'Column'} {', '.join(places)}: {remark}."
        for remark, places in where.items()
    ]
