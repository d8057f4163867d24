"""Heston's stochastic volatility model, its exact flows and its call price.

Bates's model adds jumps to it, and takes the same steps between them.
"""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._checks import as_positive, as_scalar, is_traced, require
from .._numerics import like, safe_divide, safe_sqrt, select
from ..equations import SDE, as_state
from ..events import Jumps
from ..solvers import StrangLogODE as GeneralStrangLogODE
from ..stepping import AbstractSignatureSolver, Fault, Step, Traits
from ._asset import (
    Parameters,
    as_finite,
    check_model,
    growth,
    jump_cumulant,
    jump_parameters,
    jump_rate,
    log_jump,
)
from ._fourier import call_price

_NAMES = ("kappa", "theta", "sigma", "rho")


class HestonState(NamedTuple):
    log_price: Any
    variance: Any

    @property
    def price(self) -> Array:
        return jnp.exp(self.log_price)


class _Heston(SDE):
    @property
    def flows(self) -> dict[str, Any]:
        """For `mlmc`, whose coupling may call for `StrangLogODE` at any parameters."""
        return {"drift_flow": heston_drift_flow, "noise_flow": heston_noise_flow}

    def default_solver(self, *, adaptive: bool) -> diffrax.AbstractSolver:
        if adaptive:
            return super().default_solver(adaptive=True)
        if is_traced(self.args):
            return StrangOrQuadraticExponential()
        # In NumPy, since under jit even known arrays would give a tracer.
        sinks = _sinks(jax.tree.map(np.asarray, self.args))
        return QuadraticExponential() if sinks else StrangLogODE()


class _Bates(_Heston):
    pass


def _sinks(args: Parameters) -> Any:
    """Whether the Stratonovich drift carries V below zero from near it."""
    return args["sigma"] ** 2 > 4 * args["kappa"] * args["theta"]


def heston(
    *,
    r: ArrayLike = 0.1,
    q: ArrayLike = 0.0,
    kappa: ArrayLike = 2.0,
    theta: ArrayLike = 0.1,
    sigma: ArrayLike = 0.5,
    rho: ArrayLike = 0.0,
    s0: ArrayLike = 20.0,
    v0: ArrayLike = 0.4,
    t1: float = 1.0,
) -> SDE:
    """Heston's model of a price S with variance V, on [0, t1].

        dS = (r − q) S dt + √V S (√(1 − ρ²) dW_0 + ρ dW_1)
        dV = κ (θ − V) dt + σ √V dW_1

    The state has the fields `log_price` and `variance`, and the property `price`. With
    fixed steps, `solver=None` is `StrangLogODE` with the exact flows. It keeps V ≥ 0
    for all parameters, but the order falls once Feller's σ² ≤ 2κθ fails. Beyond
    σ² = 4κθ it is Andersen's quadratic-exponential step, with his correction that makes
    exp((q − r) t) S a martingale. Other solvers may take V below zero, where √V is read
    as 0. `args` holds r, kappa, theta, sigma and rho, and the dividend yield q if that is
    traced or not zero.

    The defaults are those of Foster, section 5.2.2.
    """
    dividend = {"q": q} if is_traced(as_scalar("q", q)) or q != 0 else {}
    y0, args = _inputs(kappa, theta, sigma, rho, s0, v0, r=r, **dividend)
    t1 = as_positive("t1", t1)
    return _Heston(_drift, _diffusion, y0, 0.0, t1, args=args)  # pyright: ignore[reportCallIssue]


