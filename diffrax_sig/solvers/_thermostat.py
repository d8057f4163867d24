import math
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
from jaxtyping import Array

from .._numerics import like, safe_divide
from ..signature import Given, Piece, pieces_of, space_space_time_mean
from ..stepping import (
    AbstractGivenSolver,
    Step,
    ThermostatDrift,
    ThermostatNoise,
    Traits,
    Y,
    each,
    find,
    gradient_leaves,
    per_leaf,
    phi_functions,
)


class Thermostat(
    AbstractGivenSolver, diffrax.AbstractItoSolver, diffrax.AbstractStratonovichSolver
):
    """Strong order 1.5 for adaptive Langevin dynamics, from one gradient a step.

    A symmetric splitting between two jumps of the momentum. With G(s) the rate of ξ
    when the squared momenta are s, and L the conditional mean of the space-space-time
    area,

        S  = σ² (W²/12 − H² + 2L/h)
        V  = v + σ (W/2 + H),    X = x + h V/(2m),    Ξ = ξ + h G(V² + S)/2
        V' = V after a time h with the friction Ξ/m and the force −∇f(X)
        v' = V' + σ (W/2 − H),   x' = X + h V'/(2m),  ξ' = Ξ + h G(V'² + S)/2

    S is what the mean of σ²W_u² over the step has beyond the first jump's square. It is
    the only term of the local error of size h² that the Gaussian integrals do not fix.
    The solver takes a `ThermostatSDE` or its terms, and has no error estimate.

    Foster's conclusion proposes this use of L and gives no scheme; this one is ours.

    Attributes:
        given: "WH", "WHn" or "WHK". None takes the most that the path offers.
        estimator: False puts the plain mean h²/12 in the place of L, for comparison. The
            order is the same, and the error tends to 5 times that of "WHK".
    """

    given: Given | None = eqx.field(static=True, default=None)
    estimator: bool = eqx.field(static=True, default=True)
    traits: ClassVar[Traits] = Traits(weak_order=2, stability=math.inf)

    def check_terms(self, terms: Any) -> None:
        if not (find(terms, ThermostatDrift) and find(terms, ThermostatNoise)):
            raise ValueError(
                "Thermostat solves adaptive Langevin dynamics alone, but got other "
                "terms; use a diffrax_sig.ThermostatSDE, or its terms(path)."
            )

    def advance(self, step: Step, y: Y) -> tuple[Y, None]:
        [drift] = find(step.drift_term, ThermostatDrift)
        x, v, xi = jax.tree.leaves(y[0]), jax.tree.leaves(y[1]), y[2]
        h, sigma = like(step.signed_dt, xi), step.noise_term.vf(step.t0, y, step.args)
        masses = per_leaf("mass", drift.mass, y[0])
        pieces = [
            Piece(*(like(field, xi) for field in piece[:3]))
            for piece in pieces_of(step.increment)
        ]

        def spread(piece: Piece, area: Array) -> Array:
            mean_area = safe_divide(like(area, xi), piece.dt)
            return sigma**2 * (piece.W**2 / 12 - piece.H**2 + 2 * mean_area)

        def half_step(x: list[Array], v: list[Array], xi: Array) -> tuple[Any, Array]:
            rate = drift.friction_rate(each(lambda v, S: v * v + S, v, spreads), masses)
            x = each(lambda x, v, m: x + h / 2 * v / m, x, v, masses)
            return x, xi + h / 2 * rate

        def damp(v: Array, gradient: Array, mass: Array) -> Array:
            decay, phi1 = phi_functions(xi * h / mass, 1)
            return decay * v - h * phi1 * gradient

        spreads = each(spread, pieces, self._areas(step))
        v = each(lambda v, piece: v + sigma * (piece.W / 2 + piece.H), v, pieces)
        x, xi = half_step(x, v, xi)
        position = jax.tree.structure(y[0]).unflatten(x)
        v = each(damp, v, gradient_leaves(drift.grad_f, position, step.args), masses)
        x, xi = half_step(x, v, xi)
        v = each(lambda v, piece: v + sigma * (piece.W / 2 - piece.H), v, pieces)
        return jax.tree.structure(y).unflatten([*x, *v, xi]), None

    def _areas(self, step: Step) -> list[Array]:
        if not self.estimator:
            return [piece.dt**2 / 12 for piece in pieces_of(step.increment)]
        given = self.conditioning(step)
        means = space_space_time_mean(step.increment, given, diagonal=True)
        return jax.tree.leaves(means)

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 1.5
