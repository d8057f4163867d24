"""The iterated integrals of (t, W) that are Gaussian."""

from typing import NamedTuple

import jax
from jaxtyping import Array, PyTree

from ._increments import Increment, pieces_of, require_field


class GaussianIntegrals(NamedTuple):
    """Each name lists the integrators from the innermost: `Wt` is ∫∫dW du."""

    W: PyTree[Array]
    Wt: PyTree[Array]
    tW: PyTree[Array]
    Wtt: PyTree[Array]
    tWt: PyTree[Array]
    ttW: PyTree[Array]


def gaussian_integrals(increment: Increment) -> GaussianIntegrals:
    """The six iterated integrals to depth 3 that hold dW once, exactly.

        Wt  = h (W/2 + H)           tW  = h (W/2 − H)
        Wtt = h² (W/6 + H/2 + K)    tWt = h² (W/6 − 2K)    ttW = h² (W/6 − H/2 + K)

    Source: Foster, section 2.
    """
    pieces = pieces_of(increment)
    require_field(increment, "K", "gaussian_integrals")
    rows = [
        (
            W,
            h * (W / 2 + H),
            h * (W / 2 - H),
            h * h * (W / 6 + H / 2 + K),
            h * h * (W / 6 - 2 * K),
            h * h * (W / 6 - H / 2 + K),
        )
        for h, W, H, K in pieces
    ]
    structure = jax.tree.structure(increment.W)
    return GaussianIntegrals(*map(structure.unflatten, zip(*rows, strict=True)))
