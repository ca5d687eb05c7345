"""Designs and methods, as the notes of a paper's table name them."""

from __future__ import annotations

from blockreg.design.blocks import Blocks


def design_in_words(
    blocks: Blocks, *, clustered: bool = False, rerandomized: bool = False, fine: bool = False
) -> str:
    """What follows "Design:", such as "matched pairs of clusters".

    With clusters, `blocks` counts the clusters in each block, not their members. With `fine`,
    the name tells whether blocks have an arm of one unit.
    """
    if blocks.n_blocks == 1:
        name = "cluster randomization" if clustered else "complete randomization"
    else:
        name = "randomized blocks"
        if (blocks.sizes == 2).all():
            name = "matched pairs"
        elif fine and blocks.fine.any():
            name = "fine blocks" if blocks.fine.all() else "fine and coarse blocks"
        name += " of clusters" if clustered else ""
    return f"{name}, rerandomized" if rerandomized else name


def method_in_words(name: str) -> str:
    """What follows "Method:", given the short name of a column, such as "Lasso, pooled"."""
    method, *options = name.split(", ")
    if method == "Unadjusted":
        return "difference in means"
    if method not in ("OLS", "Lasso"):
        method = method[0].lower() + method[1:] if method[1:2].islower() else method
    return f"{method} adjustment for covariates" + "".join(f" ({option})" for option in options)
