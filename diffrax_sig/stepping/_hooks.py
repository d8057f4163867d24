"""What a loop of steps can tell a solver, beyond Diffrax's interface."""

from typing import Any

import diffrax
import equinox as eqx
from jaxtyping import ArrayLike, PyTree

from ._base import Y


class AbstractInformedSolver(eqx.Module):
    """A solver that is right as it stands, and better or faster if it is told more."""

    def prepared(
        self, terms: Any, t0: ArrayLike, t1: ArrayLike, y0: Y, args: PyTree
    ) -> Any:
        return self

    def for_step(self, *, saved: ArrayLike, cells: ArrayLike | None) -> Any:
        return self


def prepared(
    solver: diffrax.AbstractSolver,
    terms: Any,
    t0: ArrayLike,
    t1: ArrayLike,
    y0: Y,
    args: PyTree,
) -> diffrax.AbstractSolver:
    """The solver with the work done that all paths share, for steps like [t0, t1].

    It then suits these terms and args alone, on any Brownian path.
    """
    if isinstance(solver, AbstractInformedSolver):
        return solver.prepared(terms, t0, t1, y0, args)
    return solver


def for_step(
    solver: diffrax.AbstractSolver,
    *,
    saved: ArrayLike = True,
    cells: ArrayLike | None = None,
) -> diffrax.AbstractSolver:
    """The solver for a step of which more is known. Both facts may be traced.

    Args:
        solver: Any solver. Most are returned as they are.
        saved: Whether the state after the step is saved. If it is not, an error that
            the equation forgets at once need not count.
        cells: Into how many equal steps a finer solve on the same path divides this one.
            A solver that `reads_cells` then samples the path on those too.
    """
    if isinstance(solver, AbstractInformedSolver):
        return solver.for_step(saved=saved, cells=cells)
    return solver
