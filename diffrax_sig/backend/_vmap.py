"""`jax.vmap`, by the kernel where that is sooner.

The function always runs inside `jax.vmap`, which sees to the axes and to their errors.
There it is traced for one row, and a primitive's batching rule is handed the whole arrays.
"""

import contextlib
import functools
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax.interpreters import ad, batching

from .._checks import is_traced
from ._job import Backend, check_backend, refusal
from ._likeness import Likeness, outline
from ._native import Rows, check_platform
from ._scalars import Unfit
from ._traces import CONFIG, Recent, _settings, is_transforming

_rows, _left_to_xla = Recent(64), Recent(1024)


class Route(NamedTuple):
    """What runs a call of `vmap`: "native" or "xla", and a sentence that says why."""

    backend: Backend
    reason: str


def vmap(
    fun: Callable[..., Any],
    in_axes: Any = 0,
    out_axes: Any = 0,
    axis_name: Hashable | None = None,
    axis_size: int | None = None,
    spmd_axis_name: Any = None,
    *,
    backend: Backend | None = None,
    **options: Any,
) -> "Vectorized":
    """`jax.vmap`, by the native kernel where that can run `fun` and is sooner.

    Choose it for a loop on a small state, such as `diffrax.diffeqsolve`, on a CPU. Each row
    then stays in registers from its first step to its last, on every core, and no row waits
    for the slowest. Anything else goes to `jax.vmap`. It works under `jax.jit`, `jax.vmap`
    and derivatives, and gives the numbers of `jax.vmap` up to rounding.

    `fun` is traced on each call, perhaps twice, and compiled when its trace changes.

    Args:
        fun: It and all the arguments but `backend` are those of `jax.vmap`.
        backend: "native" takes the kernel even where it is slower, and raises if it cannot.
            "xla" is `jax.vmap`.

    Returns:
        The mapped function. Its method `route` takes the same arguments, runs nothing, and
        returns the `backend` that would run them and the `reason`.
    """
    check_backend(backend)
    mapped = lambda f: jax.vmap(
        f, in_axes, out_axes, axis_name, axis_size, spmd_axis_name, **options
    )
    return Vectorized(
        fun, mapped, (in_axes, axis_size), out_axes, spmd_axis_name, backend
    )


class Vectorized:
    """What `vmap` returns."""

    def __init__(
        self,
        fun: Callable[..., Any],
        mapped: Callable[..., Any],
        inward: Any,
        out_axes: Any,
        spmd_axis_name: Any,
        backend: Backend | None,
    ):
        self._by_xla = mapped(fun)
        functools.update_wrapper(self, self._by_xla, updated=())
        self._fun, self._mapped, self._backend = fun, mapped, backend
        self._out_axes, self._is_sharded = out_axes, spmd_axis_name is not None
        self._axes = repr((inward, out_axes, spmd_axis_name))

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        """As a method, it is bound like the function that `jax.vmap` returns."""
        return self if instance is None else types.MethodType(self, instance)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if self._backend == "xla":
            return self._by_xla(*args, **kwargs)
        context = _Context.now(self._backend)
        # Tracing would double the cost of a cheap call. A stale refusal changes no result.
        key = self._outline(context, args, kwargs)
        if key and _left_to_xla.get(key):
            return self._by_xla(*args, **kwargs)

        @functools.wraps(self._fun, updated=())
        def row(*xs: Any, **named: Any) -> Any:
            try:
                return self._by_kernel(context, xs, named, lambda run: run())
            except Unfit:
                if key:
                    _left_to_xla.put(key, True)
            return self._fun(*xs, **named)

        return self._mapped(row)(*args, **kwargs)

    def route(self, /, *args: Any, **kwargs: Any) -> Route:
        """What would run this call here, and why. Inside `jax.jit` it may differ."""
        if self._backend == "xla":
            return Route("xla", 'backend="xla" was asked for.')
        context = _Context.now(self._backend)

        def stop(_: Any) -> Any:
            raise _Fit

        @functools.wraps(self._fun, updated=())
        def row(*xs: Any, **named: Any) -> Any:
            return self._by_kernel(context, xs, named, stop)

        try:
            with contextlib.suppress(_Fit):
                self._mapped(row)(*args, **kwargs)
        except Unfit as obstacle:
            return Route("xla", f"The kernel does not take {obstacle}.")
        if self._backend:
            return Route("native", 'backend="native" was asked for.')
        if key := self._outline(context, args, kwargs):
            _left_to_xla.put(key, False)
        return Route("native", "It is a loop on a small state, with work enough.")

    def _outline(
        self, context: "_Context", args: tuple, kwargs: dict
    ) -> Hashable | None:
        if context.is_staged or context.is_forced or CONFIG.jax_disable_jit:
            return None
        return outline((self._fun, *args, *kwargs.values())), self._axes, context

    def _by_kernel(
        self, context: "_Context", args: tuple, kwargs: dict, start: Callable[..., Any]
    ) -> Any:
        try:
            if self._is_sharded:
                raise Unfit("an axis that is sharded")
            if None in jax.tree.leaves(self._out_axes, lambda x: x is None):
                raise Unfit("None in out_axes")
            run = lambda: self._fun(*args, **kwargs)
            return _inside_vmap(run, (args, kwargs), context, start)
        except Unfit as obstacle:
            if context.is_forced:
                raise refusal(str(obstacle)) from obstacle.__cause__
            raise


class _Fit(Exception):
    """Ends a call that was only to find its route."""


class _Context(NamedTuple):
    """`with_rules` holds under any transformation, and `is_staged` under jit or a loop."""

    is_forced: bool
    with_rules: bool
    is_staged: bool

    @staticmethod
    def now(backend: str | None) -> "_Context":
        with_rules = is_transforming()
        is_staged = with_rules and is_traced(jax.lax.iota(jnp.int32, 1))
        return _Context(bool(backend), with_rules, is_staged)


def _inside_vmap(
    run: Callable[[], Any], arguments: Any, context: _Context, start: Callable[..., Any]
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
    likeness = Likeness(closed, with_rules=with_rules)
    comes_again = not (with_rules and likeness.has_fresh_rules)
    if not (comes_again or is_staged or is_forced):
        raise Unfit("a custom derivative outside jit, which each call would compile")

    def on_arrays(arrays: Sequence[Any], axes: Sequence[int | None]) -> Any:
        pairs = list(zip(arrays, axes, strict=True))
        paths = next(x.shape[k] for x, k in pairs if k is not None)
        own = tuple(k is not None for k in axes[: len(likeness.avals)])
        key = likeness.key, own, with_rules, _settings(jax.config)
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


def _unmapped(*_: Any, **__: Any) -> Any:
    raise Unfit("a function of no mapped argument")


# It never reaches a jaxpr.
_whole = jex.Primitive("whole_arrays")
_whole.multiple_results = True
_whole.def_impl(_unmapped)
_whole.def_abstract_eval(_unmapped)
ad.primitive_jvps[_whole] = _unmapped
batching.primitive_batchers[_whole] = lambda arrays, axes, action: action(arrays, axes)
