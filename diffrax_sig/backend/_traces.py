"""Tracing a call once, and keeping a bounded number of the programs that result.

JAX's own caches hold on to every function that is a static argument, and to its compiled
code. A loop that makes a fresh lambda each time would fill the memory.
"""

import collections
import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.core
import jax.extend.backend
import jax.extend.core as jex
import numpy as np
from equinox.internal import Static

from .._checks import is_traced
from ..tracing import Key, combined, settings, split

T = TypeVar("T")

CONFIG: Any = jax.config  # Its settings are attributes that it does not declare.

_MOST_TRACES, _MOST_EXECUTABLES = 64, 32


class Recent:
    """The values that were used last. `jax.clear_caches` empties it."""

    def __init__(self, most: int):
        self._most, self._lock = most, threading.Lock()
        self._values: collections.OrderedDict = collections.OrderedDict()
        jax.extend.backend.register_backend_cache(self, "diffrax_sig")

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if (value := self._values.get(key)) is not None:
                self._values.move_to_end(key)
            return value

    def put(self, key: Hashable, value: T) -> T:
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._most:
                self._values.popitem(last=False)
        return value

    def cache_clear(self) -> None:
        with self._lock:
            self._values.clear()


_traces, _parts = Recent(_MOST_TRACES), Recent(_MOST_TRACES)
_executables = Recent(_MOST_EXECUTABLES)


class Trace:
    """A function of a pytree, as a jaxpr of that pytree's arrays.

    Attributes:
        outputs: The part of the result that `split` holds apart from its arrays.
        closed: The jaxpr, which closes over no tracer.
        caught: The tracers that the function closed over, which are its last inputs.
        derived: For whatever else is made from this trace, and should live as long.
    """

    outputs: Any

    def __init__(self, function: Callable[..., Any], static: Any, arrays: list[Any]):
        def run(*xs: Any) -> list[Any]:
            self.outputs, results = split(function(*combined(static, xs)))
            return results

        closed = jax.make_jaxpr(run)(*arrays)
        self.caught = [x for x in closed.consts if is_traced(x)]
        self.closed = _with_inputs(closed, self.caught) if self.caught else closed
        self.derived: dict[Hashable, Any] = {}

    def forget_tracers(self) -> None:
        """For a trace that outlives them."""
        self.caught = [None] * len(self.caught)

    @staticmethod
    def of(function: Callable[..., Any], *arguments: Any) -> tuple["Trace", list[Any]]:
        """The trace, and its inputs. `function` must be the same object each time."""
        static, arrays = split(arguments)
        types = tuple(getattr(x, "aval", None) or (x.shape, x.dtype) for x in arrays)
        key = Key(function, static, types, settings(), jax.sharding.get_abstract_mesh())
        if (trace := _traces.get(key)) is None:
            trace = Trace(function, static, arrays)
            if not trace.caught:
                _traces.put(key, trace)
        return trace, arrays + trace.caught

    def __call__(self, *inputs: Any, is_brief: bool = False) -> Any:
        """Compiled by XLA. Outside any transformation, equal traces share their code."""
        if is_transforming():
            if "inner" not in self.derived:
                self.derived["inner"] = self._jitted(None)
            return combined(self.outputs, self.derived["inner"](*inputs))
        if "shared" not in self.derived:
            jitted = self._jitted(_quick_options() if is_brief else None)
            text = jitted.lower(*inputs).as_text()
            # The text does not tell one callback, or one reference, from another.
            is_opaque = "callback" in text or self.closed.effects
            key = self if is_opaque else hashlib.sha256(text.encode()).digest()
            self.derived["shared"] = _executables.get(key) or _executables.put(
                key, jitted
            )
        return combined(self.outputs, self.derived["shared"](*inputs))

    def _jitted(self, options: dict[str, Any] | None) -> Any:
        closed = self.closed

        def paths(*inputs: Any) -> list[Any]:
            return jex.jaxpr_as_fun(closed)(*inputs)

        # Inputs that are dropped would leave no mark in the text.
        return jax.jit(paths, keep_unused=True, compiler_options=options)


@functools.cache
def _quick_options() -> dict[str, Any]:
    """Those with which XLA compiles sooner for a CPU. Each version has only some."""
    wanted = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    found = {}
    for name, value in wanted.items() if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            found[name] = value
    return found


def _with_inputs(closed: Any, caught: list[Any]) -> Any:
    count = len(closed.in_avals)

    def run(*xs: Any) -> list[Any]:
        source = iter(xs[count:])
        consts = [next(source) if is_traced(x) else x for x in closed.consts]
        return jax.core.eval_jaxpr(closed.jaxpr, consts, *xs[:count])

    return jax.make_jaxpr(run)(*closed.in_avals, *map(jax.typeof, caught))


def compiled(function: Callable[..., T], *arguments: Any, is_brief: bool = False) -> T:
    """`equinox.filter_jit(function)(*arguments)`, with a bounded cache.

    A function that `is_brief` takes far less time to run than to compile.
    """
    if CONFIG.jax_disable_jit:
        return function(*arguments)
    trace, inputs = Trace.of(function, *arguments)
    return trace(*inputs, is_brief=is_brief)


def traced_once(function: Callable[..., T], *arguments: Any) -> T:
    """As `compiled`, for a part of a program. It may close over the program's tracers."""
    static, arrays = split(arguments)
    if (run := _parts.get(key := Key(function, static))) is None:

        def part(arrays: list[Any]) -> tuple[Static, list[Any]]:
            outputs, results = split(function(*combined(static, arrays)))
            return Static(outputs), results

        run = _parts.put(key, jax.jit(part))
    outputs, results = run(arrays)
    return combined(outputs.value, results)


def is_transforming() -> bool:
    """Whether this runs inside jit, vmap, grad or the like."""
    return jex.get_opaque_trace_state() != _RUNNING


def is_staging() -> bool:
    """Whether operations are traced even on constants, as inside jit or a loop."""
    return is_transforming() and is_traced(jax.lax.iota(np.int32, 1))


with jax.core.eval_context():
    _RUNNING = jex.get_opaque_trace_state()


_placements = Recent(_MOST_TRACES)
# Compiling an identity takes as long as it saves over about this many calls.
_USES_BEFORE_COMPILING = 32


def on_device(tree: T) -> T:
    """`jax.device_put`. Shapes that come often go through jit, which is far quicker."""
    leaves, structure = jax.tree.flatten(tree)
    if is_transforming():
        return jax.tree.map(lambda x: x if is_traced(x) else jax.device_put(x), tree)
    key = tuple((x.shape, x.dtype) for x in leaves)
    known: Any = _placements.get(key) or _placements.put(key, [0, None])
    known[0] += 1
    if known[0] == _USES_BEFORE_COMPILING and all(
        type(x) is np.ndarray for x in leaves
    ):
        known[1] = jax.jit(lambda leaves: leaves)
    return structure.unflatten((known[1] or jax.device_put)(leaves))
