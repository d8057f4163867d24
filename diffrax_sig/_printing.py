"""The arrays of a result or a state, in a few words."""

import textwrap
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ._checks import is_traced

_MOST_LISTED = 6


class _Text(str):
    __repr__ = str.__str__


def summarised(name: str, **fields: PyTree) -> str:
    """A line for each field, with each array's mean and spread over the paths."""
    shown = lambda tree: repr(jax.tree.map(lambda x: _Text(_summary(x)), tree))
    lines = [f"  {key}={shown(tree)}," for key, tree in fields.items()]
    return "\n".join([f"{name}(", *lines, ")"])


def _summary(x: Any) -> str:
    if not eqx.is_array(x):
        return repr(x)
    kind = eqx.tree_pformat(x).removesuffix("(numpy)")
    if is_traced(x) or not getattr(x, "is_fully_addressable", True):
        return kind
    x = np.asarray(x)
    if x.size <= _MOST_LISTED:
        return _numbers(x)
    if x.dtype == bool:
        return f"<{kind}: {np.count_nonzero(x)} true>"
    x, words = x.astype(np.result_type(x, float)), []
    if (finite := np.isfinite(x)).any():
        kept = np.ma.masked_invalid(x)
        mean, sd = (np.ma.filled(f(axis=0), np.nan) for f in (kept.mean, kept.std))
        words.append(f"mean {_numbers(mean)}, sd {_numbers(sd)}")
    if not finite.all():
        counts = {"infinite": np.isinf(x).sum(), "NaN": np.isnan(x).sum()}
        rest = " and ".join(f"{n} {what}" for what, n in counts.items() if n)
        words.append(f"besides {rest}" if words else rest)
    return f"<{kind}: {', '.join(words)}>"


def _numbers(x: Any) -> str:
    brief = lambda x: f"{x:.4g}"
    formats: Any = {"float_kind": brief, "complex_kind": brief}
    text = np.array2string(
        np.asarray(x), threshold=_MOST_LISTED, edgeitems=2, formatter=formats
    )
    return " ".join(text.split())


def has_numbers(tree: PyTree) -> bool:
    """Not if it is traced, or if `jax.tree.map` has put other things in its leaves."""
    leaves = jax.tree.leaves(tree)
    return (
        bool(leaves) and all(map(eqx.is_array_like, leaves)) and not is_traced(leaves)
    )


def _brief(x: Any) -> str:
    """A few numbers as they are, and many by their shape and range."""
    if hasattr(x, "_fields"):
        return listing(x)
    if not has_numbers(x):
        return eqx.tree_pformat(x)
    if not eqx.is_array_like(x):
        return repr(jax.tree.map(lambda leaf: _Text(_brief(leaf)), x))
    x = np.asarray(x)
    number = lambda x: f"{x:.4g}" if x.dtype.kind == "f" else str(x)
    if x.size > _MOST_LISTED:
        return f"{x.dtype}{list(x.shape)} from {number(x.min())} to {number(x.max())}"
    return f"[{', '.join(map(_brief, x))}]" if x.ndim else number(x[()])


def listing(record: Any) -> str:
    """A named tuple with a field on each line."""
    fields = record._asdict().items()
    lines = "".join(f"{name}={_brief(x)},\n" for name, x in fields if x is not None)
    return f"{type(record).__name__}(\n{textwrap.indent(lines, '  ')})"
