"""A few lines that show the numbers of a `Simulation`."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..events import is_occurrences

if TYPE_CHECKING:
    from ._simulate import Simulation

_MOST_LEAVES, _MOST_ENTRIES = 6, 4


def summary(run: "Simulation") -> str:
    """Its leaves must be readable. Axes that `jax.vmap` has added count as more paths."""
    failed = np.asarray(run.failed, bool)
    axes, good = failed.ndim, ~failed.ravel()
    paths = " × ".join(map(str, failed.shape)) + " path" + "s" * (failed.size != 1)
    steps = f"{_range(run.accepted_steps)} a path"
    if np.any(run.rejected_steps):
        steps += f", and {_range(run.rejected_steps)} rejected"
    lines = [
        f"Simulation of {paths} by {run.solver}, on the {run.backend} back end",
        f"steps: {steps}",
        f"failed paths: {failed.sum() or 'none'}",
    ]
    if run.checks is not None:
        lines.append(f"checks: {run.checks.findings()}")
    ts = np.asarray(run.ts)
    last = jax.tree.map(lambda x: np.asarray(x)[(slice(None),) * axes + (-1,)], run.ys)
    of_many = f", the last of {ts.shape[-1]} save times" * (ts.shape[-1] > 1)
    lines.append(f"mean ± sd at t = {_range(ts[..., -1], '.6g')}{of_many}:")
    lines += _leaves("y", last, axes, good)
    if jax.tree.leaves(run.observed):
        lines += ["mean ± sd of what was observed:"]
        lines += _leaves("observed", run.observed, axes, good)
    if jax.tree.leaves(run.events):
        counts = jax.tree.map(lambda x: x.count, run.events, is_leaf=is_occurrences)
        lines += ["mean ± sd of the number of events:"]
        lines += _leaves("events", counts, axes, good)
    return "\n  ".join(lines)


def _range(values: Any, form: str = ".0f") -> str:
    values = np.asarray(values)
    low, high = values.min(), values.max()
    return f"{low:{form}}" + f" to {high:{form}}" * bool(low != high)


def _leaves(name: str, tree: PyTree, axes: int, good: np.ndarray) -> list[str]:
    leaves, lines = jax.tree.leaves_with_path(tree), []
    for path, leaf in leaves[:_MOST_LEAVES]:
        shape = leaf.shape[axes:]
        rows = np.asarray(leaf).reshape(len(good), -1)
        entries = [_spread(x[good]) for x in rows.T[:_MOST_ENTRIES]]
        entries += [f"... of shape {shape}"] * (rows.shape[1] > _MOST_ENTRIES)
        text = f"[{', '.join(entries)}]" if shape else entries[0]
        lines.append(f"  {name}{jax.tree_util.keystr(path)}: {text}")
    more = len(leaves) - _MOST_LEAVES
    return lines + [f"  and {more} more"] * (more > 0)


def _spread(values: np.ndarray) -> str:
    """A passage that never came has an infinite time, which would hide the others."""
    finite = values[np.isfinite(values)].astype(np.result_type(values, np.float64))
    if not finite.size:
        return f"{values[0]:g}" if values.size else "none"
    with np.errstate(all="ignore"):
        mean, sd = finite.mean(), finite.std()
        # Two digits of the spread, and the mean to the same place or to three digits.
        places = np.nan_to_num(np.log10(abs(mean) / sd), posinf=4)
    text = f"{mean:.{int(np.clip(places + 3, 3, 9))}g}" + f" ± {sd:.2g}" * (
        values.size > 1
    )
    lost = 1 - finite.size / values.size
    return text + f" ({100 * lost:.3g}% not finite)" * (lost > 0)
