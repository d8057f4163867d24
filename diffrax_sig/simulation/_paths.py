"""The Brownian path of an SDE's solve."""

from collections.abc import Iterable

import diffrax
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from ..brownian import BrownianGrid, BrownianTree
from ..brownian._path import GAUSSIAN_FIELDS
from ..brownian._stream import Stream
from ..brownian._views import Retraced
from ..signature._increments import Increment
from ._choice import levy_area_of, unwrapped
from ._problem import AbstractSDE
from ._schedule import ordered_ends

_FINEST_SHARE = 2.0**-20


def needs_tree(solver: diffrax.AbstractSolver) -> bool:
    """Whether a solver samples the path over intervals other than its steps."""
    return isinstance(solver, diffrax.HalfSolver | diffrax.LeapfrogMidpoint) or getattr(
        unwrapped(solver), "needs_tree", False
    )


def finest_step(sde: AbstractSDE) -> float:
    """The default floor of adaptive steps: a millionth of the span, or 16 floats."""
    low, high = ordered_ends(sde)
    spacing = np.spacing(np.nextafter(max(abs(low), abs(high)), low.dtype.type(0)))
    return max(_FINEST_SHARE * float(high - low), 16 * float(spacing))


def tree_for(
    sde: AbstractSDE, levy_area: type[Increment], tol: ArrayLike | None, stream: Stream
) -> BrownianTree:
    return BrownianTree(*ordered_ends(sde), tol, sde.noise_shape, stream, levy_area)


def richest_levy_area(solvers: Iterable[diffrax.AbstractSolver]) -> type[Increment]:
    """Trees of different types are different paths, so coupled solves need one type."""
    return max(map(levy_area_of, solvers), key=list(GAUSSIAN_FIELDS).index)


def grid_for(
    sde: AbstractSDE,
    solver: diffrax.AbstractSolver,
    cells: Int[Array, ""],
    stream: Stream,
) -> BrownianGrid:
    low, high = ordered_ends(sde)
    # Lengthening dt by a rounding error keeps the grid from counting one more cell.
    dt = (
        (high - low)
        / cells.astype(low.dtype)
        * (1 + 2 * float(np.finfo(low.dtype).eps))
    )
    return BrownianGrid(low, high, dt, sde.noise_shape, stream, levy_area_of(solver))


def oriented(
    sde: AbstractSDE, path: diffrax.AbstractBrownianPath
) -> diffrax.AbstractBrownianPath:
    """The path on the solver's clock."""
    return path if sde.direction > 0 else Retraced(path)
