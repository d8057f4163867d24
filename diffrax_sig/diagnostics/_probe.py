"""Measuring a few states of a few paths, to tell whether fixed steps can be trusted.

At each state a power iteration on differences of the drift draws out the Jacobian's
largest eigenvalues. Differences serve any field, with or without a derivative.
"""

import math
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..backend import (
    SAMPLED_PATHS,
    Backend,
    Job,
    Lanes,
    compiled,
    is_transforming,
    map_paths,
)
from ..brownian import OneStep, at
from ..engine import (
    PROBED_STATES,
    FixedSteps,
    Inputs,
    Probed,
    Stepper,
    flat_states,
    make_schedule,
)
from ..equations import AbstractSDE, forward_terms
from ..stepping import size, traits_of
from ._stability import Checks, Evidence, amplification, eigenvalues

_ITERATIONS = 5, 13
# So few entries of the drift take milliseconds even in code that is not optimised.
_BRIEF_WORK = 2**18
# The share of the noise's variance that rounding may add.
_MOST_ROUNDING = 0.05

Vector = Float[Array, " n"]


def check_run(
    plan: FixedSteps, probed: Probed, paths: int, backend: Backend | None
) -> Checks:
    """Whether a run's steps can be trusted. `probed` has its farthest end."""
    steps, n = int(plan.steps.value), probed.states.shape[-1]
    # The evaluations are kept to a few per cent of the run's, unless they are cheap.
    allowed = max(paths * steps // 16, 2**14 // n) // PROBED_STATES
    most = min(max(allowed // _ITERATIONS[1], 1), SAMPLED_PATHS)
    iterations = min(max(allowed // (most + 1), _ITERATIONS[0]), _ITERATIONS[1])
    if len(probed.paths) > most + 1:
        picks = np.append(np.linspace(0, len(probed.paths) - 2, most), -1).astype(int)
        probed = Probed(probed.paths[picks], probed.states[picks])
    problem = plan.stepper, plan.inputs, plan.outline, steps, probed, iterations
    arguments = *problem, None if backend == "native" else backend
    return compiled(_judge, *arguments) if is_transforming() else _judge(*arguments)


def evidence_at_start(
    sde: AbstractSDE, stepper: Stepper, steps: int, backend: Backend | None
) -> Evidence:
    """What so many steps would do at y0, at times all over the span, with no path run."""
    y0 = flat_states(jax.device_get(sde.y0), xp=np)
    states: Any = np.broadcast_to(y0, (2, PROBED_STATES, y0.size))
    schedule = make_schedule(sde, steps, np.empty(0, sde.time_dtype))  # pyright: ignore
    run = schedule.outline(PROBED_STATES), steps, Probed(np.zeros(2, np.int32), states)  # pyright: ignore
    backend = None if backend == "native" else backend
    return _evidence(stepper, None, *run, _ITERATIONS[1], backend)


def _judge(*problem: Any) -> Checks:
    return _evidence(*problem).verdict(jnp if is_transforming() else np)


def _evidence(
    stepper: Stepper,
    inputs: Inputs | None,
    outline: Float[Array, " states+1"],
    steps: int,
    probed: Probed,
    iterations: int,
    backend: Backend | None,
) -> Evidence:
    *shape, n = probed.states.shape
    count, iterations = math.prod(shape), 2 if n <= 2 else iterations
    counts = np.array([steps, iterations], np.int32)
    probe = _Probe(stepper, inputs, probed, outline, counts)
    is_brief = count * iterations * n < _BRIEF_WORK
    job = Job(probe, count, iterations, n, n + 6, count, is_brief=is_brief)
    found = map_paths(job._replace(has_derivative=False), backend).each
    found, xp = found.reshape(*shape, -1), jnp if is_transforming() else np
    *measured, friction = found[..., :6].transpose(2, 0, 1)
    with np.errstate(all="ignore"):
        rounded = _is_rounded(xp, probed.states, found[..., 6:], steps)
    return Evidence._make([*measured, outline[-1], steps, friction.max(), rounded])


def _directions(
    count: int, n: int, noises: int, dtype: Any
) -> tuple[np.ndarray, np.ndarray]:
    """For each state, the signs of its noise and the first vector of its iteration."""
    random = np.random.default_rng(0)
    signs = lambda *shape: random.choice([-1, 1], shape).astype(dtype)
    return signs(count, noises), random.uniform(0.5, 1, (count, n)).astype(
        dtype
    ) * signs(count, n)


class _Probe(NamedTuple):
    """Maps the number of a state to one vector of what is measured there.

    That holds the first five fields of `Evidence`, the largest friction, and the noise of
    a step. `counts` are those of the steps and of the iterations.
    """

    stepper: Stepper
    inputs: Inputs | None
    probed: Probed
    outline: Float[Array, " states+1"]
    counts: Any

    def __call__(self, numbers: Int[Array, "*count"]) -> tuple[Array, None]:
        return lax.stop_gradient(Lanes.of(numbers).map(self._measure)(numbers)), None

    def _measure(self, number: Int[Array, ""]) -> Array:
        stepper, inputs, (paths, states), outline, counts = self
        row, column = (f(number, np.int32(PROBED_STATES)) for f in (lax.div, lax.rem))
        if inputs:
            stepper = stepper.with_own(inputs.own(stepper, at(paths, row)))
        sde, traits, h = stepper.sde, traits_of(stepper.solver), outline[-1]
        t = lax.select(row == len(paths) - 1, outline[-2], at(outline, column))
        x, n = at(at(states, row), column), states.shape[-1]
        sizes = len(paths) * PROBED_STATES, n, size(sde.noise_shape)
        signs, v = (at(table, number) for table in _directions(*sizes, x.dtype))
        # A solver of the equation's own calculus, so that the drift is not converted.
        solver = diffrax.Euler() if sde.calculus == "ito" else diffrax.Heun()
        f, g = forward_terms(sde, OneStep(t, t, None), solver).terms
        flat = lambda y: lax.stop_gradient(flat_states(y))
        w = _shaped(lax.sqrt(h) * signs, sde.noise_shape)
        noise = flat(g.vf_prod(t, _shaped(x, sde.y0), sde.args, w))
        drift = lambda x: h * flat(f.vf(t, _shaped(x, sde.y0), sde.args))
        # Every other state is moved on as by a solver's first stage. A nonlinear drift can
        # hold a path at a false equilibrium, where the step is stable.
        ahead = (column & 1).astype(x.dtype) / traits.stability
        vectors = _iterate(drift, x, ahead, noise, v, counts[1])
        products = lax.dot_general(
            vectors, vectors, (((1,), (1,)), ((), ())), "highest"
        )
        mode, steps = eigenvalues(products, n <= 2), counts[0].astype(x.dtype)
        growth = amplification(*mode, steps, traits, _is_first_order(stepper, h))
        friction = 0 * t if sde.friction is None else flat(sde.friction).max()
        found = *mode, *growth, abs(x).max(), friction * float(traits.langevin)
        return jnp.concatenate([jnp.stack(found), noise])


def _iterate(
    drift: Any, x: Vector, ahead: Array, noise: Vector, v: Vector, iterations: Array
) -> Float[Array, "3 n"]:
    """The last three vectors of a power iteration from v.

    Two turns before it find where to look, so that the drift is compiled once.
    """

    def turn(k: Array, state: tuple[Vector, ...]) -> tuple[Vector, ...]:
        centre, step, here, *vectors = state
        scale = abs(vectors[2]).max() + 1e-30
        b, c = vectors[1] / scale, vectors[2] / scale
        value = drift(lax.select(k < 0, centre, centre + step * c))
        moved = x + ahead * value
        # Each coordinate is measured in a unit of its own.
        unit = abs(moved) + abs(noise)
        largest = unit.max()
        unit = jnp.maximum(unit, 0.01 * jnp.where(largest > 0, largest, 1))
        small = math.sqrt(float(np.finfo(x.dtype).eps)) * unit
        # Paths often start exactly on a kink or a jump, so look a little to one side.
        aside = moved + 0.1 * noise + 16 * small * v
        return (
            *_where(k == -2, (aside, small), (centre, step)),
            *_where(k < 0, (value, v, v, v), (here, b, c, (value - here) / step)),
        )

    return jnp.stack(
        lax.fori_loop(np.int32(-2), iterations, turn, (x, v, v, v, v, v))[3:]
    )


def _where(holds: Array, first: Any, second: Any) -> list[Array]:
    return [lax.select(holds, a, b) for a, b in zip(first, second, strict=True)]


def _is_rounded(xp: Any, xs: Array, noise: Array, steps: int) -> Array:
    squares, eps = (xs * xs).reshape(-1, xs.shape[-1]), float(np.finfo(xs.dtype).eps)
    variance = (noise * noise).sum(axis=(0, 1)) / len(squares)
    is_lost = lambda rounding: (variance > 0) & (rounding > _MOST_ROUNDING * variance)
    if xp is np and not is_lost(eps**2 / 24 * squares.max(axis=0)).any():
        return np.False_  # pyright: ignore[reportReturnType]
    # The median passes over the few paths that blow up.
    rounding = eps**2 / 24 * xp.median(squares, axis=0)
    # It does no harm to a coordinate whose spread comes from the others.
    harmless = rounding * steps < _MOST_ROUNDING * xs[:, -1].var(axis=0)
    return (is_lost(rounding) & ~harmless).any()


def _is_first_order(stepper: Stepper, h: Array) -> bool:
    terms = forward_terms(stepper.sde, OneStep(h, h, None), stepper.solver)
    try:
        return stepper.solver.order(terms) == 1
    except ValueError:  # Diffrax's Milstein solvers refuse to say.
        return True


def _shaped(flat: Float[Array, " n"], template: PyTree) -> PyTree[Array]:
    def take(x: Array) -> Array:
        nonlocal flat
        count = 2 if x.dtype.kind == "c" else 1
        parts, flat = jnp.split(flat, [count * x.size])
        parts = parts.reshape(count, *x.shape)
        return lax.complex(parts[0], parts[1]) if count == 2 else parts[0]

    return jax.tree.map(take, template)
