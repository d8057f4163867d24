"""A few readings with known answers, for a JAX that is newer than any we have tested."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._checks import warn
from ._builder import graph_of
from ._dependence import keeps_coordinates
from ._graph import Graph, Source, present_values
from ._smoothness import flaws_of
from ._traced import Traced, trace

NEWEST_TESTED = 0, 12, 2

_KNOTS = np.arange(3, dtype=np.float32)


@functools.cache
def check_this_jax() -> None:
    """Warn, once, if it is new and is not read as those before it were."""
    if jax.__version_info__[:3] <= NEWEST_TESTED or not (failed := failed_checks()):
        return
    tested = ".".join(map(str, NEWEST_TESTED))
    warn(
        f"diffrax_sig was tested up to JAX {tested}, and on JAX {jax.__version__} it "
        f"misreads {', '.join(failed)}, so its results may be slow or wrong; upgrade "
        f'diffrax_sig, or install "jax<={tested}".'
    )


def failed_checks() -> list[str]:
    def passes(check: Callable[[], bool]) -> bool:
        try:
            with jax.core.eval_context():
                return check()
        except Exception:
            return False

    return [name for name, check in _CHECKS.items() if not passes(check)]


def _graph(function: Callable[[Any], Any], x: np.ndarray = _KNOTS) -> Graph:
    return graph_of(trace(function, x), None, x, None)


def _flaws(function: Callable[[Any], Any]) -> set[str]:
    return set(flaws_of(_graph(function), Source.STATE).values())


def _moves_agree() -> bool:
    """The back ends move scalars by the same rules."""

    def moves(x: Any) -> Any:
        x = jnp.pad(jnp.roll(x, 1, 1)[::-1].T, ((1, 0), (0, 0)))
        x = x.at[np.array([2, 0])].add(jnp.cumsum(x, 0)[1:3]).at[1, 0].set(7)
        return jax.lax.scan(lambda a, row: (a + row, a * row), x[0], x @ x[:2])[1]

    x = np.arange(6, dtype=np.float32).reshape(2, 3)
    graph = graph_of(trace(moves, x), None, None, x)
    found: Any = present_values(graph.nodes)[graph.outputs[0]]
    return np.array_equal(found, jax.jit(moves)(x))


def _with_slope(slope: float) -> Any:
    function = jax.custom_jvp(jnp.tanh)
    function.defjvp(lambda xs, changes: (jnp.tanh(xs[0]), slope * changes[0]))
    return function


def _rules_are_told_apart() -> bool:
    one, again, two = (Traced("a check", _with_slope(k), _KNOTS) for k in (1, 1, 2))
    return one == again != two and _flaws(_with_slope(1)) == {"replaced derivative"}


def _through_a_reference(x: Any) -> Any:
    held = jax.new_ref(jnp.zeros_like(x))
    held[...] = x
    return held[...]


_CHECKS: dict[str, Callable[[], bool]] = {
    "indexing and loops": _moves_agree,
    "diagonal noise": lambda: (
        keeps_coordinates(_graph(lambda x: jnp.where(x > 0, jnp.tanh(x) ** 2, x / 3)))
        and not keeps_coordinates(_graph(jnp.flip))
    ),
    "smooth functions": lambda: not _flaws(lambda x: jax.nn.softplus(x) * jnp.sin(x)),
    "kinks": lambda: (
        _flaws(lambda x: jax.nn.relu(x) + jnp.interp(x, _KNOTS, _KNOTS)) == {"kink"}
    ),
    "jumps and roots": lambda: (
        _flaws(lambda x: jnp.where(x > 0, 1, jnp.sqrt(x))) == {"jump", "root"}
    ),
    "custom derivatives": _rules_are_told_apart,
    "references": lambda: not _flaws(Traced("a check", _through_a_reference, _KNOTS)),
}
