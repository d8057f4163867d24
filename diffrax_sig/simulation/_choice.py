"""Which solver suits which noise, and what a solver needs from the path."""

from typing import Any

import diffrax
import equinox as eqx
import jax
from jaxtyping import PyTree

from .._checks import describe
from ..signature._increments import Increment, SpaceSpaceLevyArea
from ..solvers._additive import AbstractAdditiveSolver
from ..solvers._brackets import size
from ..solvers._commutative import AbstractCommutativeSolver, not_commuting
from ..solvers._high_order_strang import HighOrderStrang
from ..solvers._shifted_ralston import ShiftedRalston
from ..solvers._spark import SPaRK
from ..solvers._strang_log_ode import StrangLogODE
from ._commutation import seems_commutative
from ._diffusion import Noise
from ._problem import AbstractSDE

_ADDITIVE_ONLY = AbstractAdditiveSolver | diffrax.SEA | diffrax.ShARK | diffrax.SRA1
_NEED_A_VELOCITY = diffrax.AbstractFosterLangevinSRK | diffrax.SemiImplicitEuler
_ASSUME_COMMUTATIVE = (
    diffrax.SlowRK | diffrax.ItoMilstein | diffrax.StratonovichMilstein
)
# The Lévy area costs m² normals and 2m derivatives a step; see benchmarks/log_ode.py.
_MOST_NOISES_WITH_AREA = 8


def default_solver_for(
    noise: Noise, noise_shape: PyTree[jax.ShapeDtypeStruct], *, adaptive: bool
) -> diffrax.AbstractSolver:
    """A high order method that is safe on rough fields; see docs/solvers.md."""
    if noise == "additive":
        return ShiftedRalston()
    if noise != "general":
        return HighOrderStrang()
    if adaptive or size(noise_shape) > _MOST_NOISES_WITH_AREA:
        return SPaRK()
    return StrangLogODE()


def check_solver_for(
    noise: Noise, solver: diffrax.AbstractSolver, *, adaptive: bool
) -> None:
    """Raise if the structure of the noise or the kind of step rules a solver out."""
    name = name_of(unwrapped(solver))
    if adaptive and levy_area_of(solver) is SpaceSpaceLevyArea:
        raise ValueError(
            f"{name} needs the Lévy area, which cannot be refined for adaptive steps; "
            "pass dt in place of rtol and atol, or use diffrax_sig.SPaRK()."
        )
    if isinstance(unwrapped(solver), _NEED_A_VELOCITY):
        raise ValueError(
            f"{name} needs a state split into position and velocity, which an SDE does "
            "not declare; use a diffrax_sig.LangevinSDE, or leave solver=None."
        )
    if noise == "additive":
        return
    if isinstance(unwrapped(solver), _ADDITIVE_ONLY):
        raise ValueError(
            f"{name} needs additive noise, but the diffusion depends on the state; "
            "leave solver=None to have a valid one chosen (or write a constant with "
            "jnp.ones_like(y) in place of arithmetic on y)."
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
        solver = sde.default_solver(adaptive=adaptive)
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
    root_finder = getattr(unwrapped(solver), "root_finder", None)
    if root_finder is not None and not eqx.is_array_like(root_finder.rtol):
        raise ValueError(
            f"{name_of(solver)} has no tolerances for its implicit equation; pass it "
            "root_finder=diffrax.VeryChord(rtol, atol), or leave solver=None."
        )
    sde.check_solver(solver, adaptive=adaptive)
    _check_commutes(sde, unwrapped(solver))
    return solver


def _check_commutes(sde: AbstractSDE, solver: diffrax.AbstractSolver) -> None:
    """Test noise that is not proven to commute, if the solver relies on that."""
    noise = getattr(sde, "noise", None)
    relies = isinstance(solver, AbstractCommutativeSolver | _ASSUME_COMMUTATIVE)
    if not relies or noise not in ("commutative", "general"):
        return
    commutes = seems_commutative(sde)
    if commutes is False:
        raise ValueError(not_commuting(name_of(solver)))
    # Our own solvers repeat the test when the solve runs.
    unguarded = isinstance(solver, _ASSUME_COMMUTATIVE)
    if commutes is None and noise == "general" and unguarded:
        raise ValueError(
            f"{name_of(solver)} needs commutative noise, which cannot be tested under "
            "jax.jit or without derivatives; pass commutative=True to SDE if it holds, "
            "or leave solver=None."
        )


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
    name = type(solver).__name__
    variant = getattr(solver, "given", None) or getattr(solver, "scheme", None)
    if type(solver).__module__.split(".")[0] == "diffrax":
        return f"diffrax.{name}"
    return f"{name}({variant})" if variant else name
