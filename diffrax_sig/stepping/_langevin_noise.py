"""The noise of Langevin dynamics at a temperature, which Diffrax's term lacks."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._numerics import safe_sqrt
from ._base import Y
from ._langevin import each, per_leaf


class LangevinNoise(diffrax.UnderdampedLangevinDiffusionTerm):
    """sqrt(2γu kT) dW in the velocity alone.

    Attributes:
        in_control: The increments carry sqrt(kT), and the field does not. Langevin
            solvers need that, since they form sqrt(2γu) themselves.
    """

    kT: PyTree[Array]
    in_control: bool = eqx.field(static=True)

    def __init__(self, gamma: Any, u: Any, kT: Any, path: Any, *, in_control: bool):
        super().__init__(gamma, u, path)
        self.kT, self.in_control = kT, in_control

    def vf(self, t: ArrayLike, y: Y, args: PyTree) -> PyTree[Array]:
        v = y[1]
        gamma, u = per_leaf("gamma", self.gamma, v), per_leaf("u", self.u, v)
        # In SI units a product of two of these can leave the range of float32.
        root = lambda gamma, u, v: jnp.broadcast_to(
            safe_sqrt(2 * gamma) * safe_sqrt(u), v.shape
        )
        field = jax.tree.structure(v).unflatten(
            each(root, gamma, u, jax.tree.leaves(v))
        )
        return field if self.in_control else self._scaled(field)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        control = super().contr(t0, t1, **kwargs)
        if not self.in_control:
            return control
        if not isinstance(control, diffrax.AbstractBrownianIncrement):
            return self._scaled(control)
        fields = {x: getattr(control, x, None) for x in "WHK"}
        scaled = {x: self._scaled(w) for x, w in fields.items() if w is not None}
        return dataclasses.replace(control, **scaled)

    def _scaled(self, tree: PyTree[Array]) -> PyTree[Array]:
        leaves, structure = jax.tree.flatten(tree)
        roots = map(safe_sqrt, per_leaf("kT", self.kT, tree))
        return structure.unflatten(each(jnp.multiply, list(roots), leaves))
