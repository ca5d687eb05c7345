"""A titled page of facts, tables and notes."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping

import pandas as pd

from blockreg.report.grid import Grid, as_cell, frame_grid
from blockreg.report.markup import Text, to_html, to_latex, to_plain
from blockreg.report.render_html import grid_html
from blockreg.report.render_latex import fitted
from blockreg.report.render_text import grid_lines, pad, width_of, wrap

_WIDTH = 78
_HALF = (_WIDTH - 4) // 2


class Summary:
    """A report that prints as text, shows as HTML in a notebook and converts to LaTeX.

    Parameters
    ----------
    title : str
    fields : mapping
        Short facts by name. They fill two columns, the left one first; a long one gets a line of
        its own.
    tables : iterable of DataFrame or of (heading, DataFrame)
    notes : iterable of str
        Paragraphs that follow the tables.
    """

    def __init__(
        self,
        title: str,
        fields: Mapping[str, object] | None = None,
        tables: Iterable[pd.DataFrame | tuple[str, pd.DataFrame | Grid]] = (),
        notes: Iterable[Text] = (),
    ) -> None:
        self._title = title
        self._fields = [(f"{name}:", as_cell(value)) for name, value in (fields or {}).items()]
        headed = [table if isinstance(table, tuple) else ("", table) for table in tables]
        self._tables = [
            (heading, table if isinstance(table, Grid) else frame_grid(table))
            for heading, table in headed
        ]
        self._notes = list(notes)

    def _arranged_fields(self) -> tuple[list[list[Text]], list[tuple[str, Text]]]:
        """The short fields as rows of two names with their values, and the long fields."""
        long = [f for f in self._fields if width_of(f"{f[0]} {to_plain(f[1])}") > _HALF]
        short = [field for field in self._fields if field not in long]
        middle = (len(short) + 1) // 2
        pairs = itertools.zip_longest(short[:middle], short[middle:], fillvalue=("", ""))
        return [[*left, *right] for left, right in pairs], long

    def as_text(self) -> str:
        """The summary as plain text within 80 columns."""
        rule = "=" * _WIDTH
        lines = [pad(line, _WIDTH, "center") for line in wrap(to_plain(self._title), _WIDTH)]
        lines.append(rule)
        rows, long = self._arranged_fields()
        for row in rows:
            texts = [to_plain(cell) for cell in row]
            halves = [n + pad(v, _HALF - width_of(n), "right") for n, v in (texts[:2], texts[2:])]
            lines.append("    ".join(halves))
        for name, value in long:
            first, *rest = wrap(to_plain((name, " ", value)), _WIDTH - 2)
            lines += [first, *(f"  {line}" for line in rest)]
        if self._fields:
            lines.append(rule)
        for heading, grid in self._tables:
            lines += wrap(to_plain(heading), _WIDTH) if heading else []
            lines += [*grid_lines(grid, _WIDTH), rule]
        for note in self._notes:
            first, *rest = wrap(to_plain(note), _WIDTH - 2)
            lines += [first, *(f"  {line}" for line in rest)]
        return "\n".join(line.rstrip() for line in lines).replace("\N{NO-BREAK SPACE}", " ")

    def _grids(self) -> tuple[list[tuple[str, Grid]], list[Text]]:
        """Every table, the fields first, and the paragraphs below them."""
        rows, long = self._arranged_fields()
        fields = Grid([], [], [rows], ["left", "right", "left", "right"], stubs=0)
        notes: list[Text] = [(name, " ", value) for name, value in long]
        return [("", fields)] * bool(rows) + self._tables, notes + self._notes

    def as_html(self) -> str:
        """The summary as a fragment of HTML."""
        grids, notes = self._grids()
        parts = [
            '<div style="max-width:48em">',
            f'<div style="text-align:center;font-weight:bold">{to_html(self._title)}</div>',
            *(grid_html(grid, heading, full_width=True) for heading, grid in grids),
            *(f'<div style="margin:0.3em 0;font-size:90%">{to_html(n)}</div>' for n in notes),
            "</div>",
        ]
        return "\n".join(parts)

    def as_latex(self) -> str:
        """The summary as LaTeX for a document that loads the booktabs package."""
        grids, notes = self._grids()
        parts = [rf"\textbf{{{to_latex(self._title)}}}"]
        for heading, grid in grids:
            title = to_latex(heading) + "\\par\\nopagebreak\\smallskip\n" if heading else ""
            parts.append(title + fitted(grid))
        body = "\n\\par\\medskip\n".join(parts)
        source = f"\\begin{{center}}\n{body}\n\\end{{center}}\n"
        if notes:
            body = "\\par\n".join(map(to_latex, notes))
            source += f"\\begin{{flushleft}}\\footnotesize\n{body}\n\\end{{flushleft}}\n"
        return source

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
