"""Whether the columns of a diffusion commute: g_i′ g_j = g_j′ g_i."""

from collections.abc import Callable, Iterator

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._numerics import add, like
from ._base import Step, Y
from ._brackets import NOT_DIFFERENTIABLE, derivative
from ._fields import reading_of
from ._guarded import AbstractGuardedSolver, Fault, disagree
from ._structure import acts_as_one_noise

# How far each probe is from y0, as a share of each coordinate. None changes a sign.
_REACH = (0, 0.01, 0.1, 0.3, 0.6, 0.9, 0.9, 0.9)


class AbstractCommutativeSolver(
    AbstractGuardedSolver, diffrax.AbstractStratonovichSolver
):
    """A solver that has its order only if the noise commutes."""

    def faults(self, step: Step, y: Y) -> Iterator[Fault]:
        yield from super().faults(step, y)
        reading = reading_of(step.noise_term)
        if (reading and reading.commutes) or acts_as_one_noise(step, y):
            return
        noise = lambda c, x, w: step.diffusion(like(c, step.t0), x)(w)
        for broken in fails_to_commute(noise, y, step.increment.W):
            yield broken, not_commuting(type(self).__name__)


def not_commuting(solver: str) -> str:
    return (
        f"{solver} needs commutative noise, but g_i′ g_j ≠ g_j′ g_i near y0; use "
        "diffrax_sig.StrangLogODE or diffrax_sig.SPaRK, and do not declare "
        "commutative=True."
    )


def fails_to_commute(
    noise: Callable[[Array, Y, PyTree[Array]], Y], y: Y, shape: PyTree
) -> list[Bool[Array, ""]]:
    """[Whether (g u)′(g v) ≠ (g v)′(g u)] for some fixed u, v at points around y.

    `noise(c, y, w)` is g w at the fraction c of some interval, and `shape` is that of
    w. The list is empty if g cannot be differentiated. Passing is no proof.
    """
    rng = np.random.default_rng(0)

    def draws(tree: PyTree) -> PyTree[Array]:
        draw = lambda x: rng.uniform(-1, 1, (len(_REACH), *x.shape)).astype(x.dtype)
        return jax.tree.map(draw, tree)

    def probe(c: Array, reach: Array, shift: Y, u: PyTree, v: PyTree) -> tuple[Y, ...]:
        move = lambda x, z: like(reach, x) * z * jnp.where(x == 0, 1, x)
        x = add(y, jax.tree.map(move, y, shift))
        gu, gv = (lambda x: noise(c, x, u)), (lambda x: noise(c, x, v))
        gv_x, one_way = derivative(gv, x, gu(x))
        scrambled = jax.tree.map(lambda g, z: g * like(z, g), gv_x, shift)
        return one_way, derivative(gu, x, gv_x)[1], derivative(gu, x, scrambled)[1]

    times = jnp.linspace(0, 1, len(_REACH), dtype=jnp.float32)
    reach = jnp.array(_REACH, jnp.float32)
    inputs = times, reach, draws(y), draws(shape), draws(shape)
    try:
        return [disagree(*jax.vmap(probe)(*inputs))]
    except NOT_DIFFERENTIABLE:
        return []
