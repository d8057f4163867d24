"""The functions of Z = hA by which dy = A y dt + g dW is solved exactly over a step.

A diagonal Z is a number or a vector, and has closed forms. A matrix is halved until a
series is accurate, and its functions are doubled back. That needs no eigenvectors, so it
holds for defective matrices, has derivatives everywhere, and runs on any device.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Array, Float

from .._numerics import like, polynomial, safe_sqrt, sign
from ._langevin_flow import phi_functions

# A series starts from this norm, at which W, H and K leave a variance of 1e-14.
_SMALL_NORM, _SERIES_LENGTH, _MOST_DOUBLINGS = 1 / 32, 9, 48
_MOST_TERMS = 16
_SPREADS = np.array([1, 12**-0.5, 720**-0.5])


class LinearFlow(NamedTuple):
    """With φ_k(Z) = Σ_j Z^j/(j + k)!.

    Attributes:
        phi: e^Z − 1, and then φ_1(Z) to φ_4(Z).
        partial: φ_1(2Z/3).
        rise: d(Z), which scales the noise that the two stages spread apart.
    """

    Z: Array
    phi: list[Array]
    partial: Array
    rise: Array


def times(M: Array, x: Array) -> Array:
    """M x for a function M of Z, and x a vector, a matrix or another such function.

    M with three axes holds the blocks of a block diagonal, and x is then a vector.
    """
    if M.ndim == 2:
        return jnp.matmul(M, x, precision="highest")
    if M.ndim == 3:
        return jnp.sum(M * x.reshape(len(M), 1, -1), axis=2).ravel()
    return M.reshape(M.shape + (1,) * (x.ndim - M.ndim)) * x


def _moments(phi: list[Array]) -> list[Array]:
    """The weights of W, √12 H and √720 K in ∫ e^(A(h − s)) dW."""
    _, p1, p2, p3 = phi[:4]
    return [p1, math.sqrt(3) * (p1 - 2 * p2), math.sqrt(5) * (p1 - 6 * p2 + 12 * p3)]


def diagonal_flow(z: Array) -> LinearFlow:
    _, *phi = phi_functions(-z, 4)
    partial, further = (phi_functions(-c * z, 1)[1] for c in (2 / 3, 4 / 3))
    rise = safe_sqrt(3 * further - 24 * phi_functions(-2 * z, 3)[3] + 12 * phi[2])
    return LinearFlow(z, [jnp.expm1(z), *phi], partial, rise)


def _tail_series(length: int) -> list[float]:
    """Σ_{k≥3} (2k + 1) i_k(z/2)²/z⁶ in powers of z², for the Bessel functions i_k."""
    j, total = np.arange(length), np.zeros(length)
    for k in range(3, 3 + length):
        odd = scipy.special.factorial2(2 * (k + j) + 1, exact=False)
        bessel = 1 / (2.0 ** (k + 3 * j) * scipy.special.factorial(j) * odd)
        total[k - 3 :] += (2 * k + 1) * np.convolve(bessel, bessel)[: length + 3 - k]
    return total.tolist()


def diagonal_residual(flow: LinearFlow) -> Array:
    """r, where h r² is the variance of ∫ e^(λ(h − s)) dW given W, H and K."""
    near = abs(flow.Z) < 4
    z = jnp.where(near, flow.Z, 0)
    series = z**3 * jnp.exp(z / 2) * jnp.sqrt(polynomial(_tail_series(14), z * z))
    whole = phi_functions(-2 * flow.Z, 1)[1]
    rest = safe_sqrt(whole - sum(x * x for x in _moments(flow.phi)))
    return jnp.where(near, series, sign(flow.Z) * rest)


def _details() -> np.ndarray:
    """Three normals that, with W, H and K, span those of the step's two halves."""
    joined = np.array(
        [
            [1, 0, 0, 1, 0, 0],
            [1 / 4, 1 / 2, 0, -1 / 4, 1 / 2, 0],
            [0, 1 / 8, 1 / 4, 0, -1 / 8, 1 / 4],
        ]
    )
    return scipy.linalg.null_space(joined * np.tile(_SPREADS, 2)).T


# (residual of a half, e^Z of a half, the weights of the details) ↦ residual of the whole.
_Join = Callable[[Array, Array, Array], Array]


def flow_with_covariance(
    Z: Array, g: Float[Array, "n m"]
) -> tuple[LinearFlow, Float[Array, "n n"]]:
    """With L, such that h L Lᵀ is the covariance of ∫ e^(A(h − s)) g dW given W, H, K."""

    def join(old: Array, decay: Array, details: Array) -> Array:
        new = jnp.concatenate([times(x, g) for x in details], axis=1)
        return (times(decay, times(decay, old).T) + old) / 2 + times(new, new.T)

    flow, covariance = _by_doubling(Z, jnp.zeros((len(g),) * 2, g.dtype), join)
    return flow, _square_root(covariance)


