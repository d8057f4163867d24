"""`jax.vmap`, by the kernel where that is sooner.

The function always runs inside `jax.vmap`, which sees to the axes and to their errors.
"""

import contextlib
import functools
import types
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from ._inside_vmap import Context, inside_vmap
from ._job import Backend, check_backend, refusal
from ._outline import outline
from ._scalars import Unfit
from ._traces import CONFIG, Recent

_left_to_xla = Recent(1024)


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
    """Like `jax.vmap`, but compiled to native code where that is faster.

    Choose it for a loop on a small state, such as `diffrax.diffeqsolve`, on a CPU. The
    loop is then compiled for this processor and run on every core, and no row of the
    batch waits for the slowest. Anything else goes to `jax.vmap`. It works under
    `jax.jit`, `jax.vmap` and derivatives, and gives the numbers of `jax.vmap` up to
    rounding.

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
        context = Context.now(self._backend)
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
        context = Context.now(self._backend)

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
        return Route(
            "native",
            "It is a loop on a small state, with enough work to pay for the kernel.",
        )

    def _outline(self, context: Context, args: tuple, kwargs: dict) -> Hashable | None:
        if context.is_staged or context.is_forced or CONFIG.jax_disable_jit:
            return None
        return outline((self._fun, *args, *kwargs.values())), self._axes, context

    def _by_kernel(
        self, context: Context, args: tuple, kwargs: dict, start: Callable[..., Any]
    ) -> Any:
        try:
            if self._is_sharded:
                raise Unfit("an axis that is sharded")
            if None in jax.tree.leaves(self._out_axes, lambda x: x is None):
                raise Unfit("None in out_axes")
            run = lambda: self._fun(*args, **kwargs)
            return inside_vmap(run, (args, kwargs), context, start)
        except Unfit as obstacle:
            if context.is_forced:
                raise refusal(str(obstacle)) from obstacle.__cause__
            raise


class _Fit(Exception):
    """Ends a call that was only to find its route."""
