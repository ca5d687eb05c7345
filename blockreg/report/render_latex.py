"""Tables as LaTeX that is easy to edit and needs only booktabs (and longtable, for a long table).

Widths are estimated from the letters, in ems, so that the source needs no macros to measure them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from blockreg.report.grid import Grid, Row, Span
from blockreg.report.markup import Text, to_latex, to_plain
from blockreg.report.numbers import Number

#: The narrowest text of LaTeX's standard classes, in ems of each size of type.
_PAGE = {"": 33.0, r"\small": 35.5, r"\footnotesize": 38.5}
#: The space between columns, as LaTeX sets it and in small type.
_GAP, _TIGHT_GAP = 1.2, 0.9
#: Text wraps at these widths: in a column of labels, and in one of numbers.
_LABEL, _HEADING = 16.0, 4.5
#: Computer Modern's letters. Capitals take about 0.72, and the others 0.5.
_EMS = {
    **dict.fromkeys("ijl.,:;'[]", 0.28),
    **dict.fromkeys(" frst()I*", 0.37),
    **dict.fromkeys("cez", 0.45),
    **dict.fromkeys("bdhnpu", 0.56),
    **dict.fromkeys("mwMW%&+-<=>", 0.82),
}
#: A cell longer than this does not push its column's ampersands aside in every other row.
_LONGEST_ALIGNED = 32


def _ems(text: Text) -> float:
    plain = to_plain(text)
    width = sum(_EMS.get(char, 0.72 if char.isupper() else 0.5) for char in plain)
    return width + 1 if isinstance(text, Number) and "e" in plain else width


def _least(text: Text) -> float:
    """The width of the longest word. Only the user's plain text is ever wrapped."""
    return max(map(_ems, text.split(" "))) if isinstance(text, str) else _ems(text)


def _widths(grid: Grid) -> list[float]:
    """Each column's width. Text is wrapped to it only if the table would be too wide otherwise."""
    columns = list(zip(*grid.header, *grid.rows, strict=True))
    widths = [max(map(_ems, column)) for column in columns]
    roomy = sum(widths) + _GAP * len(widths) <= _PAGE[""]
    if not roomy:
        for j, column in enumerate(columns):
            wrapped = _LABEL if grid.align[j] == "left" else max(_HEADING, widths[j] / 3)
            widths[j] = max(min(widths[j], wrapped), *map(_least, column))
    for group in grid.groups:
        start = 0
        for span in group:
            covered = range(start, start := start + span.width)
            needed = max(_least(span.text), min(_ems(span.text), _HEADING), _ems(span.text) / 3)
            lacking = needed - sum(widths[j] for j in covered) - _TIGHT_GAP * (span.width - 1)
            widths[covered[-1]] += max(0, lacking)
    return widths


def _width(grid: Grid, gap: float = _TIGHT_GAP) -> float:
    return sum(_widths(grid)) + gap * len(grid.align)


def page_wide(grid: Grid) -> list[Grid]:
    """A table in as many parts as readable type needs."""
    return grid.split(_width, max(_PAGE.values()))


def _cell(text: Text, width: float, align: str, anchor: str) -> str:
    """Text on as many lines as it needs, with its top or bottom line on the row's."""
    if _ems(text) <= width + 0.01:
        return to_latex(text)
    shape = {"left": "raggedright", "center": "centering", "right": "raggedleft"}[align]
    box = rf"\parbox[{anchor}]{{{math.ceil(10 * width) / 10}em}}"
    return rf"{box}{{\{shape}\strut {to_latex(text)}\strut}}"


def _group(group: Sequence[Span], widths: Sequence[float]) -> list[str]:
    cells, rules, start = [], [], 0
    for span in group:
        end = start + span.width
        room = sum(widths[start:end]) + _TIGHT_GAP * (span.width - 1)
        text = _cell(span.text, room, "center", "b")
        cells.append(rf"\multicolumn{{{span.width}}}{{c}}{{{text}}}" if span.width > 1 else text)
        if text:
            rules.append(rf"\cmidrule(lr){{{start + 1}-{end}}}")
        start = end
    return [" & ".join(cells) + r" \\", " ".join(rules)] if rules else []


