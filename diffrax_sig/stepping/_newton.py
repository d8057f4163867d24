"""The implicit equation d = known + γ h f(t, y + d) of a stage, for its change d."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int

from .._numerics import all_finite, like, nan_unless, select
from ..tracing import sparsity
from ._brackets import differentiating
from ._jacobians import Linear, Vector, structure_for

# (c, d) ↦ h f at the fraction c of the step and the state y + d.
Drift = Callable[[float, Vector], Vector]
Solved = tuple[Vector, Bool[Array, ""]]

# A correction counts if the next one is at most this share of it.
_CONTRACTION = 0.6
# The residual that is small enough, as a share of the stage's change. A stalled
# iteration has met the rounding inside the drift.
_TOLERANCE, _FINE_TOLERANCE, _STALLED_TOLERANCE = 3e-4, 1e-6, 1e-2
_UNROLLED_SWEEPS, _MOST_SWEEPS = 2, 8
_PERIOD, _ABSOLUTE_IN_PERIOD = 16, 4


class Stages(abc.ABC):
    """Solves the stages of one step. Derivatives are those of the exact roots."""

    drift: Drift

    def solve(self, c: float, gamma: float, known: Vector, guess: Vector) -> Solved:
        """d, and whether it was found. If not, d is 0, where derivatives are finite."""

        def search(residual: Linear, guess: Vector) -> tuple[Vector, Array]:
            d, found = self._search(residual, c, gamma, known, guess)
            # An output that is not a float would need a tangent of its own.
            return jnp.where(found, d, 0), found.astype(d.dtype)

        residual = lambda d: d - known - gamma * self.drift(c, d)
        d, found = jax.lax.custom_root(residual, guess, search, self._inverse, True)
        return d, found > 0

    @abc.abstractmethod
    def resolvent(self, c: float, gamma: float, d: Vector) -> Linear:
        """v ↦ (I − γ h f′(y + d))⁻¹ v, which damps the stiff parts of v."""

    @abc.abstractmethod
    def _search(
        self, residual: Linear, c: float, gamma: float, known: Vector, guess: Vector
    ) -> Solved: ...

    @abc.abstractmethod
    def _inverse(self, linear: Linear, v: Vector) -> Vector:
        """For the derivative of a residual. It must not raise."""


class RootFinderStages(Stages):
    """By a root finder of Optimistix, and by its own linear solver."""

    def __init__(
        self, drift: Drift, y: Vector, finder: Any, tags: frozenset, max_steps: int
    ):
        self.drift, self.y, self.finder = drift, y, finder
        self.tags, self.max_steps = tags, max_steps
        default = lx.AutoLinearSolver(well_posed=True)
        self.linear_solver = getattr(finder, "linear_solver", default)

    def resolvent(self, c: float, gamma: float, d: Vector) -> Linear:
        _, linear = jax.linearize(lambda d: d - gamma * self.drift(c, d), d)
        return functools.partial(self._inverse, linear, checked=False)

    def _search(
        self, residual: Linear, c: float, gamma: float, known: Vector, guess: Vector
    ) -> Solved:
        options = {"max_steps": self.max_steps, "throw": False, "tags": self.tags}
        root = optx.root_find(lambda d, _: residual(d), self.finder, guess, **options)
        # A finder's atol may be below what the last digits of the state do to the residual.
        d, eps = root.value, 4 * float(jnp.finfo(guess.dtype).eps)
        nudge = eps * (abs(self.y) + abs(d)) * like(np.resize([1, -1], d.size), d)
        left = residual(d)
        rounding = abs(residual(d + nudge) - left) + eps * (abs(d) + abs(known))
        is_exact = jnp.all(abs(left) <= rounding) & all_finite(rounding)
        return d, (root.result == optx.RESULTS.successful) | is_exact

    def _inverse(self, linear: Linear, v: Vector, *, checked: bool = True) -> Vector:
        """If `checked`, a solve that fails gives NaN."""

        def solve(tags: frozenset, linear: Linear, v: Vector) -> Vector:
            shape = jax.ShapeDtypeStruct(v.shape, v.dtype)
            matrix = lx.FunctionLinearOperator(linear, shape, tags)
            found = lx.linear_solve(matrix, v, self.linear_solver, throw=False)
            succeeded = found.result == lx.RESULTS.successful
            return nan_unless(succeeded, found.value) if checked else found.value

        # Lineax's own derivatives raise for the whole batch if one path's solve fails.
        forward = functools.partial(solve, self.tags)
        transposed = functools.partial(solve, lx.transpose_tags(self.tags))
        return jax.lax.custom_linear_solve(linear, v, forward, transposed)


class _Iterate(NamedTuple):
    d: Vector
    shift: Float[Array, ""]
    found: Bool[Array, ""]
    count: Int[Array, ""]


class _Sweep(NamedTuple):
    d: Vector
    correction: Vector
    going: Bool[Array, ""]
    found: Bool[Array, ""]
    stalled: Bool[Array, ""]
    taken: Int[Array, ""]


class NewtonStages(Stages):
    """By Newton's method, with each factorisation kept while its corrections shrink.

    The stages of a large system begin with one Jacobian. Where no correction
    shrinks, or the matrix is not sound, a shift is added to its diagonal. The iterates
    then follow dd/dτ = −residual, which leads to a stable root and to no other.
    """

    def __init__(self, drift: Drift, y: Vector, max_steps: int):
        self.drift, self.y, self.max_steps = drift, y, max_steps
        self.structure = structure_for(y.size, sparsity(lambda d: drift(0.5, d), y))
        self.eps = float(jnp.finfo(y.dtype).eps)
        fine = self.structure.unrolled and y.dtype == jnp.float64
        self.tolerance = _FINE_TOLERANCE if fine else _TOLERANCE
        with differentiating(
            "An implicit solver takes the drift's Jacobian",
            "use diffrax_sig.ExponentialRalston",
        ):
            self.first_jacobian = self._jacobian(0.5, jnp.zeros_like(y))

    def _jacobian(self, c: float, d: Vector) -> Array:
        _, linear = jax.linearize(functools.partial(self.drift, c), d)
        return self.structure.entries(linear, d)

    def resolvent(self, c: float, gamma: float, d: Vector) -> Linear:
        return self.structure.factor(self._jacobian(c, d), 1, gamma).solve

    def _search(
        self, residual: Linear, c: float, gamma: float, known: Vector, guess: Vector
    ) -> Solved:
        improve = functools.partial(self._improve, residual, gamma, known)
        zero = jnp.zeros((), guess.dtype)
        start = _Iterate(guess, zero, jnp.asarray(False), jnp.int32(0))
        if not self.structure.unrolled:  # Or a second copy to compile costs more.
            start = improve(self.first_jacobian, start, fresh=False)
        end = jax.lax.while_loop(
            lambda x: ~x.found & (x.count < self.max_steps),
            lambda x: improve(self._jacobian(c, x.d), x, fresh=True),
            start,
        )
        return end.d, end.found

    def _inverse(self, linear: Linear, v: Vector) -> Vector:
        matrix = self.structure.entries(linear, jnp.zeros(v.shape, v.dtype))
        return self.structure.factor(matrix, 0, -1).solve(v)

    def _improve(
        self,
        residual: Linear,
        gamma: float,
        known: Vector,
        J: Array,
        start: _Iterate,
        *,
        fresh: bool,
    ) -> _Iterate:
        """The corrections of one factorisation. A `fresh` J is that at `start`."""
        solve, sound = self.structure.factor(J, 1 + start.shift, gamma)
        correction = solve(residual(start.d))
        reach = abs(self.y) + abs(start.d) + abs(correction)
        # A coordinate that has decayed cannot be corrected by less than the least float.
        least = float(jnp.finfo(reach.dtype).tiny) / self.eps
        rounding = 4 * self.eps * gamma * self.structure.times(abs(J), reach + least)

        def sweep(x: _Sweep) -> _Sweep:
            d = x.d - x.correction
            left = residual(d) + start.shift * (d - start.d)
            correction = solve(left)
            # The residual is tested, since an outdated J can make any correction small.
            # A coordinate that hardly moves may borrow from the others, up to its size.
            change, size = abs(d) + abs(d - known), abs(self.y + d)
            borrowed = jnp.minimum(size, change.max())
            small = abs(left) <= self.tolerance * (change + borrowed) + rounding
            pending = jnp.where(small, 0, abs(correction))
            shrinks = _shrinks(
                pending, abs(x.correction), reach + abs(known), start.count
            )
            take = x.going & shrinks
            allowed = _STALLED_TOLERANCE * change + _TOLERANCE * borrowed
            near = abs(left) <= allowed + rounding
            near = near | (abs(correction) <= 8 * self.eps * size)
            d, correction = select(take, (d, correction), (x.d, x.correction))
            return _Sweep(
                d,
                correction,
                take,
                jnp.where(take, small.all(), x.found),
                x.stalled | (x.going & ~shrinks & (x.taken == 0) & near.all()),
                x.taken + take.astype(jnp.int32),
            )

        no = jnp.asarray(False)
        sound = sound & jnp.isfinite(rounding).all()
        end = _Sweep(start.d, correction, sound, no, no, jnp.int32(0))
        if self.structure.unrolled:
            end = jax.lax.fori_loop(0, _UNROLLED_SWEEPS, lambda _, x: sweep(x), end)
        else:
            going = lambda x: x.going & ~x.found & (x.taken < _MOST_SWEEPS)
            end = jax.lax.while_loop(going, sweep, end)
        found = (end.found | (end.stalled & fresh)) & (start.shift == 0)
        eased = jnp.where(start.shift > 0.2, start.shift / 8, 0)
        raised = jnp.maximum(8 * start.shift, 1) if fresh else start.shift
        return _Iterate(
            jnp.where(found, end.d - end.correction, end.d),
            jnp.where((end.taken > 0) | end.stalled, eased, raised),
            found,
            start.count + 1,
        )


def _shrinks(new: Vector, old: Vector, sizes: Vector, count: Array) -> Array:
    """Whether a correction is enough smaller than the one before it.

    In absolute terms, a large coordinate can hide the divergence of a small one. Relative
    to their sizes, one that others drive from near zero fails at any damping. So a long
    search takes the two tests in turns.
    """
    test = lambda weights: (weights * new).max() <= _CONTRACTION * (weights * old).max()
    if new.size == 1:
        return test(1)
    relative = lambda: test(jnp.where(sizes > 0, 1 / sizes, 0))
    return jax.lax.cond(
        count % _PERIOD < _ABSOLUTE_IN_PERIOD, lambda: test(1), relative
    )
