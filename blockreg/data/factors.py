"""Turn each factor of a formula into numbers or categories, with missing values filled in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from blockreg.arrays import Bools, Floats, Ints
from blockreg.data.expressions import (
    Categorised,
    Environment,
    Expression,
    Form,
    compile_expression,
    evaluate,
)
from blockreg.data.formula import Factor, RightSide, column_factor
from blockreg.data.frames import Table
from blockreg.data.roles import Numbers, numbers_in
from blockreg.data.suspects import warn_of_survey_codes
from blockreg.data.values import (
    Reading,
    as_number,
    check_finite,
    is_numeric,
    label_text,
    mixed_message,
    read_column,
    read_levels,
    stored_numbers,
)
from blockreg.errors import DataError, some

#: Text with more distinct values than this share of its rows is a name or an identifier.
_IDENTIFIER_SHARE = 0.8
#: An ordered categorical of more numbers than this may well be a measurement.
_MOST_RANKS = 12


@dataclass(frozen=True)
class Variable:
    """A factor's values on the rows in use: numeric `loaders`, or `codes` of `levels`.

    A loader makes its column when called, so that the data are never all held twice. A variable
    with neither loaders nor levels is missing in every row.
    """

    loaders: tuple[Callable[[], Floats], ...] = ()
    codes: Ints | None = None
    levels: tuple[Any, ...] = ()
    contrast: Any = None
    #: Name -> the rows in which it was filled in.
    gaps: dict[str, Bools] = field(default_factory=dict)
    #: The gaps that need an indicator column; a category has a level for its own.
    indicators: tuple[str, ...] = ()

    @property
    def all_missing(self) -> bool:
        """Whether no row has a value."""
        return not self.loaders and not self.levels


def _numeric(loaders: list[Callable[[], Floats]], name: str) -> Variable:
    filled, gaps = [], None
    for load in loaders:
        values = load()
        if not -1e150 < values.min() <= values.max() < 1e150:  # NaN fails this too.
            check_finite(values, name)
            missing = np.isnan(values)
            if missing.all():
                return Variable(gaps={name: missing})
            gaps = missing if gaps is None else gaps | missing
            load = _filling(load, float(values[~missing].mean()))
        filled.append(load)
    if gaps is None:
        return Variable(tuple(filled))
    return Variable(tuple(filled), gaps={name: gaps}, indicators=(name,))


def _filling(load: Callable[[], Floats], mean: float) -> Callable[[], Floats]:
    def filled() -> Floats:
        values = load()
        return np.where(np.isnan(values), mean, values)

    return filled


def _categories(series: pd.Series, name: str, contrast: Any = None, order: Any = None) -> Variable:
    codes, levels = read_levels(series, name)
    numbers = [as_number(level) if isinstance(level, str) else None for level in levels]
    if order is not None:
        places = {label_text(level): k for k, level in enumerate(order)}
        unlisted = [level for level in levels if label_text(level) not in places]
        if unlisted:
            raise DataError(f"levels= in {name} lacks {some(unlisted)}. List every level.")
        ranked = np.argsort([places[label_text(level)] for level in levels])
        codes, levels = np.append(np.argsort(ranked), -1)[codes], [levels[k] for k in ranked]
    elif all(label_text(x) == level for x, level in zip(numbers, levels, strict=True)):
        levels = numbers  # So that Treatment(2) finds the level "2".
    missing = codes < 0
    if not missing.any():
        return Variable(codes=codes, levels=tuple(levels), contrast=contrast)
    if not levels:
        return Variable(gaps={name: missing})
    level = "missing"
    while level in levels:
        level = f"({level})"
    codes = np.where(missing, len(levels), codes)
    return Variable(codes=codes, levels=(*levels, level), contrast=contrast, gaps={name: missing})


def _is_declared_categorical(series: pd.Series, reading: Reading) -> bool:
    """Whether the dtype says categories, and these are not numbers of which a few have labels."""
    if not isinstance(series.dtype, pd.CategoricalDtype) or reading.kind == "dates":
        return False
    return reading.kind != "mixed" or not series.cat.categories.inferred_type.startswith("mixed")


class Reader:
    """Reads the factors of a right side on some rows of a table, each once."""

    def __init__(
        self, table: Table, rows: Ints, env: Environment, side: RightSide, where: str
    ) -> None:
        self.table, self.rows, self.env, self.side, self.where = table, rows, env, side, where
        self._subset = slice(None) if len(rows) == len(table.index) else rows
        self._variables: dict[Factor, Variable] = {}
        self._expressions: dict[Factor, Expression] = {}

    def columns(self, factor: Factor) -> tuple[str, ...]:
        """The columns that a factor reads."""
        return (factor.name,) if factor.is_column else self._expression(factor).columns

    def variable(self, factor: Factor) -> Variable:
        """A factor's values."""
        if factor not in self._variables:
            read = self._read_column if factor.is_column else self._read_expression
            self._variables[factor] = read(factor)
        return self._variables[factor]

    def ingredients(self, factor: Factor) -> list[Variable]:
        """A factor's values, and those of the columns that it is computed from."""
        found = [self.variable(factor)]
        if not factor.is_column:
            for column in self.columns(factor):
                series = self._stored(column)
                values = read_column(series, column).values
                if values is None or np.isinf(values).any():
                    found.append(_categories(series, column))
                else:
                    found.append(_numeric([values.view], column))
        return found

    def _expression(self, factor: Factor) -> Expression:
        if factor not in self._expressions:
            compiled = compile_expression(factor.name, self.table, self.env, self.where)
            self._expressions[factor] = compiled
        return self._expressions[factor]

    def _stored(self, column: str) -> pd.Series:
        return self.table.column(column).iloc[self._subset]

    def _read_column(self, factor: Factor) -> Variable:
        series, subset = self.table.column(factor.name), self._subset
        if is_numeric(series):
            return _numeric([lambda: stored_numbers(series)[subset]], factor.name)
        return self._read_series(series.iloc[subset], factor)

    def _read_series(self, series: pd.Series, factor: Factor) -> Variable:
        name, code = factor.name, factor.code
        swept = factor in self.side.swept
        leave_out = f"Leave it out with '- {code}'" if swept else "Leave it out"
        reading = read_column(series, name)
        if not _is_declared_categorical(series, reading):
            if reading.values is not None:
                return _numeric([reading.values.view], name)
            if reading.kind == "mixed":
                wrapped = f"- {code} + C({code})" if swept else f"C({code})"
                raise DataError(
                    f"{mixed_message(name, reading)} If they are categories, write '{wrapped}'."
                )
            if reading.kind == "dates":
                raise DataError(
                    f"{name!r} holds dates or times ({some(reading.others, 2)}). {leave_out}, "
                    f"make it a number such as the year, or write C({code}) for categories."
                )
        variable = _categories(series, name)
        present = len(series) - sum(int(gaps.sum()) for gaps in variable.gaps.values())
        distinct = len(variable.levels) - len(variable.gaps)
        if reading.values is not None and series.cat.ordered and distinct > _MOST_RANKS:
            raise DataError(
                f"{name!r} holds {distinct:,} different numbers as ordered categories, as "
                "read_stata makes of any variable with value labels. Convert it with "
                f".astype(float), or write C({code}) for categories."
            )
        if distinct > max(_IDENTIFIER_SHARE * present, 5):
            raise DataError(
                f"{name!r} has {distinct:,} different labels in {present:,} rows "
                f"({some(variable.levels[:3])}, ...), so it looks like a name or an identifier. "
                f"{leave_out}, convert it if it is a number, or write C({code}) for categories."
            )
        return variable

    def _read_expression(self, factor: Factor) -> Variable:
        expression = self._expression(factor)
        outside = expression.gaps_in_variables(len(self.table.index))
        inputs, gaps = {}, {name: missing[self._subset] for name, missing in outside.items()}
        for placeholder, (column, form) in expression.inputs.items():
            inputs[placeholder], gaps[column] = _as_input(
                self._stored(column), column, form, expression.is_logical
            )
        gaps = {
            name: rows for name, rows in gaps.items() if rows.any() and not expression.handles_gaps
        }
        if any(missing.all() for missing in gaps.values()):
            return Variable(gaps=gaps)
        value = evaluate(expression, inputs, self.table, self.rows, self.env)
        name = factor.name
        if isinstance(value, Categorised):
            if value.data.ndim != 1:
                raise DataError(f"C() takes a single column, unlike in {name}.")
            variable = _categories(value.data, name, value.contrast, value.levels)
        elif value.ndim == 1:
            variable = self._read_series(value, factor)
        else:
            variable = _numeric([numbers_in(part, name).view for _, part in value.items()], name)
        # Gaps that the expression only hands on, as C(k) does, are counted once, as the column's.
        handed_on = [n for n in gaps if np.array_equal(variable.gaps.get(name, ()), gaps[n])]
        if handed_on:
            indicators = tuple(n for n in gaps if variable.loaders or n not in handed_on)
            return replace(variable, gaps=gaps, indicators=indicators)
        return replace(
            variable, gaps=gaps | variable.gaps, indicators=(*gaps, *variable.indicators)
        )


