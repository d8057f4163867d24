"""What each solver does to the energy of an oscillation, as a function of z = hω."""

from typing import Any, NamedTuple

import diffrax

from .. import baselines, solvers


class Heating(NamedTuple):
    """A step multiplies the energy by exp(gain · z^power), beside what the friction does.

    Attributes:
        offset: Once friction and noise have acted, a variance is off by offset · z².
        limit: The relative error in the temperature that is reported.
    """

    gain: float
    power: int = 4
    offset: float = 0.0
    limit: float = 0.05


# A method of first order is chosen for rough answers.
_EULER = Heating(1, 2, limit=0.15)
_TWO_STAGES = Heating(1 / 4, offset=-1 / 4)
_ROWS: tuple[tuple[Heating, tuple[type, ...]], ...] = (
    (Heating(-1 / 72), (solvers.SORT, diffrax.ShOULD, diffrax.QUICSORT)),
    (Heating(0, offset=-1 / 6), (solvers.UBU,)),
    (Heating(0, offset=1 / 6), (diffrax.ALIGN,)),
    (Heating(0, offset=1 / 4), (baselines.OBABO,)),
    (Heating(0, offset=-1 / 4), (solvers.Thermostat,)),
    (_EULER._replace(gain=1 / 2), (baselines.ExponentialEuler,)),
    (_EULER, (solvers.ShiftedEuler, diffrax.Euler, diffrax.EulerHeun, diffrax.SEA)),
    (
        _TWO_STAGES,
        (solvers.ShiftedRalston, solvers.SRIW1, solvers.Platen, solvers.SplitEuler),
    ),
    (_TWO_STAGES, (diffrax.Heun, diffrax.Midpoint, diffrax.Ralston, diffrax.SlowRK)),
    (_TWO_STAGES, (diffrax.SRA1, diffrax.ShARK, diffrax.GeneralShARK)),
    (Heating(1 / 26, offset=-1 / 8), (solvers.SPaRK, diffrax.SPaRK)),
    (
        Heating(1 / 32, offset=-1 / 8),
        (solvers.HighOrderSplitting, solvers.HighOrderStrang, solvers.StrangLogODE),
    ),
    (Heating(-1 / 12), (solvers.LogODE,)),
    (
        Heating(-1 / 144),
        (solvers.ShiftedDIRK, solvers.ItoDIRK, solvers.StratonovichDIRK),
    ),
)
HEATING: dict[type, Heating] = {
    kind: heating for heating, kinds in _ROWS for kind in kinds
}


def heating_of(solver: Any) -> Heating | None:
    """None for a solver that is not known to have any. A subclass may be another method."""
    if isinstance(solver, diffrax.HalfSolver) and (x := heating_of(solver.solver)):
        return x._replace(gain=2 * x.gain / 2**x.power, offset=x.offset / 4)
    has_flow = getattr(solver, "drift_flow", None) is not None
    return None if has_flow else HEATING.get(type(solver))
