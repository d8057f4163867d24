"""Vector fields that carry their reading, and the wrappers that change their clock."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..tracing import FieldReading, divisors_in_time

Field = Callable[[Any, PyTree[Array], PyTree], PyTree]

# A divisor vanishes on an end of a step if, next to it, it has less than this share of
# its size that many times further in. A power of t does so from t^0.02 on.
_SHARE, _FURTHER = 0.95, 16


class ReadField(eqx.Module):
    """A field of an `SDE`, which a solver need not trace to know its structure."""

    reading: FieldReading = eqx.field(static=True)


class MirroredField(eqx.Module):
    """A vector field on the clock −t, by which `simulate` solves backwards."""

    field: Field
    negate: bool = eqx.field(static=True)

    def __call__(self, t: ArrayLike, y: PyTree[Array], args: PyTree) -> PyTree:
        value = self.field(-jnp.asarray(t), y, args)
        return jax.tree.map(jnp.negative, value) if self.negate else value


class InnerField(eqx.Module):
    """A vector field that is read from inside a step, whatever time a solver asks for."""

    field: Field
    step: tuple[Array, Array]
    ends: tuple[Array, Array]

    def __call__(self, t: ArrayLike, y: PyTree[Array], args: PyTree) -> PyTree:
        t = jnp.asarray(t, self.ends[0].dtype)
        inner, reading = jnp.clip(t, *self.ends), _reading(self.field)
        if reading is None or reading.poles_in_time:
            end = jnp.where(t < self.ends[0], *self.step).astype(t.dtype)
            at = lambda t: self.field(t, y, args)
            inner = jnp.where(inner == t, t, off_poles(at, end, inner, self.step))
        return self.field(inner, y, args)


def inner_ends(t0: Array, t1: Array) -> tuple[Array, Array]:
    """The ends of a step, moved inwards by more than the rounding of a grid of times."""
    if not jnp.issubdtype(t0.dtype, jnp.floating):
        t0, t1 = t0.astype(float), t1.astype(float)
    eps, h = float(jnp.finfo(t0.dtype).eps), t1 - t0
    margin = eps * (4 * jnp.maximum(abs(t0), abs(t1)) + 64 * abs(h))
    margin = jax.lax.stop_gradient(jnp.sign(h) * jnp.minimum(margin, abs(h) / 2))
    return t0 + margin, t1 - margin


def off_poles(
    field: Callable[[Array], PyTree], end: Array, near: Array, step: tuple[Array, Array]
) -> Array:
    """The time at which to read a field for an end of a step: `near` it, as a rule.

    Next to a pole the field is huge, and a guard such as where(t > 0, 1 / t, 0) holds
    only on the end itself. If rounding has moved the end off the pole, the guard may
    fail there too, and the middle of the step stands in.
    """
    divisors, jumps = divisors_in_time(field, near)
    if divisors is None:
        return near
    end, middle = (x.astype(near.dtype) for x in (end, (step[0] + step[1]) / 2))
    if not jumps:
        return end
    far = end + _FURTHER * (near - end)
    far = jnp.where(abs(far - end) < abs(middle - end), far, middle)
    pole = missed = jnp.asarray(False)
    times = jax.lax.stop_gradient((end, near, far, middle))
    for on, by, beyond, inside in zip(*map(divisors, times), strict=True):
        # Cancellation, as in 1 − exp(−t), can leave a divisor at zero for a while.
        vanishes = (by < _SHARE * beyond) | ((by == 0) & (inside > 0))
        pole |= vanishes.any()
        missed |= (vanishes & (on > 0) & (on < beyond)).any()
    return jnp.where(missed, middle, jnp.where(pole, end, near))


def as_written(term: diffrax.AbstractTerm) -> diffrax.AbstractTerm:
    """The term, with its field read at the very time that is asked for."""
    is_inner = lambda x: isinstance(x, InnerField)
    return jax.tree.map(lambda x: x.field if is_inner(x) else x, term, is_leaf=is_inner)


def find(tree: PyTree, kind: Any) -> list[Any]:
    """The nodes of a type, also inside the wrapper that Diffrax puts around terms."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def reading_of(term: diffrax.AbstractTerm) -> FieldReading | None:
    """What is known of a term's field, if an `SDE` made it."""
    terms = find(term, diffrax.ODETerm | diffrax.ControlTerm)
    return _reading(terms[0].vector_field) if len(terms) == 1 else None


def _reading(field: Any) -> FieldReading | None:
    while isinstance(field, MirroredField | InnerField):
        field = field.field
    return field.reading if isinstance(field, ReadField) else None