def bates(
    *,
    r: ArrayLike = 0.1,
    q: ArrayLike = 0.0,
    kappa: ArrayLike = 2.0,
    theta: ArrayLike = 0.1,
    sigma: ArrayLike = 0.5,
    rho: ArrayLike = 0.0,
    rate: ArrayLike = 1.0,
    jump_mean: ArrayLike = -0.1,
    jump_std: ArrayLike = 0.15,
    s0: ArrayLike = 20.0,
    v0: ArrayLike = 0.4,
    t1: float = 1.0,
) -> SDE:
    """Bates's model: `heston`, with the jumps of `merton` in the price.

        dS/S = (r − q − λ k) dt + √V (√(1 − ρ²) dW_0 + ρ dW_1) + (exp(J) − 1) dN
        dV = κ (θ − V) dt + σ √V dW_1,        k = E exp(J) − 1

    N is a Poisson process with the `rate` λ, and each J is normal with `jump_mean` and
    `jump_std`. The state and the default solver are those of `heston`, and the defaults
    are those of the two models. `args` holds every parameter but s0, v0 and t1.

    Source: Bates, "Jumps and stochastic volatility: exchange rate processes implicit in
    Deutsche Mark options".
    """
    jumps = jump_parameters(rate, jump_mean, jump_std)
    y0, args = _inputs(kappa, theta, sigma, rho, s0, v0, r=r, q=q, **jumps)
    t1, events = as_positive("t1", t1), Jumps(jump_rate, _jump)
    return _Bates(_drift, _diffusion, y0, 0.0, t1, args=args, events=events)  # pyright: ignore[reportCallIssue]


def _inputs(
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    s0: ArrayLike,
    v0: ArrayLike,
    **others: ArrayLike,
) -> tuple[HestonState, Parameters]:
    """y0 and args, checked."""
    others = {name: as_finite(name, x) for name, x in others.items()}
    holds = abs(as_scalar("rho", rho)) <= 1
    rho = require(rho, holds, "rho must lie in [-1, 1]", rho=rho)
    positive = {"kappa": kappa, "theta": theta, "sigma": sigma, "s0": s0, "v0": v0}
    values = {name: as_positive(name, x) for name, x in positive.items()}
    # One dtype, so that typing a parameter another way does not recompile.
    args = as_state({**values, **others, "rho": rho})
    return HestonState(jnp.log(args.pop("s0")), args.pop("v0")), args


def _drift(t: Array, y: HestonState, args: Parameters) -> HestonState:
    reversion = args["kappa"] * (args["theta"] - y.variance)
    return HestonState(growth(args) - y.variance / 2, reversion)


def _diffusion(t: Array, y: HestonState, args: Parameters) -> HestonState:
    root, rho = safe_sqrt(y.variance), args["rho"]
    return HestonState(
        jnp.stack([safe_sqrt(1 - rho * rho) * root, rho * root]),
        jnp.stack([jnp.zeros_like(root), args["sigma"] * root]),
    )


def _jump(t: Array, y: HestonState, args: Parameters, key: PRNGKeyArray) -> HestonState:
    return HestonState(y.log_price + log_jump(args, key), y.variance)


def heston_drift_flow(
    t: Array, dt: Array, y: HestonState, args: Parameters
) -> HestonState:
    """The `drift_flow` of `heston`: V relaxes to ξ = θ − σ²/(4κ) at the rate κ."""
    kappa, sigma = args["kappa"], args["sigma"]
    level = args["theta"] - sigma * sigma / (4 * kappa)
    slope = growth(args) - level / 2 - args["rho"] * sigma / 4
    decay, gap = jnp.expm1(-kappa * dt), y.variance - level
    return HestonState(
        y.log_price + slope * dt + gap * (decay / (2 * kappa)),
        y.variance + gap * decay,
    )


def heston_noise_flow(
    t: Array, increment: Any, y: HestonState, args: Parameters
) -> HestonState:
    """The `noise_flow` of `heston` for `StrangLogODE`: √V moves by σ W_1/2.

    If σ² > 4κθ, the drift's flow would carry V below zero from near it. This is then
    a moment-matched step that leaves V high enough. The default solver has a far smaller
    bias there.
    """
    sinks = _sinks(args) & (increment.dt > 0)
    return jax.lax.cond(sinks, _matched_noise, _exact_noise, t, increment, y, args)


