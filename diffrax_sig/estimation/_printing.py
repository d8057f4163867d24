"""Estimates as lines of text, and the names of their entries in messages."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._checks import describe, is_traced

_MOST_ENTRIES, _MOST_LINES = 12, 100


def _is_known(x: Any) -> bool:
    is_array = isinstance(x, float | np.ndarray | np.generic | jax.Array)
    return is_array and not is_traced(x) and getattr(x, "is_fully_addressable", True)


def _label(name: str, path: Any, index: tuple[Any, ...] = ()) -> str:
    place = f"[{', '.join(map(str, index))}]" if index else ""
    return name + jax.tree_util.keystr(path) + place


def lines_of(
    name: str,
    estimate: PyTree,
    std_error: PyTree,
    bias: PyTree = None,
    bias_error: PyTree = None,
    heavy_tailed: PyTree = None,
) -> list[str]:
    """One for each number, up to a limit. What holds no numbers yet is described."""
    others = [jax.tree.leaves(x) for x in (std_error, bias, bias_error, heavy_tailed)]
    rows: list[tuple[str, str]] = []
    for k, (path, leaf) in enumerate(jax.tree.leaves_with_path(estimate)):
        fields = [leaf, *(x[k] if k < len(x) else None for x in others)]
        given = [x for x in fields if x is not None]
        if not all(_is_known(x) and np.shape(x) == np.shape(leaf) for x in given):
            rows.append((_label(name, path), describe(leaf)))
            continue
        fields = [x if x is None else np.asarray(x) for x in fields]
        for index in itertools.islice(np.ndindex(np.shape(leaf)), _MOST_ENTRIES):
            numbers = (x if x is None else x[index].item() for x in fields)
            rows.append((_label(name, path, index), _entry(*numbers)))
        if (more := np.size(leaf) - _MOST_ENTRIES) > 0:
            rows.append((_label(name, path), f"... and {more} more"))
    if (more := len(rows) - _MOST_LINES) > 0:
        rows[_MOST_LINES:] = [(name, f"... and {more} more lines")]
    width = max((len(label) for label, _ in rows), default=0)
    return [f"{label:{width}}  {text}" for label, text in rows]


def _entry(estimate: Any, error: Any, bias: Any, bias_error: Any, is_heavy: Any) -> str:
    plus = lambda error: "" if error is None else f" ± {abs(error):.2g}"
    text = f"{estimate:.7g}{plus(error)}"
    if bias is not None:
        text += f", bias {bias:.2g}{plus(bias_error)}"
    return text + " (heavy tails: not reliable)" * bool(is_heavy)


def first_of(name: str, flags: PyTree) -> str | None:
    """Names the first entry that is flagged, and counts the others."""
    leaves = jax.tree.leaves_with_path(flags)
    count = sum(int(np.sum(x)) for _, x in leaves)
    for path, x in leaves:
        if np.any(x):
            index = np.unravel_index(np.argmax(x), np.shape(x))
            return _label(name, path, index) + f" (and {count - 1} more)" * (count > 1)
    return None


def heavy_tails(name: str, flags: PyTree) -> Iterator[str]:
    if first := first_of(f"{name}.estimate", flags):
        yield (
            f"A few paths make up the whole spread of {first}, so neither it nor its "
            "standard error can be trusted. For a rare event take more paths; where paths "
            "are chaotic or reach the zero of a square root, take differences of prices "
            "with one key."
        )
