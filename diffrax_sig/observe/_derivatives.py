"""Warnings for results that jump with the parameters, which a derivative misses.

A run has the tangents of all its results, used or not. So the warning is an operation on
a tangent: reverse mode shows whether a cotangent reaches it, and jit drops it if unused.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad
from jaxtyping import Array, PyTree

from .._checks import warn
from .._numerics import add
from ..backend import traced_once
from ..equations import AbstractSDE
from ..signature import flatten
from ..tracing import depends_on, program_primitive, sparsity
from ._stage import AbstractStage
from ._stretch import Function, Stretch, value_of

Influence = Literal["none", "indirect", "direct"]

_SMOOTH = (
    "differentiate observe.MeanPassageTime(fn) for the mean time, or a FirstPassage's "
    ".survival for the probability"
)
TIME = (
    "The derivative of a FirstPassage's .time is biased, since it misses the jumps of that "
    f"time to a later step or to infinity; {_SMOOTH}."
)
_STOPPED = (
    "The derivative of a state or an observed value is biased in a run with stop=True, "
    f"since it misses the jumps of the time at which a path stops; leave stop out, and "
    f"{_SMOOTH}."
)
_NO_NOISE = (
    "The derivative of a passage that no noise drives directly misses the paths that only "
    "just reach the barrier, so that of its .survival is 0, and that of its time is right "
    "only if fn never turns back; take differences of runs with one key."
)
_EVENTS = (
    "The derivative of a passage is biased beside a Reset, a Reflect or a Scheduled event, "
    "where its .survival jumps; differentiate diffrax_sig.expectation, which takes "
    "differences across that."
)
_JUMPS = (
    "The derivative of an observer whose fn jumps in the state misses that jump; write a "
    "smooth switch, such as jax.nn.sigmoid((y - level) / width)."
)


def with_warnings(
    stages: Sequence[AbstractStage],
    jumps: Sequence[bool],
    sde: AbstractSDE,
    states: PyTree,
    results: list[Any],
) -> tuple[PyTree, list[Any]]:
    """A run's states and its stages' results, marked where derivatives would mislead.

    `jumps` says of each stage whether its function jumps in the state.
    """
    barriers = (fn for x in stages if x.stops for fn in x.functions)
    if any(influence(fn, sde) != "none" for fn in barriers):
        return warning_in_derivatives((states, results), _STOPPED)
    marked = [x.with_warnings(r, sde) for x, r in zip(stages, results, strict=True)]
    # With the states, since past a jump a result may have no tangent at all.
    past_jump = lambda x: warning_in_derivatives(x, _JUMPS, source=states)
    return states, [
        past_jump(x) if j else x for x, j in zip(marked, jumps, strict=True)
    ]


def influence(fn: Function, sde: AbstractSDE) -> Influence:
    """How the noise or a random event reaches fn, as far as the equation's form tells."""
    return traced_once(_influence, fn, sde)


def _influence(fn: Function, sde: AbstractSDE) -> Influence:
    t, y = jnp.zeros((), sde.time_dtype), sde.y0
    W = sde.zero_noise()
    step = Stretch(t, t, y, y, W, None, None, sde)
    value = lambda y: value_of(fn, t, y, sde.args)
    push = lambda w: step.diffusion(t, y)(step.as_noise(w))

    def reads_noise(function: Callable[[Array], PyTree]) -> bool:
        """Unlike `depends_on`, a pattern knows of a diffusion's constant zeros."""
        pattern = sparsity(lambda w: flatten(function(w)), flatten(W))
        return pattern is None or bool(pattern.sum())

    if reads_noise(lambda w: value(add(y, push(w)))):
        return "direct"
    is_random = reads_noise(push) or any(x.is_random(sde) for x in sde.event_list)
    return "indirect" if is_random and depends_on(value, y) else "none"


def survival_flaw(fn: Function, sde: AbstractSDE) -> str | None:
    """The warning for derivatives of the chance of no passage, if that is not smooth."""
    noise, is_smooth = (
        influence(fn, sde),
        (x.keeps_survival_smooth for x in sde.event_list),
    )
    if noise == "direct" and not all(is_smooth):
        return _EVENTS
    return _NO_NOISE if noise == "indirect" else None


def warning_in_derivatives(
    tree: PyTree,
    message: str,
    *,
    source: PyTree = None,
    eager: bool = True,
    staged: bool = True,
) -> PyTree:
    """The tree, with a warning for whoever uses the derivative of one of its leaves.

    Args:
        source: What else the tree depends on.
        eager: Warn in forward mode outside jit, where that use cannot be seen.
        staged: Warn in reverse mode, and in forward mode under jit.
    """

    def rule(primals: tuple, tangents: tuple) -> tuple:
        is_zero = lambda x: isinstance(x, SymbolicZero)
        moving = [x for x in jax.tree.leaves(tangents) if not is_zero(x)]

        def marked(x: Any) -> Any:
            if not (moving and jnp.issubdtype(x.dtype, jnp.inexact)):
                return x
            # What is 0 or 1 has no tangent, so it hangs on that of another leaf.
            xs = (jnp.zeros(x.shape, x.dtype), moving[0]) if is_zero(x) else (x,)
            return _bind(*xs, message=message, eager=eager, staged=staged)[0]

        return same(*primals), jax.tree.map(marked, tangents[0])

    same = jax.custom_jvp(lambda tree, _: tree)
    same.defjvp(rule, symbolic_zeros=True)
    return same(tree, source)


def _run(x: Any, *_: Any, message: str, eager: bool, staged: bool) -> list[Any]:
    if eager:
        warn(message)
    return [x]


def _lower(_: Any, x: Any, *__: Any, message: str, eager: bool, staged: bool) -> Any:
    return _run(x, message=message, eager=staged, staged=staged)


def _transpose(cotangents: list[Any], x: Any, *more: Any, **params: Any) -> list[Any]:
    (cotangent,) = cotangents
    if params["staged"] and type(cotangent) is not ad.Zero:
        warn(params["message"])
    return [cotangent if ad.is_undefined_primal(x) else None, *[None] * len(more)]


_bind = program_primitive(
    "warn_if_used",
    run=_run,
    shapes=lambda x, *_, **__: [x],
    batch=lambda xs, axes, **params: (_bind(*xs, **params), axes[:1]),
    jvp=lambda xs, tangents, **params: (_bind(*xs, **params), tangents[:1]),
    transpose=_transpose,
    lowerings={None: _lower},
)
