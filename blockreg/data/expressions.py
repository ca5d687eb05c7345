"""Evaluate a formula's Python expression on the whole of the user's table, a step at a time."""

from __future__ import annotations

import ast
import builtins
from collections import ChainMap
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment as Environment

from blockreg.arrays import Bools
from blockreg.data.formula import Factor, quoted_name
from blockreg.data.frames import Table, check_rows
from blockreg.data.operands import Operand, as_floats, gaps_in, is_column, kind, read_operand
from blockreg.data.steps import Categorised, Step
from blockreg.errors import DataError

_OURS = {"C": Categorised, "I": patsy.builtins.I}
_DEFAULTS = {"np": np, "pd": pd} | {n: getattr(patsy.builtins, n) for n in patsy.builtins.__all__}
#: These are written into the step that uses them.
_INLINE = ast.Constant | ast.List | ast.Tuple | ast.Set | ast.Dict | ast.Starred | ast.Slice
#: Python decides whether and how often the insides of these run, so each is a single step.
_WHOLE = (
    ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp | ast.IfExp
) | ast.JoinedStr


def capture(eval_env: int | Environment = 0, depth: int = 1) -> Environment:
    """The names that a formula may use: those of the caller `depth` levels above ours.

    `eval_env` is a number of further levels, as in patsy, or an environment. As in statsmodels,
    -1 gives an empty one.
    """
    if isinstance(eval_env, Environment):
        return eval_env
    if not isinstance(eval_env, int) or eval_env < -1:
        raise TypeError(
            f"eval_env must be a number of calling levels or a patsy.EvalEnvironment, "
            f"not {eval_env!r}."
        )
    return Environment([]) if eval_env == -1 else Environment.capture(eval_env, depth + 1)


@dataclass(frozen=True)
class Result:
    """An expression's value in every row of the table."""

    #: As pandas gives them, also in the rows that are `missing`.
    parts: list[pd.Series]
    missing: Bools
    #: The columns and variables that hand their gaps on to it, and the rows that they lack.
    sources: dict[str, Bools]
    #: The columns that it reads.
    columns: tuple[str, ...]
    #: What C() was given, if that is the last step.
    categories: Categorised | None
    #: Whether it holds one of patsy's splines or scalings, which depend on the rows analysed.
    learns: bool


@dataclass(frozen=True)
class Source:
    """A table and the caller's names. It keeps each expression's value, for any number of fits."""

    table: Table
    env: Environment
    _results: dict[Factor, Result] = field(default_factory=dict)

    def result(self, factor: Factor, where: str = "the formula") -> Result:
        """The value of an expression that the argument `where` holds."""
        if factor not in self._results:
            everything = np.ones(len(self.table.index), dtype=bool)
            self._results[factor] = Evaluation(self, where, everything, ()).run(factor.name)
        return self._results[factor]

    def columns(self, factor: Factor, where: str = "the formula") -> tuple[str, ...]:
        """The columns that a factor reads."""
        return (factor.name,) if factor.is_column else self.result(factor, where).columns


