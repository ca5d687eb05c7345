"""Tables as LaTeX that needs only the booktabs package (and longtable, for a long table)."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from blockreg.report.grid import Grid, Span
from blockreg.report.markup import Text, number_to_math, to_latex, to_plain
from blockreg.report.numbers import Number
from blockreg.report.render_text import natural_width, wrap

#: Headings and row labels break into lines of about this many characters.
_HEADING_LINE, _LABEL_LINE = 13, 40
_LINE = {"left": _LABEL_LINE, "center": _HEADING_LINE, "right": 10}
#: So many characters fit, in small type, within the text of LaTeX's standard classes.
_PAGE_LINE = 86
#: A box wider than the text is scaled down to it, where the document has loaded graphicx.
_SHRINK = (
    r"\ifdim\wd0>\linewidth\ifdefined\resizebox"
    r"\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi"
)


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells).strip() + r" \\"


def _stacked(text: Text, line: int, align: str, anchor: str) -> str:
    """Text on as many lines as it needs, with its top or bottom line on the row's."""
    if not isinstance(text, str):
        return to_latex(text)
    words = to_plain(text).split()
    lines = wrap(" ".join(words), max([line, *(min(len(word), _LABEL_LINE) for word in words)]))
    if len(lines) == 1:
        return to_latex(text)
    body = r"\\ ".join(map(to_latex, lines))
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{align}@{{}}}}{body}\end{{tabular}}"


def _figures(text: str) -> int:
    return sum(map(str.isdigit, text))


def _missing(part: str, widest: str) -> str:
    """Blank space for the figures and marks that `widest` has and `part` lacks."""
    marks = "".join(mark * (widest.count(mark) - part.count(mark)) for mark in ",.")
    lacking = "0" * (_figures(widest) - _figures(part)) + marks
    return rf"\phantom{{{lacking}}}" if lacking else ""


def _on_the_point(number: Number, column: Iterable[Number]) -> str:
    """A centred number whose point lines up with its column's. Signs and marks hang outside it."""
    heads, tails = zip(*(other.halves() for other in column), strict=True)
    head, tail = number.halves()
    before, figures, after = re.split(r"(\d.*\d|\d)", number.text)
    after = number_to_math(after) + (f"^{{{'*' * number.stars}}}" if number.stars else "")
    # Unlike a space, a kern survives at the end of a cell.
    room = r"\kern1em" if number.stars else ""
    return "".join(
        [
            room + _missing(head, max(heads, key=_figures)),
            rf"\llap{{${number_to_math(before)}$}}" if before else "",
            f"${number_to_math(figures)}$",
            rf"\rlap{{${after}$}}" if after else "",
            _missing(tail, max(tails, key=_figures)) + room,
        ]
    )


def _group(group: Sequence[Span]) -> list[str]:
    cells, rules, start = [], [], 1
    for span in group:
        text = _stacked(span.text, _HEADING_LINE * span.width, "c", "b")
        cells.append(
            rf"\multicolumn{{{span.width}}}{{c}}{{{text}}}" if span.width > 1 or text else ""
        )
        if text:
            rules.append(rf"\cmidrule(lr){{{start}-{start + span.width - 1}}}")
        start += span.width
    return [_row(cells), " ".join(rules)] if rules else []


def _columns(grid: Grid) -> str:
    return "".join(align[0] for align in grid.align)


def _head(grid: Grid) -> list[str]:
    lines = [r"\toprule"]
    for group in grid.groups:
        lines += _group(group)
    widths = [
        max([_LINE[align], *(len(str(row[j])) for row in grid.rows if isinstance(row[j], Number))])
        for j, align in enumerate(grid.align)
    ]
    for row in grid.header:
        cells = [
            _stacked(text, width, align[0], "b")
            for text, width, align in zip(row, widths, grid.align, strict=True)
        ]
        lines.append(_row(cells))
    return [*lines, r"\midrule"] if grid.header else lines


def _body(grid: Grid) -> list[str]:
    columns = []
    for j, align in enumerate(grid.align):
        line = _HEADING_LINE if align == "center" else _LABEL_LINE
        cells = [_stacked(row[j], line, align[0], "t") for row in grid.rows]
        numbers = grid.on_point(j)
        for i, number in numbers.items():
            cells[i] = _on_the_point(number, numbers.values())
        columns.append(cells)
    rows = zip(*columns, strict=True)
    lines: list[str] = []
    for section in grid.sections:
        lines += [r"\midrule", *(_row(next(rows)) for _ in section)]
    return lines[1:]


def tabular(grid: Grid, name: str = "tabular", columns: str = "{%s}") -> str:
    """A bare tabular environment."""
    lines = [rf"\begin{{{name}}}" + columns % _columns(grid), *_head(grid), *_body(grid)]
    return "\n".join([*lines, r"\bottomrule", rf"\end{{{name}}}"])


def fitted(grid: Grid, notes: Sequence[Text] = ()) -> str:
    """A tabular centred on the page and no wider than it, with its notes set to its own width."""
    lines = [r"\sbox0{%", tabular(grid) + "}%", _SHRINK, r"\centerline{\usebox0}"]
    if notes:
        lines += [
            r"\smallskip\centerline{\parbox{\ifdim\wd0<.35\linewidth .35\linewidth\else\wd0\fi}{%",
            r"\footnotesize\raggedright " + "\n".join(map(to_latex, notes)) + "}}",
        ]
    return "\n".join(lines)


def spread(grid: Grid) -> str:
    """A tabular as wide as the text, so that the rules of several line up."""
    if natural_width(grid) > _PAGE_LINE:
        return fitted(grid)
    return tabular(grid, "tabular*", r"{\linewidth}{@{\extracolsep{\fill}}%s@{}}")


def _caption(caption: Text, label: str | None) -> str:
    if not caption and not label:
        return ""
    return rf"\caption{{{to_latex(caption)}}}" + (rf"\label{{{label}}}" if label else "")


def floating(grid: Grid, caption: Text, label: str | None, notes: Sequence[Text]) -> str:
    """A whole table environment."""
    title = [_caption(caption, label), r"\medskip"] if caption or label else []
    return "\n".join([r"\begin{table}[htbp]", *title, fitted(grid, notes), r"\end{table}"])


def longtable(grid: Grid, caption: Text, label: str | None, notes: Sequence[Text]) -> str:
    """A table that runs over pages and repeats its headings on each."""
    title = [_caption(caption, label) + r" \\"] if caption or label else []
    # It cannot be scaled to the page, so it is set tightly.
    lines = [r"\begingroup\small\setlength{\tabcolsep}{4pt}"]
    lines += [rf"\begin{{longtable}}{{{_columns(grid)}}}", *title, *_head(grid), r"\endfirsthead"]
    lines += [*_head(grid), r"\endhead", r"\bottomrule", r"\endfoot", *_body(grid)]
    lines.append(r"\end{longtable}")
    if notes:
        lines.append(r"{\noindent\footnotesize " + "\n".join(map(to_latex, notes)) + r"\par}")
    return "\n".join([*lines, r"\endgroup"])
