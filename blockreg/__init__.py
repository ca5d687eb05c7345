"""Treatment effects for blocked, paired and rerandomized experiments with many covariates."""

from blockreg import datasets
from blockreg.api.assignment import Assignment, randomize
from blockreg.api.matching import full_match, make_blocks
from blockreg.api.model import BlockReg, ate
from blockreg.api.results import BlockRegResults
from blockreg.errors import BlockRegWarning, DataError
from blockreg.report.markup import Latex
from blockreg.report.other_tools import register_stargazer
from blockreg.report.plots.intervals import coefplot
from blockreg.report.table import table
from blockreg.simulation import Population, simulate

__version__ = "0.1.0"

__all__ = [
    "Assignment",
    "BlockReg",
    "BlockRegResults",
    "BlockRegWarning",
    "DataError",
    "Latex",
    "Population",
    "ate",
    "coefplot",
    "datasets",
    "full_match",
    "make_blocks",
    "randomize",
    "register_stargazer",
    "simulate",
    "table",
]
