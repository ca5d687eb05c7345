"""Run one operation of an expression, and learn from its behaviour where the result is missing.

The value is what pandas gives. If it has an answer in a row where an operand has none, the
operation is tried on pandas' nullable types, in which ``x > 0`` keeps a gap and ``x.fillna(0)``
closes it.
"""

from __future__ import annotations

import ast
import contextlib
import inspect
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from blockreg.arrays import Bools
from blockreg.data import suspects
from blockreg.data.frames import check_rows
from blockreg.data.operands import (
    Operand,
    as_floats,
    as_nullable,
    as_truths,
    gaps_in,
    is_column,
    kind,
    read_operand,
    spread,
)
from blockreg.data.values import is_numeric, mixed_message
from blockreg.errors import DataError
from blockreg.limits import MOST_SPLINE_COLUMNS

_Values = dict[str, Any]
_OPERATORS = ast.BinOp | ast.UnaryOp | ast.Compare


@dataclass(frozen=True)
class Categorised:
    """What C() returns: values to be read as categories, whatever their type."""

    data: Any
    contrast: Any = None
    levels: Any = None


class Step:
    """An operator or a call, in whose `node` the keys of `operands` stand for their values."""

    def __init__(self, node: ast.expr, operands: dict[str, Operand], index: pd.Index) -> None:
        self.node, self.operands, self.index = node, operands, index
        self.code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        self.attributes = {n.attr for n in ast.walk(node) if isinstance(n, ast.Attribute)}
        self.function, self.method = None, None
        match node:
            case ast.Call(func=ast.Name(id=key)) if key in operands:
                self.function = operands[key].value
            case ast.Call(func=ast.Attribute(value=owner, attr=method)):
                self.method = method
                if isinstance(owner, ast.Name) and inspect.ismodule(operands[owner.id].value):
                    self.function = getattr(operands[owner.id].value, method, None)
        self.compares = isinstance(node, ast.Compare) or self.method in ("isin", "eq", "ne")
        #: Whether it is one of patsy's splines or scalings, which are fitted to the rows analysed.
        self.learns = hasattr(self.function, "__patsy_stateful_transform__")
        self.words = {n.value for n in ast.walk(node) if isinstance(n, ast.Constant)}
        for operand in operands.values():
            listed = isinstance(operand.value, list | tuple | set | dict)
            items = operand.value if listed else [operand.value]
            self.words.update(item for item in items if isinstance(item, str))

    def run(self, analysed: Bools) -> Operand:
        """The result, on all the rows."""
        undecided = self._settle_condition()
        self.operands = {key: self._prepare(o) for key, o in self.operands.items()}
        gappy = [o for o in self.operands.values() if o.gaps is not None]
        gaps = np.any([o.gaps for o in gappy], axis=0) if gappy else np.zeros_like(analysed)
        if self.learns:
            values = {key: as_floats(o.value) for key, o in self.operands.items()}
            value = self._on_rows(values, analysed & ~gaps)
        else:
            value, values = self._compute(gaps)
        sources = frozenset().union(*(o.sources for o in gappy))
        if isinstance(value, Categorised):
            return Operand(value, gaps if gappy else None, sources)
        if not is_column(value, self.index):
            shape = getattr(value, "shape", () if np.isscalar(value) else gaps.shape)
            if shape[:-1] == gaps.shape and gaps_in(value)[gaps].all():
                return Operand(value, gaps_in(value) if gappy else None, sources)
            if not gappy or len(gaps) not in shape:
                return Operand(value)
            return Operand(value, gaps, sources, self._with_nullable(values))
        missing = gaps_in(value)
        if gappy and not self.learns:
            missing = missing | self._hidden(missing, gaps, values)
        if undecided is not None and undecided.gaps is not None:
            missing, gappy = missing | undecided.gaps, [*gappy, undecided]
        kept = [o for o in gappy if isinstance(self.node, _OPERATORS) or missing[o.gaps].all()]
        sources = frozenset().union(*(o.sources for o in kept))
        result = Operand(value, missing, sources) if missing.any() else Operand(value)
        # Numbers held as text are still numbers after a stray word has been replaced.
        loose = any(o.reading and o.reading.kind != "text" for o in self.operands.values())
        if loose and self.method in ("replace", "mask", "where", "fillna") and kind(value) == "O":
            result = replace(read_operand(pd.Series(value, self.index), "it"), name=None)
            return replace(result, sources=sources)
        return result

    def _settle_condition(self) -> Operand | None:
        """Take the gaps out of the condition of where() or mask(), which take them for False."""
        match self.node:
            case ast.Call(args=[ast.Name(id=key), *_]) if self.method in ("where", "mask"):
                condition = self.operands[key]
                if condition.gaps is not None and is_column(condition.value, self.index):
                    self.operands[key] = Operand(as_truths(condition.value))
                    return condition
        return None

    def _prepare(self, operand: Operand) -> Operand:
        """Choose between a column as stored and as tidied, and refuse what would be misread."""
        value, stored, name = operand.value, operand.stored, operand.name or "it"
        operator = isinstance(self.node, _OPERATORS)
        beside_column = any(is_column(o.value, self.index) for o in self.operands.values())
        if operator and beside_column and isinstance(value, pd.Series):
            check_rows(value, self.index, operand.name or "A part of the expression")
        texts = [word for word in self.words if isinstance(word, str)]
        if stored is not None:
            named = stored.isin(texts).to_numpy(bool) & ~value.isin(texts).to_numpy(bool)
            wanted = {"str", "cat", "astype"} if operand.reading else set()
            as_text = named.any() or self.attributes & wanted or self.function is Categorised
            ranks = stored.cat.categories if getattr(stored.dtype, "ordered", False) else ()
            if as_text or (self.compares and is_numeric(value) and self.words.intersection(ranks)):
                blank = gaps_in(stored) if operand.gaps is None else operand.gaps & ~named
                operand = replace(
                    operand, value=stored.mask(blank), gaps=blank if blank.any() else None
                )
        if (
            (operator or self.compares)
            and not texts
            and operand.reading
            and operand.reading.kind == "mixed"
        ):
            raise DataError(mixed_message(name, operand.reading))
        if self.compares and texts and isinstance(operand.value, pd.Series):
            suspects.check_comparison(operand.value, operand.name, texts)
        adds = isinstance(getattr(self.node, "op", None), ast.Add | ast.Sub | ast.USub)
        if adds and operand.name and kind(value) == "b":  # pandas' True + True is True.
            return replace(operand, value=value * 1)
        return operand

    def _evaluate(self, values: _Values) -> Any:
        return eval(self.code, dict(values))

    def _on_rows(self, values: _Values, rows: Bools) -> Any:
        if not rows.any():
            return pd.Series(np.nan, self.index)
        by_row = [key for key, v in values.items() if getattr(v, "shape", ())[:1] == rows.shape]
        values = values | {key: values[key][rows] for key in by_row}
        if self.learns:
            _check_spline(self.node, values)
        return spread(self._evaluate(values), rows, self.index)

    def _attempts(self, gaps: Bools) -> Iterator[tuple[_Values, Bools | None]]:
        """The operands as they are, and then in forms that an operation may cope with better."""
        own = {key: operand.value for key, operand in self.operands.items()}
        yield own, None
        floats = {key: as_floats(value) for key, value in own.items()}
        yield floats, None
        yield {key: as_truths(value) for key, value in own.items()}, None
        if gaps.any():
            yield own, ~gaps
            yield floats, ~gaps
        yield own | {k: o.stored for k, o in self.operands.items() if o.stored is not None}, None

    def _compute(self, gaps: Bools) -> tuple[Any, _Values]:
        """The first sound result, and the operands that gave it."""
        errors, unsound = [], []
        for values, rows in self._attempts(gaps):
            try:
                value = self._evaluate(values) if rows is None else self._on_rows(values, rows)
            except Exception as error:
                errors.append(error)
                continue
            # One NaN spoils np.median, and integers wrap round without a sign.
            spoilt = gaps.any() and np.all(pd.isna(value))
            if not spoilt and not self._overflows(value, values):
                return value, values
            unsound.append((value, values))
        if unsound:
            return unsound[0]
        for operand in self.operands.values():
            if operand.name and operand.reading and operand.reading.kind == "mixed":
                raise DataError(mixed_message(operand.name, operand.reading)) from errors[0]
        raise errors[0]

    def _overflows(self, value: Any, values: _Values) -> bool:
        if kind(value) == "i" and (abs(value) > 2**53).any():
            with contextlib.suppress(Exception):
                floats = self._evaluate({key: as_floats(v) for key, v in values.items()})
                return bool((abs(floats) >= 2.0**63).any())
        return False

    def _with_nullable(self, values: _Values) -> Any:
        """The result on nullable columns, or None if the operation cannot bear their gaps."""
        twins = dict(values)
        try:
            for key, operand in self.operands.items():
                if operand.gaps is not None and is_column(values[key], self.index):
                    twins[key] = as_nullable(
                        values[key], operand.gaps, self.index, objects=self._by_element
                    )
                elif operand.gaps is not None:
                    twins[key] = operand.nullable
            return self._evaluate(twins)
        except Exception:
            return None

    @property
    def _by_element(self) -> bool:
        return self.method in ("map", "apply", "fillna", "replace")

    def _hidden(self, missing: Bools, gaps: Bools, values: _Values) -> Bools:
        """The rows in which the result has a value only because a gap was taken for one."""
        if self.compares or missing[gaps].all():
            return gaps
        if self.attributes & {"isnan", "isfinite"}:  # NumPy's tests do not know pd.NA.
            return missing
        twin = self._with_nullable(values)
        if not is_column(twin, self.index):
            return gaps
        # NumPy's Booleans and integers cannot hold a gap, so they say nothing, unless they mark it.
        if isinstance(twin.dtype, np.dtype) and kind(twin) in "biu" and not self._by_element:
            marks = kind(twin) == "b" and len(set(np.asarray(twin) == gaps)) == 1
            return missing if marks else gaps
        return gaps_in(twin)


def _check_spline(node: Any, values: _Values) -> None:
    """Refuse a spline with too many columns, before patsy builds it."""

    def value(part: ast.expr) -> Any:
        return eval(compile(ast.Expression(part), "<formula>", "eval"), dict(values))

    arguments = [value(part) for part in node.args]
    options = dict(zip(["df", "knots"], arguments[1:], strict=False))
    options |= {keyword.arg: value(keyword.value) for keyword in node.keywords}
    sizes = [options.get("df"), options.get("degree"), np.size(options.get("knots"))]
    sizes.append(math.prod(np.shape(part)[1] for part in arguments if np.ndim(part) == 2))
    size = max(size for size in sizes if isinstance(size, int | float | np.number))
    if size > MOST_SPLINE_COLUMNS:
        raise ValueError(
            f"the spline would have {size:,.0f} columns, and the limit is {MOST_SPLINE_COLUMNS:,}"
        )
