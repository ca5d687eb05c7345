"""Run the Python expressions of a formula, through patsy, on chosen rows of the data."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy import EvalEnvironment as Environment

from blockreg.arrays import Bools, Ints
from blockreg.data.formula import quoted_name
from blockreg.data.frames import Table, check_rows, quoted
from blockreg.data.values import as_number, read_column
from blockreg.errors import DataError, some

#: How an expression gets a column: typed and with gaps filled, typed, or as it is stored.
Form = Literal["filled", "typed", "stored"]

#: An expression that calls one of these deals with missing values itself.
_GAP_WORDS = frozenset(
    ["fillna", "isna", "isnan", "isnull", "nan_to_num", "notna", "notnull", "combine_first"]
)
#: An expression that calls one of these parses text itself.
_TEXT_WORDS = frozenset(["str", "to_datetime", "to_numeric"])
_MODULES = {"np": np, "pd": pd}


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
class Categorised:
    """What C() returns: values to be read as categories, whatever their type."""

    data: Any
    contrast: Any = None
    levels: Any = None


@dataclass(frozen=True)
class Expression:
    """Code in which placeholders stand for the data's columns."""

    name: str
    code: str
    #: Placeholder -> the column and the form in which it is wanted.
    inputs: dict[str, tuple[str, Form]]
    #: The caller's variables that it uses as values.
    variables: dict[str, Any]
    handles_gaps: bool
    #: Whether it needs Booleans as such, for &, | or ~. Otherwise they are 0 and 1, and add up.
    is_logical: bool

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return tuple(dict.fromkeys(column for column, _ in self.inputs.values()))

    def gaps_in_variables(self, n_rows: int) -> dict[str, Bools]:
        """Where each of the caller's variables that stands in for a column is missing."""
        return {
            name: np.asarray(pd.isna(value))
            for name, value in self.variables.items()
            if isinstance(value, pd.Series | np.ndarray) and value.shape == (n_rows,)
        }


class _Rewriter(ast.NodeTransformer):
    """Put placeholders for columns. A name that is called is a function, so C(C) works."""

    def __init__(self, tree: ast.AST, table: Table, env: Environment, where: str) -> None:
        self.table, self.namespace, self.where = table, env.namespace, where
        nodes = list(ast.walk(tree))
        words = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        self.handles_gaps = bool(words & _GAP_WORDS)
        logic = ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert | ast.Subscript
        self.is_logical = bool(words & {"mask", "where"}) or any(
            isinstance(n, logic) for n in nodes
        )
        self.form: Form = "typed" if self.handles_gaps else "filled"
        if words & _TEXT_WORDS:
            self.form = "stored"
        self.bound = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
        }
        self.inputs: dict[str, tuple[str, Form]] = {}
        self.variables: dict[str, Any] = {}

    def _column(self, node: ast.AST) -> str | None:
        if isinstance(node, ast.Name) and node.id not in self.bound:
            return self.table.find(node.id)
        name = quoted_name(node)
        return None if name is None else self.table.require(name, self.where)

    def _placeholder(self, column: str, form: Form) -> ast.Name:
        name = f"_column_{len(self.inputs)}"
        self.inputs[name] = (column, form)
        return ast.Name(name, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name, column = node.id, self._column(node)
        if column is not None:
            return self._placeholder(column, self.form)
        if name in self.bound or name.startswith("_column_"):
            return node
        if name in self.namespace:
            self.variables[name] = self.namespace[name]
        elif not (name in _MODULES or name in patsy.builtins.__all__ or hasattr(builtins, name)):
            self.table.require(name, self.where)
        return node

    def _match_type(self, operand: ast.AST, other: ast.AST) -> None:
        """Check text that a column is compared with. Among numbers, "25" must become 25."""
        column = self._column(operand)
        items = [item for item in getattr(other, "elts", [other]) if isinstance(item, ast.Constant)]
        texts = [(item, item.value) for item in items if isinstance(item.value, str)]
        if column is None or self.form == "stored" or not texts:
            return
        reading = read_column(self.table.column(column), column)
        if reading.values is not None:
            for item, text in texts:
                number = as_number(text.strip())
                item.value = text if number is None else number
        written = {text for _, text in texts}
        folded = {text.strip().casefold() for text in written}
        missed = [label for label in reading.others if label.casefold() in folded]
        if not written.issuperset(missed):
            raise DataError(
                f"{column!r} holds {some(missed)}, but {self.where} compares it with "
                f"{some(sorted(written))}, which would miss some of those. Spell them alike, or "
                f"compare {quoted(column)}.str.strip().str.lower()."
            )

    def _note_outside_column(self, owner: ast.AST, label: Any, node: ast.AST) -> None:
        """Count frame.x among the caller's variables, so that a comparison cannot hide its gaps."""
        if isinstance(owner, ast.Name) and owner.id in self.variables:
            frame = self.variables[owner.id]
            if isinstance(frame, pd.DataFrame) and label in frame.columns:
                self.variables[ast.unparse(node)] = frame[label]

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        self.generic_visit(node)
        self._note_outside_column(node.value, node.attr, node)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.slice, ast.Constant):
            self._note_outside_column(node.value, node.slice.value, node)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self._match_type(node.left, node.comparators[0])
        self._match_type(node.comparators[0], node.left)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Attribute(value=operand, attr="isin" | "eq"), args=[other]):
                self._match_type(operand, other)
        column = self._column(node)
        if column is not None:
            return self._placeholder(column, self.form)
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        if node.func.id == "C" and node.args and (column := self._column(node.args[0])) is not None:
            node.args[0] = self._placeholder(column, "stored")
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def compile_expression(code: str, table: Table, env: Environment, where: str) -> Expression:
    """Find the columns and variables that `code` uses, and refuse a name that is neither."""
    tree = ast.parse(code, mode="eval")
    try:
        rewriter = _Rewriter(tree, table, env, where)
        rewritten = ast.unparse(rewriter.visit(tree))
    except RecursionError:
        raise DataError(
            f"The expression {code[:40]}... is too long. Compute it as a column of the data."
        ) from None
    if isinstance(tree.body, ast.Name) and not rewriter.inputs:
        # A bare name such as "id" or "type" may be Python's own, or some unrelated variable.
        value = rewriter.variables.get(tree.body.id)
        if not pd.api.types.is_list_like(value) or not hasattr(value, "__len__"):
            table.require(code, where)
        check_rows(value, table.index, f"{code}, which is your variable and not a column,")
    return Expression(
        code,
        rewritten,
        rewriter.inputs,
        rewriter.variables,
        rewriter.handles_gaps,
        rewriter.is_logical,
    )


