"""Measuring a few states of a few paths, to tell whether fixed steps can be trusted.

At each state a power iteration on differences of the drift draws out the Jacobian's
largest eigenvalues. Differences serve any field, with or without a derivative. An eager
run iterates in NumPy, so that nothing but the two fields is compiled.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._checks import is_traced
from ..brownian import OneStep
from ..engine import (
    PROBED_PATHS,
    PROBED_STATES,
    FixedSteps,
    Inputs,
    Probed,
    Schedule,
    Stepper,
    flat_state,
    make_schedule,
)
from ..equations import AbstractSDE, forward_terms
from ..stepping import size, traits_of
from ._stability import Checks, Evidence

_ITERATIONS = 5, 13
# No step is unstable with every |hλ| below this, so an eager iteration stops there.
_SLOW = 0.1
# The share of the noise's variance that rounding may add.
_MOST_ROUNDING = 0.05

Vectors = Float[Array, "paths states n"]


def check_run(plan: FixedSteps, probed: Probed, paths: int) -> Checks:
    """Whether the steps of a run of so many paths can be trusted."""
    stepper, inputs, schedule = plan.stepper, plan.inputs, plan.schedule
    steps = int(plan.steps.value)
    # The evaluations are kept to a few per cent of the run's, unless they are cheap.
    allowed = max(paths * steps // 16, 2**14 // stepper.sde.size) // (PROBED_STATES + 1)
    most = int(np.clip(allowed // _ITERATIONS[1], 1, PROBED_PATHS))
    iterations = int(np.clip(allowed // (most + 1), *_ITERATIONS))
    problem = stepper, inputs, schedule, steps, probed, most, iterations
    return (eqx.filter_jit(_judge) if is_traced(problem) else _judge)(*problem)


def evidence_at_start(sde: AbstractSDE, stepper: Stepper, steps: int) -> Evidence:
    """What so many steps would do at y0, at times all over the span, with no path run."""
    y0 = np.asarray(flat_state(sde.y0))
    states = np.broadcast_to(y0, (1, 1, PROBED_STATES + 1, y0.size))
    probed = Probed(np.zeros((1, 2), np.int32), states, y0[None], np.ones(1))  # pyright: ignore
    schedule = make_schedule(sde, steps, np.empty(0, sde.time_dtype))  # pyright: ignore
    steps = len(schedule.starts)
    return _evidence(stepper, None, schedule, steps, probed, 1, _ITERATIONS[1])


def _judge(*problem: Any) -> Checks:
    evidence = _evidence(*problem)
    return evidence.verdict(jnp if is_traced(evidence.products) else np)


def _evidence(
    stepper: Stepper,
    inputs: Inputs | None,
    schedule: Schedule,
    steps: int,
    probed: Probed,
    most: int,
    iterations: int,
) -> Evidence:
    xp: Any = jnp if is_traced(schedule, probed) else np
    traits, (paths, xs) = traits_of(stepper.solver), probed.thinned(most)
    starts, ends = (xp.asarray(x) for x in (schedule.starts, schedule.ends))
    last = np.arange(PROBED_STATES + 1) * steps // PROBED_STATES - 1
    times = xp.where(last < 0, starts[0], ends[last])
    times = xp.vstack([*[times] * (len(xs) - 1), xp.full_like(times, times[-1])])
    h, random = (ends - starts).max(), np.random.default_rng(0)
    signs = lambda *shape: random.choice([-1, 1], shape).astype(xs.dtype)
    ws = xp.sqrt(h) * signs(*xs.shape[:2], size(stepper.sde.noise_shape))
    fields = _compiled_fields(stepper, inputs, paths, times, ws)
    f, noise, friction = fields(xs)
    xp = jnp if is_traced(f, h) else np  # A field may close over a tracer.
    drift = lambda xs: h * xp.asarray(fields(xs)[0])
    # Every other state is moved on as by a solver's first stage. A nonlinear drift can
    # hold a path at a false equilibrium, where the step is stable.
    ahead = np.arange(PROBED_STATES + 1) % 2 / traits.stability
    v: Any = random.uniform(0.5, 1, xs.shape).astype(xs.dtype) * signs(*xs.shape)
    exact, noise = xs.shape[-1] <= 2, xp.asarray(noise)
    with np.errstate(all="ignore"):
        moved = xs + ahead.astype(xs.dtype)[None, :, None] * h * xp.asarray(f)
        products = _iterate(xp, drift, moved, noise, v, 2 if exact else iterations)
        rounded = _is_rounded(xp, xs, noise, steps)
    friction, sizes = (
        xp.asarray(friction).max() * float(traits.langevin),
        xp.abs(xs).max(-1),
    )
    first_order = functools.partial(_is_first_order, stepper, h)
    found = products, sizes, h, steps, friction, rounded
    return Evidence(*found, traits, first_order, exact)


def _iterate(
    xp: Any,
    drift: Callable[[Vectors], Vectors],
    xs: Vectors,
    noise: Vectors,
    v: Vectors,
    iterations: int,
) -> Float[Array, "3 3 paths states"]:
    """The products of the last three vectors of a power iteration that starts at v."""
    largest = lambda x: xp.abs(x).max(axis=-1, keepdims=True)
    # Each coordinate is measured in a unit of its own.
    unit = xp.abs(xs) + xp.abs(noise)
    unit = xp.maximum(unit, 0.01 * xp.where(largest(unit) > 0, largest(unit), 1))
    step = math.sqrt(float(np.finfo(xs.dtype).eps)) * unit
    # Paths often start exactly on a kink or a jump, so look a little to one side.
    aside = xs + 0.1 * noise + 16 * step * v
    here = drift(aside)

    def turn(_: Any, vectors: tuple[Vectors, ...]) -> tuple[Vectors, ...]:
        b, c = (x / (largest(vectors[2]) + 1e-30) for x in vectors[1:])
        return b, c, (drift(aside + step * c) - here) / step

    vectors = v, v, v
    if xp is jnp:
        vectors = jax.lax.fori_loop(0, iterations, turn, vectors)
    else:
        for k in range(iterations):
            vectors = turn(k, vectors)
            if k >= 2 and np.abs(vectors[2]).max() < _SLOW:
                break
    return xp.einsum("ipsn,jpsn->ijps", *[xp.stack(vectors)] * 2)


def _is_rounded(xp: Any, xs: Vectors, noise: Vectors, steps: int) -> Array:
    variance, eps = (noise * noise).mean(axis=(0, 1)), float(np.finfo(xs.dtype).eps)
    # The median passes over the few paths that blow up.
    rounding = eps**2 / 24 * xp.median((xs * xs).reshape(-1, xs.shape[-1]), axis=0)
    # It does no harm to a coordinate whose spread comes from the others.
    harmless = rounding * steps < _MOST_ROUNDING * xs[:, -1].var(axis=0)
    return ((variance > 0) & (rounding > _MOST_ROUNDING * variance) & ~harmless).any()


def _is_first_order(stepper: Stepper, h: Array) -> bool:
    terms = forward_terms(stepper.sde, OneStep(h, h, None), stepper.solver)
    try:
        return stepper.solver.order(terms) == 1
    except ValueError:  # Diffrax's Milstein solvers refuse to say.
        return True


def _compiled_fields(stepper: Stepper, *rest: Any) -> Callable[[Vectors], Any]:
    """`_fields` as a function of the states, which is cheap to call again."""
    leaves, structure = jax.tree.flatten((Stepper(stepper.sde, stepper.solver), *rest))
    constants = tuple(None if eqx.is_array(x) else x for x in leaves)
    arrays = [x if eqx.is_array(x) else None for x in leaves]
    return functools.partial(_fields, structure, constants, arrays)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _fields(
    structure: Any, constants: tuple[Any, ...], arrays: list[Any], xs: Vectors
) -> tuple[Array, ...]:
    """At each state the drift, the noise of a step, and the largest friction."""
    pairs = zip(constants, arrays, strict=True)
    leaves = (x if y is None else y for x, y in pairs)
    stepper, inputs, paths, times, ws = structure.unflatten(leaves)

    def along(own: Any, *states: Array) -> tuple[Array, ...]:
        sde = (stepper if own is None else eqx.combine(own, stepper)).sde
        return jax.vmap(functools.partial(_fields_at, sde))(*states)

    own = inputs and inputs.own(stepper, paths)
    return jax.lax.stop_gradient(jax.vmap(along)(own, times, xs, ws))


def _fields_at(sde: AbstractSDE, t: Array, x: Array, w: Array) -> tuple[Array, ...]:
    # A solver of the equation's own calculus, so that the drift is not converted.
    stratonovich = sde.calculus == "stratonovich"
    solver = diffrax.Heun() if stratonovich else diffrax.Euler()
    drift, diffusion = forward_terms(sde, OneStep(t, t, None), solver).terms
    y, w = _shaped(x, sde.y0), _shaped(w, sde.noise_shape)
    friction = 0 * t if sde.friction is None else flat_state(sde.friction).max()
    f, noise = drift.vf(t, y, sde.args), diffusion.vf_prod(t, y, sde.args, w)
    return flat_state(f), flat_state(noise), friction


def _shaped(flat: Float[Array, " n"], template: PyTree) -> PyTree[Array]:
    def take(x: Array) -> Array:
        nonlocal flat
        count = 2 if x.dtype.kind == "c" else 1
        parts, flat = jnp.split(flat, [count * x.size])
        parts = parts.reshape(count, *x.shape)
        return jax.lax.complex(parts[0], parts[1]) if count == 2 else parts[0]

    return jax.tree.map(take, template)