def _exact_noise(
    t: Array, increment: Any, y: HestonState, args: Parameters
) -> HestonState:
    sigma, rho = args["sigma"], args["rho"]
    W, own = increment.W, safe_sqrt(1 - rho * rho)
    mean_root = safe_sqrt(y.variance) + sigma / 4 * W[1]
    from_area = own * sigma / 2 * increment.A[0, 1]
    return HestonState(
        y.log_price + mean_root * (own * W[0] + rho * W[1]) - from_area,
        (safe_sqrt(y.variance) + sigma / 2 * W[1]) ** 2,
    )


def _matched_noise(
    t: Array, increment: Any, y: HestonState, args: Parameters
) -> HestonState:
    """Itô's dV = σ √V dW, with the Stratonovich term of both half drifts undone."""
    kappa, sigma, rho = args["kappa"], args["sigma"], args["rho"]
    h, W = increment.dt, increment.W
    shift = lambda t: sigma * sigma / (4 * kappa) * jnp.expm1(kappa * t)
    start = jnp.maximum(y.variance - shift(-h / 2), 0)
    end = _Matched(start, sigma * sigma * h).sample(safe_divide(W[1], safe_sqrt(h)))
    shared = rho * ((end - start) / sigma + sigma * h / 4)
    own = safe_sqrt((1 - rho * rho) * (start + end) / 2) * W[0]
    return HestonState(y.log_price + shared + own, end + shift(h / 2))


class _Matched:
    """Andersen's non-negative variable with this mean, and the variance mean · spread.

    Far from zero it is a squared normal, and otherwise zero or exponential.
    """

    def __init__(self, mean: Array, spread: Array):
        self.mean, self.is_far = mean, 3 * mean > 2 * spread
        ratio = spread / jnp.where(self.is_far, 2 * mean, 1 + spread)
        self.alpha = spread / (2 + 2 * jnp.sqrt(1 - ratio))
        self.exponential_mean = (mean + spread) / 2

    def sample(self, normal: Array, tail_dtype: Any = None) -> Array:
        far = (safe_sqrt(self.mean - self.alpha) + safe_sqrt(self.alpha) * normal) ** 2
        tail = jax.scipy.special.erfc(jnp.asarray(normal * 0.5**0.5, tail_dtype)) / 2
        odds = safe_divide(self.mean, self.exponential_mean * like(tail, normal))
        near = self.exponential_mean * jnp.log(jnp.maximum(odds, 1))
        return jnp.where(self.is_far, far, near)

    def cumulant(self, A: Array, if_infinite: Array) -> Array:
        """log E exp(A x)."""
        room = 1 - A * jnp.where(self.is_far, 2 * self.alpha, self.exponential_mean)
        is_finite = room > 0
        slope = A / jnp.where(is_finite, room, 1)
        log = jnp.log(1 + slope * jnp.where(self.is_far, 2 * self.alpha, self.mean))
        value = jnp.where(self.is_far, slope * (self.mean - self.alpha) + log / 2, log)
        return jnp.where(is_finite, value, if_infinite)


def _quadratic_exponential(step: Step, y: HestonState) -> HestonState:
    kappa, theta, sigma, rho = (step.args[name] for name in _NAMES)
    V, W, h = y.variance, step.increment.W, like(step.increment.dt, y.variance)
    relaxed = -jnp.expm1(-kappa * h)
    kept, gained = V * (1 - relaxed), theta * relaxed
    spread = sigma**2 * relaxed / kappa * safe_divide(kept + gained / 2, kept + gained)
    law = _Matched(kept + gained, spread)
    # Our normals have float32's digits, in which erfc is several times as fast.
    end = law.sample(safe_divide(W[1], safe_sqrt(h)), np.float32)
    weight = (rho * kappa / sigma - rho * rho / 2) * h / 2
    A = rho / sigma + weight
    # With ρ > 0, a long step may have no correction. Andersen's plain drift serves then.
    L = law.cumulant(A, rho / sigma * (V + kappa * theta * h) - weight * V)
    own = (1 - rho * rho) * (V + end) / 2
    change = growth(step.args) * h + A * end - L - own * h / 2 + safe_sqrt(own) * W[0]
    return HestonState(y.log_price + change, end)


