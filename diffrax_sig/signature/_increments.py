"""The increment types, and their view as one `Piece` per leaf of W."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._checks import describe

Increment = diffrax.AbstractBrownianIncrement


class SwingLevyArea(diffrax.AbstractSpaceTimeTimeLevyArea):
    """(W, H, K) over an interval, with the swing.

    The swing is sgn(H of the first half − H of the second half) in each coordinate,
    stored as a float ±1. It is 0 over an empty interval.
    """

    dt: PyTree[Float[Array, ""]]
    W: PyTree[Array]
    H: PyTree[Array]
    K: PyTree[Array]
    swing: PyTree[Array]


class SpaceSpaceLevyArea(diffrax.AbstractSpaceTimeTimeLevyArea):
    """(W, H, K) over an interval, with the Lévy area.

    A[i, j] = (∫W_i dW_j − ∫W_j dW_i)/2 is one m × m matrix, whose indices run over
    the m coordinates of W in the order of `jax.flatten_util.ravel_pytree`.
    """

    dt: PyTree[Float[Array, ""]]
    W: PyTree[Array]
    H: PyTree[Array]
    K: PyTree[Array]
    A: Float[Array, "m m"]


class Piece(NamedTuple):
    """The Gaussian part of an increment for one array. Absent fields are None."""

    dt: Array
    W: Array
    H: Any = None
    K: Any = None


def pieces_of(increment: Increment) -> list[Piece]:
    if not isinstance(increment, Increment):
        raise TypeError(
            f"Expected a Brownian increment, but got {describe(increment)}; "
            "call path.evaluate(t0, t1, use_levy=True) to get one."
        )
    W = [jnp.asarray(leaf) for leaf in jax.tree.leaves(increment.W)]
    dts = jax.tree.leaves(increment.dt)
    dts = dts * len(W) if len(dts) == 1 else dts
    dts = [jnp.asarray(dt, w.dtype) for dt, w in zip(dts, W, strict=True)]
    areas = [
        map(jnp.asarray, jax.tree.leaves(getattr(increment, name)))
        for name in ("H", "K")
        if hasattr(increment, name)
    ]
    return [Piece(*fields) for fields in zip(dts, W, *areas, strict=True)]


def increment_of(pieces: Sequence[Piece], template: PyTree, **extra: Any) -> Any:
    """The inverse of `pieces_of`. `extra` may hold `swing` or `A`."""
    structure = jax.tree.structure(template)
    pieces = [piece._replace(dt=piece.dt.real) for piece in pieces]
    fields = {
        name: structure.unflatten(leaves)
        for name, leaves in zip(Piece._fields, zip(*pieces, strict=True), strict=True)
        if leaves[0] is not None
    }
    if extra:
        kind = SwingLevyArea if "swing" in extra else SpaceSpaceLevyArea
    elif "K" in fields:
        kind = diffrax.SpaceTimeTimeLevyArea
    else:
        kind = diffrax.SpaceTimeLevyArea if "H" in fields else diffrax.BrownianIncrement
    return kind(**fields, **extra)


def flatten(field: PyTree[Array]) -> Float[Array, " m"]:
    """The coordinates of W, H or K as one vector, in the order that indexes A and L."""
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(field)]
    with jax.numpy_dtype_promotion("standard"):
        return jnp.concatenate(leaves)


def outer(x: Float[Array, " m"], y: Float[Array, " m"]) -> Float[Array, "m m"]:
    return x[:, None] * y[None, :]


def wedge(x: Float[Array, " m"], y: Float[Array, " m"]) -> Float[Array, "m m"]:
    """x ∧ y = x⊗y − y⊗x."""
    return outer(x, y) - outer(y, x)


_LEVY_AREA_WITH = {
    "H": "diffrax.SpaceTimeLevyArea",
    "K": "diffrax.SpaceTimeTimeLevyArea",
    "swing": "diffrax_sig.SwingLevyArea to a BrownianGrid or BrownianTree",
    "A": "diffrax_sig.SpaceSpaceLevyArea to a BrownianGrid",
}


def require_field(increment: Any, field: str, user: str) -> None:
    if not hasattr(increment, field):
        raise ValueError(
            f"{user} needs {field} from the Brownian path, but got a "
            f"{type(increment).__name__}; pass levy_area={_LEVY_AREA_WITH[field]}."
        )
