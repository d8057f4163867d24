"""How a path's pytree of shapes maps to real arrays and to random coordinates."""

import dataclasses
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._checks import describe
from .._numerics import safe_sqrt
from ..signature import Piece
from ._stream import MAX_COORDINATES, Stream


@dataclasses.dataclass(frozen=True)
class Leaf:
    """One array of a path. It is computed real, in float32 at least."""

    struct: jax.ShapeDtypeStruct
    offset: int

    @property
    def is_complex(self) -> bool:
        return jnp.issubdtype(self.struct.dtype, jnp.complexfloating)

    @property
    def shape(self) -> tuple[int, ...]:
        return (2, *self.struct.shape) if self.is_complex else self.struct.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> type:
        return np.float64 if jnp.finfo(self.struct.dtype).bits == 64 else np.float32

    def normals(self, stream: Stream, index: ArrayLike, count: int) -> list[Array]:
        return stream.normals(index, count, self.shape, self.dtype, offset=self.offset)

    def fresh(self, stream: Stream, index: ArrayLike, h: Array, fields: int) -> Piece:
        """The first `fields` of (W, H, K) over a length h, conditioned on nothing."""
        return scaled(self.normals(stream, index, fields), h.astype(self.dtype))

    def export(self, piece: Piece) -> Piece:
        """A piece in the shape and dtype that the user asked for."""

        def convert(x: Array) -> Array:
            if self.is_complex:
                x = jax.lax.complex(x[0], x[1]) * math.sqrt(0.5)
            return x.astype(self.struct.dtype)

        dt = piece.dt.astype(jnp.finfo(self.struct.dtype).dtype)
        return Piece(dt, *jax.tree.map(convert, piece[1:]))


def scaled(normals: Sequence[Array], h: Array) -> Piece:
    """W, H and K have variances h, h/12 and h/720."""
    root = safe_sqrt(h)
    spreads = (1, 12**-0.5, 720**-0.5)
    return Piece(h, *(root * s * z for s, z in zip(spreads, normals, strict=False)))


def as_shape(shape: Any) -> PyTree[jax.ShapeDtypeStruct]:
    """A hashable pytree of structs, from that or from an array's shape."""
    if _is_size(shape):
        shape = (shape,)
    if isinstance(shape, tuple | list) and all(map(_is_size, shape)):
        return _as_struct(shape, jnp.result_type(float))
    leaves = jax.tree.leaves(shape)
    if not leaves or not all(
        hasattr(x, "shape") and hasattr(x, "dtype") for x in leaves
    ):
        raise TypeError(
            "shape must be a tuple of integers or a pytree of jax.ShapeDtypeStruct, "
            f"but got {describe(shape)}."
        )
    return jax.tree.map(lambda x: _as_struct(x.shape, x.dtype), shape)


def _is_size(x: Any) -> bool:
    if isinstance(x, jax.Array | np.ndarray):
        return x.ndim == 0 and jnp.issubdtype(x.dtype, jnp.integer)
    return isinstance(x, int | np.integer)


def _as_struct(shape: Sequence[Any], dtype: Any) -> jax.ShapeDtypeStruct:
    sizes = tuple(map(operator.index, shape))
    if not jnp.issubdtype(dtype, jnp.inexact) or min(sizes, default=0) < 0:
        raise ValueError(
            "A Brownian path needs non-negative sizes and a floating-point dtype, but "
            f"got shape {sizes} and dtype {np.dtype(dtype)}."
        )
    return jax.ShapeDtypeStruct(sizes, jax.dtypes.canonicalize_dtype(dtype))


def leaves_of(shape: PyTree[jax.ShapeDtypeStruct]) -> list[Leaf]:
    structs = jax.tree.leaves(shape)
    sizes = (Leaf(struct, 0).size for struct in structs)
    *offsets, total = itertools.accumulate(sizes, initial=0)
    if total > MAX_COORDINATES:
        raise ValueError(
            f"A Brownian path has at most {MAX_COORDINATES} coordinates, but got "
            f"{total}; use several paths with different keys."
        )
    return list(map(Leaf, structs, offsets))
