"""Tables as LaTeX that needs only the booktabs package."""

from __future__ import annotations

from collections.abc import Sequence

from blockreg.report.grid import Grid, Span
from blockreg.report.markup import to_latex

_ALIGN = {"left": "l", "right": "r", "point": "c"}


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells).strip() + r" \\"


def _group(group: Sequence[Span]) -> list[str]:
    cells, rules, start = [], [], 1
    for span in group:
        text = to_latex(span.text)
        cells.append(rf"\multicolumn{{{span.width}}}{{c}}{{{text}}}")
        if text:
            rules.append(rf"\cmidrule(lr){{{start}-{start + span.width - 1}}}")
        start += span.width
    return [_row(cells), " ".join(rules)]


def tabular(grid: Grid) -> str:
    """A bare tabular environment."""
    lines = [rf"\begin{{tabular}}{{{''.join(_ALIGN[align] for align in grid.align)}}}", r"\toprule"]
    for group in grid.groups:
        lines += _group(group)
    lines += [_row([to_latex(cell) for cell in row]) for row in grid.header]
    for s, section in enumerate(grid.sections):
        if s or grid.header:
            lines.append(r"\midrule")
        lines += [_row([to_latex(cell) for cell in row]) for row in section]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])
