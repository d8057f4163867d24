"""Which solver and coupling `mlmc` takes."""

import typing

import diffrax

from ..brownian import CellNoise
from ..engine import Stepper
from ..equations import AbstractSDE
from ..events import Reflect, Reset, cuts_steps
from ..signature import AbstractAreaSampler, PolynomialArea, SpaceSpaceLevyArea
from ..solvers import SPaRK, StrangLogODE
from ..stepping import name_of, traits_of
from ._bias import Rates
from ._couplings import Coupling, CouplingName


def default_solver(
    sde: AbstractSDE, coupling: CouplingName | None, area: AbstractAreaSampler | None
) -> diffrax.AbstractSolver:
    """That of `simulate`, unless it would take brackets by autodiff.

    The coarsest level has most of the cost, so a cheap step beats a higher weak order
    once twins give the same variance; see benchmarks/paper/heston.py.
    """
    solver = sde.default_solver(adaptive=False)
    if isinstance(solver, StrangLogODE) and solver.noise_flow is not None:
        return solver
    if coupling == "four-way" or area is not None:
        return StrangLogODE(**sde.flows)
    return SPaRK() if isinstance(solver, StrangLogODE) else solver


def rates_of(stepper: Stepper, joint: bool) -> Rates:
    """A weak order holds on smooth fields, or where a model vouches for its own step.

    An observer that is not ours may read the path at the steps alone. A joint law is
    wrong where two barriers or walls meet, which can lower the order to 1.
    """
    traits, reading = traits_of(stepper.solver), stepper.sde.reading
    is_rough = reading and (reading.drift.rough or reading.diffusion.rough)
    observers = stepper.stages.observers if stepper.stages else ()
    is_foreign = any(
        not type(x).__module__.startswith("diffrax_sig") for x in observers
    )
    order = min(2, traits.weak_order)
    is_slow = is_foreign or (is_rough and not traits.exact_drift)
    has_barriers = any(isinstance(x, Reset | Reflect) for x in stepper.sde.event_list)
    return Rates(
        0.5 if is_slow else min(order, 1 if joint or has_barriers else 2), order
    )


def choose_coupling(
    sde: AbstractSDE,
    solver: diffrax.AbstractSolver,
    name: CouplingName | None,
    area: AbstractAreaSampler | None,
    between: bool,
    joint: bool,
) -> Coupling:
    if name is not None and name not in typing.get_args(CouplingName):
        raise ValueError(
            'coupling must be "plain", "antithetic", "four-way" or None, but got '
            f"{name!r}."
        )
    if traits_of(solver).inner_times:
        raise ValueError(
            f"mlmc draws noise for whole steps, but {name_of(solver)} asks for other "
            "intervals; leave solver=None to have a valid one chosen."
        )
    levy_area, is_strang = traits_of(solver).levy_area, isinstance(solver, StrangLogODE)
    if area is not None and levy_area is not SpaceSpaceLevyArea:
        raise ValueError(
            f"area= picks the sampler of A, which {name_of(solver)} does not read; pass "
            "solver=diffrax_sig.StrangLogODE() too."
        )
    if name is None and levy_area is SpaceSpaceLevyArea:
        name = "four-way" if is_strang and area is None else "plain"
    elif name is None:
        # Twins cancel the areas that an expansion leaves out, but a model's own step
        # need not be one.
        is_general = sde.noise == "general"
        name = (
            "antithetic"
            if is_general and not traits_of(solver).exact_drift
            else "plain"
        )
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
    if levy_area is SpaceSpaceLevyArea and name != "four-way" and area is None:
        area = PolynomialArea()
    cuts = cuts_steps(sde)
    halves = traits_of(solver).reads_cells and name == "plain" and not cuts
    noise = CellNoise(sde.noise_shape, levy_area, area)
    return Coupling(name, noise, between, halves, joint or bool(sde.event_list), cuts)