def _square_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Cholesky's factor of a matrix that is singular to within rounding."""
    info, eye = (
        jnp.finfo(covariance.dtype),
        jnp.eye(len(covariance), dtype=covariance.dtype),
    )
    variance = jnp.diagonal(covariance)
    present = variance > math.sqrt(info.tiny)
    spread = jnp.sqrt(jnp.where(present, variance, 1))
    scale = jnp.where(present, 1 / spread, 0)
    correlation = scale[:, None] * covariance * scale[None, :]
    factor = lambda matrix, jitter: jnp.linalg.cholesky(matrix + jitter * eye)
    frozen = jax.lax.stop_gradient(correlation)
    jitter = jax.lax.while_loop(
        lambda jitter: (
            jnp.isnan(factor(frozen, jitter / 4)).any() & (jitter < len(eye))
        ),
        lambda jitter: 16 * jitter,
        like(16 * len(eye) ** 0.5 * float(info.eps), eye),
    )
    spread = jnp.where(present, spread, 0) / jnp.sqrt(1 + jitter)
    return spread[:, None] * factor(correlation, jitter)


def flow_with_terms(Z: Array) -> tuple[LinearFlow, Float[Array, "terms ..."]]:
    """With M_q such that √h Σ M_q g ξ_q has that covariance, whatever g is.

    The functions of an n × n matrix span n dimensions, so n terms are exact. Of more
    than 16, the largest are kept.
    """
    count = min(len(Z), _MOST_TERMS)

    def join(old: Array, decay: Array, details: Array) -> Array:
        early = jax.vmap(lambda x: times(decay, x))(old)
        terms = jnp.concatenate([early / math.sqrt(2), old / math.sqrt(2), details])
        # Any rotation keeps the law, so it needs no derivative. Each row counts alike.
        rows = jax.lax.stop_gradient(terms).reshape(len(terms), len(Z), -1)
        rows = rows / (1e-4 + jnp.sqrt(jnp.sum(rows**2, axis=(0, 2), keepdims=True)))
        rows = rows.reshape(len(terms), -1)
        _, vectors = jnp.linalg.eigh(times(rows, rows.T))
        return jnp.tensordot(vectors[:, -count:].T, terms, 1, precision="highest")

    return _by_doubling(Z, jnp.zeros((count, *Z.shape), Z.dtype), join)


def _by_doubling(Z: Array, residual: Array, join: _Join) -> tuple[LinearFlow, Array]:
    norm = jax.lax.stop_gradient(abs(Z).reshape(len(Z), -1).sum(axis=1).max())
    doublings = jnp.maximum(jnp.ceil(jnp.log2(norm / _SMALL_NORM)), 0)
    small = jnp.ldexp(like(1, Z), -doublings.astype(jnp.int32)) * Z
    one = jnp.eye(len(Z), dtype=Z.dtype) if Z.ndim == 2 else jnp.ones_like(Z)
    power = lambda x, _: (times(small, x), x)
    _, powers = jax.lax.scan(power, one, length=_SERIES_LENGTH)
    mix = lambda weights, xs: jnp.tensordot(
        like(weights, Z), xs, 1, precision="highest"
    )

    j, root = np.arange(_SERIES_LENGTH), math.sqrt(1 / 2)
    series = [1 / scipy.special.factorial(j + k) for k in range(5)]
    series[0][0] = 0  # e^Z − 1 keeps the accuracy of slow modes through the doublings.
    partial = [(2 / 3) ** j * series[k] for k in (0, 1)]
    # A sum of φ_1(Z/2^k) with the weights 2^(−k/2) decays like d(Z), as |Z|^(−1/2).
    slow = series[1] * (1 - root) / (1 - root * 0.5**j)
    start = (
        *(list(mix(np.array(x), powers)) for x in (series, partial)),
        mix(slow, powers),
    )

    @jax.checkpoint
    def double(
        phi: list[Array], partial: list[Array], slow: Array, residual: Array
    ) -> Any:
        late = _moments(phi)
        halves = jnp.stack([*(x + times(phi[0], x) for x in late), *late])
        residual = join(residual, one + phi[0], mix(root * _details(), halves))
        phi = _doubled(phi)
        return phi, _doubled(partial), root * slow + (1 - root) * phi[1], residual

    def level(state: Any, k: Array) -> Any:
        return jax.lax.cond(k < doublings, double, lambda *x: x, *state), None

    levels = jnp.arange(_MOST_DOUBLINGS, dtype=Z.dtype)
    (phi, partial, slow, residual), _ = jax.lax.scan(level, (*start, residual), levels)
    if Z.ndim < 2:
        return diagonal_flow(Z), residual
    # Fitted to d on the negative axis, where it is within 0.7%.
    rise = 1.0035 * slow + 0.9966 * phi[1] - 4.8804 * phi[2] + 8.6406 * phi[3]
    Z = jnp.where(doublings <= _MOST_DOUBLINGS, Z, jnp.nan)
    return LinearFlow(Z, phi, partial[1], rise), residual


def _doubled(phi: list[Array]) -> list[Array]:
    """The same functions of 2Z."""
    doubled = []
    for k, x in enumerate(phi):
        lower = sum(phi[j] / math.factorial(k - j) for j in range(1, k))
        doubled.append((times(phi[0], x) + 2 * x + lower) / 2**k)
    return doubled
