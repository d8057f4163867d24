"""The solver for an equation that is declared stiff."""

import diffrax

from ..solvers import ItoDIRK, ShiftedDIRK, StratonovichDIRK
from ._reading import Reading

# A shorter step is cheaper than a long search, which holds up a whole batch.
_ADAPTIVE_FACTORISATIONS = 6


def stiff_solver_for(
    reading: Reading, calculus: str, *, adaptive: bool
) -> diffrax.AbstractSolver:
    """An L-stable method. An Itô drift is never converted; see docs/background/stiff.md."""
    options: dict = {"max_steps": _ADAPTIVE_FACTORISATIONS} if adaptive else {}
    if reading.noise == "additive":
        return ShiftedDIRK(**options)
    if not reading.diffusion.rough:
        return ItoDIRK(**options)
    kind = ItoDIRK if calculus == "ito" else StratonovichDIRK
    return kind(previsible=adaptive, **options)
