"""Noticing a density that is too wide to have a law, or too narrow for its precision."""

import numpy as np
from jaxtyping import Float

from ._target import Target

Rows = Float[np.ndarray, "rows d"]

_DRAWS, _SPARE_DRAWS, _MOST_FOR_NULL_SPACE = 24, 8, 256
_MOST_AXES, _POINTS_ON_RAY = 8, 32
# How far the log of the mass in a decade of a ray may fall, if that is to be endless.
_MOST_FALL = 3.0
# The spacing of the floats, in conditional standard deviations. It widens the draws by
# about 1% at this size.
_MOST_SPACING = 0.25


def audit_extent(
    target: Target, position: Float[np.ndarray, "chains draws d"]
) -> tuple[bool, str]:
    """Whether the density looks improper, and a warning or nothing."""
    width, rows = len(position), position.reshape(-1, target.size)
    count = _DRAWS + target.size * (target.size <= _MOST_FOR_NULL_SPACE)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, count).astype(int))]
    overflows = ~(np.abs(rows) < np.finfo(rows.dtype).max / 64).all(axis=0)
    if overflows.any():
        return True, _improper(np.arange(target.size) == np.argmax(overflows))
    with np.errstate(all="ignore"):
        values, gradients = target.evaluate(rows, width)
        direction = _endless_ray(target, rows, values, width)
        if direction is None:
            direction = _flat_direction(target, rows, values, gradients, width)
        if direction is not None:
            return True, _improper(direction)
        return False, _rounding(rows, gradients)


def _improper(direction: np.ndarray) -> str:
    sizes = np.abs(direction)
    found = np.flatnonzero(sizes > 1e-3 * sizes.max())
    listed = ", ".join([*map(str, found[:6]), *["..."] * (len(found) > 6)])
    kind = "coordinate" if len(found) == 1 else "a combination of the coordinates"
    return (
        f"The density looks improper: along {kind} {listed} of the flattened position it "
        "falls off too slowly or not at all, so the draws follow no law. Give every "
        "parameter a proper prior, and fix one of any that the model cannot tell apart."
    )


def _endless_ray(
    target: Target, rows: Rows, values: np.ndarray, width: int
) -> np.ndarray | None:
    """A direction that holds no less mass in each decade, to the end of the floats.

    It tries the widest axes, and the way to the draws from the origin. A proper density
    can have such a line, but not through a draw.
    """
    spread, far = (
        np.ptp(rows.astype(float), axis=0),
        float(np.finfo(rows.dtype).max) / 4,
    )
    widest = np.argsort(-spread)[:_MOST_AXES]
    axes = widest[:, None] == np.arange(target.size)
    outward = np.where(np.abs(rows[0]) > 1e-6 * np.abs(rows[0]).max(), rows[0], 0)
    directions = np.concatenate([axes, -1.0 * axes, [outward / np.abs(outward).max()]])
    near = np.maximum((np.abs(directions) * spread).max(axis=1), np.abs(rows[0]).max())
    # Squares of the position, as in a norm, overflow from here on.
    far = np.clip(1e3 * near, far**0.5 / 1e3, far)

    typical = np.median(np.abs(rows @ directions.T), axis=0)
    least = (
        np.median(values) - _MOST_FALL + np.log(np.where(typical > 0, typical, near))
    )

    def holds(rays: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        lengths = near[rays, None] * (far / near)[rays, None] ** fractions
        points = rows[0] + lengths[..., None] * directions[rays, None]
        points = points.astype(rows.dtype).reshape(-1, target.size)
        levels = target.evaluate(points, width)[0].reshape(lengths.shape)
        return rays[(levels + np.log(lengths) > least[rays, None]).all(axis=1)]

    rays = holds(np.arange(len(directions)), np.ones(1))
    if len(rays):
        rays = holds(rays, np.linspace(0, 1, _POINTS_ON_RAY))
    return directions[rays[0]] if len(rays) else None


def _flat_direction(
    target: Target, rows: Rows, values: np.ndarray, gradients: Rows, width: int
) -> np.ndarray | None:
    """One to which the gradient is orthogonal at the draws, and far beyond them.

    Rounding takes a long ray off such a ridge, so `_endless_ray` misses it.
    """
    if len(rows) < target.size + _SPARE_DRAWS or target.size == 1:
        return None
    tolerance, gradients = 16 * np.finfo(rows.dtype).eps, gradients.astype(float)
    units = np.median(np.abs(gradients), axis=0)
    units = np.where(units > 0, units, np.abs(gradients).max(axis=0))
    units = np.where(units > 0, units, 1)

    def normalised(gradients: Rows) -> Rows:
        scaled = gradients / units
        sizes = np.linalg.norm(scaled, axis=1, keepdims=True)
        return scaled / np.where(sizes == 0, 1, sizes)

    if not np.isfinite(scaled := normalised(gradients)).all():
        return None
    if np.linalg.svd(scaled, compute_uv=False)[-1] > tolerance * len(rows) ** 0.5:
        return None
    null = np.linalg.svd(scaled, full_matrices=False)[2][-1]
    # A wall that no draw happens to touch shows further out.
    reach = np.ptp(rows * units @ null) * np.array([-64, -4, 4, 64])
    points = (rows[0] + reach[:, None] * null / units).astype(rows.dtype)
    levels, beyond = target.evaluate(points, width)
    is_flat = np.abs(normalised(beyond) @ null) <= 4 * tolerance
    # The gradient may be wrong, so the values must agree as far as rounding lets them.
    rounding = 4 * tolerance * np.abs(beyond * points.astype(float)).sum(axis=1)
    is_flat &= levels > values[0] - _MOST_FALL - rounding
    return null if reach.any() and is_flat.all() else None


def _rounding(rows: Rows, gradients: Rows) -> str:
    """For a Gaussian, three gradients in four are under 1.15 over its deviation."""
    coarseness = np.abs(np.spacing(rows) * gradients)
    spacings = np.sort(coarseness, axis=0)[3 * len(rows) // 4] / 1.15
    worst = int(np.argmax(spacings))
    if len(rows) < _SPARE_DRAWS or not spacings[worst] > _MOST_SPACING:
        return ""
    size = np.median(np.abs(rows[:, worst]))
    advice = "Use float64, or sample" if rows.dtype == np.float32 else "Sample"
    return (
        f"Coordinate {worst} of the flattened position has size {size:.2g}, where "
        f"{rows.dtype} numbers are {np.spacing(size):.2g} apart. That is too coarse for "
        f"the density's width, so rounding distorts the draws. {advice} its distance from "
        "a typical value. If it should not be so large, check that the density is proper."
    )
