"""The implicit equation d = known + γ h f(t, y + d) of a stage, for its change d."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int

from .._numerics import select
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


class Stages(abc.ABC):
    """Solves the stages of one step. Derivatives are those of the exact roots."""

    @abc.abstractmethod
    def solve(self, c: float, gamma: float, known: Vector, guess: Vector) -> Solved:
        """d, and whether it was found."""

    @abc.abstractmethod
    def resolvent(self, c: float, gamma: float, d: Vector) -> Linear:
        """v ↦ (I − γ h f′(y + d))⁻¹ v, which damps the stiff parts of v."""


class RootFinderStages(Stages):
    """By a root finder of Optimistix, and by its own linear solver."""

    def __init__(self, drift: Drift, finder: Any, tags: frozenset, max_steps: int):
        self.drift, self.finder = drift, finder
        self.tags, self.max_steps = tags, max_steps
        default = lx.AutoLinearSolver(well_posed=True)
        self.linear_solver = getattr(finder, "linear_solver", default)

    def solve(self, c: float, gamma: float, known: Vector, guess: Vector) -> Solved:
        root = optx.root_find(
            lambda d, known: d - known - gamma * self.drift(c, d),
            self.finder,
            guess,
            known,
            max_steps=self.max_steps,
            adjoint=optx.ImplicitAdjoint(self.linear_solver),
            throw=False,
            tags=self.tags,
        )
        return root.value, root.result == optx.RESULTS.successful

    def resolvent(self, c: float, gamma: float, d: Vector) -> Linear:
        _, linear = jax.linearize(lambda d: d - gamma * self.drift(c, d), d)
        shape = jax.ShapeDtypeStruct(d.shape, d.dtype)
        matrix = lx.FunctionLinearOperator(linear, shape, self.tags)
        return lambda v: (
            lx.linear_solve(matrix, v, self.linear_solver, throw=False).value
        )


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

    def solve(self, c: float, gamma: float, known: Vector, guess: Vector) -> Solved:
        def search(residual: Linear, guess: Vector) -> tuple[Vector, Array]:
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
            # An output that is not a float would need a tangent of its own.
            return end.d, end.found.astype(guess.dtype)

        def solve_tangent(linear: Linear, v: Vector) -> Vector:
            matrix = self.structure.entries(linear, jnp.zeros(v.shape, v.dtype))
            return self.structure.factor(matrix, 0, -1).solve(v)

        residual = lambda d: d - known - gamma * self.drift(c, d)
        d, found = jax.lax.custom_root(residual, guess, search, solve_tangent, True)
        return d, found > 0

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
        rounding = 4 * self.eps * gamma * self.structure.times(abs(J), reach)

        def sweep(x: _Sweep) -> _Sweep:
            d = x.d - x.correction
            left = residual(d) + start.shift * (d - start.d)
            correction = solve(left)
            # The residual is tested, since an outdated J can make any correction small.
            # A coordinate that hardly moves may borrow from the others, up to its size.
            change, size = abs(d) + abs(d - known), abs(self.y + d)
            change = change + jnp.minimum(size, change.max())
            small = abs(left) <= self.tolerance * change + rounding
            pending = jnp.where(small, 0, abs(correction))
            shrinks = pending.max() <= _CONTRACTION * abs(x.correction).max()
            take = x.going & shrinks
            near = abs(left) <= _STALLED_TOLERANCE * change + rounding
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
