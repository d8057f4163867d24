"""Running a function on the kernel from inside `jax.vmap`.

It is traced for one row, and a primitive's batching rule is handed the whole arrays.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax.interpreters import ad, batching

from .._checks import is_traced
from ..tracing import Likeness, bind, differentiated, settings, with_varied
from ._native import Rows, check_platform
from ._scalars import Unfit
from ._traces import Recent, is_staging, is_transforming

_rows = Recent(64)


class Context(NamedTuple):
    """`with_rules` holds under any transformation, and `is_staged` under jit or a loop."""

    is_forced: bool
    with_rules: bool
    is_staged: bool

    @staticmethod
    def now(backend: str | None) -> "Context":
        return Context(bool(backend), is_transforming(), is_staging())


def inside_vmap(
    run: Callable[[], Any], arguments: Any, context: Context, start: Callable[..., Any]
) -> Any:
    """`run()`, with what it closes over as the kernel's inputs. May raise `Unfit`.

    `start` is given the function that runs the rows, once nothing is in its way.
    """
    is_forced, with_rules, is_staged = context
    try:
        check_platform(is_forced)
    except Unfit as obstacle:
        raise Unfit(f"a call {obstacle}") from obstacle.__cause__
    closed, rebuilt = _traced(run, is_forced)
    likeness = Likeness(closed, "by identity" if with_rules else "ignored")
    comes_again = not likeness.fresh_rules
    if not (comes_again or is_staged or is_forced):
        raise Unfit("a custom derivative outside jit, which each call would compile")
    is_used = likeness.fresh_rules and any(differentiated(likeness.constants))
    if is_used and any(map(_closes_over_tracer, likeness.fresh_rules)):
        raise Unfit("a custom derivative that closes over a traced value")

    def on_arrays(arrays: Sequence[Any], axes: Sequence[int | None]) -> Any:
        pairs = list(zip(arrays, axes, strict=True))
        paths = next(x.shape[k] for x, k in pairs if k is not None)
        own = tuple(k is not None for k in axes[: len(likeness.avals)])
        key = likeness.key, own, with_rules, settings()
        meshes = (jax.typeof(x).sharding.mesh for x in arrays)
        if any(x.size > 1 and not x.are_all_axes_manual for x in meshes):
            raise Unfit("arrays that are sharded")
        rows = _rows.get(key) or Rows(closed, likeness.avals, own)
        if comes_again:
            _rows.put(key, rows)
        if not is_forced:
            rows.cost.check(paths, is_staged)
        constants = [jnp.moveaxis(x, k, 0) if k else x for x, k in pairs[: len(own)]]
        results = start(rows.prepared(constants, paths, is_forced))
        return results, [0 if x else None for x in rows.is_mapped]

    # The arguments go along, so that something is mapped.
    tracers = filter(is_traced, jax.tree.leaves(arguments))
    return rebuilt(_whole.bind(*likeness.constants, *tracers, action=on_arrays))


def _traced(run: Callable[[], Any], is_forced: bool) -> tuple[Any, Callable[..., Any]]:
    """Its program, and a function that makes its result of that program's outputs."""
    found: list[Any] = []

    def outputs() -> list[Any]:
        leaves, structure = jax.tree.flatten(run())
        found[:] = structure, [None if is_traced(x) else x for x in leaves]
        return list(filter(is_traced, leaves))

    def rebuilt(results: Sequence[Any]) -> Any:
        source = iter(results)
        return found[0].unflatten(next(source) if x is None else x for x in found[1])

    try:
        closed = jax.make_jaxpr(outputs)()
    except Exception as error:  # If the function is at fault, vmap raises it again.
        if is_forced:
            raise
        raise Unfit(
            f"a function that jit cannot trace ({type(error).__name__})"
        ) from None
    if closed.effects:
        raise Unfit("a side effect or a collective, such as jax.debug.print or psum")
    return closed, rebuilt


def _closes_over_tracer(equation: Any) -> bool:
    """The kernel of a derivative is made late, when such a tracer is gone."""

    def pulled_back(*xs: Any) -> Any:
        moving = [jnp.issubdtype(x.dtype, jnp.inexact) for x in xs]
        wanted = [jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in equation.outvars]
        run, point = with_varied(lambda *xs: bind(equation, xs), xs, moving, wanted)
        outputs, pull_back = jax.vjp(run, *point)
        return pull_back(outputs)

    try:
        closed = jax.make_jaxpr(pulled_back)(*(x.aval for x in equation.invars))
    except Exception:
        # It may have no reverse mode. Either route then raises as JAX does.
        return False
    return any(map(is_traced, closed.consts))


def _unmapped(*_: Any, **__: Any) -> Any:
    raise Unfit("a function of no mapped argument")


# It never reaches a jaxpr.
_whole = jex.Primitive("whole_arrays")
_whole.multiple_results = True
_whole.def_impl(_unmapped)
_whole.def_abstract_eval(_unmapped)
ad.primitive_jvps[_whole] = _unmapped
batching.primitive_batchers[_whole] = lambda arrays, axes, action: action(arrays, axes)
