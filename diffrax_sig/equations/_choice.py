"""Which solver follows from a reading, and the check of a solver's record against it."""

from typing import TYPE_CHECKING, Any

import diffrax
import equinox as eqx

from .._checks import describe, warn
from ..signature import SpaceSpaceLevyArea
from ..solvers import (
    SRIW1,
    HighOrderStrang,
    Platen,
    ShiftedRalston,
    SPaRK,
    SplitEuler,
    StrangLogODE,
)
from ..stepping import Traits, name_of, not_commuting, traits_of, unwrapped
from ._commutation import seems_commutative
from ._problem import AbstractSDE
from ._reading import Reading, listed

if TYPE_CHECKING:
    from ._sde import SDE

# The Lévy area costs m² normals and 2m derivatives a step; see benchmarks/solvers.
_MOST_NOISES_WITH_AREA = 8
# Platen evaluates g 2m + 1 times and SplitEuler twice; see benchmarks/solvers.
_MOST_NOISES_FOR_PLATEN = 32
_MOST_COSTLY_NOISES_FOR_PLATEN = 3


def default_solver_for(
    reading: Reading, calculus: str, *, adaptive: bool
) -> diffrax.AbstractSolver:
    """The best method that takes no derivative but those that the reading vouches for."""
    noise, rough = reading.noise, bool(reading.diffusion.rough)
    if noise == "additive":
        return ShiftedRalston()
    many = noise == "general" and reading.noises > _MOST_NOISES_WITH_AREA
    if noise in ("scalar", "diagonal"):
        costly = bool(
            reading.costly
        )  # SRIW1 has the same order from a third of the work.
    else:
        costly = "diffusion" in reading.costly and not reading.diffusion.rowwise
    if calculus == "ito" and (rough or costly or (many and not adaptive)):
        return _ito_solver(reading)
    # Converting the drift makes it jump at each knot, which leaves weak order 1.
    few = noise == "diagonal" or reading.noises <= _MOST_NOISES_FOR_PLATEN
    if calculus == "ito" and reading.diffusion.tabulated and few and not adaptive:
        return Platen()
    if noise != "general":
        return HighOrderStrang()
    return SPaRK() if adaptive or many or rough or costly else StrangLogODE()


def _ito_solver(reading: Reading) -> diffrax.AbstractSolver:
    if reading.noise in ("scalar", "diagonal"):
        # Across a jump, SRIW1's far stages give it more bias than Euler's method has.
        return Platen() if "jump" in reading.diffusion.in_state else SRIW1()
    costly = "diffusion" in reading.costly and reading.noise == "general"
    most = _MOST_COSTLY_NOISES_FOR_PLATEN if costly else _MOST_NOISES_FOR_PLATEN
    return Platen() if reading.noises <= most else SplitEuler()


def choose_solver(
    sde: AbstractSDE, solver: Any, *, adaptive: bool, previsible: bool = False
) -> diffrax.AbstractSolver:
    """The checked solver. Previsible steps vary, but not with their own noise."""
    if solver is None:
        solver = sde.default_solver(adaptive=adaptive or previsible)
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
    return solver


def needs_previsible_steps(sde: AbstractSDE, solver: diffrax.AbstractSolver) -> bool:
    """Whether an adaptive run must fix each step's size before it sees its noise."""
    return sde.noise != "additive" and not traits_of(solver).unbiased


def check_solver_for(
    sde: "SDE", solver: diffrax.AbstractSolver, *, adaptive: bool
) -> None:
    """Raise if the reading rules a solver out, and warn if it does not vouch for it."""
    name, traits = name_of(unwrapped(solver)), traits_of(solver)
    if adaptive and traits.levy_area is SpaceSpaceLevyArea:
        raise ValueError(
            f"{name} needs the Lévy area, which cannot be refined for adaptive steps; "
            "pass dt in place of rtol and atol, or use diffrax_sig.SPaRK()."
        )
    if traits.langevin:
        raise ValueError(
            f"{name} needs a state split into position and velocity, which an SDE does "
            "not declare; use a diffrax_sig.LangevinSDE, or leave solver=None."
        )
    if sde.noise != "additive":
        _check_noise(sde, name, traits, adaptive)
    if reason := _rough_derivative(sde, traits):
        default = name_of(sde.default_solver(adaptive=adaptive))
        own = "the equation's own " * (default == name)
        warn(
            f"{name} {reason}; leave solver=None to use {own}{default}, which takes no "
            "such derivative."
        )


def _check_noise(sde: "SDE", name: str, traits: Traits, adaptive: bool) -> None:
    if traits.noise == "additive":
        raise ValueError(
            f"{name} needs additive noise, but the diffusion depends on the state; "
            "leave solver=None to have a valid one chosen (or write a constant with "
            "jnp.ones_like(y) in place of arithmetic on y)."
        )
    if traits.calculus is None:
        raise ValueError(
            f"{name} is not known to converge to an Itô or Stratonovich solution; "
            "leave solver=None to have a valid one chosen."
        )
    if adaptive and not (traits.unbiased or traits.previsible):
        raise ValueError(
            f"{name} converges to the wrong solution when a step's size depends on its "
            "own noise (Gaines and Lyons, 1997); leave solver=None, or use fixed steps."
        )
    if traits.noise != "commutative" and not traits.takes(sde.noise):
        raise ValueError(
            f"{name} needs scalar{' or diagonal' * (traits.noise == 'diagonal')} noise, "
            f"but this equation's is {sde.noise}; use diffrax_sig.Platen(), or leave "
            "solver=None."
        )
    if traits.noise == "commutative" and not sde.reading.diffusion.commutes:
        commutes = seems_commutative(sde)
        if commutes is False:
            raise ValueError(not_commuting(name))
        if commutes is None and sde.noise == "general" and not traits.tests_commutation:
            raise ValueError(
                f"{name} needs commutative noise, which is not proved and cannot be "
                "tested under jax.jit or without derivatives; pass commutative=True to "
                "SDE if it holds, or leave solver=None."
            )


def _rough_derivative(sde: "SDE", traits: Traits) -> str | None:
    """A derivative that the solver takes, and that the reading does not vouch for."""
    drift, diffusion = sde.reading.drift, sde.reading.diffusion
    if diffusion.rough and not (traits.solves(sde.calculus) or traits.exact_drift):
        return (
            f"converts the drift by differentiating the diffusion, which has "
            f"{listed(diffusion.rough)}: if paths go there, it may solve another "
            "equation at any step size"
        )
    for field, reading, derivatives in (
        ("diffusion", diffusion, traits.derivatives),
        ("drift", drift, traits.drift_derivatives),
    ):
        if derivatives and reading.rough:
            return (
                f"differentiates the {field}, which has {listed(reading.rough)}: if "
                "paths go there, its steps may be wrong by any amount"
            )
    return None
