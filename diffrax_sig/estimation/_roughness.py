"""What autodiff along paths would miss in an expectation. Unless proved, it is rough."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..brownian import CellNoise, OneStep, Stream
from ..engine import Stepper
from ..equations import AbstractSDE
from ..events import missed_derivative
from ..observe import (
    AbstractFunctionObserver,
    AbstractObserver,
    AbstractStage,
    At,
    Between,
    FirstPassage,
    Integral,
    MeanPassageTime,
    Noise,
    is_built_in,
    read_observer,
    survival_flaw,
)
from ..stepping import traits_of
from ..tracing import may_jump, read_field

# A coordinate costs four more values of the payoff, and a bumped parameter four runs.
_MOST_COORDINATES, MOST_BUMPED = 256, 64


@dataclasses.dataclass(frozen=True)
class Roughness:
    """Of the payoff as a function of the parameters, along one path.

    Attributes:
        differenced: The payoff jumps, so its slopes in its arguments are differences.
        jump: Why first derivatives are wrong even so, if they are.
        has_kinks: Second derivatives may be wrong.
        has_root: Paths may gather at a field's root, which only a pilot can tell.
    """

    differenced: bool = False
    jump: str | None = None
    has_kinks: bool = False
    has_root: bool = False

    @staticmethod
    def of(
        flaws: Iterable[str], timed: bool, coordinates: int, stepper: Stepper
    ) -> "Roughness":
        """From the payoff's flaws, and whether it reads when a barrier is met."""
        sde, stages = stepper.sde, stepper.stages
        members = stages.members if stages else ()
        fields = _field_flaws(sde)
        observers = {flaw for x in members for flaw in _stage_flaws(x, stepper)}
        jumps = may_jump(flaws)
        is_complex = any(map(jnp.iscomplexobj, jax.tree.leaves(sde.y0)))
        differenced = jumps and coordinates <= _MOST_COORDINATES and not is_complex
        if timed or (stages and stages.stops):
            jump = "whether a passage happens jumps, unlike its .survival"
        elif any(_survival_jumps(x.source, sde) for x in members):
            jump = (
                "no noise drives a passage's fn, or events act, so its .survival jumps"
            )
        elif jumps and not differenced:
            jump = f"the payoff jumps, and reads over {_MOST_COORDINATES} real numbers"
        elif jumps and "root" in fields:
            jump = "the payoff jumps, and paths may gather at the zero of a square root"
        elif "jump" in fields:
            jump = (
                "the drift or the diffusion jumps in the state, which autodiff misses"
            )
        elif "jump" in observers:
            jump = "an observer jumps in the state, which autodiff misses"
        else:
            jump = missed_derivative(sde)
        has_kinks = bool(jump or flaws or fields or observers or sde.event_list)
        return Roughness(differenced, jump, has_kinks, "root" in fields and not jump)


def _field_flaws(sde: Any) -> set[str]:
    if sde.reading:
        return {*sde.reading.drift.in_state, *sde.reading.diffusion.in_state}
    if not sde.is_particle:
        return {"unknown operation"}
    force = lambda _, x, parameters: parameters[0](x, parameters[1])
    parameters = sde.gradient, sde.args
    return set(read_field(force, np.zeros(()), sde.y0[0], parameters).in_state)


def _survival_jumps(observer: Any, sde: AbstractSDE) -> bool:
    if not isinstance(observer, FirstPassage | MeanPassageTime):
        return False
    is_plain = sde.size == 1 and not sde.event_list
    return not is_plain and survival_flaw(observer.fn, sde) is not None


def _stage_flaws(stage: AbstractStage, stepper: Stepper) -> set[str]:
    """An extreme passes from one step to another, and a survival ends at 0: both kinks."""
    observer, flaws = stage.source, set[str]()
    if isinstance(observer, AbstractFunctionObserver):
        reading, _ = read_observer(observer, stepper.sde)
        flaws.update(reading.in_state if reading else ())
    if type(observer) in (At, Integral, Noise):
        return flaws
    if is_built_in(observer) or not isinstance(observer, AbstractObserver):
        return flaws | {"kink"}

    def result(_: Any, ends: tuple, stepper: Stepper) -> PyTree[Array]:
        t0, t1, path, between = any_step(stepper)
        step = stepper.stretch(t0, t1, ends[0], ends[1], path, between)
        memory = stage.init(step)[0]
        for _ in range(2):  # The first update may meet only constants.
            memory = stage.apply(memory, step)[0]
        return observer.result(memory)

    ends = (stepper.sde.y0,) * 2
    return flaws | set(read_field(result, np.zeros(()), ends, stepper).in_state)


def any_step(stepper: Stepper) -> tuple[Array, Array, OneStep, Between | None]:
    """Its ends and its noise, for tracing the stages."""
    sde, stages = stepper.sde, stepper.stages
    t0, t1 = jnp.arange(2, dtype=sde.time_dtype)
    noise = CellNoise(sde.noise_shape, traits_of(stepper.solver).levy_area)
    path = OneStep(t0, t1, noise.draw(Stream.from_key(0), 0, t1))
    between = Between(jnp.zeros(noise.coordinates, np.float32))
    return t0, t1, path, between if stages and stages.samples_between else None
