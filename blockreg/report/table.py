"""Tables for a paper."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from blockreg.checks import check_count
from blockreg.errors import warn
from blockreg.report import regression_grid, render_latex
from blockreg.report.columns import aligned_rows, as_list, check_labels, read_results
from blockreg.report.grid import Grid, as_label, frame_grid
from blockreg.report.markup import Latex, Text, to_plain
from blockreg.report.regression_grid import Style, check_show, check_stars
from blockreg.report.render_html import grid_html
from blockreg.report.render_text import grid_lines, width_of, wrap

#: About as many rows as a page of ten-point type holds.
_PAGE_ROWS = 50
_NOTES = Latex(r"\textit{Notes:}", "Notes:")
#: Headings for the columns of this package's own DataFrames.
_HEADINGS = {
    "estimate": "Estimate",
    "std_err": "Std. error",
    "variance": "Variance",
    "conf_low": "CI lower",
    "conf_high": "CI upper",
    "variance_ratio": "Variance ratio",
    "length_ratio": "Length ratio",
    "contrast": "Contrast",
    "covariate": "Covariate",
    "control_mean": "Control mean",
    "treated_mean": "Treated mean",
    "difference": "Difference",
    "std_difference": "Standardised difference",
    "p_value": Latex("$p$-value", "p-value"),
    "n_control": "Controls",
    "n_treated": "Treated",
    "weight": "Weight",
    "term": "Contrast",
    "statistic": "Statistic",
    "df": "d.f.",
}
_COMPARED = {kind: kind.capitalize() for kind in ("unadjusted", "rerandomized", "adjusted")}
_WHAT_IF = (
    "The assignment fails the balance criterion, so the rerandomized row is only a what-if, "
    "and has no interval."
)


class Table:
    """What `table` returns. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, grid: Grid, caption: Text, label: str | None, notes: Sequence[Text]) -> None:
        self._grid, self._caption, self._label = grid, caption, label
        self._notes = [_NOTES, *notes] if notes else []

    def as_latex(self, *, environment: Literal["table", "tabular", "longtable"] = "table") -> str:
        r"""The table as LaTeX for a document that loads the booktabs package.

        Parameters
        ----------
        environment : {"table", "tabular", "longtable"}
            ``"table"`` is a float with the caption, label and notes; if it is wider than the text
            and the document loads graphicx, it is scaled to fit. ``"tabular"`` has none of these,
            for ``\input`` into a float of your own. ``"longtable"`` runs over several pages, and
            needs the package of that name.
        """
        if environment == "tabular":
            return render_latex.tabular(self._grid) + "\n"
        if environment not in ("table", "longtable"):
            raise ValueError(
                f"environment must be 'table', 'tabular' or 'longtable', not {environment!r}."
            )
        if environment == "table" and len(self._grid.rows) > _PAGE_ROWS:
            warn(
                f"This table has {len(self._grid.rows):,} rows and may run off its page. "
                "as_latex(environment='longtable') sets it over several."
            )
        render = render_latex.floating if environment == "table" else render_latex.longtable
        return render(self._grid, self._caption, self._label, self._notes) + "\n"

    def as_html(self) -> str:
        """The table as a fragment of HTML."""
        return grid_html(self._grid, self._caption, self._notes)

    def as_text(self) -> str:
        """The table as plain text."""
        body = grid_lines(self._grid)
        width = max(map(width_of, body))
        lines = wrap(to_plain(self._caption), max(width, 40)) if self._caption else []
        lines += ["=" * width, *body, "=" * width]
        if self._notes:
            lines += wrap(" ".join(map(to_plain, self._notes)), max(width, 40))
        return "\n".join(lines).replace("\N{NO-BREAK SPACE}", " ")

    def as_frame(self) -> pd.DataFrame:
        """The cells as they are printed, as a DataFrame of strings with one level per heading."""
        grid = self._grid

        def plain(cells: Sequence[Text]) -> list[str]:
            return [to_plain(cell).lstrip("\N{NO-BREAK SPACE}") for cell in cells]

        def index(levels: list[list[str]], names: Sequence[str | None]) -> pd.Index:
            if len(levels) == 1:
                return pd.Index(levels[0], name=names[0])
            return pd.MultiIndex.from_arrays(levels, names=names)

        spread = [[span.text for span in group for _ in range(span.width)] for group in grid.groups]
        levels = [plain(row[grid.stubs :]) for row in [*spread, *grid.header]]
        frame = pd.DataFrame(
            [plain(row[grid.stubs :]) for row in grid.rows],
            columns=index(levels, [None] * len(levels)),
        )
        if grid.stubs:
            stubs = [plain([row[j] for row in grid.rows]) for j in range(grid.stubs)]
            frame.index = index(stubs, [n or None for n in plain(grid.header[-1][: grid.stubs])])
        return frame

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _check_finish(digits: object, label: object) -> None:
    if digits is not None and check_count(digits, "digits", 0) > 15:
        raise ValueError(f"digits must be at most 15, not {digits}.")
    if label is not None and not (isinstance(label, str) and re.fullmatch(r"[\w:./+ -]+", label)):
        raise ValueError(
            f"label is a LaTeX reference key such as 'tab:main', not {label!r}. "
            "To rename rows, use labels=."
        )


