"""Our results in the forms that other table packages read."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from blockreg.report.columns import STATISTICS
from blockreg.report.facts import statistics_of

if TYPE_CHECKING:
    from blockreg.results import BlockRegResults

#: maketables' own keys for statistics that it knows.
_MAKETABLES_KEYS = {"N": "nobs", "n_clusters": "clusters"}
MAKETABLES_LABELS = {key: title for key, title in STATISTICS.items() if key != "r_squared"}


def maketables_coefficients(result: BlockRegResults) -> pd.DataFrame:
    """The estimates under maketables' column names."""
    table = {"b": result.params, "se": result.bse, "t": result.tvalues, "p": result.pvalues}
    for level, alpha in ((95, 0.05), (90, 0.1)):
        limits = result.conf_int(alpha)
        table |= {f"ci{level}l": limits[0], f"ci{level}u": limits[1]}
    return pd.DataFrame(table)


def maketables_statistic(result: BlockRegResults, key: str) -> Any:
    """One statistic, or None if the result has no single value for it."""
    value = statistics_of(result).get(_MAKETABLES_KEYS.get(key, key))
    if isinstance(value, dict):
        return next(iter(value.values())) if len(value) == 1 else None
    return value


def _stargazer_data(result: BlockRegResults) -> dict[str, Any]:
    limits = result.conf_int()
    absent = ("r2", "r2_adj", "f_statistic", "f_p_value", "degree_freedom", "resid_std_err")
    return {
        "dependent_variable": result.model.endog_names,
        "cov_names": list(result.params.index),
        "cov_values": result.params,
        "cov_std_err": result.bse,
        "p_values": result.pvalues,
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "nobs": result.nobs,
        "degree_freedom_resid": result.df_resid,
        **dict.fromkeys(absent),
    }


def register_stargazer() -> None:
    """Let the stargazer package read blockreg's results. Call this once, before ``Stargazer``."""
    try:
        # stargazer's modules import each other, and load only in this order.
        import stargazer.stargazer
        import stargazer.translators
    except ImportError as error:
        raise ImportError("This needs stargazer. Install it: pip install stargazer") from error
    from blockreg.results import BlockRegResults

    stargazer.translators.register_class(BlockRegResults, _stargazer_data)
