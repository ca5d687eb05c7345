"""Treatment effects for blocked, paired and rerandomized experiments with many covariates."""

from blockreg.errors import BlockRegWarning, DataError

__version__ = "0.1.0"

__all__ = ["BlockRegWarning", "DataError"]
