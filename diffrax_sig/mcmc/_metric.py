"""The mass matrix and the slowest motion, from a window of draws and their gradients.

The mass is the one under which positions and gradients have equal spreads. For a Gaussian
that is the exact covariance even before the chains have mixed, which the positions alone
cannot give. Each window corrects the last one's mass, so what they learn adds up.

Spreads are taken about each chain's own mean, so chains in different modes do not inflate
them, and from absolute deviations, so heavy tails do not rule them. Everything here runs
under `numpy_rules`.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ._host import choose, namespace
from ._mass import folded, inverse, is_full, to_force, whiten
from ._state import Scalar, Tuning

Window = Float[Array, "chains draws d"]
Rows = Float[Array, "rows d"]

# The correction has this many numbers, or _LEAST_RANK directions if that is more.
_CORRECTION_SIZE, _LEAST_RANK = 2**16, 16
_POWER_ITERATIONS, _SUBSPACE_ITERATIONS = 8, 3
_RESOLVED_PER_ROW = 8
_RIDGE, _EDGE = 1.0, 0.7


def rank_for(size: int) -> int:
    """The directions of the default correction. Below 256 coordinates it is full."""
    if size * size <= _CORRECTION_SIZE:
        return size
    return max(_CORRECTION_SIZE // (2 * size), _LEAST_RANK)


def learn_mass(
    tuning: Tuning, positions: Window, gradients: Window, reach: Scalar
) -> Tuning:
    """Where the density is flat, the scale is at most `reach` times the spread."""
    xp, old = namespace(positions), folded(tuning)
    moves, gradients = _rows(positions), _rows(gradients)
    x, g = whiten(old, moves), to_force(old, gradients)
    # A position too large to register the steps still has the spread of its rounding.
    floor = np.finfo(x.dtype).eps * xp.abs(positions).mean(axis=(0, 1))
    floor = floor / (
        old.scale if old.scale.ndim == 1 else xp.abs(old.scale).max(axis=1)
    )
    balance = _balance(x, g, reach, floor)
    if old.scale.ndim == 2:
        x, g = x / balance, g * balance
        turn, noise = _decorrelation(*_tamed(x, g))
        again = _balance(x @ inverse(turn), g @ turn, reach, floor / balance)
        factor = old.scale * balance @ turn * again
        new = (
            _split(old, factor, noise)
            if is_full(tuning)
            else old._replace(scale=factor)
        )
    elif tuning.directions is None:
        new = tuning._replace(scale=tuning.scale * balance)
    else:
        new = _corrected(_rescaled(tuning, balance), moves, gradients, reach)
    sizes = new.scale if new.scale.ndim == 1 else xp.abs(new.scale).max(axis=1)
    return choose((xp.isfinite(sizes) & (sizes > 0)).all(), new, tuning)


def imbalance(tuning: Tuning, positions: Window, gradients: Window) -> Scalar:
    """The largest factor by which the window would change a coordinate's scale."""
    x, g = whiten(tuning, _rows(positions)), to_force(tuning, _rows(gradients))
    balance = _balance(x, g, 1, 0)
    return namespace(x).maximum(balance, 1 / balance).max()


def slowest_spread(tuning: Tuning, positions: Window) -> Scalar:
    """The whitened spread in the widest direction: the time that it takes to cross."""
    x = whiten(tuning, _rows(positions))
    along = _along_principal_direction(x.reshape(positions.shape))
    return namespace(x).maximum(_spread(along), _spread(x).max())


def stiffest_share(tuning: Tuning, gradients: Window) -> Scalar:
    """Roughly the share of a step's error that falls in the stiffest direction.

    That error grows as the cube of the curvature, which is the force's variance. Its
    fourth moment also sees a curvature that is seldom large.
    """
    g = to_force(tuning, _rows(gradients))
    along = _along_principal_direction(g.reshape(gradients.shape))
    xp, error = namespace(g), lambda force: (force**4).mean(axis=0) ** 1.5
    share = xp.maximum(error(along), error(g).max()) / error(g).sum()
    return xp.where(share < 1, share, 1)


def _along_principal_direction(window: Window) -> Float[Array, " rows"]:
    """Each half goes along the other's direction, which has not fitted its noise.

    The halves share a mean, whose error grows as √(d/rows). Where that would pass for a
    wide direction, this returns zeros.
    """
    xp, size = namespace(window), window.shape[-1]
    rows = window.size // size
    if size > _RESOLVED_PER_ROW * rows:
        return xp.zeros(rows, window.dtype)
    early, late = (x.reshape(-1, size) for x in xp.array_split(window, 2, axis=1))
    return xp.concatenate(
        [early @ _principal_direction(late), late @ _principal_direction(early)]
    )


def _rows(window: Window) -> Rows:
    shifted = window - window[:, :1]
    return (shifted - shifted.mean(axis=1, keepdims=True)).reshape(-1, window.shape[-1])


def _spread(rows: Any) -> Any:
    """The standard deviation, if the rows are Gaussian."""
    return math.sqrt(math.pi / 2) * abs(rows).mean(axis=0)


def _balance(x: Rows, g: Rows, reach: Any, floor: Any) -> Float[Array, " d"]:
    xp = namespace(x)
    spread = xp.maximum(_spread(x), floor)
    factor = xp.minimum(xp.sqrt(spread / _spread(g)), reach * spread)
    return xp.where(xp.isfinite(factor) & (factor > 0), factor, 1)


def _finite(x: Any) -> Any:
    """NumPy's decompositions raise where JAX's return NaN."""
    xp = namespace(x)
    return xp.where(xp.isfinite(x), x, 0)


