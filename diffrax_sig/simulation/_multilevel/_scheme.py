"""Which solver and coupling `mlmc` takes."""

import typing

import diffrax

from ...brownian._cell import CellNoise
from ...signature._increments import SpaceSpaceLevyArea
from ...signature._samplers import AbstractAreaSampler
from ...solvers._spark import SPaRK
from ...solvers._strang_log_ode import StrangLogODE
from .._choice import levy_area_of, name_of
from .._paths import needs_tree
from .._problem import AbstractSDE
from ._couplings import AbstractCoupling, Antithetic, CouplingName, FourWay, Plain


def default_solver(
    sde: AbstractSDE, coupling: CouplingName | None, area: AbstractAreaSampler | None
) -> diffrax.AbstractSolver:
    """That of `simulate`, unless it would take brackets by autodiff.

    The coarsest level has most of the cost, so a cheap step beats a higher weak order
    once twins give the same variance; see benchmarks/heston.py.
    """
    solver = sde.default_solver(adaptive=False)
    if isinstance(solver, StrangLogODE) and solver.noise_flow is not None:
        return solver
    if coupling == "four-way" or area is not None:
        return StrangLogODE()
    return SPaRK() if isinstance(solver, StrangLogODE) else solver


def choose_coupling(
    sde: AbstractSDE,
    solver: diffrax.AbstractSolver,
    name: CouplingName | None,
    area: AbstractAreaSampler | None,
) -> AbstractCoupling:
    if name is not None and name not in typing.get_args(CouplingName):
        raise ValueError(
            'coupling must be "plain", "antithetic", "four-way" or None, but got '
            f"{name!r}."
        )
    if needs_tree(solver):
        raise ValueError(
            f"mlmc draws noise for whole steps, but {name_of(solver)} asks for other "
            "intervals; leave solver=None to have a valid one chosen."
        )
    levy_area, is_strang = levy_area_of(solver), isinstance(solver, StrangLogODE)
    if area is not None and levy_area is not SpaceSpaceLevyArea:
        raise ValueError(
            f"area= picks the sampler of A, which {name_of(solver)} does not read; pass "
            "solver=diffrax_sig.StrangLogODE() too."
        )
    if name is None and levy_area is SpaceSpaceLevyArea:
        name = "four-way" if is_strang and area is None else "plain"
    elif name is None:
        name = "antithetic" if getattr(sde, "noise", None) == "general" else "plain"
    if name == "four-way" and not is_strang:
        raise ValueError(
            f'coupling="four-way" needs StrangLogODE, but got {name_of(solver)}; use '
            'coupling="antithetic".'
        )
    if name == "four-way" and area is not None:
        raise ValueError(
            'coupling="four-way" makes its own areas, but got area=; leave that out, or '
            'use coupling="plain".'
        )
    kinds = {kind.name: kind for kind in (Plain, Antithetic, FourWay)}
    return kinds[name](CellNoise(sde.noise_shape, levy_area, area))
