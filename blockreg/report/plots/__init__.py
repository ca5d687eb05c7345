"""Figures. matplotlib is imported only when one is drawn."""

from blockreg.report.plots.axes import get_axes, literal
from blockreg.report.plots.distributions import plot_randomization

__all__ = ["get_axes", "literal", "plot_randomization"]
