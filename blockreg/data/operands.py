"""The values that pass between the steps of an expression, with the rows where they are missing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from blockreg.arrays import Bools
from blockreg.data.values import Reading, is_numeric, read_column, read_labels, stored_numbers


@dataclass(frozen=True)
class Operand:
    """What pandas computes, and what it forgets: that ``nan > 0`` is unknown, and not False."""

    value: Any
    #: The rows in which the value is unknown; None if there are none.
    gaps: Bools | None = None
    #: The columns and variables whose gaps have come this far.
    sources: frozenset[str] = frozenset()
    #: For what is not a column, such as a groupby: the same made from nullable columns.
    nullable: Any = None
    #: A column as the user holds it, where `value` is tidied or filled in.
    stored: pd.Series | None = None
    reading: Reading | None = None
    #: The name of the column or variable, if it is one.
    name: str | None = None


def is_column(value: Any, index: pd.Index) -> bool:
    """Whether it has one entry for each row of the data, in their order."""
    if isinstance(value, pd.Series):
        return bool(value.index.equals(index))
    kinds = np.ndarray | pd.Index | pd.api.extensions.ExtensionArray
    return isinstance(value, kinds) and value.shape == (len(index),)


def kind(value: Any) -> str:
    """NumPy's letter for the type of a column: "b", "i", "f", or "O" for objects."""
    return getattr(getattr(value, "dtype", None), "kind", "O")


def gaps_in(value: Any) -> Bools:
    """The rows in which a column, or any column of a matrix, is missing."""
    if np.ndim(value) == 2:
        return np.asarray(pd.isna(value)).any(axis=1)
    series = pd.Series(value, copy=False)
    return np.isnan(stored_numbers(series)) if kind(series) == "f" else series.isna().to_numpy()


def read_operand(series: pd.Series, name: str) -> Operand:
    """A copy of a column. Numbers keep their type, but short integers widen so as not to overflow.

    Text is tidied as it is outside an expression, and numbers held as text become numbers.
    """
    series = series.sparse.to_dense() if isinstance(series.dtype, pd.SparseDtype) else series
    reading, stored = read_column(series, name), None
    if is_numeric(series) or pd.api.types.infer_dtype(series) == "boolean":
        if isinstance(series.dtype, np.dtype) and is_numeric(series):
            value = series.astype(np.int64) if kind(series) in "iu" else series.copy()
        else:
            floats = "Float32" if getattr(series.dtype, "itemsize", 8) == 4 else "Float64"
            dtypes = {"f": floats, "i": "Int64", "u": "Int64"}
            value = series.astype(dtypes.get(kind(series), "boolean")).copy()
    else:
        value = stored = series.copy()
        if reading.values is not None:
            value = pd.Series(reading.values, series.index, name=series.name)
        elif kind(series) not in "mM":
            codes, labels = read_labels(series, name)
            tidy = pd.Series(labels.astype(object)).reindex(codes).set_axis(series.index)
            value = tidy.rename(series.name)
            if isinstance(series.dtype, pd.CategoricalDtype):
                order = [c.strip() if isinstance(c, str) else c for c in series.cat.categories]
                order = list(dict.fromkeys([*order, *labels]))
                value = value.astype(pd.CategoricalDtype(order, series.cat.ordered))
    gaps = gaps_in(value)
    if not gaps.any():
        return Operand(value, stored=stored, reading=reading, name=name)
    return Operand(value, gaps, frozenset([name]), None, stored, reading, name)


def as_floats(value: Any) -> Any:
    """A column of integers or of a nullable type as plain floats; anything else as it is."""
    if not isinstance(value, pd.Series) or not is_numeric(value) or value.dtype == bool:
        return value
    return pd.Series(stored_numbers(value), value.index, name=value.name)


def as_truths(value: Any) -> Any:
    """A column of nullable Booleans as NumPy's, False in its gaps; anything else as it is."""
    is_nullable = isinstance(value, pd.Series) and value.dtype == "boolean"
    return value.fillna(False).astype(bool) if is_nullable else value


def as_nullable(value: Any, gaps: Bools, index: pd.Index, *, objects: bool = False) -> pd.Series:
    """A column with ``pd.NA`` in its gaps, in a type that hands them on where pandas has one."""
    series = value if isinstance(value, pd.Series) else pd.Series(value, index)
    if objects:
        return pd.Series(np.where(gaps, np.array(pd.NA), series.astype(object)), index, object)
    dtype = {"b": "boolean", "i": "Int64", "f": "Float64"}.get(kind(series), series.dtype)
    if kind(series) == "O" and pd.api.types.infer_dtype(series) == "string":
        dtype = "string"
    return series.astype(dtype).mask(gaps)


def spread(value: Any, rows: Bools, index: pd.Index) -> Any:
    """A value that was computed on some rows, with gaps in the others."""
    if np.shape(value)[:1] != (rows.sum(),):
        return value
    part = pd.Series(value) if np.ndim(value) == 1 else pd.DataFrame(value)
    part = part.astype("boolean") if kind(part) == "b" else part
    return part.set_axis(np.flatnonzero(rows)).reindex(range(len(rows))).set_axis(index)
