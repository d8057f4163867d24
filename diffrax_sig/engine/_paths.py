"""The Brownian path of an SDE's solve."""

from collections.abc import Iterable

import diffrax
import jax
import numpy as np
from jaxtyping import ArrayLike

from ..brownian import GAUSSIAN_FIELDS, BrownianGrid, BrownianTree, Stream
from ..equations import AbstractSDE
from ..signature import Increment
from ..stepping import traits_of
from ._schedule import ordered_ends


def finest_step(sde: AbstractSDE, *, deep: bool = False) -> float:
    """The floor of adaptive steps: 2⁻²⁰ of the span and 16 floats, or 2⁻⁴⁰ and 2."""
    low, high = ordered_ends(sde)
    spacing = np.spacing(np.nextafter(max(abs(low), abs(high)), low.dtype.type(0)))
    share, floats = (2.0**-40, 2) if deep else (2.0**-20, 16)
    return max(share * float(high - low), floats * float(spacing))


def tree_for(
    sde: AbstractSDE, levy_area: type[Increment], tol: ArrayLike | None, stream: Stream
) -> BrownianTree:
    return BrownianTree(*ordered_ends(sde), tol, sde.noise_shape, stream, levy_area)


def richest_levy_area(solvers: Iterable[diffrax.AbstractSolver]) -> type[Increment]:
    """Trees of different types are different paths, so coupled solves need one type."""
    return max(
        (traits_of(x).levy_area for x in solvers), key=list(GAUSSIAN_FIELDS).index
    )


def grid_for(
    sde: AbstractSDE,
    solver: diffrax.AbstractSolver,
    cells: jax.Array | np.integer,
    stream: Stream,
) -> BrownianGrid:
    low, high = ordered_ends(sde)
    # Lengthening dt by a rounding error keeps the grid from counting one more cell.
    dt = (
        (high - low)
        / cells.astype(low.dtype)
        * (1 + 2 * float(np.finfo(low.dtype).eps))
    )
    return BrownianGrid(
        low, high, dt, sde.noise_shape, stream, traits_of(solver).levy_area
    )
