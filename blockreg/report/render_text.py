"""Tables as plain text."""

from __future__ import annotations

import itertools
import unicodedata
from collections.abc import Sequence

from blockreg.report.grid import Grid, Span
from blockreg.report.markup import to_plain
from blockreg.report.numbers import Number

_GAP = 2
#: Text is wrapped to make a table fit, but into no fewer characters than this.
_NARROWEST = 14


def width_of(text: str) -> int:
    """The columns that a terminal gives to `text`."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(unicodedata.combining(char) > 0 for char in text)


def pad(text: str, width: int, align: str = "left") -> str:
    """Fill `text` out to `width` columns; any alignment but left and right centres it."""
    room = max(0, width - width_of(text))
    before = {"left": 0, "right": room}.get(align, room // 2)
    return " " * before + text + " " * (room - before)


def wrap(text: str, width: int) -> list[str]:
    """Break text into lines at spaces, and within any word that is longer than a line."""
    if width_of(text) <= width:
        return [text]
    lines = [""]
    for word in text.split(" "):
        if lines[-1] and width_of(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
            continue
        if lines[-1]:
            lines.append("")
        for char in word:
            if lines[-1] and width_of(lines[-1] + char) > width:
                lines.append("")
            lines[-1] += char
    return lines


def _column_texts(grid: Grid, column: int) -> list[str]:
    texts = [to_plain(row[column]) for row in grid.rows]
    before = {i: len(number.halves()[0]) for i, number in grid.on_point(column).items()}
    after = {i: len(texts[i]) - length for i, length in before.items()}
    left, right = max(before.values(), default=0), max(after.values(), default=0)
    for i in before:
        texts[i] = " " * (left - before[i]) + texts[i] + " " * (right - after[i])
    return texts


def _widened_for_groups(grid: Grid, widths: list[int]) -> list[int]:
    """Make room for the longest word of each heading that spans columns."""
    for group in grid.groups:
        start = 0
        for span in group:
            end = start + span.width
            room = sum(widths[start:end]) + _GAP * (span.width - 1)
            for extra in range(max(map(width_of, to_plain(span.text).split(" "))) - room):
                widths[start + extra % span.width] += 1
            start = end
    return widths


def _widths(grid: Grid, columns: list[list[str]], limit: int | None) -> list[int]:
    """Each column's width: what it needs, less what wrapping must save to stay within `limit`."""
    widths, floors = [], []
    for j, column in enumerate(columns):
        titles = [to_plain(row[j]) for row in grid.header]
        words = [word for title in titles for word in title.split(" ")]
        figures = [
            t for t, row in zip(column, grid.rows, strict=True) if isinstance(row[j], Number)
        ]
        widths.append(max(map(width_of, [*column, *titles, " "])))
        prose = min(_NARROWEST, max(map(width_of, [*column, *words, " "])))
        floors.append(max([prose, *map(len, figures)]))
    if limit is None:
        return _widened_for_groups(grid, widths)
    room = limit - _GAP * (len(widths) - 1)
    if sum(floors) > room:
        return [max(floor, min(w, 24)) for floor, w in zip(floors, widths, strict=True)]
    while sum(widths) > room:
        widths[max(range(len(widths)), key=lambda j: widths[j] - floors[j])] -= 1
    return widths


def natural_width(grid: Grid) -> int:
    """The width of a table in which no cell is wrapped."""
    widths = _widths(grid, [_column_texts(grid, j) for j in range(len(grid.align))], None)
    return sum(widths) + _GAP * (len(widths) - 1)


def _panels(widths: list[int], stubs: int, limit: int | None) -> list[list[int]]:
    """The columns of each part of a table too wide to print whole; every part repeats the stubs."""
    panels = [list(range(stubs))]
    for j in range(stubs, len(widths)):
        needed = sum(widths[k] + _GAP for k in panels[-1]) + widths[j]
        if limit is not None and needed > limit and len(panels[-1]) > stubs:
            panels.append(list(range(stubs)))
        panels[-1].append(j)
    return panels


def _lines(
    texts: Sequence[str], widths: Sequence[int], align: Sequence[str], heading: bool = False
) -> list[str]:
    """One row, on as many lines as its cells need; headings sit on the last of them."""
    cells = [wrap(text, width) for text, width in zip(texts, widths, strict=True)]
    if heading:
        cells = [[""] * (max(map(len, cells)) - len(cell)) + cell for cell in cells]
    return [
        (" " * _GAP).join(map(pad, line, widths, align)).rstrip()
        for line in itertools.zip_longest(*cells, fillvalue="")
    ]


def _group_lines(group: Sequence[Span], panel: list[int], widths: dict[int, int]) -> list[str]:
    owner = [i for i, span in enumerate(group) for _ in range(span.width)]
    texts, sizes = [], []
    for i, run in itertools.groupby(panel, owner.__getitem__):
        texts.append(to_plain(group[i].text))
        sizes.append(sum(widths[j] + _GAP for j in run) - _GAP)
    rules = ["-" * size if text else "" for text, size in zip(texts, sizes, strict=True)]
    centred = ["center"] * len(texts)
    return _lines(texts, sizes, centred, heading=True) + _lines(rules, sizes, centred)


def grid_lines(grid: Grid, width: int | None = None) -> list[str]:
    """A table without its top and bottom rules, exactly `width` columns wide if that is given."""
    columns = [_column_texts(grid, j) for j in range(len(grid.align))]
    natural = _widths(grid, columns, width)
    lines: list[str] = []
    for panel in _panels(natural, grid.stubs, width):
        widths = {j: natural[j] for j in panel}
        used = sum(widths.values()) + _GAP * (len(panel) - 1)
        stretched = [j for j in panel if grid.align[j] != "left"]
        for j, _ in zip(itertools.cycle(stretched), range((width or used) - used), strict=False):
            widths[j] += 1
        sizes, align = list(widths.values()), [grid.align[j] for j in panel]
        rule = "-" * (width or used)
        if lines:
            lines.append(rule)
        for group in grid.groups:
            lines += _group_lines(group, panel, widths)
        for header in grid.header:
            lines += _lines([to_plain(header[j]) for j in panel], sizes, align, heading=True)
        position = itertools.count()
        for section in grid.sections:
            lines.append(rule)
            for i in itertools.islice(position, len(section)):
                texts = [columns[j][i] for j in panel]
                # A name too long for its column stays whole, on a line above its numbers.
                if grid.stubs and width_of(texts[0]) > sizes[0]:
                    lines += wrap(texts[0], len(rule))
                    texts[0] = ""
                    if not any(texts):
                        continue
                lines += _lines(texts, sizes, align)
    return lines