def evaluate(
    expression: Expression,
    inputs: Mapping[str, pd.Series],
    table: Table,
    rows: Ints,
    env: Environment,
) -> Any:
    """The value on `rows`: a Series or a matrix, perhaps inside a `Categorised`."""
    # No user's Series has this index, so pandas cannot quietly align one with a column.
    index = pd.RangeIndex(-len(rows), 0)
    data: dict[str, Any] = {name: series.set_axis(index) for name, series in inputs.items()}
    for name, value in expression.variables.items():
        by_row = isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and value.ndim > 0
        if by_row and len(value) == len(table.index):
            data[name] = _take(value, table, rows, index, name)
    env = env.with_outer_namespace(_MODULES)
    data = {"C": Categorised, "I": patsy.builtins.I, **data}
    try:
        with np.errstate(all="ignore"):
            factor, state = patsy.EvalFactor(expression.code), dict[str, Any]()
            for k in range(factor.memorize_passes_needed(state, env)):
                factor.memorize_chunk(state, k, data)
                factor.memorize_finish(state, k)
            value = factor.eval(state, data)
    except Exception as error:
        cause = error.__cause__ if isinstance(error, patsy.PatsyError) else None
        cause = cause or error
        advice = ""
        if "^" in expression.name:
            advice = " A power is written **, not ^."
        elif expression.name.startswith(("factor(", "as_factor(")):
            advice = " For categories, write C()."
        elif isinstance(cause, NameError):
            advice = " Define or import it first; NumPy's functions are np.log, np.sqrt and so on."
        raise DataError(
            f"Cannot compute {expression.name}: {type(cause).__name__}: {cause}.{advice}"
        ) from cause
    if isinstance(value, Categorised):
        inner = _on_rows(value.data, table, rows, index, expression.name)
        return Categorised(inner, value.contrast, value.levels)
    return _on_rows(value, table, rows, index, expression.name)


def _take(value: Any, table: Table, rows: Ints, index: pd.Index, name: str) -> Any:
    """Cut a value with one entry for each of the user's rows down to `rows`."""
    check_rows(value, table.index, f"{name} in the formula")
    if isinstance(value, pd.Series | pd.DataFrame):
        value = value.iloc[rows].set_axis(index)
    else:
        value = value[rows]
    # Squares of short integers would overflow without a sign.
    narrow = getattr(getattr(value, "dtype", None), "kind", "") in ("i", "u")
    return value.astype(float) if narrow and value.dtype.itemsize < 8 else value


def _on_rows(value: Any, table: Table, rows: Ints, index: pd.Index, name: str) -> Any:
    labelled = isinstance(value, pd.Series | pd.DataFrame)
    if not labelled and not isinstance(value, pd.api.extensions.ExtensionArray):
        value = np.asanyarray(value, dtype=object if isinstance(value, list | tuple) else None)
    if value.ndim not in (1, 2) or len(value) not in (len(rows), len(table.index)):
        raise DataError(
            f"{name} must give one value for each of the {len(table.index):,} rows, but has shape "
            f"{value.shape}. Check the length and index of any variable that is not in the data."
        )
    if labelled and not value.index.equals(index):
        if len(value) != len(rows) or not value.index.equals(pd.RangeIndex(len(rows))):
            if len(value) != len(table.index) or value.index.isin(index).all():
                raise DataError(f"{name} changes the order or the index of the rows. Keep both.")
            value = _take(value, table, rows, index, name)
    elif len(value) != len(rows):
        value = _take(value, table, rows, index, name)
    if value.ndim == 1:
        return pd.Series(value)
    frame = pd.DataFrame(value)
    return frame.iloc[:, 0] if frame.shape[1] == 1 else frame
