"""The input layer: from data as users have them to clean arrays. Only it knows patsy.

`frames` finds columns, `values` reads their types, and `roles` reads the treatment, blocks and
clusters. `formula` parses a right side into terms. `expressions` evaluates their factors on the
whole table, by `steps` on `operands`; `factors` fills their gaps on the rows analysed, and `matrix`
multiplies them out. `rows` chooses the rows, `leaks` keeps the treatment and
the outcome out of the covariates, `suspects` warns of likely slips, and `assemble` joins it all
into an `Experiment`.
"""
