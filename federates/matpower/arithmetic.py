"""The matrix arithmetic that case files use, with MATLAB's rules. Faults raise `ValueError`."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...solver.arrays import Ints

Matrix: TypeAlias = NDArray[Any]  # two-dimensional, of floats or of truth values
MAX_ELEMENTS = 20_000_000

CONSTANTS = {
    "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan,
    "pi": math.pi, "eps": 2.0**-52, "true": True, "false": False,
}  # fmt: skip
_OPERATORS: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
    "==": np.equal, "~=": np.not_equal, "<": np.less, "<=": np.less_equal, ">": np.greater,
    ">=": np.greater_equal, "&": np.logical_and, "|": np.logical_or,
}  # fmt: skip
_ELEMENTWISE: dict[str, Callable[[Matrix], Matrix]] = {
    "sqrt": np.sqrt, "abs": np.abs, "exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos,
    "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
FUNCTIONS = frozenset(_ELEMENTWISE) | {"zeros", "ones", "size", "length", "find", "min", "max"}


def scalar(value: float) -> Matrix:
    return np.array([[value]])


def operate(operator: str, left: Matrix, right: Matrix) -> Matrix:
    left, right = left.astype(float), right.astype(float)
    if operator == "*" and left.size != 1 and right.size != 1:
        if left.shape[1] != right.shape[0]:
            raise _mismatch(left.shape, right.shape)
        _check_size(left.size, right.shape[1])
        return left @ right
    if (operator in "/^" and right.size != 1) or (operator == "^" and left.size != 1):
        raise ValueError(f"'{operator}' on whole matrices is not supported ('.{operator}' is)")
    _check_broadcast(left, right)
    return _OPERATORS[operator.lstrip(".")](left, right)


def call(name: str, arguments: list[Matrix]) -> Matrix:
    """One of `FUNCTIONS`."""
    match name, [argument.astype(float) for argument in arguments]:
        case _, [x] if name in _ELEMENTWISE:
            return _ELEMENTWISE[name](x)
        case "zeros" | "ones", [*sizes] if 1 <= sum(size.size for size in sizes) <= 2:
            shape = np.concatenate([size.ravel() for size in sizes])
            _check_size(shape[0], shape[-1])
            return np.full((int(shape[0]), int(shape[-1])), float(name == "ones"))
        case "size", [x]:
            return np.array([x.shape], float)
        case "size", [x, axis] if axis.size == 1 and axis.item() in (1, 2):
            return scalar(float(x.shape[int(axis.item()) - 1]))
        case "length", [x]:
            return scalar(float(max(x.shape) if x.size else 0))
        case "find", [x]:
            found = np.flatnonzero(x.T) + 1.0
            return found[None] if len(x) == 1 else found[:, None]
        case "min" | "max", [x, y]:
            _check_broadcast(x, y)
            return np.asarray((np.fmin if name == "min" else np.fmax)(x, y))
    raise ValueError(f"{name} with these arguments is not supported")


def span(*parts: Matrix) -> Matrix:
    """``first:last`` or ``first:step:last``."""
    if len(parts) > 3 or any(part.size != 1 or not np.isfinite(part) for part in parts):
        raise ValueError("a range needs two or three finite numbers")
    first, last = float(parts[0].item()), float(parts[-1].item())
    step = float(parts[1].item()) if len(parts) == 3 else 1.0
    count = max(np.floor((last - first) / step + 1e-10) + 1, 0) if step else 0
    _check_size(1, count)
    return first + step * np.arange(count)[None]


def join(parts: list[Matrix], axis: int) -> Matrix:
    parts = [part for part in parts if part.size]
    for part in parts:
        if part.shape[1 - axis] != parts[0].shape[1 - axis]:
            raise _mismatch(parts[0].shape, part.shape)
    _check_size(1, sum(part.size for part in parts))
    return np.concatenate(parts, axis) if parts else np.zeros((0, 0))


def positions(index: Matrix) -> Ints:
    """An index or a mask, as positions counted from 0."""
    flat = index.ravel("F")
    if flat.dtype == bool:
        return np.flatnonzero(flat)
    if not np.all((flat >= 1) & (flat <= MAX_ELEMENTS) & (flat == np.floor(flat))):
        raise ValueError("an index must be a whole number from 1 up")
    return flat.astype(np.int64) - 1


def select(matrix: Matrix, indices: list[Matrix]) -> Matrix:
    where = _within(matrix, indices)
    if len(where) == 2:
        _check_size(len(where[0]), len(where[1]))
        return np.asarray(matrix[np.ix_(*where)])
    chosen = matrix.ravel("F")[where[0]]
    like = matrix if min(matrix.shape) == 1 and matrix.size > 1 else indices[0]
    return np.asarray(chosen[None] if len(like) == 1 else chosen[:, None])


def assign(matrix: Matrix, indices: list[Matrix], value: Matrix) -> Matrix:
    """``matrix(indices) = value``. With two indices the matrix grows as needed."""
    if len(indices) != 2:
        flat, where = matrix.astype(float).ravel("F"), _within(matrix, indices)[0]
        if value.size not in (1, len(where)):
            raise _mismatch((len(where), 1), value.shape)
        flat[where] = value.ravel("F")
        return flat.reshape(matrix.shape, order="F")
    rows, columns = (positions(index) for index in indices)
    target = len(rows), len(columns)
    _check_size(*target)
    if value.size != 1 and [n for n in value.shape if n != 1] != [n for n in target if n != 1]:
        raise _mismatch(target, value.shape)
    height = max(matrix.shape[0], rows.max(initial=-1) + 1)
    width = max(matrix.shape[1], columns.max(initial=-1) + 1)
    _check_size(height, width)
    grown = np.zeros((height, width))
    grown[: matrix.shape[0], : matrix.shape[1]] = matrix
    grown[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(target)
    return grown


def delete(matrix: Matrix, indices: list[Matrix]) -> Matrix:
    """``matrix(rows, :) = []`` or ``matrix(:, columns) = []``."""
    where = _within(matrix, indices)
    for axis in (0, 1):
        if len(where) == 2 and len(set(where[1 - axis])) == matrix.shape[1 - axis]:
            return np.delete(matrix, where[axis], axis)
    raise ValueError("only whole rows or whole columns can be deleted")


def _within(matrix: Matrix, indices: list[Matrix]) -> list[Ints]:
    if len(indices) not in (1, 2):
        raise ValueError("a matrix takes one index or two")
    where = [positions(index) for index in indices]
    for chosen, size in zip(where, matrix.shape if len(where) == 2 else [matrix.size], strict=True):
        if chosen.max(initial=-1) >= size:
            raise ValueError(f"index {chosen.max() + 1} is past the last one, {size}")
    return where


def _check_broadcast(left: Matrix, right: Matrix) -> None:
    if any(a != b and 1 not in (a, b) for a, b in zip(left.shape, right.shape, strict=True)):
        raise _mismatch(left.shape, right.shape)
    _check_size(*np.broadcast_shapes(left.shape, right.shape))


def _check_size(rows: float, columns: float) -> None:
    if not (0 <= rows <= MAX_ELEMENTS and 0 <= columns <= MAX_ELEMENTS / max(rows, 1)):
        raise ValueError(f"a matrix must have from 0 to {MAX_ELEMENTS:,} entries")


def _mismatch(one: tuple[int, ...], other: tuple[int, ...]) -> ValueError:
    return ValueError(f"the sizes {one[0]}x{one[1]} and {other[0]}x{other[1]} do not agree")
