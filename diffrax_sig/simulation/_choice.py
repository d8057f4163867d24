"""Which solver suits which noise, and what a solver needs from the path."""

from typing import Any

import diffrax
import jax
from jaxtyping import PyTree

from .._checks import describe
from ..signature._increments import Increment
from ..solvers import ShiftedRalston, SPaRK
from ._diffusion import Noise
from ._problem import AbstractSDE

_ADDITIVE_ONLY = diffrax.SEA | diffrax.ShARK | diffrax.SRA1


def default_solver_for(
    noise: Noise, noise_shape: PyTree[jax.ShapeDtypeStruct], *, adaptive: bool
) -> diffrax.AbstractSolver:
    return ShiftedRalston() if noise == "additive" else SPaRK()


def check_solver_for(
    noise: Noise, solver: diffrax.AbstractSolver, *, adaptive: bool
) -> None:
    name = type(unwrapped(solver)).__name__
    if noise == "additive":
        return
    if isinstance(unwrapped(solver), _ADDITIVE_ONLY):
        raise ValueError(
            f"{name} needs additive noise, but the diffusion depends on the state; "
            "leave solver=None to have a valid one chosen."
        )
    is_stratonovich = isinstance(solver, diffrax.AbstractStratonovichSolver)
    if not (is_stratonovich or isinstance(solver, diffrax.AbstractItoSolver)):
        raise ValueError(
            f"{name} is not known to converge to an Itô or Stratonovich solution; "
            "leave solver=None to have a valid one chosen."
        )
    is_milstein = isinstance(solver, diffrax.ItoMilstein)
    if adaptive and not (is_stratonovich or is_milstein):
        raise ValueError(
            f"{name} converges to the wrong solution when a step's size depends on its "
            "own noise (Gaines and Lyons, 1997); use diffrax_sig.SPaRK() or fixed steps."
        )


def choose_solver(
    sde: AbstractSDE, solver: Any, *, adaptive: bool
) -> diffrax.AbstractSolver:
    if solver is None:
        return sde.default_solver(adaptive=adaptive)
    if isinstance(solver, type):
        raise TypeError(
            f"solver must be an instance, but got the class {solver.__name__}; "
            f"write {solver.__name__}()."
        )
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            f"solver must be a Diffrax solver or None, but got {describe(solver)}; "
            "pass, say, diffrax_sig.SPaRK()."
        )
    sde.check_solver(solver, adaptive=adaptive)
    return solver


def unwrapped(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    return solver


def levy_area_of(solver: diffrax.AbstractSolver) -> type[Increment]:
    """The increments to give a solver: ours say, and Diffrax's state a minimum."""
    solver = unwrapped(solver)
    if hasattr(solver, "levy_area"):
        return solver.levy_area  # pyright: ignore[reportAttributeAccessIssue]
    least = getattr(solver, "minimal_levy_area", diffrax.BrownianIncrement)
    if issubclass(least, diffrax.AbstractSpaceTimeTimeLevyArea):
        return diffrax.SpaceTimeTimeLevyArea
    if issubclass(least, diffrax.AbstractSpaceTimeLevyArea):
        return diffrax.SpaceTimeLevyArea
    return diffrax.BrownianIncrement


def name_of(solver: diffrax.AbstractSolver) -> str:
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return f"{type(solver).__name__}({name_of(solver.solver)})"
    name, given = type(solver).__name__, getattr(solver, "given", None)
    if type(solver).__module__.split(".")[0] == "diffrax":
        return f"diffrax.{name}"
    return f"{name}({given})" if given else name