class QuadraticExponential(AbstractSignatureSolver, diffrax.AbstractItoSolver):
    """Andersen's step for `heston`, with his martingale correction.

    V′ has its exact mean and variance. With A = ρ/σ + (ρκ/σ − ρ²/2) h/2,

        log S += (r − q) h + A V′ − log E exp(A V′) − J h/2 + √J W_0
        J = (1 − ρ²)(V + V′)/2

    Source: Andersen, "Efficient simulation of the Heston stochastic volatility model".
    """

    levy_area: ClassVar[type] = diffrax.BrownianIncrement
    minimal_levy_area: ClassVar[type] = diffrax.BrownianIncrement
    traits: ClassVar = Traits(exact_drift=True, weak_order=2, stability=np.inf)

    def check(self, step: Step, y: HestonState) -> None:
        """W is all that it reads."""

    def advance(self, step: Step, y: HestonState) -> tuple[HestonState, None]:
        return _quadratic_exponential(step, y), None


class StrangLogODE(GeneralStrangLogODE):
    """With the model's own flows, so that no program need compile a test of them."""

    def __init__(self):
        self.drift_flow, self.noise_flow = heston_drift_flow, _exact_noise

    def faults(self, step: Step, y: HestonState) -> Iterator[Fault]:
        yield from ()


class StrangOrQuadraticExponential(StrangLogODE):
    """For traced parameters, which may lie on either side of σ² = 4κθ."""

    def advance(self, step: Step, y: HestonState) -> tuple[HestonState, None]:
        strang, _ = super().advance(step, y)
        return select(_sinks(step.args), _quadratic_exponential(step, y), strang), None


def heston_call_price(sde: SDE, strike: ArrayLike) -> Any:
    """E[exp(−r t1) max(S − strike, 0)] for a `heston` model, by Lewis's integral.

    Known parameters give a float, computed in float64 from a few thousand values of the
    characteristic function. If one of them or the strike is traced, as under `jax.jit`,
    `jax.vmap` or `jax.grad`, the result is an array in the model's dtype, from 37,000
    values, or 16,000 in float32. The error is a few roundings of s0, unless the law is
    nearly singular, as with ρ = ±1 and σ² far above 2κθ.

    Source: Lewis, "A simple option formula for general jump-diffusion and other
    exponential Lévy processes".
    """
    check_model(sde, _Heston, "heston")
    return call_price((_cumulant,), strike, sde.t1, {**sde.args, **sde.y0._asdict()})


def bates_call_price(sde: SDE, strike: ArrayLike) -> Any:
    """E[exp(−r t1) max(S − strike, 0)] for a `bates` model, by Lewis's integral.

    Its type, cost and error are those of `heston_call_price`, for any rate of jumps. It
    can be differentiated in the strike and in every parameter but t1.
    """
    check_model(sde, _Bates, "bates", _jump)
    args = {**sde.args, **sde.y0._asdict()}
    return call_price((_cumulant, jump_cumulant), strike, sde.t1, args)


def _cumulant(xp: Any, z: Any, t: float, args: dict[str, Any]) -> Any:
    """log E (S / E S)^z, in the form that never crosses the logarithm's cut."""
    kappa, theta, sigma, rho = (args[name] for name in _NAMES)
    b, square = kappa - rho * sigma * z, z * (1 - z)
    # b² + σ² z (1 − z), whose terms in z² would cancel as ρ nears ±1.
    own = (1 - rho) * (1 + rho) * sigma**2
    d = xp.sqrt(kappa**2 + z * (sigma * (sigma - 2 * kappa * rho) - own * z))
    root, span = -square / (b + d), -xp.expm1(-d * t) / (2 * d)
    excess = sigma**2 * root * span
    # NumPy's loses the digits of a small complex number.
    log = (scipy.special.log1p if xp is np else xp.log1p)(excess)
    level = kappa * theta * (root * t - 2 * log / sigma**2)
    return level - args["variance"] * square * span / (1 + excess)