def _tamed(x: Rows, g: Rows) -> tuple[Rows, Rows]:
    """Rows of mean square about 1, with outliers shrunk.

    One weight for a position and its gradient keeps a Gaussian's linear law between them.
    """
    xp = namespace(x)
    sizes = xp.sqrt((x * x + g * g).mean(axis=1, keepdims=True) / 2)
    sizes = xp.maximum(sizes, xp.median(sizes))
    return _finite(x / sizes), _finite(g / sizes)


def _noise(x: Rows, g: Rows) -> Scalar:
    """The variance of a learnt log stretch. It is 0 for a Gaussian that is whitened."""
    misfit = ((x + g) ** 2).sum() / (x * x + g * g).sum()
    return _finite(misfit) * (x.shape[1] / len(x))


def _decorrelation(x: Rows, g: Rows, noise: Any = None) -> tuple[Any, Any]:
    """T, where Σ = T Tᵀ solves Σ Cov(g) Σ = Cov(x), and the noise in it."""
    xp, (count, size) = namespace(x), x.shape
    noise = _noise(x, g) if noise is None else noise
    # The same ridge on both leaves alone the directions that the window did not see.
    ridge = (1e-4 + _RIDGE * noise) * xp.eye(size, dtype=x.dtype)
    values, vectors = xp.linalg.eigh(g.T @ g / count + ridge)
    values = xp.maximum(values, 1e-4)
    root = vectors * xp.sqrt(values)
    inner, turn = xp.linalg.eigh(root.T @ (x.T @ x / count + ridge) @ root)
    turn = vectors * values**-0.5 @ turn * xp.maximum(inner, 1e-8) ** 0.25
    # The symmetric factor keeps the whitened axes near the coordinates.
    vectors, stretches, _ = xp.linalg.svd(turn)
    return vectors * stretches @ vectors.T, noise


def _split(tuning: Tuning, factor: Any, noise: Scalar) -> Tuning:
    """A full factor as the best diagonal, and the correction that remains."""
    xp = namespace(factor)
    units = xp.abs(factor).max(axis=1)
    factor = factor / units[:, None]
    usable = xp.isfinite(factor).all()
    factor = xp.where(usable, factor, xp.eye(len(factor), dtype=factor.dtype))
    scale = ((factor**2).sum(axis=1) / (inverse(factor) ** 2).sum(axis=0)) ** 0.25
    vectors, stretches, _ = xp.linalg.svd(_finite(factor / scale[:, None]))
    return tuning._replace(
        scale=units * scale,
        directions=vectors.T,
        stretches=_significant(stretches, noise),
    )


def _significant(stretches: Any, noise: Scalar) -> Any:
    """Stretches that noise alone could have made are dropped."""
    xp = namespace(stretches)
    edge = xp.minimum(_EDGE * xp.sqrt(noise), math.log(2))
    stretches = xp.maximum(stretches, 10 * np.finfo(stretches.dtype).eps)
    return xp.where(xp.abs(xp.log(stretches)) > edge, stretches, 1)


def _rescaled(tuning: Any, balance: Float[Array, " d"]) -> Tuning:
    """A new diagonal, with the wide moves and the stiff gradients where they were."""
    xp = namespace(balance)
    relative = balance / xp.exp(xp.log(balance).mean())
    wide = (tuning.stretches > 1)[:, None]
    rows = xp.where(wide, tuning.directions / relative, tuning.directions * relative)
    directions = xp.linalg.qr(_finite(rows.T))[0].T
    return tuning._replace(scale=tuning.scale * balance, directions=directions)


def _corrected(tuning: Any, moves: Rows, gradients: Rows, reach: Scalar) -> Tuning:
    """Solve within the old directions and as many new ones, and keep the strongest."""
    xp, rank = namespace(moves), len(tuning.directions)
    x, g = _tamed(whiten(tuning, moves), to_force(tuning, gradients))
    # For a Gaussian, Cov(x) − Cov(g) has the covariance's eigenvectors, with eigenvalues
    # λ − 1/λ. The sampling noise of directions that are already right cancels in it.
    found = (x + g)[np.linspace(0, len(x) - 1, min(rank, len(x))).astype(int)].T
    for _ in range(_SUBSPACE_ITERATIONS):
        found = xp.linalg.qr(x.T @ (x @ found) - g.T @ (g @ found))[0]
    basis = xp.linalg.qr(xp.concatenate([tuning.directions.T, found], axis=1))[0]
    turn, noise = _decorrelation(x @ basis, g @ basis, _noise(x, g))
    old = xp.concatenate([tuning.stretches, xp.ones(found.shape[1], x.dtype)])
    vectors, stretches, _ = xp.linalg.svd(_finite(old[:, None] * turn))
    directions = basis @ vectors
    widest = xp.maximum(reach * _spread(moves / tuning.scale @ directions), 1)
    stretches = _significant(xp.minimum(stretches, widest), noise)
    strongest = xp.argsort(-xp.abs(xp.log(stretches)))[:rank]
    return tuning._replace(
        directions=directions[:, strongest].T, stretches=stretches[strongest]
    )


def _principal_direction(rows: Rows) -> Float[Array, " d"]:
    xp, direction = namespace(rows), rows[0]
    for _ in range(_POWER_ITERATIONS):
        direction = direction / xp.maximum(xp.abs(direction).max(), 1e-30)
        direction = (rows @ direction) @ rows
    return direction / xp.maximum(xp.linalg.norm(direction), 1e-30)
