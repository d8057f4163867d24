"""Measuring a few states of a few paths, to tell whether a run's steps can be trusted.

At each state a power iteration on differences of the drift draws out the Jacobian's
largest eigenvalues. Differences serve any field, with or without a derivative.
"""

import math
from typing import Any, Literal, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._checks import is_traced
from .._numerics import at, replaced
from ..backend import (
    Backend,
    Job,
    Lanes,
    is_staging,
    is_transforming,
    map_paths,
    traced_once,
)
from ..brownian import OneStep
from ..engine import PROBED_STATES, Inputs, Probed, Stepper, flat_states
from ..equations import forward_terms
from ..stepping import size, traits_of
from ._rounding import is_near_rounding
from ._stability import amplification, eigenvalues, may_be_unsound

# So few entries of the drift take milliseconds even in code that is not optimised.
_BRIEF_WORK = 2**18

Vector = Float[Array, " n"]


class Hints(NamedTuple):
    """Of one state. Their sums spare most eager runs the rest of the checks.

    Attributes:
        suspect: The step may be unstable, too long for the friction, or rounded.
        fourth: |hλ|⁴ for the fastest mode.
        oscillates: That mode turns faster than it decays.
        damping: If so, a lower bound on the share of its energy that a step takes.
        friction: The same for all coordinates, where the equation states it.
    """

    suspect: Any
    fourth: Any
    oscillates: Any
    damping: Any
    friction: Any


class Probe(NamedTuple):
    """Maps the number of a state to one vector of what is measured there.

    That holds the drift and the noise of a step. Unless it `finds` those "fields" alone,
    it goes on with the first five fields of `Evidence` and the friction that limits the
    step, and then perhaps with the "hints".

    Attributes:
        outline: The time of each column of states, and then the step.
        counts: Those of the steps and of the iterations.
    """

    stepper: Stepper
    inputs: Inputs | None
    probed: Probed
    outline: Float[Array, " states+1"]
    counts: Any
    finds: Literal["fields", "modes", "hints"]

    def run(
        self, iterations: int, backend: Backend | None
    ) -> Float[Array, "p states k"]:
        """At all states. `iterations` is a bound on their count."""
        *shape, n = self.probed.states.shape
        count = math.prod(shape)
        if is_staging() and self.finds == "fields":
            # Unlike a kernel, this is not compiled unless the checks are used.
            found = traced_once(Probe.__call__, self, np.arange(count, dtype=np.int32))[
                0
            ]
        else:
            is_brief = count * iterations * n < _BRIEF_WORK
            job = Job(self, count, iterations, n, 2 * n + 11, count, is_brief=is_brief)
            found = map_paths(job._replace(has_derivative=False), backend).each
        return without_derivatives(found).reshape(*shape, -1)

    def __call__(self, numbers: Int[Array, "*count"]) -> tuple[Array, None]:
        return lax.stop_gradient(Lanes.of(numbers).map(self._measure)(numbers)), None

    def _measure(self, number: Int[Array, ""]) -> Array:
        stepper, inputs, (paths, states), outline, counts, finds = self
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
        terms_of = lambda sde: forward_terms(sde, OneStep(t, t, None), solver).terms
        f, g = terms_of(sde)
        if traits.langevin:  # These solve for the friction, so it limits no step.
            f = terms_of(replaced(sde, gamma=0.0))[0]
        flat = lambda y: lax.stop_gradient(flat_states(y))
        w = _shaped(lax.sqrt(h) * signs, sde.noise_shape)
        noise = flat(g.vf_prod(t, _shaped(x, sde.y0), sde.args, w))
        drift = lambda x: h * flat(f.vf(t, _shaped(x, sde.y0), sde.args))
        if finds == "fields":
            return jnp.concatenate([drift(x), noise])
        # Every other state is moved on as by a solver's first stage. A nonlinear drift can
        # hold a path at a false equilibrium, where the step is stable.
        ahead = (column & 1).astype(x.dtype) / traits.stability
        first, vectors = _iterate(drift, x, ahead, noise, v, counts[1])
        products = lax.dot_general(
            vectors, vectors, (((1,), (1,)), ((), ())), "highest"
        )
        mode, steps = eigenvalues(products, n <= 2), counts[0].astype(x.dtype)
        growth = amplification(*mode, steps, traits, _is_first_order(stepper, h))
        frictions = 0 * t if sde.friction is None else flat(sde.friction)
        is_limit = traits.langevin and not traits.any_friction
        found = [*mode, *growth, abs(x).max(), frictions.max() * float(is_limit)]
        if finds == "hints":
            suspect = may_be_unsound(growth[0], steps, h * found[-1])
            suspect |= is_near_rounding(x, first, noise)
            # Where the drift is flat there is no mode, and its NaN would spoil the sums.
            real, imaginary = (lax.select(z == z, z, 0 * h) for z in mode)
            square = real * real + imaginary * imaginary
            oscillates = (imaginary > -real).astype(x.dtype)
            # With more than two coordinates, the mode's damping is known only roughly.
            damping = oscillates * (-2 * real - 0.2 * (n > 2) * imaginary)
            found += Hints(
                suspect.astype(x.dtype),
                square * square,
                oscillates,
                damping,
                h * frictions.min(),
            )
        return jnp.concatenate([first, noise, jnp.stack(found)])


def is_concrete(*trees: Any) -> bool:
    """Whether NumPy can read what is measured of these, as it can under an eager grad."""
    if not is_transforming():
        return True
    return not is_staging() and not is_traced(without_derivatives(trees))


def without_derivatives(tree: Any) -> Any:
    stop = lambda x: lax.stop_gradient(x) if is_traced(x) else x
    return jax.tree.map(stop, tree) if is_transforming() else tree


def _directions(
    count: int, n: int, noises: int, dtype: Any
) -> tuple[np.ndarray, np.ndarray]:
    """For each state, the signs of its noise and the first vector of its iteration."""
    random = np.random.default_rng(0)
    signs = lambda *shape: random.choice([-1, 1], shape).astype(dtype)
    return signs(count, noises), random.uniform(0.5, 1, (count, n)).astype(
        dtype
    ) * signs(count, n)


def _iterate(
    drift: Any, x: Vector, ahead: Array, noise: Vector, v: Vector, iterations: Array
) -> tuple[Vector, Float[Array, "3 n"]]:
    """The drift at x, and the last three vectors of a power iteration from v.

    Two turns before it find where to look, so that the drift is compiled once.
    """

    def turn(k: Array, state: tuple[Vector, ...]) -> tuple[Vector, ...]:
        first, centre, step, here, *vectors = state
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
            *_where(k == -2, (value, aside, small), (first, centre, step)),
            *_where(k < 0, (value, v, v, v), (here, b, c, (value - here) / step)),
        )

    end = lax.fori_loop(np.int32(-2), iterations, turn, (x, x, v, v, v, v, v))
    return end[0], jnp.stack(end[4:])


def _where(holds: Array, first: Any, second: Any) -> list[Array]:
    return [lax.select(holds, a, b) for a, b in zip(first, second, strict=True)]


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
