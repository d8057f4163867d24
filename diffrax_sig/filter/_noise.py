"""The ways to state the noise of Gaussian observations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._checks import describe_shapes, is_traced, require, warn
from ..engine import flat_states
from ._data import as_array, blank_row


def as_noise(noise: Any, data: PyTree, dtype: np.dtype) -> tuple[Any, Any]:
    """Standard deviations with a row for each time, or else a covariance."""
    row, count = blank_row(data), len(jax.tree.leaves(data)[0])
    m, xp = flat_states(row, 0, np).size, jnp if is_traced(noise) else np
    if leaves_like(np.empty((m, m)), noise) and as_array(noise).shape == (m, m):
        R = as_array(noise).astype(dtype)
        if m > 1 and getattr(data, "shape", None) == R.shape:
            warn(
                f"noise has the shape {R.shape} of both the data and a covariance, and is "
                'read as a covariance; pass {"x": data}, and for error bars {"x": noise}.'
            )
        if xp is np:
            is_symmetric = abs(R - R.T) ** 2 <= 1e-8 * np.outer(np.diag(R), np.diag(R))
            holds = is_symmetric.all() and np.linalg.eigvalsh(R)[0] > 0
            shown = np.array2string(R, threshold=9).replace("\n", "")
            expected = "noise must be a symmetric, positive definite covariance"
            require(R, holds, expected, noise=shown)
        return None, R
    if number := leaves_like(np.empty(()), noise):
        noise = jax.tree.map(lambda _: number[0], row)
    if leaves := leaves_like(row, noise, broadcasts=True):
        leaves = [xp.broadcast_to(x, (count, *x.shape)) for x in leaves]
    elif not (leaves := leaves_like(data, noise, broadcasts=True)):
        raise ValueError(
            "noise must be a standard deviation, as one number or in the shape of the data "
            f"or of a row of it, {describe_shapes(row)}, or else a covariance of the shape "
            f"{(m, m)}, but got {describe_shapes(noise)}."
        )
    deviations = flat_states([x.astype(dtype) for x in leaves], 1, xp)
    if xp is np:
        may_lack = is_traced(data) or np.isnan(flat_states(data, 1, np))
        holds = (deviations >= 0) & (deviations < np.inf)
        holds |= np.isnan(deviations) & may_lack
        bad = deviations.ravel()[holds.argmin()]
        require(bad, holds, "noise must be finite and not negative", noise=bad)
    return deviations, None


def leaves_like(
    template: PyTree, value: Any, *, broadcasts: bool = False
) -> list | None:
    """Real leaves in the template's shapes, if the value has those but for axes of 1."""
    templates, structure = jax.tree.flatten(template)
    try:
        leaves = list(map(as_array, structure.flatten_up_to(value)))
    except (TypeError, ValueError):
        return None
    core = lambda x: [n for n in x.shape if n != 1]
    pairs = list(zip(leaves, templates, strict=True))
    fits = lambda x, model: core(x) == core(model) or (broadcasts and x.size == 1)
    if not all(fits(x, model) and x.dtype.kind in "biuf" for x, model in pairs):
        return None
    xp: Any = jnp if is_traced(leaves) else np
    return [xp.broadcast_to(x.squeeze(), core(y)).reshape(y.shape) for x, y in pairs]
