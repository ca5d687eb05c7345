"""What every figure shares."""

from __future__ import annotations

from typing import TYPE_CHECKING

from blockreg.report.markup import Latex, to_latex, to_plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: For guides and for what a figure does not emphasise.
GREY = "0.55"


def get_axes(ax: Axes | None, height: float = 4.0) -> Axes:
    """Return `ax`, or the axes of a new figure that is `height` inches tall."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it: pip install matplotlib") from error
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes or None, not {type(ax).__name__}.")
    return ax


def literal(text: object, most: int | None = None) -> str:
    """Text that matplotlib prints as it is, cut in the middle if it passes `most` characters."""
    from matplotlib import rcParams

    if isinstance(text, Latex):
        return text.source
    plain = to_plain(str(text))
    if most is not None and len(plain) > most:
        plain = f"{plain[: most // 2]}…{plain[-(most - most // 2 - 1) :]}"
    if rcParams["text.usetex"]:
        return to_latex(plain)
    return plain.replace("$", r"\$") if rcParams["text.parse_math"] else plain
