"""What a window of warm-up says about the chains: who is lost, and have they settled?"""

from typing import Any

import jax
import numpy as np

from ._climb import negligible_gap
from ._host import choose, namespace
from ._run import Draws
from ._state import State
from ._target import Target

# In a proper density, a coordinate times its gradient is of order 1 or more.
_FARTHEST, _LEAST_PULL = 1e24, 1e-3


def evenly_timed(kept: Draws) -> Draws:
    """Draws that the allowance forced crowd where steps are short. This undoes that."""
    xp, (count, draws) = namespace(kept), kept.logdensity.shape
    clock = xp.cumsum(kept.tally.time, axis=1)
    ticks = clock[:, -1:] * ((np.arange(draws) + 0.5) / draws).astype(clock.dtype)
    slots = (clock[:, None, :-1] < ticks[:, :, None]).sum(axis=2)
    pick = lambda x: x[np.arange(count)[:, None], slots]
    return Draws(*map(pick, kept[:3]), tally=kept.tally)


def by_time(time: Any) -> Any:
    """As many chains, each chosen in proportion to the time that its allowance bought."""
    xp, count = namespace(time), len(time)
    clock = xp.cumsum(time.sum(axis=1))
    ticks = clock[-1] * ((np.arange(count) + 0.5) / count).astype(clock.dtype)
    return (clock[None, :-1] < ticks[:, None]).sum(axis=1)


def rewound(target: Target, state: State, kept: Draws) -> State:
    """Chains that their allowance slowed down go back to the middle of their window.

    They stopped where steps are shortest, so they would collect in a funnel's neck.
    """
    middle = kept.position.shape[1] // 2
    position, gradient, logdensity = (x[:, middle] for x in kept[:3])
    earlier = state._replace(
        position=target.unflatten(position), logdensity=logdensity, gradient=gradient
    )
    stalled = kept.tally.time[:, -2:].mean(axis=1) < kept.tally.time.mean(axis=1) / 2
    return State(*choose(stalled, earlier[:-1], state[:-1]), state.tuning)


def guides(kept: Draws) -> Any:
    """For each chain, itself, or the best chain if it is stuck or holds no mass.

    A low density is not enough, since a funnel's mouth and a wide mode have one. The
    size of the gradients gives the width, and so the mass.
    """
    xp, (count, draws, size) = namespace(kept), kept.position.shape
    level = kept.logdensity[:, draws // 2 :].mean(axis=1)
    steepness = xp.abs(kept.gradient[:, draws // 2 :]).mean(axis=1)
    # A coordinate that is flat for one chain alone must not decide.
    floor = 1e-6 * xp.median(steepness, axis=0) + np.finfo(level.dtype).tiny
    moves = kept.tally.info.accepted_steps.any(axis=1)
    mass = xp.where(moves, level - xp.log(steepness + floor).sum(axis=1), -np.inf)
    best, gap = xp.argmax(mass), negligible_gap(size)
    lost = (mass < mass[best] - gap) & ((level < level[best] - gap) | ~moves)
    return xp.where(lost, best, xp.arange(count))


def follow(tree: Any, guides: Any) -> Any:
    return jax.tree.map(lambda x: x[guides], tree)


def drifts(kept: Draws, earlier_level: Any) -> Any:
    """Whether the log-density has moved since the last window by more than it varies."""
    xp, size = namespace(kept), kept.position.shape[-1]
    change = xp.abs(kept.logdensity.mean() - earlier_level)
    return ~(change < negligible_gap(size) + 2 * kept.logdensity.std(axis=1).mean())


def is_frozen(kept: Draws) -> Any:
    """Whether some coordinate moved in no chain, as when rounding eats its steps."""
    return (kept.position == kept.position[:, :1]).all(axis=(0, 1)).any()


def has_run_off(kept: Draws) -> Any:
    """Whether a coordinate is past any scale that warm-up finds, with no gradient."""
    xp = namespace(kept)
    size, pull = (xp.abs(x).max(axis=(0, 1)) for x in (kept.position, kept.gradient))
    return ((size > _FARTHEST) & ~(size * pull > _LEAST_PULL)).any()
