"""JAX's primitives in NumPy, so that reading a field compiles and dispatches nothing.

A rule raises `NotImplementedError` for a case that it does not cover.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special

Rule = Callable[..., Any]


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / b if a.dtype.kind in "fc" else (a - np.fmod(a, b)) // b


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    pick = lambda chosen, k: np.where(which == k, cases[k], chosen)
    return functools.reduce(pick, range(1, len(cases)), cases[0])


def _round(x: np.ndarray, rounding_method: int) -> np.ndarray:
    return np.rint(x) if rounding_method else np.trunc(x + np.copysign(0.5, x))


# fmt: off
_PLAIN: dict[str, Rule] = {
    "abs": np.abs, "acos": np.arccos, "acosh": np.arccosh, "add": np.add,
    "add_any": np.add, "and": np.bitwise_and, "asin": np.arcsin, "asinh": np.arcsinh,
    "atan": np.arctan, "atan2": np.arctan2, "atanh": np.arctanh, "cbrt": np.cbrt,
    "ceil": np.ceil, "clamp": lambda low, x, high: np.clip(x, low, high),
    "complex": lambda a, b: a + 1j * b, "conj": np.conj,
    "convert_element_type": np.asarray, "copy": np.asarray, "cos": np.cos,
    "cosh": np.cosh, "custom_derivative": np.asarray, "digamma": scipy.special.digamma,
    "div": _divide, "eq": np.equal, "erf": scipy.special.erf,
    "erf_inv": scipy.special.erfinv, "erfc": scipy.special.erfc, "exp": np.exp,
    "exp2": np.exp2, "expm1": np.expm1, "floor": np.floor, "ge": np.greater_equal,
    "gt": np.greater, "imag": np.imag, "is_finite": np.isfinite, "le": np.less_equal,
    "lgamma": scipy.special.gammaln, "log": np.log, "log1p": np.log1p,
    "logaddexp": np.logaddexp, "logistic": scipy.special.expit, "lt": np.less,
    "max": np.maximum, "min": np.minimum, "mul": np.multiply, "ne": np.not_equal,
    "neg": np.negative, "not": np.invert, "or": np.bitwise_or, "pow": np.power,
    "real": np.real, "rem": np.fmod, "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": _select, "sign": np.sign, "sin": np.sin, "sinc": np.sinc,
    "sinh": np.sinh, "sqrt": np.sqrt, "square": np.square, "stop_gradient": np.asarray,
    "sub": np.subtract, "tan": np.tan, "tanh": np.tanh, "xor": np.bitwise_xor,
    "bessel_i0e": scipy.special.i0e, "bessel_i1e": scipy.special.i1e,
    "log_ndtr": scipy.special.log_ndtr, "ndtr": scipy.special.ndtr,
}
# fmt: on
ELEMENTWISE: dict[str, Rule] = {
    **{name: lambda *xs, _f=f, **_: _f(*xs) for name, f in _PLAIN.items()},
    "integer_pow": lambda x, y: x**y,
    "round": _round,
}


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.transpose(sorted(range(x.ndim), key=broadcast_dimensions.__getitem__))
    return np.broadcast_to(
        x.reshape([sizes.get(d, 1) for d in range(len(shape))]), shape
    )


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: np.ndarray, fill: np.ndarray, padding_config: Any) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        n = x.shape[axis]
        places = before + np.arange(n) * (between + 1)
        length = before + after + n + max(n - 1, 0) * between
        kept = (places >= 0) & (places < length)
        padded = np.full((length, *np.delete(x.shape, axis)), fill)
        padded[places[kept]] = np.moveaxis(x, axis, 0)[kept]
        x = np.moveaxis(padded, 0, axis)
    return x


def _window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> tuple:
    firsts = map(lambda n, i, k: int(np.clip(i, 0, n - k)), shape, starts, sizes)
    return tuple(slice(i, i + k) for i, k in zip(firsts, sizes, strict=True))


def _update(x: np.ndarray, new: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    x = x.copy()
    x[_window(x.shape, starts, new.shape)] = new
    return x


def _places(
    x: np.ndarray, indices: np.ndarray, shape: Sequence[int], numbers: Any, mode: Any
) -> tuple[np.ndarray, ...]:
    """Where in x each entry of a gather's result, or of a scatter's update, lies."""
    window, collapsed, indexed, batched, batched_indices = numbers
    grid = np.indices(shape, sparse=True)
    batch = [grid[d] for d in range(len(shape)) if d not in window]
    kept = [d for d in range(x.ndim) if d not in (*collapsed, *batched)]
    places: list[Any] = [0] * x.ndim
    room = [n - 1 for n in x.shape]
    for d, w in zip(kept, window, strict=True):
        places[d], room[d] = grid[w], x.shape[d] - shape[w]
    for d, b in zip(batched, batched_indices, strict=True):
        places[d] = batch[b]
    for k, d in enumerate(indexed):
        start = indices[(*batch, k)].astype(np.int64)
        if "CLIP" not in str(mode) and np.any((start < 0) | (start > room[d])):
            raise NotImplementedError
        places[d] = places[d] + np.clip(start, 0, room[d])
    return tuple(np.broadcast_to(place, shape) for place in places)


def _gather(
    x: Any, indices: Any, dimension_numbers: Any, slice_sizes: Any, mode: Any, **_: Any
) -> np.ndarray:
    window, collapsed, _indexed, batched, _ = dimension_numbers
    sizes = (n for d, n in enumerate(slice_sizes) if d not in (*collapsed, *batched))
    batch = iter(indices.shape[:-1])
    rank = len(window) + indices.ndim - 1
    shape = [next(sizes if d in window else batch) for d in range(rank)]
    return x[_places(x, indices, shape, dimension_numbers, mode)]


def scatter(
    put: Rule,
    x: Any,
    indices: Any,
    new: Any,
    dimension_numbers: Any,
    mode: Any,
    **_: Any,
) -> np.ndarray:
    x = x.copy()
    put(x, _places(x, indices, new.shape, dimension_numbers, mode), new)
    return x


# They move entries and compute nothing, so they serve labels and residues as well.
MOVES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "dynamic_slice": lambda x, *at, slice_sizes: x[_window(x.shape, at, slice_sizes)],
    "dynamic_update_slice": _update,
    "gather": _gather,
    "pad": _pad,
    "reshape": lambda x, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "scatter": functools.partial(scatter, np.ndarray.__setitem__),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: np.squeeze(x, tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "tile": lambda x, reps: np.tile(x, reps),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}


def _cumulative(x: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    flip = lambda x: np.flip(x, axis) if reverse else x
    return flip(np.cumsum(flip(x), axis))


SUMS: dict[str, Rule] = {
    "cumsum": _cumulative,
    "reduce_sum": lambda x, axes, **_: x.sum(tuple(axes)),
    "scatter-add": functools.partial(scatter, np.add.at),
}


def is_index(op: str, position: int) -> bool:
    """Whether this operand of a move or a sum says where, and not what."""
    if op.startswith("dynamic_"):
        return position >= (1 if op == "dynamic_slice" else 2)
    return position == 1 and op.startswith(("gather", "scatter"))


def as_matrices(a: Any, b: Any, dimension_numbers: Any) -> tuple[Any, Any]:
    """The operands of a dot_general as [batch, rows, inner] and [batch, inner, columns]."""

    def grouped(
        x: np.ndarray, inner: Sequence[int], batch: Sequence[int]
    ) -> np.ndarray:
        groups = batch, [d for d in range(x.ndim) if d not in (*inner, *batch)], inner
        sizes = [math.prod(x.shape[d] for d in group) for group in groups]
        return x.transpose([d for group in groups for d in group]).reshape(sizes)

    a, b = map(grouped, (a, b), *dimension_numbers)
    return a, b.swapaxes(1, 2)


def _iota(shape: Any, dimension: int, **_: Any) -> np.ndarray:
    return _broadcast(np.arange(shape[dimension]), shape, (dimension,))


def _interp(x: Any, knots: Any, levels: Any, left: Any, right: Any) -> np.ndarray:
    """`levels` may have a table for each entry. An end is "extrapolate", or else flat."""
    after = np.clip(np.searchsorted(knots, x, "right"), 1, len(knots) - 1)
    tables = np.broadcast_to(levels, (*np.shape(x), len(knots)))
    level = lambda k: np.take_along_axis(tables, np.asarray(k)[..., None], -1)[..., 0]
    gap = knots[after] - knots[after - 1]
    share = np.where(gap > 0, (x - knots[after - 1]) / gap, x > knots[-1])
    share = np.clip(share, -np.inf if left else 0, np.inf if right else 1)
    return level(after - 1) + share * (level(after) - level(after - 1))


RULES: dict[str, Rule] = {
    **ELEMENTWISE,
    **MOVES,
    **SUMS,
    "dot_general": lambda a, b, dimension_numbers, **_: np.matmul(
        *as_matrices(a, b, dimension_numbers)
    ),
    "interp": _interp,
    "iota": _iota,
    "reduce_and": lambda x, axes, **_: x.all(tuple(axes)),
    "reduce_max": lambda x, axes, **_: x.max(tuple(axes)),
    "reduce_min": lambda x, axes, **_: x.min(tuple(axes)),
    "reduce_or": lambda x, axes, **_: x.any(tuple(axes)),
    "searchsorted": lambda knots, x, side: np.searchsorted(knots, x, side),
}
