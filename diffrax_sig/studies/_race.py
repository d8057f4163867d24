"""The time to one accuracy: `simulate` beside `diffrax.diffeqsolve` on Diffrax's noise."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..equations import AbstractSDE
from ..simulation import simulate
from ..stepping import name_of, traits_of
from ._study import Convergence, SolverConvergence

# Diffrax is timed on about this many steps in all, which fill its vectors.
_STEPS_TIMED = 2**17
_FEWEST_PATHS = 64


class Entry(NamedTuple):
    """`seconds` is for all the paths, without compilation. `first_call` includes it."""

    program: str
    steps: int
    seconds: float
    first_call: float


def race(
    sde: AbstractSDE,
    ours: diffrax.AbstractSolver,
    peer: diffrax.AbstractSolver,
    study: Convergence,
    *,
    tolerances: Sequence[float] | None = None,
    dtmin: float | None = None,
) -> tuple[float, list[Entry]]:
    """The least strong error that both reached in a study of the two, and their times.

    With `tolerances`, those of the study from the largest down, Diffrax is charged for as
    many equal steps as its solver attempted there, which spares it a controller and a deep
    tree.
    """
    adaptive = tolerances is not None
    results = [study[name_of(x)] for x in (ours, peer)]
    target = max(np.nanmin(x.strong_error) for x in results)
    few, many = (math.ceil(_at(target, x, x.steps) - 1e-6) for x in results)
    jax.clear_caches()
    if adaptive:
        tolerance = _at(target, results[0], np.asarray(tolerances))
        options: Any = {
            "rtol": tolerance,
            "atol": tolerance,
            "dtmin": dtmin,
            "throw": False,
        }
    else:
        options = {"dt": (sde.t1 - sde.t0) / few}
    run = functools.partial(simulate, sde, ours, key=0, paths=study.paths, **options)
    first, seconds = _seconds(run)
    entries = [
        Entry(f"simulate ({run().backend}), {name_of(ours)}", few, seconds, first)
    ]
    paths = min(study.paths, max(_FEWEST_PATHS, _STEPS_TIMED // many))
    keys = jax.random.split(jax.random.key(0), paths)
    for tree in (True, False)[: 1 if adaptive else 2]:
        jax.clear_caches()
        solve = jax.jit(jax.vmap(_diffeqsolve(sde, peer, many, tree)))
        first, part = _seconds(functools.partial(solve, keys))
        seconds = part * study.paths / paths
        noise = "VirtualBrownianTree" if tree else "UnsafeBrownianPath"
        entries.append(
            Entry(f"{name_of(peer)}, {noise}", many, seconds, first - part + seconds)
        )
    return float(target), entries


def _at(error: float, result: SolverConvergence, column: np.ndarray) -> float:
    """A column's value at an error, on the line through the two nearest runs."""
    nearest = np.argsort(np.abs(np.log(result.strong_error / error)))[:2]
    line = np.polyfit(np.log(result.strong_error[nearest]), np.log(column[nearest]), 1)
    return float(np.exp(np.polyval(line, np.log(error))))


def _diffeqsolve(
    sde: AbstractSDE, solver: diffrax.AbstractSolver, steps: int, tree: bool
) -> Callable[[Array], Any]:
    """Equal steps, on a tree that is no deeper than they need."""
    span, levy_area = (sde.t0, sde.t1), traits_of(solver).levy_area
    dt, times = (sde.t1 - sde.t0) / steps, np.linspace(*span, steps + 1)

    def solve(key: Array) -> Any:
        noise: Any = sde.noise_shape, key, levy_area
        path = (
            diffrax.VirtualBrownianTree(*span, dt, *noise)
            if tree
            else diffrax.UnsafeBrownianPath(*noise)
        )
        return diffrax.diffeqsolve(
            sde.terms(path, solver),
            solver,
            *span,
            None,
            sde.y0,
            sde.args,
            stepsize_controller=diffrax.StepTo(jnp.asarray(times)),
            adjoint=diffrax.ForwardMode(),
            max_steps=steps,
        ).ys

    return solve


def _seconds(function: Callable[[], Any]) -> tuple[float, float]:
    """Of the first call, which compiles, and of the best after it."""

    def once() -> float:
        start = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - start

    return once(), min(once() for _ in range(3))