def _lines(grid: Grid) -> tuple[list[str], list[str]]:
    """The head and the body, one row to a line, with their ampersands aligned."""
    widths = _widths(grid)

    def cells(row: Row, anchor: str) -> list[str]:
        return [_cell(*entry, anchor) for entry in zip(row, widths, grid.align, strict=True)]

    rows = [cells(row, "b") for row in grid.header] + [cells(row, "t") for row in grid.rows]
    sizes = [
        max((len(cell) for cell in column if len(cell) <= _LONGEST_ALIGNED), default=0)
        for column in zip(*rows, strict=True)
    ]
    lines = (" & ".join(map(str.ljust, row, sizes)) + r" \\" for row in rows)
    head = [r"\toprule", *(line for group in grid.groups for line in _group(group, widths))]
    if grid.header:
        head += [*(next(lines) for _ in grid.header), r"\midrule"]
    body = []
    for s, section in enumerate(grid.sections):
        body.append(r"\midrule")
        if s in grid.titles:
            title = _cell(grid.titles[s], max(_LABEL, _width(grid) - _GAP), "left", "t")
            body.append(rf"\multicolumn{{{len(widths)}}}{{l}}{{\textit{{{title}}}}} \\")
        body += [next(lines) for _ in section]
    return head, body[1:]


def _columns(grid: Grid) -> str:
    return "".join(align[0] for align in grid.align)


def tabular(grid: Grid, name: str = "tabular", columns: str = "{%s}") -> str:
    """A bare tabular environment."""
    head, body = _lines(grid)
    begin = rf"\begin{{{name}}}" + columns % _columns(grid)
    return "\n".join([begin, *head, *body, r"\bottomrule", rf"\end{{{name}}}"])


def _type(parts: Sequence[Grid]) -> tuple[list[str], float]:
    """The commands for the largest type in which every part fits, and the widest one's width."""
    if (width := max(_width(part, _GAP) for part in parts)) <= _PAGE[""]:
        return [], width
    width = max(map(_width, parts))
    size = r"\small" if width <= _PAGE[r"\small"] else r"\footnotesize"
    return [size + r"\setlength{\tabcolsep}{4pt}"], width


def _fitted(grid: Grid) -> str:
    """A tabular that is scaled down if no type is small enough and the document loads graphicx."""
    if _width(grid) <= max(_PAGE.values()):
        return tabular(grid)
    scaled = r"\ifdefined\resizebox\resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi"
    return f"\\sbox0{{{tabular(grid)}}}%\n{scaled}"


def spread(grid: Grid) -> str:
    """Tabulars as wide as the text, so that the rules of several line up. The type is small."""
    page, stretch = _PAGE[r"\small"], r"{\linewidth}{@{\extracolsep{\fill}}%s@{}}"
    return "\n\\par\\medskip\n".join(
        tabular(part, "tabular*", stretch) if _width(part, 0.6) <= page else _fitted(part)
        for part in grid.split(lambda part: _width(part, 0.6), page)
    )


def _caption(caption: Text, label: str | None) -> list[str]:
    key = rf"\label{{{label}}}" if label else ""
    return [rf"\caption{{{to_latex(caption)}}}{key}"] if caption or label else []


def _notes(notes: Sequence[Text], width: float) -> list[str]:
    """The notes, about as wide as the table, with one sentence to a line of the source."""
    size = f"{max(width, 22):.0f}em" if width < _PAGE[""] - 2 else r"\linewidth"
    begin = rf"\begin{{minipage}}{{{size}}}\footnotesize\raggedright"
    return [r"\par\smallskip", begin, *map(to_latex, notes), r"\end{minipage}"] if notes else []


def floating(parts: Sequence[Grid], caption: Text, label: str | None, notes: Sequence[Text]) -> str:
    """A whole table environment."""
    size, width = _type(parts)
    title = [line + r"\medskip" for line in _caption(caption, label)]
    body = "\n\\par\\bigskip\n".join(map(_fitted, parts))
    lines = [r"\centering", *title, *size, body, *_notes(notes, width)]
    return "\n".join([r"\begin{table}[htbp]", *lines, r"\end{table}"])


def longtable(
    parts: Sequence[Grid], caption: Text, label: str | None, notes: Sequence[Text]
) -> str:
    """A table that runs over pages and repeats its headings on each."""
    size, width = _type(parts)
    title = [line + r" \\" for line in _caption(caption, label)]
    lines = [r"\begingroup\centering", *size]
    for i, part in enumerate(parts):
        head, body = _lines(part)
        # Each longtable takes a number, but the parts of one table share theirs.
        lines += [r"\addtocounter{table}{-1}"] if i else []
        lines += [rf"\begin{{longtable}}{{{_columns(part)}}}", *([] if i else title), *head]
        lines += [r"\endfirsthead", *head, r"\endhead", r"\bottomrule", r"\endfoot", *body]
        lines.append(r"\end{longtable}")
    return "\n".join([*lines, *_notes(notes, width), r"\par\endgroup"])
