import dataclasses
import math
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, ArrayLike, PyTree

from .._checks import describe, require
from .._numerics import add, all_finite, combine, like
from ..signature import matched_slope, require_field
from ..stepping import (
    AbstractAdditiveSolver,
    AbstractInformedSolver,
    Convolution,
    Coordinates,
    Step,
    Traits,
    Y,
    rates,
    times,
)

# For a step, and for one of its cells if it has any.
_Plan = tuple[Convolution, ...]


def _as_linear(linear: Any) -> Any:
    if isinstance(linear, lx.AbstractLinearOperator):
        return linear
    is_list = lambda x: isinstance(x, list)
    linear = jax.tree.map(
        lambda x: jnp.asarray(x) if is_list(x) else x, linear, is_leaf=is_list
    )
    leaves = jax.tree.leaves(linear)
    if not leaves or not all(eqx.is_array_like(x) for x in leaves):
        raise TypeError(
            "linear must be a number, a diagonal, a matrix or a lineax operator, but got "
            f"{describe(linear)}; wrap a function in lineax.FunctionLinearOperator."
        )
    linear = jax.tree.map(jnp.asarray, linear)
    finite = all_finite(linear)
    return require(linear, finite, "linear must be finite")


class ExponentialRalston(
    AbstractAdditiveSolver, AbstractInformedSolver, diffrax.AbstractAdaptiveSolver
):
    """Strong order 1.5 for dy = (A y + f(t, y)) dt + g(t) dW, and exact in law if f = 0.

    `ShiftedRalston` with the linear part followed exactly. With z = hA, the functions
    φ_k(z) = Σ_j z^j/(j + k)!, and I(s) = ∫ e^(A(s − u)) g dW the noise up to the time s,

        f0 = f(y + Z − C/2)
        f1 = f(e^(2z/3) y + (2h/3) φ_1(2z/3) f0 + Z + C/6)
        y' = e^z y + h φ_1(z) f0 + (3h/2) φ_2(z) (f1 − f0) + I(h)

    Z is the mean of I over the step given W, H and K. C is Ralston's rise, scaled so
    that f sees each mode's true variance. I(h) is its mean given W, H and K plus a normal
    with the remaining covariance, so a linear equation with constant g has its exact
    covariance at any step.

    A step costs two evaluations of the drift and 10 products with functions of A, which
    are made once for each length of step. Choose it where the stiffness is linear, as in
    a discretised SPDE, and above all where A is diagonal. The error estimate is the gap
    to the step without f1. Adaptive steps renew the functions each time, which for a
    matrix costs O(n³).

    Source: Foster, section 5.3.2, for A = 0; the rest is derived in
    docs/background/stiff.md.

    Attributes:
        linear: A. The drift still returns all of A y + f(t, y). A number, a diagonal
            shaped like y, a matrix for the flattened state, or a lineax operator.
        cells: Into how many equal steps a finer solve on the same path divides each
            step. The two then share I, which W, H and K alone do not settle for a fast
            mode. `convergence` sets it.
    """

    linear: Any = eqx.field(converter=_as_linear)
    cells: ArrayLike | None = eqx.field(default=None, kw_only=True)
    _plan: _Plan | None = eqx.field(default=None, kw_only=True, repr=False)

    levy_area: ClassVar[type] = diffrax.SpaceTimeTimeLevyArea
    traits: ClassVar[Traits] = dataclasses.replace(
        AbstractAdditiveSolver.traits, stability=math.inf, reads_cells=True
    )
    init_recomputes_state: ClassVar[bool] = True

    @property
    def minimal_levy_area(self) -> type:
        return diffrax.AbstractSpaceTimeTimeLevyArea

    def check(self, step: Step, y: Y) -> None:
        require_field(step.increment, "K", type(self).__name__)
        super().check(step, y)

    def for_step(self, *, saved: ArrayLike, cells: ArrayLike | None) -> Any:
        return self if cells is None else self._with(cells=cells, _plan=None)

    def prepared(
        self, terms: Any, t0: ArrayLike, t1: ArrayLike, y0: Y, args: PyTree
    ) -> Any:
        return self._with(_plan=self._with(_plan=None).init(terms, t0, t1, y0, args))

    def _with(self, **fields: Any) -> "ExponentialRalston":
        where = lambda solver: [getattr(solver, name) for name in fields]
        return eqx.tree_at(where, self, [*fields.values()], is_leaf=lambda x: x is None)

    def init(
        self, terms: Any, t0: ArrayLike, t1: ArrayLike, y0: Y, args: PyTree
    ) -> _Plan | None:
        super().init(terms, t0, t1, y0, args)
        if self._plan is not None:
            return None
        return self._new_plan(Step.of(terms, t0, t1, args), y0)

    def _new_plan(self, step: Step, y: Y) -> _Plan:
        h = step.signed_dt
        lengths = [h] if self.cells is None else [h, h / like(self.cells, h)]
        A = Coordinates(y).matrix(self.linear)
        return tuple(Convolution.of(A, x, step, y) for x in lengths)

    def step(
        self,
        terms: Any,
        t0: ArrayLike,
        t1: ArrayLike,
        y0: Y,
        args: PyTree,
        solver_state: _Plan | None,
        made_jump: ArrayLike,
    ) -> tuple[Y, Y | None, dict[str, Y], Any, diffrax.RESULTS]:
        del made_jump
        step = Step.of(terms, t0, t1, args)
        old: Any = self._plan or solver_state
        # Equal steps differ by the rounding of their ends.
        rounding = 2 * float(jnp.finfo(old[0].h.dtype).eps) * (abs(t0) + abs(t1))
        fits = abs(step.signed_dt - old[0].h) <= rounding
        new = jax.checkpoint(lambda: self._new_plan(step, y0))
        plan = jax.lax.cond(fits, lambda: old, new)
        y1, error = self._advance(step, y0, plan, terms)
        state = None if self._plan else plan
        return y1, error, {"y0": y0, "y1": y1}, state, diffrax.RESULTS.successful

    def advance(self, step: Step, y: Y) -> tuple[Y, Y]:
        terms = diffrax.MultiTerm(step.drift_term, step.noise_term)
        return self._advance(step, y, self._new_plan(step, y), terms)

    def _advance(self, step: Step, y: Y, plan: _Plan, terms: Any) -> tuple[Y, Y]:
        linear, flow, coordinates = plan[0], plan[0].flow, Coordinates(y)
        flat, state = coordinates.vector, coordinates.state
        start = flat(y)
        # A fast mode remembers only the end of the step.
        g_early, g_late = step.diffusion(0, y), step.diffusion(1, y)
        g = lambda w: flat(g_late(w))

        def slope(c: float, shift: Array) -> Array:
            """h (A y + f(y + shift))."""
            drift = step.drift(c, state(start + shift))
            return flat(drift) - times(flow.Z, shift)

        noise = rates(g, step.increment)
        mean = linear.weighted(noise, first=2)
        rise = times(flow.rise, g(matched_slope(step.increment, "WHK")))
        f0 = slope(0, mean - rise / 2)
        f1 = slope(2 / 3, 2 / 3 * times(flow.partial, f0) + mean + rise / 6)

        if self.cells is None:
            rest = linear.rest(g, step.increment)
        else:
            rest = self._joined(step, terms, plan[1], g, start) - linear.weighted(noise)
        # What a change of g adds is weighted by 2 (φ_1 − φ_2), which is 1 at z = 0.
        w = combine((1, step.increment.W), (2, step.increment.H))
        moved, bend = flat(g_early(w)) - g(w), 3 / 2 * (f1 - f0)
        pushes = [add(f0, noise[0], moved), add(bend, noise[1], -moved), noise[2]]
        change = linear.weighted(pushes) + rest
        error = linear.weighted([moved, bend - moved])
        return state(start + change), state(error)

    def _joined(
        self, step: Step, terms: Any, cell: Convolution, g: Any, like_this: Array
    ) -> Array:
        """I(h) from the cells' own, by I = e^(A h2) I1 + I2."""
        cells: Any = self.cells
        node = lambda k: step.t0 + (step.t1 - step.t0) * like(k / cells, step.t0)

        def extend(k: Array, total: Array) -> Array:
            increment = Step.of(terms, node(k), node(k + 1), step.args).increment
            own = cell.weighted(rates(g, increment)) + cell.rest(g, increment)
            return total + times(cell.flow.phi[0], total) + own

        return jax.lax.fori_loop(0, cells, extend, jnp.zeros_like(like_this))

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 1.5

    def error_order(self, terms: Any) -> float:
        return 1.5