def _frame_layout(
    frame: pd.DataFrame, digits: int | None, labels: Mapping[Any, Any]
) -> tuple[Grid, list[Text]]:
    """A DataFrame's cells, and the note that a comparison with a what-if row needs."""
    if frame.shape[1] == 0:
        raise ValueError("The DataFrame has no columns to show.")
    kinds = frame.index.get_level_values(-1)
    what_if = False
    if kinds.isin(_COMPARED).all():
        labels = {**_COMPARED, **labels}
        if "conf_low" in frame:
            what_if = bool(frame["conf_low"][kinds == "rerandomized"].isna().to_numpy().any())
    return frame_grid(frame, digits, labels, _HEADINGS), [_WHAT_IF] if what_if else []


def table(
    results: Any,
    *,
    titles: Sequence[str | Latex] | None = None,
    groups: Sequence[str | Latex | None] | None = None,
    labels: Mapping[Any, str | Latex] | None = None,
    keep: str | Sequence[str] | None = None,
    show: str | Sequence[str] | None = "se",
    alpha: float = 0.05,
    stars: bool | Sequence[float] = False,
    digits: int | None = None,
    statistics: Sequence[str] | None = None,
    extra_rows: Mapping[str | Latex, Sequence[Any]] | None = None,
    caption: str | Latex | None = None,
    label: str | None = None,
    notes: str | Latex | Sequence[str | Latex] | None = None,
) -> Table:
    """Set results side by side, or any DataFrame, as a table for a paper.

    All text comes out literally in every format. Wrap it in `Latex` to have it read as LaTeX.

    Parameters
    ----------
    results : result, list of results, dict or DataFrame
        Results of blockreg or statsmodels, one per column; a dict's keys are their titles. A
        DataFrame, such as ``res.compare()``, is set as it stands, and takes only `labels`,
        `digits`, `caption`, `label` and `notes`.
    titles : list of str, optional
        One heading per result. By default, the outcomes' names.
    groups : list of str, optional
        One entry per result, above the titles. Equal neighbours merge, and None leaves a gap.
    labels : dict, optional
        What to print for the name of a coefficient, outcome, statistic or method, or for a
        DataFrame's row or column. Coefficients with the same label share a row.
    keep : list of str, optional
        The coefficients to show, in order. By default, all of them.
    show : {"se", "ci", "p"}, list of these, or None
        What stands under each estimate: its standard error, confidence interval or p-value.
    alpha : float
        The intervals have level 1 - alpha.
    stars : bool or list of float
        The p-values below which an estimate earns another star; True means 0.10, 0.05 and 0.01.
        The notes state them.
    digits : int, optional
        Decimals. By default three, fewer for large standard errors and more for small ones. A
        standard error is never rounded to zero.
    statistics : list of str, optional
        The rows under the estimates, from "control_mean", "first_stage", "nobs", "clusters",
        "blocks", "method", "offered", "selected", "variance_ratio" and "r_squared". By default,
        those that apply.
    extra_rows : dict, optional
        Further rows: a title, and one value per result.
    caption : str, optional
    label : str, optional
        The key for LaTeX's cross-references.
    notes : str or list of str, optional
        Sentences under the table, before the ones that explain its marks.

    Returns
    -------
    Table
        With ``as_latex()``, ``as_html()``, ``as_text()`` and ``as_frame()``.

    Examples
    --------
    >>> import blockreg as br
    >>> maize = br.datasets.load_maize()
    >>> paired = br.ate("height ~ 1", maize, treat="crossed", block="pair").fit()
    >>> unpaired = br.ate("height ~ 1", maize, treat="crossed").fit()
    >>> br.table({"Paired": paired, "Unpaired": unpaired}, statistics=["nobs", "blocks"])
    ===============================
                  Paired   Unpaired
                    (1)      (2)
    -------------------------------
    crossed        2.617    2.617
                  (1.218)  (1.074)
    -------------------------------
    Observations    30        30
    Blocks          15        1
    ===============================
    Notes: Standard errors in parentheses.
    """
    _check_finish(digits, label)
    labels = check_labels(labels)
    sentences = [] if notes is None else [as_label(note) for note in as_list(notes)]

    if isinstance(results, pd.DataFrame | pd.Series):
        given = {"titles": titles, "groups": groups, "keep": keep, "statistics": statistics}
        unused = [name for name, value in given.items() if value is not None]
        changed = {"extra_rows": extra_rows, "stars": stars, "show": show != "se"}
        unused += [name for name, value in (changed | {"alpha": alpha != 0.05}).items() if value]
        if unused:
            raise ValueError(
                f"{unused[0]}= applies to results, not to a DataFrame, which is set as it "
                "stands. Select from the DataFrame, and rename with labels=."
            )
        grid, remarks = _frame_layout(pd.DataFrame(results), digits, labels)
        return Table(grid, as_label(caption), label, sentences + remarks)

    style = Style(check_show(show), check_stars(stars), alpha, digits)
    columns, headings = read_results(results, titles, alpha)
    rows = aligned_rows(columns, keep, labels)
    decimals = style.decimals(columns, rows)
    sections = [
        regression_grid.estimate_rows(rows, decimals, style),
        regression_grid.statistic_rows(columns, statistics, decimals, labels, digits)
        + regression_grid.user_rows(extra_rows, len(columns), digits),
    ]
    spanning, header = regression_grid.headings(columns, headings, groups, labels)
    align = ["left", *["center"] * len(columns)]
    grid = Grid(spanning, header, [section for section in sections if section], align)
    sentences += regression_grid.remarks(columns) + style.legend()
    return Table(grid, as_label(caption), label, sentences)
