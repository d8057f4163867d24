"""Arrays with an axis over the paths, in a few words."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._checks import is_traced

_MOST_LISTED = 6


class _Text(str):
    __repr__ = str.__str__


def summarised(name: str, **fields: PyTree) -> str:
    """A result's repr: a line for each field, with a mean and a spread for each array."""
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
