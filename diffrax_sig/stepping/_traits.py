"""One record of what a solver needs and gives, for ours and Diffrax's alike."""

import dataclasses
import math
import typing
from typing import Any, Literal

import diffrax

from ..signature import Increment

# From the narrowest structure to the widest.
Noise = Literal["additive", "scalar", "diagonal", "commutative", "general"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """What a solver needs of an equation, and what it gives.

    A solver holds one as `traits`, and `simulate` checks it against the equation. The
    last three fields are filled in from what Diffrax already asks a solver to declare.

    Attributes:
        noise: The widest structure that it takes, out of "additive", "scalar",
            "diagonal", "commutative" and "general". Each includes those before it.
        tests_commutation: It tests for itself, at run time, that the noise commutes.
        langevin: It takes Langevin dynamics alone.
        any_friction: A Langevin solver gives the velocity its variance at any γh.
        derivatives: How often it differentiates the diffusion.
        drift_derivatives: How often it differentiates the drift.
        exact_drift: It follows the drift by a flow that the user vouches for.
        dense_diffusion: It needs the diffusion as a matrix.
        inner_times: It samples the path inside its step, so it needs a tree.
        reads_cells: It couples with a finer solve best if it may also sample that
            solve's steps.
        unbiased: It converges although a step's size depends on the step's own noise.
            None means that it does if it is a Stratonovich solver.
        previsible: Though not unbiased, it may take adaptive steps, whose sizes are then
            fixed before their noise is seen.
        weak_order: On smooth equations.
        stability: The largest λh for which it does not amplify dy = −λ y dt. With
            `exact_drift` there is no limit. With `langevin` it is the largest ωh for an
            oscillation.
        calculus: "ito", "stratonovich", "either" or None, from its Diffrax base classes.
        levy_area: The increments to give it, from its `levy_area`.
        error_estimate: Whether it is a `diffrax.AbstractAdaptiveSolver`.
    """

    noise: Noise = "general"
    tests_commutation: bool = False
    langevin: bool = False
    any_friction: bool = False
    derivatives: int = 0
    drift_derivatives: int = 0
    exact_drift: bool = False
    dense_diffusion: bool = False
    inner_times: bool = False
    reads_cells: bool = False
    unbiased: bool | None = None
    previsible: bool = False
    weak_order: int = 1
    stability: float = 2.0
    calculus: Literal["ito", "stratonovich", "either"] | None = None
    levy_area: type[Increment] = diffrax.BrownianIncrement
    error_estimate: bool = False

    def takes(self, noise: Noise) -> bool:
        widths = typing.get_args(Noise)
        return widths.index(noise) <= widths.index(self.noise)

    def solves(self, calculus: str) -> bool:
        """Whether it converges to the solution in this calculus with the drift as it is."""
        return self.calculus in (calculus, "either")


_MILSTEIN = Traits(noise="commutative", derivatives=1, unbiased=True)
# The first row that matches counts.
_DIFFRAX_SOLVERS: tuple[tuple[Any, Traits], ...] = (
    (diffrax.SEA, Traits(noise="additive")),
    (diffrax.ShARK | diffrax.SRA1, Traits(noise="additive", weak_order=2)),
    (diffrax.SlowRK, Traits(noise="commutative", weak_order=2)),
    (diffrax.ItoMilstein, dataclasses.replace(_MILSTEIN, dense_diffusion=True)),
    (diffrax.StratonovichMilstein, _MILSTEIN),
    (diffrax.ALIGN, Traits(langevin=True, weak_order=2)),
    (
        diffrax.AbstractFosterLangevinSRK,
        Traits(langevin=True, weak_order=2, stability=2.5),
    ),
    (diffrax.SemiImplicitEuler, Traits(langevin=True)),
    (diffrax.LeapfrogMidpoint, Traits(inner_times=True)),
    (diffrax.AbstractImplicitSolver, Traits(stability=math.inf)),
    (diffrax.Bosh3, Traits(stability=2.5)),
    (diffrax.Dopri5, Traits(stability=3.3)),
    (diffrax.Tsit5 | diffrax.SPaRK, Traits(stability=3.5)),
    (diffrax.Dopri8, Traits(stability=5.1)),
    (object, Traits()),
)


def traits_of(solver: diffrax.AbstractSolver) -> Traits:
    """The whole record of any solver."""
    inner = unwrapped(solver)
    traits = getattr(inner, "traits", None) or next(
        traits for kind, traits in _DIFFRAX_SOLVERS if isinstance(inner, kind)
    )
    ito = isinstance(solver, diffrax.AbstractItoSolver)
    if stratonovich := isinstance(solver, diffrax.AbstractStratonovichSolver):
        calculus = "either" if ito else "stratonovich"
    else:
        calculus = "ito" if ito else None
    halves = isinstance(solver, diffrax.HalfSolver)
    return dataclasses.replace(
        traits,
        inner_times=traits.inner_times or halves,
        unbiased=stratonovich if traits.unbiased is None else traits.unbiased,
        stability=math.inf if traits.exact_drift else traits.stability * (1 + halves),
        calculus=calculus,
        levy_area=_levy_area(inner),
        error_estimate=isinstance(solver, diffrax.AbstractAdaptiveSolver),
    )


def _levy_area(solver: Any) -> type[Increment]:
    """Ours say which increments suit them, and Diffrax's state a minimum."""
    if hasattr(solver, "levy_area"):
        return solver.levy_area
    least = getattr(solver, "minimal_levy_area", diffrax.BrownianIncrement)
    if issubclass(least, diffrax.AbstractSpaceTimeTimeLevyArea):
        return diffrax.SpaceTimeTimeLevyArea
    if issubclass(least, diffrax.AbstractSpaceTimeLevyArea):
        return diffrax.SpaceTimeLevyArea
    return diffrax.BrownianIncrement


def needs_own_state(solver: diffrax.AbstractSolver) -> bool:
    """Whether a run that goes on should take over the solver's state.

    It need not if `init` at the end of a step gives that state again. It must not if the
    state may point to earlier times of a tree, since each run has a tree of its own.
    """
    is_langevin = isinstance(solver, diffrax.AbstractFosterLangevinSRK)
    recomputed = getattr(solver, "init_recomputes_state", is_langevin)
    return not (recomputed or traits_of(solver).inner_times)


def unwrapped(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    return solver


def name_of(solver: diffrax.AbstractSolver) -> str:
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return f"{type(solver).__name__}({name_of(solver.solver)})"
    name = type(solver).__name__
    variant = getattr(solver, "given", None) or getattr(solver, "scheme", None)
    if type(solver).__module__.split(".")[0] == "diffrax":
        return f"diffrax.{name}"
    return f"{name}({variant})" if variant else name
