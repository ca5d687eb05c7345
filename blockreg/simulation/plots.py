"""The figures of a study."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from blockreg.arrays import Floats
from blockreg.report.plots.axes import GREY, MARKERS, get_axes, legend_above, literal
from blockreg.simulation.cells import Cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONGEST_LABEL = 36


def _colour(cell: Cell, cells: list[Cell]) -> str:
    methods = list(dict.fromkeys(method for _, _, method in cells))
    return f"C{methods.index(cell[2]) % 10}"


def _label(cell: Cell, cells: list[Cell], *, with_population: bool = False) -> str:
    population, design, method = cell
    parts = [literal(method, _LONGEST_LABEL)]
    if any(other[1] != design for other in cells):
        parts.append(design)
    if with_population and population is not None:
        parts.insert(0, literal(population, _LONGEST_LABEL))
    return ", ".join(parts)


def plot_errors(errors: Mapping[Cell, Floats], ax: Axes | None) -> Axes:
    """One violin for each cell, with its median and its central 95%."""
    cells = list(errors)
    groups = [list(group) for _, group in itertools.groupby(cells, key=lambda cell: cell[0])]
    headed = cells[0][0] is not None
    ax = get_axes(ax, height=1 + (0.3 if headed else 0.55) * (len(cells) + headed * len(groups)))
    ax.axvline(0, color=GREY, lw=0.8, zorder=0)
    labels: list[str] = []
    headings = []
    for group in groups:
        if headed:
            headings.append(len(labels))
            labels.append(literal(group[0][0], _LONGEST_LABEL))
        for cell in group:
            _violin(ax, errors[cell], len(labels), _colour(cell, cells), cell[1] == "rerandomized")
            labels.append(_label(cell, cells))
    ax.set_yticks(range(len(labels)), labels)
    for row in headings:
        ax.get_yticklabels()[row].set_fontweight("bold")
    ax.tick_params(axis="y", length=0)
    ax.set(xlabel="Estimate less the true effect", ylim=(len(labels) - 0.4, -0.6))
    return ax


def _violin(ax: Axes, errors: Floats, row: int, colour: str, dark: bool) -> None:
    from scipy.stats import gaussian_kde

    if np.ptp(errors) > 0:
        grid = np.linspace(errors.min(), errors.max(), 200)
        density = gaussian_kde(errors)(grid)
        half = 0.45 * density / density.max()
        ax.fill_between(grid, row - half, row + half, color=colour, alpha=0.4 + 0.35 * dark, lw=0)
    low, median, high = np.quantile(errors, [0.025, 0.5, 0.975])
    ax.plot([low, median, high], [row] * 3, color="0.15", lw=1, marker="o", ms=3, markevery=[1])


def plot_power(power: pd.DataFrame, cells: list[Cell], alpha: float, ax: Axes | None) -> Axes:
    """One curve for each column of `power`, whose index is the effect."""
    ax = get_axes(ax, height=3.8 + (0.1 if cells[0][0] is None else 0.2) * len(cells))
    populations = list(dict.fromkeys(cell[0] for cell in cells))
    power = power.sort_index()
    curves = []
    for position, cell in enumerate(cells):
        style: dict[str, Any] = {"marker": "o" if len(power) < 15 else None}
        if len(populations) > 1:
            marker = MARKERS[populations.index(cell[0]) % len(MARKERS)]
            style = {"marker": marker, "markevery": max(1, len(power) // 8)}
        curves += ax.plot(
            power.index,
            power.iloc[:, position],
            color=_colour(cell, cells),
            linestyle="--" if cell[1] == "rerandomized" else "-",
            markersize=4,
            label=_label(cell, cells, with_population=True),
            **style,
        )
    ax.axhline(alpha, color=GREY, lw=0.8, linestyle=":", zorder=0)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    ax.set(xlabel="Average treatment effect", ylabel="Power", ylim=(0, 1.02))
    legend_above(ax, curves, [str(curve.get_label()) for curve in curves])
    return ax
