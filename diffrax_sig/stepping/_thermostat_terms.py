"""The drift and the noise of adaptive Langevin dynamics, on the state (x, v, ξ)."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._numerics import combine, like
from ._base import Y
from ._langevin import Leaves, each, gradient_leaves, per_leaf


class ThermostatDrift(eqx.Module):
    grad_f: Callable[[PyTree[Array], PyTree], PyTree[Array]]
    mass: PyTree[Array]
    beta: Array
    nu: Array

    def __call__(self, t: ArrayLike, y: Y, args: PyTree) -> Y:
        x, v, xi = y
        masses, momenta = per_leaf("mass", self.mass, x), jax.tree.leaves(v)
        dx = each(operator.truediv, momenta, masses)
        dv = each(lambda w, g: -xi * w - g, dx, gradient_leaves(self.grad_f, x, args))
        dxi = self.friction_rate([v * v for v in momenta], masses)
        return jax.tree.structure(y).unflatten([*dx, *dv, dxi])

    def friction_rate(self, squares: Leaves, masses: Leaves) -> Array:
        """dξ/dt, from the squares of the momenta."""
        excess = lambda s, m: jnp.sum((s / m - 1 / like(self.beta, s)) / m)
        total = functools.reduce(operator.add, each(excess, squares, masses))
        return total / like(self.nu, total)


class ThermostatNoise(diffrax.AbstractTerm):
    """σ dW in the momentum alone."""

    sigma: Array
    control: diffrax.AbstractBrownianPath

    def vf(self, t: ArrayLike, y: Y, args: PyTree) -> Array:
        return like(self.sigma, y[2])

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return self.control.evaluate(t0, t1, **kwargs)

    def prod(self, vf: Array, control: PyTree[Array]) -> Y:
        dv = combine((vf, control))
        return jax.tree.map(jnp.zeros_like, dv), dv, jnp.zeros_like(vf)