def _as_input(
    series: pd.Series, name: str, form: Form, logical: bool = False
) -> tuple[pd.Series, Bools]:
    """A column as an expression gets it, and the rows in which it is missing."""
    reading = read_column(series, name)
    if reading.values is not None:
        missing = np.isnan(reading.values)
        if form == "stored" and not is_numeric(series):
            return series.mask(missing), missing
        is_boolean = pd.api.types.infer_dtype(series) == "boolean"
        if is_boolean and (logical or form == "stored") and not missing.any():
            return pd.Series(reading.values == 1), missing
        if form == "stored" and series.dtype.kind in "iu" and series.dtype.itemsize == 8:
            return series.copy(), missing
        if form == "filled" and not missing.all():
            return pd.Series(_numeric([reading.values.view], name).loaders[0](), copy=True), missing
        return pd.Series(reading.values, copy=True), missing
    codes, levels = read_levels(series, name)
    missing = codes < 0
    if form == "stored":
        return series.mask(missing), missing
    if reading.kind == "mixed" and not _is_declared_categorical(series, reading):
        raise DataError(
            f"{mixed_message(name, reading)} If they are categories, write "
            f"'C({column_factor(name).code})'."
        )
    if reading.kind == "dates":
        return series.copy(), missing
    if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered:
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=True)), missing
    return pd.Series(np.array([*levels, None], dtype=object)[codes], dtype=object), missing


