"""The end of a run, from which another goes on."""

import struct
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree, UInt32

from .._checks import as_count, describe, is_traced
from .._numerics import replaced
from .._printing import summarised
from ..brownian import Stream
from ..engine import Earlier, Inputs, Stages
from ..equations import AbstractSDE
from ..events import EventGroup

_LAYOUT = struct.Struct("=diII")


class Endpoint(NamedTuple):
    """Where a run ended, in time and in the counters of its stream.

    Attributes:
        cells: How many counters the cells of even grids have taken, from 0 up.
        cuts: How many the cuts in those cells have taken, from −1 down.
    """

    t: float
    direction: int
    cells: int
    cuts: int

    def as_words(self) -> UInt32[np.ndarray, " 5"]:
        """As a leaf, which keeps every bit of t through `jax.jit` in float32."""
        return np.frombuffer(_LAYOUT.pack(*self), np.uint32)

    @staticmethod
    def from_words(words: Any) -> "Endpoint":
        if is_traced(words):
            raise TypeError(
                "The time of a state must be known, but this Simulation has passed "
                "through jit or vmap; read .state first, and pass that in or out."
            )
        rows = np.asarray(words)
        if rows.dtype == np.uint32 and 4 * sum(rows.shape[-1:]) == _LAYOUT.size:
            rows = np.unique(rows.reshape(-1, rows.shape[-1]), axis=0)
            if len(rows) == 1:  # Under vmap all members end alike.
                return Endpoint(*_LAYOUT.unpack(rows.tobytes()))
        raise ValueError(
            "This Simulation has no one state, since its leaves were changed or joined "
            "with another run's; read .state from the run as simulate returned it."
        )


class SimulationState(eqx.Module):
    """Where the paths of a run ended, for `simulate(..., start=)`.

    It also holds the run's place in its noise, and what its observers, its events and its
    solver remember. It is a pytree, and it pickles.

    Attributes:
        t: The time, which is the run's t1. It is static under `jax.jit`.
        y: The states at that time, with a first axis over the paths on each leaf.
        failed: For each path, whether it has failed so far.
    """

    y: PyTree[Array]
    failed: Bool[Array, " paths"]
    _key: UInt32[Array, " 2"] = eqx.field(repr=False)
    _memories: dict[str, list[Array]] = eqx.field(repr=False)
    _solver_state: Any = eqx.field(repr=False)
    t: float = eqx.field(static=True)
    _direction: int = eqx.field(static=True, repr=False)
    _used: tuple[int, int] = eqx.field(static=True, repr=False)
    _solver: str = eqx.field(static=True, repr=False)

    @staticmethod
    def of(end: tuple[Any, ...], failed: Array, solver: str) -> "SimulationState":
        """From the leaves that a `Simulation` keeps. Their y has one save time."""
        t, direction, cells, cuts = Endpoint.from_words(end[-1])
        y, memories, state, key = jax.tree.map(jnp.asarray, end[:-1])
        y = jax.tree.map(lambda x: x.squeeze(failed.ndim), y)
        known = t, direction, (cells, cuts), solver
        return SimulationState(y, failed, key, memories, state, *known)

    def __repr__(self) -> str:
        return summarised("SimulationState", t=self.t, y=self.y, failed=self.failed)


def noise_of(state: SimulationState) -> tuple[Stream, int, int]:
    """The stream, and how many cells and cuts of it are used."""
    return Stream(*state._key), *state._used


def resumed(
    sde: AbstractSDE, start: Any, key: Any, paths: Any, per_path: Any
) -> tuple[AbstractSDE, int]:
    """The equation from the time of `start` on, and the number of paths."""
    if not isinstance(start, SimulationState):
        raise TypeError(
            f"start must be an earlier run's .state, but got {describe(start)}."
        )
    if key is not None:
        raise ValueError(
            "start goes on with the earlier run's noise, so leave key out."
        )
    if hasattr(per_path, "get") and jax.tree.leaves(per_path.get("y0")):
        raise ValueError(
            'start gives each path its state, so leave "y0" out of per_path.'
        )
    count = sum(start.failed.shape[-1:])
    if paths is not None and as_count("paths", paths) != count:
        raise ValueError(
            f"start holds {count} paths, but got paths={paths}; leave paths out."
        )
    wanted = jax.tree.map(lambda x: _type((count, *x.shape), x.dtype), sde.y0)
    got = jax.tree.map(lambda x: _type(x.shape, x.dtype), start.y)
    if jax.tree.flatten(got) != jax.tree.flatten(wanted):
        raise ValueError(
            f"start.y must be {wanted}, like y0 after an axis over the paths, but is {got}."
        )
    if start._direction * (sde.t1 - start.t) <= 0:
        side = "after" if start._direction > 0 else "before"
        raise ValueError(
            f"t1 must be {side} the time of start, {start.t}, but got t1={sde.t1}."
        )
    return replaced(sde, t0=start.t), count


def _type(shape: tuple[int, ...], dtype: Any) -> str:
    return f"{dtype}{list(shape)}"


def inputs_from(
    start: SimulationState,
    args: PyTree,
    stages: Stages | None,
    events: list[str],
    solver: str,
) -> Inputs:
    """What each path has of its own. `args` is None for a leaf that they share."""
    names = stages.names if stages else []
    dropped = [
        x for x in start._memories if x not in names and not EventGroup.is_name(x)
    ]
    added = [x for x in names if x is not None and x not in start._memories]
    # Stopped paths would move again, or a renamed observer would forget in silence.
    if needed := [x for x in dropped if added or Stages.name_stops(x)]:
        raise ValueError(
            f"The run passed as start had {needed[0]}, which this one lacks; pass it "
            "in the same place of observe."
        )
    memories = tuple(start._memories.get(x or "") for x in names)
    state = start._solver_state if solver == start._solver else None
    earlier = Earlier(memories, state, tuple(map(start._memories.get, events)))
    return Inputs(start.y, args, earlier)
