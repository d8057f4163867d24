"""A filter's result in a few lines, or in a figure."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._checks import as_count, is_traced
from ..simulation import named_coordinates, new_panels
from ._data import as_data

if TYPE_CHECKING:
    from ._result import Filtered

_MOST_LISTED = 6


def summary(result: "Filtered") -> str:
    """Of a batch from `jax.vmap`, it gives the log-likelihoods and what went wrong."""
    total, ts = np.asarray(result.log_likelihood), np.asarray(result.ts)
    count, is_particle = result._end[1].shape[-1], result.ess is not None
    kind = f"{count} particles" if is_particle else f"an ensemble of {count} members"
    lines = [
        f"Filtered {ts.shape[-1]} times with {kind}, by {result.solver}, on the "
        f"{result.backend} back end",
        f"log-likelihood: {np.array2string(total, precision=3, threshold=_MOST_LISTED)}",
    ]
    if (is_lost := np.isneginf(result.increments)).any():
        lines[-1] += f", first -inf at t = {ts[is_lost][0]:g}"
    if is_particle:
        ess = np.asarray(result.ess).ravel()
        least = f"{ess.min():.0f} at t = {ts.ravel()[ess.argmin()]:g}"
        lines.append(f"effective size: median {np.median(ess):.0f}, least {least}")
    lines.append(f"failed paths: {np.sum(result.failed) or 'none'}")
    lines.append(f"checks: {result.checks.findings()}")
    if not total.ndim:
        bands = _bands(result)
        lines.append(f"mean ± sd at t = {ts[-1]:g}, given the data:")
        lines += [
            f"  {x}: {m[-1]:.5g} ± {sd[-1]:.2g}" for x, m, sd in bands[:_MOST_LISTED]
        ]
        lines += [f"  and {len(bands) - _MOST_LISTED} more"] * (
            len(bands) > _MOST_LISTED
        )
    return "\n  ".join(lines)


def plot_filtered(result: "Filtered", data: PyTree, panels: int) -> Any:
    """The figure of `Filtered.plot`."""
    if is_traced(result, data) or np.ndim(result.log_likelihood):
        raise TypeError(
            "plot draws the numbers of one series, but got traced ones or a batch; call it "
            "outside jit, and pick a series with jax.tree.map(lambda x: x[0], result)."
        )
    ts, bands = np.asarray(result.ts), _bands(result)[: as_count("panels", panels)]
    columns = named_coordinates("data", as_data(data, len(ts)), 1)[:panels]
    places, count = [], len(bands)
    for _, x in columns:
        seen = np.isfinite(x := x.astype(float))
        misses = [np.nansum((x - mean)[seen] ** 2) for _, mean, _ in bands]
        follows = not seen.any() or min(misses) <= 1.5 * seen.sum() * x[seen].var()
        places.append(int(np.argmin(misses)) if follows else count)
        count += not follows
    figure = new_panels(count, 1 + (count > 3), 7)
    for panel, (name, mean, sd) in zip(figure.axes, bands, strict=False):
        style = {"color": "C0", "alpha": 0.25, "linewidth": 0}
        panel.fill_between(ts, mean - 2 * sd, mean + 2 * sd, label="± 2 sd", **style)
        panel.plot(ts, mean, color="C0", label="mean")
        panel.set(ylabel=name)
    for k, (place, (name, x)) in enumerate(zip(places, columns, strict=True)):
        figure.axes[place].plot(ts, x, ".", color=f"C{k + 1}", markersize=4, label=name)
    for panel in figure.axes:
        panel.set(xlabel="t")
        panel.legend(fontsize="small")
    return figure


def _bands(result: "Filtered") -> list[tuple[str, np.ndarray, np.ndarray]]:
    """The parts of a complex coordinate each get the deviation of the whole."""
    spread = lambda m, v: np.sqrt(v) * (1 + 1j if np.iscomplexobj(m) else 1)
    deviations = jax.tree.map(spread, result.mean, result.variance)
    means, deviations = (
        named_coordinates("y", x, 1) for x in (result.mean, deviations)
    )
    return [(*mean, sd) for mean, (_, sd) in zip(means, deviations, strict=True)]