def read_outcome(factor: Factor, table: Table, env: Environment) -> Numbers:
    """The left side of a formula, for every row. It is missing where a column it uses is."""
    name = factor.name
    if factor.is_column:
        values = numbers_in(table.column(name), name)
        warn_of_survey_codes(values, name)
        return Numbers(values, name, (name,))
    expression = compile_expression(name, table, env, "the formula")
    for column in () if ".replace(" in name else expression.columns:
        if (numbers := read_column(table.column(column), column).values) is not None:
            warn_of_survey_codes(numbers, column)
    present = np.ones(len(table.index), dtype=bool)
    if not expression.handles_gaps:
        for column in expression.columns:
            present &= ~_as_input(table.column(column), column, "stored")[1]
        for missing in expression.gaps_in_variables(len(present)).values():
            present &= ~missing
    rows, values = np.flatnonzero(present), np.full(len(present), np.nan)
    if len(rows):
        inputs = {
            placeholder: _as_input(
                table.column(column).iloc[rows], column, form, expression.is_logical
            )[0]
            for placeholder, (column, form) in expression.inputs.items()
        }
        value = evaluate(expression, inputs, table, rows, env)
        if not isinstance(value, pd.Series):
            raise DataError(f"The outcome {name} must be a single column of numbers.")
        values[rows] = numbers_in(value, name)
    return Numbers(values, name, expression.columns)
