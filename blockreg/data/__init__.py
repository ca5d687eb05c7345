"""The input layer: from data as users have them to clean arrays. Only it knows patsy.

`frames` finds columns, `values` reads their types, and `roles` reads the treatment, blocks and
clusters. `formula` parses a right side into terms. `expressions` evaluates their factors on the
whole table, by `steps` on `operands`; `factors` fills their gaps on the rows analysed, and `matrix`
multiplies them out. `rows` chooses the rows, `leaks` keeps the treatment and
the outcome out of the covariates, `suspects` warns of likely slips, and `assemble` joins it all
into an `Experiment`.
"""

from blockreg.data.assemble import from_arrays, from_formula, from_source
from blockreg.data.expressions import Environment, Source, capture
from blockreg.data.fit_arguments import fold_codes, penalties_by_arm, unpenalized_columns
from blockreg.data.formula import split_formula
from blockreg.data.frames import as_frame
from blockreg.data.matrix import Covariates, covariate_matrix
from blockreg.data.roles import (
    Groups,
    Numbers,
    Treatment,
    check_nested,
    read_groups,
    read_numbers,
    read_treatment,
)
from blockreg.data.values import label_text

__all__ = [
    "Covariates",
    "Environment",
    "Groups",
    "Numbers",
    "Source",
    "Treatment",
    "as_frame",
    "capture",
    "check_nested",
    "covariate_matrix",
    "fold_codes",
    "from_arrays",
    "from_formula",
    "from_source",
    "label_text",
    "penalties_by_arm",
    "read_groups",
    "read_numbers",
    "read_treatment",
    "split_formula",
    "unpenalized_columns",
]