class Evaluation(ast.NodeTransformer):
    """Replaces each part of an expression by a name for its value, from the inside out.

    The columns in `filled` get their mean over the rows `analysed` in place of their gaps.
    """

    def __init__(self, source: Source, where: str, analysed: Bools, filled: Any) -> None:
        self.table, self.where, self.analysed, self.filled = source.table, where, analysed, filled
        self.names = ChainMap(_OURS, source.env.namespace, _DEFAULTS, vars(builtins))
        self.operands: dict[str, Operand] = {}
        self.inputs: dict[str, Operand] = {}
        self.columns: dict[str, None] = {}
        self.local: set[str] | None = None
        self.learns = False

    def run(self, code: str) -> Result:
        """Evaluate `code`, or say why that cannot be done."""
        tree = ast.parse(code, mode="eval").body
        try:
            with np.errstate(all="ignore"):
                operand = self.operands[self._step(self.visit(tree)).id]
        except DataError:
            raise
        except RecursionError:
            raise DataError(
                f"The expression {code[:40]}... is too long. Compute it as a column of the data."
            ) from None
        except Exception as error:
            raise DataError(
                f"Cannot compute {code}: {type(error).__name__}: {error}.{_advice(code, error)}"
            ) from error
        categories = operand.value if isinstance(operand.value, Categorised) else None
        value = operand.value if categories is None else categories.data
        if isinstance(tree, ast.Name) and not pd.api.types.is_list_like(value):
            self.table.require(code, self.where)  # "id" or "type" is Python's own.
        frame = self._as_frame(value, code)
        missing = gaps_in(frame)
        if operand.gaps is not None:
            twin = operand.nullable
            missing = missing | (operand.gaps if twin is None else gaps_in(twin))
        sources = {
            name: given.gaps
            for name, given in self.inputs.items()
            if name in operand.sources and given.gaps is not None
        }
        parts = [part for _, part in frame.items()]
        return Result(parts, missing, sources, tuple(self.columns), categories, self.learns)

    def _as_frame(self, value: Any, code: str) -> pd.DataFrame:
        index = self.table.index
        if not isinstance(value, pd.Series | pd.DataFrame | pd.api.extensions.ExtensionArray):
            value = np.asanyarray(value, dtype=object if isinstance(value, list | tuple) else None)
        if value.ndim not in (1, 2) or len(value) != len(index):
            raise DataError(
                f"{code} must give one value for each of the {len(index):,} rows, but has shape "
                f"{value.shape}. Check the length and index of any variable not in the data."
            )
        unlabelled = pd.RangeIndex(len(index))
        labels = getattr(value, "index", index)
        if not labels.equals(index) and not (self.columns and labels.equals(unlabelled)):
            raise DataError(f"{code} changes the order or the index of the rows. Keep both.")
        return pd.DataFrame(value).set_axis(unlabelled)

    def _name(self, operand: Operand) -> ast.Name:
        key = f"_operand_{len(self.operands)}"
        self.operands[key] = operand
        return ast.Name(key, ast.Load())

    def _column(self, name: str) -> Operand:
        if name not in self.columns:
            operand = read_operand(self.table.column(name), name)
            if name in self.filled and kind(operand.value) in "bif":
                value = operand.value
                floats = value if kind(value) == "f" else as_floats(value)
                stored = value if operand.stored is None else operand.stored.mask(operand.gaps)
                mean = as_floats(value)[self.analysed].mean()
                operand = Operand(floats.fillna(floats.dtype.type(mean)), stored=stored, name=name)
            self.columns[name], self.inputs[name] = None, operand
        return self.inputs[name]

    def _variable(self, name: str) -> Operand:
        if name not in self.names:
            self.table.require(name, self.where)
        value, index = self.names[name], self.table.index
        if isinstance(value, pd.Series) and len(value) == len(index):
            check_rows(value, index, f"{name}, which is your variable and not a column,")
        if not is_column(value, index):
            return Operand(value, name=name)
        operand = read_operand(pd.Series(value, index), name)
        if isinstance(value, np.ndarray) and kind(value) in "biuf":
            operand = replace(operand, value=operand.value.to_numpy(copy=True))
        return self.inputs.setdefault(name, operand)

    def visit(self, node: ast.AST) -> Any:
        """Evaluate a part, and return the name that stands for it."""
        match node:
            case ast.Name(id=name) if name not in (self.local or ()):
                column = self.table.find(name)
                return self._name(self._variable(name) if column is None else self._column(column))
            case ast.Call() if (quoted := quoted_name(node)) is not None:
                return self._name(self._column(self.table.require(quoted, self.where)))
            case ast.Call(func=ast.Name(id="I"), args=[inner], keywords=[]):
                return self.visit(inner)
            case ast.BinOp(op=ast.BitXor(), right=ast.Constant(value=int() | float())):
                raise TypeError("^ is Python's exclusive or")
        if self.local is None and isinstance(node, _WHOLE):
            return self._visit_whole(node)
        self._visit_parts(node)
        stays = self.local is not None or isinstance(node, _INLINE)
        return self._step(node) if isinstance(node, ast.expr) and not stays else node

    def _visit_parts(self, node: ast.AST) -> None:
        """A method stays in one step with its owner. A name that is called is no column: C(C)."""
        match node:
            case ast.Attribute(value=ast.Attribute(attr="str" | "dt" | "cat") as accessor):
                self._visit_parts(accessor)
            case ast.Call():
                self._visit_call(node)
            case _:
                self.generic_visit(node)

    def _visit_call(self, node: ast.Call) -> None:
        if not isinstance(node.func, ast.Name):
            self._visit_parts(node.func)
        elif node.func.id in self.names and node.func.id not in (self.local or ()):
            node.func = self._name(Operand(self.names[node.func.id]))
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]

    def _visit_whole(self, node: Any) -> ast.expr:
        parts = list(ast.walk(node))
        self.local = {part.arg for part in parts if isinstance(part, ast.arg)} | {
            part.id for part in parts if isinstance(part, ast.Name) and type(part.ctx) is ast.Store
        }
        self.generic_visit(node)
        self.local = None
        return node if isinstance(node, ast.Lambda | ast.GeneratorExp) else self._step(node)

    def _step(self, node: ast.expr) -> ast.Name:
        if isinstance(node, ast.Name):
            return node
        keys = [part.id for part in ast.walk(node) if isinstance(part, ast.Name)]
        operands = {key: self.operands[key] for key in keys if key in self.operands}
        step = Step(node, operands, self.table.index)
        self.learns |= step.learns
        result = step.run(self.analysed)
        self.operands.update(dict.fromkeys(operands, Operand(None)))  # Each is used once.
        return self._name(result)


def _advice(code: str, error: Exception) -> str:
    if "^" in code:
        return " A power is written **, not ^."
    if code.startswith(("factor(", "as_factor(")):
        return " For categories, write C()."
    if isinstance(error, NameError):
        return " Define or import it first; NumPy's functions are np.log, np.sqrt and so on."
    return ""
