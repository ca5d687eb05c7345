"""Eight doubles as one numba value, and the loops built on it.

The solver's vectors are short. LLVM's own vectorised loops spend most of their time on such
vectors in checks and scalar remainders, so the vectors are padded to whole lanes and the loops
are written out. LLVM splits a lane into whatever registers the processor has.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, models, register_model

from blockreg.solver.problem import LANE

OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,  # the caller allocates, so nothing needs reference counts
}
# For functions that only compiled code calls. A call copies every field of a tuple: inline those.
_INTERNAL: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True}
inner: Any = njit(**_INTERNAL)
inlined: Any = njit(forceinline=True, **_INTERNAL)

_intrinsic: Any = intrinsic  # whose own annotation keeps the `typing` argument that calls omit
_VECTOR = ir.VectorType(ir.DoubleType(), LANE)


class _Lane(types.Type):
    pass


@register_model(_Lane)
class _LaneModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lane: _Lane) -> None:
        super().__init__(manager, lane, _VECTOR)


_lane = _Lane("blockreg.lane")


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    start = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(start, [args[1]]), _VECTOR.as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANE), order)
    return builder.shuffle_vector(vector, vector, mask)


@_intrinsic
def _load(typing: Any, array: Any, offset: Any) -> Any:
    """The lane at an offset into a C-contiguous array of any shape."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _lane(array, types.intp), emit


@_intrinsic
def _store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lane), emit


@_intrinsic
def _repeat(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), args[0], ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * LANE)

    return _lane(types.float64), emit


@_intrinsic
def _multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(args[0], args[1], flags=["contract"])
        return builder.fadd(product, args[2], flags=["contract"])

    return _lane(_lane, _lane, _lane), emit


@_intrinsic
def _sum(typing: Any, lane: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        for distance in (4, 2, 1):
            partners = _shuffle(builder, total, [i ^ distance for i in range(LANE)])
            total = builder.fadd(total, partners)
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(_lane), emit


@_intrinsic
def keep_small(typing: Any) -> Any:
    """Stop LLVM from unrolling the calling function's loops, which is slow to compile."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), emit


_Offsets = tuple[int, int, int, int]
_Four = tuple[float, float, float, float]


@inlined
def dot(a: np.ndarray, b: np.ndarray, n: int) -> float:
    """The product of two vectors over the lanes that hold their first n values."""
    total = _repeat(0.0)
    for i in range(0, n, LANE):
        total = _multiply_add(_load(a, i), _load(b, i), total)
    return _sum(total)


@inlined
def add(out: np.ndarray, weight: float, a: np.ndarray, n: int) -> None:
    for i in range(0, n, LANE):
        _store(out, i, _multiply_add(_repeat(weight), _load(a, i), _load(out, i)))


@inlined
def clear(out: np.ndarray, n: int) -> None:
    for i in range(0, n, LANE):
        _store(out, i, _repeat(0.0))


@inlined
def dot_four(matrix: np.ndarray, rows: _Offsets, v: np.ndarray, n: int) -> _Four:
    """The products of v with four rows, given by their offsets."""
    a = b = c = d = _repeat(0.0)
    for i in range(0, n, LANE):
        lane = _load(v, i)
        a = _multiply_add(_load(matrix, rows[0] + i), lane, a)
        b = _multiply_add(_load(matrix, rows[1] + i), lane, b)
        c = _multiply_add(_load(matrix, rows[2] + i), lane, c)
        d = _multiply_add(_load(matrix, rows[3] + i), lane, d)
    return _sum(a), _sum(b), _sum(c), _sum(d)


@inlined
def add_four(matrix: np.ndarray, rows: _Offsets, weights: _Four, out: np.ndarray, n: int) -> None:
    """Add multiples of four rows to `out`."""
    for i in range(0, n, LANE):
        lane = _multiply_add(_repeat(weights[0]), _load(matrix, rows[0] + i), _load(out, i))
        lane = _multiply_add(_repeat(weights[1]), _load(matrix, rows[1] + i), lane)
        lane = _multiply_add(_repeat(weights[2]), _load(matrix, rows[2] + i), lane)
        _store(out, i, _multiply_add(_repeat(weights[3]), _load(matrix, rows[3] + i), lane))


@inlined
def _offsets(rows: np.ndarray, t: int, count: int, n: int) -> _Offsets:
    """Of rows[t:t + 4]. The first stands in for those past `count`."""
    b, c, d = t + (t + 1 < count), t + 2 * (t + 2 < count), t + 3 * (t + 3 < count)
    return rows[t] * n, rows[b] * n, rows[c] * n, rows[d] * n


@inner
def products(
    matrix: np.ndarray, rows: np.ndarray, count: int, v: np.ndarray, out: np.ndarray
) -> None:
    """out[:count] = matrix[rows[:count]] @ v. Up to three more places are overwritten."""
    n = matrix.shape[1]
    for t in range(0, count, 4):
        out[t], out[t + 1], out[t + 2], out[t + 3] = dot_four(
            matrix, _offsets(rows, t, count, n), v, n
        )


@inner
def combine(
    matrix: np.ndarray, rows: np.ndarray, count: int, weights: np.ndarray, out: np.ndarray
) -> None:
    """out = weights[:count] @ matrix[rows[:count]]. The next three weights are set to zero."""
    n = matrix.shape[1]
    clear(out, n)
    weights[count] = weights[count + 1] = weights[count + 2] = 0.0
    for t in range(0, count, 4):
        four = weights[t], weights[t + 1], weights[t + 2], weights[t + 3]
        add_four(matrix, _offsets(rows, t, count, n), four, out, n)
