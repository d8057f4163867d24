"""A first look at an ensemble."""

from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._checks import as_count, import_extra, is_traced

_BANDS = (0.05, 0.95), (0.25, 0.75)
_COLUMNS = 3


def plot_ensemble(
    ts: ArrayLike, ys: PyTree[ArrayLike], failed: ArrayLike, paths: int, panels: int
) -> Any:
    """The figure of `Simulation.plot`."""
    if is_traced(ts, ys, failed):
        raise TypeError("plot needs numbers, but got traced ones; call it outside jit.")
    ts, failed = np.asarray(ts), np.asarray(failed)
    if failed.ndim != 1:
        raise ValueError(
            f"plot draws one ensemble, but got a batch of the shape {failed.shape[:-1]}; "
            "pick one with jax.tree.map(lambda x: x[0], run)."
        )
    if failed.all():
        raise ValueError(f"plot has nothing to draw: all {failed.size} paths failed.")
    paths = 0 if paths == 0 else as_count("paths", paths)
    coordinates = named_coordinates("y", ys, 2)
    shown = coordinates[: as_count("panels", panels)]
    figure = new_panels(len(shown), _COLUMNS, 4)
    for panel, (name, values) in zip(figure.axes, shown, strict=True):
        values = values[~failed]
        if ts.size == 1:
            _histogram(panel, values[:, 0])
            panel.set(xlabel=f"{name} at t = {ts[0]:g}", ylabel="density")
        else:
            _fan(panel, ts, values, paths)
            panel.set(xlabel="t", ylabel=name)
    if ts.size > 1:
        figure.axes[0].legend(fontsize="small")
    notes = [f"{failed.sum()} failed paths are left out"] * bool(failed.any())
    if len(shown) < len(coordinates):
        notes.append(f"the first {len(shown)} of {len(coordinates)} coordinates")
    if notes:
        figure.suptitle("; ".join(notes))
    return figure


def new_panels(count: int, most_columns: int, width: float) -> Any:
    """A figure with so many empty axes, each `width` inches wide."""
    columns = min(count, most_columns)
    rows = -(-count // columns)
    pyplot = import_extra("matplotlib.pyplot", "plot")
    size = 1 + width * columns, 3.2 * rows
    figure = pyplot.figure(figsize=size, layout="constrained")
    for k in range(count):
        figure.add_subplot(rows, columns, k + 1)
    return figure


def named_coordinates(
    root: str, tree: PyTree[ArrayLike], axes: int
) -> list[tuple[str, np.ndarray]]:
    """Each real number of a pytree by name, with the first `axes` of its leaf."""
    found = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        leaf = np.asarray(leaf)
        for index in np.ndindex(leaf.shape[axes:]):
            name = f"{root}{jax.tree_util.keystr(path)}{list(index) or ''}"
            x: Any = leaf[(..., *index)]
            parts = [(f"Re {name}", x.real), (f"Im {name}", x.imag)]
            found += parts if np.iscomplexobj(x) else [(name, x)]
    return found


def _histogram(panel: Any, values: np.ndarray) -> None:
    # A rule that looks at the spread asks for millions of bins under a heavy tail.
    bins = int(np.clip(np.sqrt(values.size), 1, 80))
    panel.hist(values.astype(np.float64), bins, density=True)


def _fan(panel: Any, ts: np.ndarray, values: np.ndarray, paths: int) -> None:
    for k, band in enumerate(_BANDS):
        style = {"color": "C0", "alpha": 0.15 * (k + 1), "linewidth": 0}
        label = "{:.0%} to {:.0%}".format(*band)
        panel.fill_between(ts, *np.quantile(values, band, axis=0), label=label, **style)
    panel.plot(ts, np.median(values, axis=0), color="C0", label="median")
    for path in values[:paths]:
        panel.plot(ts, path, color="0.25", linewidth=0.6)
