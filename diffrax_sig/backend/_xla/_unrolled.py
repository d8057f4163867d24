"""A function of one path that JAX transforms as arrays, and lowers as scalars.

Each derivative is taken of the function as it was written, custom rules included, and
is then unrolled in its own right. vmap only records its axis.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.extend.core as jex
import jax.numpy as jnp
from jax.interpreters import ad, mlir
from jaxtyping import Array, PyTree

from ..._checks import is_traced
from ...tracing import program_primitive
from .._batch_axes import BatchAxes
from .._scalars import Node, Unfit, from_cells, splits, to_cells
from ._arrays import run_as_arrays
from ._emit import emit, live_nodes, masks_of
from ._reader import read_scalars

# Past this many operations, compiling the scalars takes longer than most runs.
MOST_OPERATIONS = 3000
_DERIVATIVE_GROWTH = 4
# Reading makes nodes that nothing needs in the end.
_NODES_PER_OPERATION = 6


class _Kernel:
    """A jaxpr that closes over no tracer, with its graph and its derivatives.

    With `if_narrow` it has no graph where its arrays are wide.
    """

    def __init__(
        self,
        closed: Any,
        budget: int,
        *,
        derived: bool = False,
        if_narrow: bool = False,
    ):
        self.closed, self.budget = closed, budget
        self.derived, self.if_narrow = derived, if_narrow
        self.run = jex.jaxpr_as_fun(closed)
        # The same function on each arrangement of `Cells` that it has been called with.
        self.by_layout: dict[Any, tuple[_Kernel, Any]] = {}
        self.tangent, self.cotangent = map(
            functools.cache, (self._tangent, self._cotangent)
        )

    def __repr__(self) -> str:
        return str(self.closed)

    @functools.cached_property
    def graph(self) -> tuple[list[Node], list[int]] | None:
        if self.closed.effects or not self.budget:
            return None
        try:
            nodes = _NODES_PER_OPERATION * self.budget
            graph = read_scalars(self.closed, nodes, unroll, if_narrow=self.if_narrow)
        except Unfit:
            return None
        return graph if len(live_nodes(*graph)) <= self.budget else None

    def _derive(self, function: Callable[..., Any], avals: Sequence[Any]) -> "_Kernel":
        closed = jax.make_jaxpr(function)(*avals)
        budget = self.budget * (1 if self.derived else _DERIVATIVE_GROWTH)
        return _Kernel(closed, budget, derived=True)

    def _tangent(self, moving: tuple[bool, ...]) -> "_Kernel":
        """From the inputs and the tangents of some, to the tangents of the outputs."""
        avals = self.closed.in_avals

        def function(*inputs: Array) -> list[Array]:
            primals, tangents = inputs[: len(avals)], inputs[len(avals) :]
            held, varied = _partition(moving, primals)
            run = lambda *xs: _inexact(self.run(*_merge(moving, held, xs)))
            return jax.jvp(run, tuple(varied), tangents)[1]

        return self._derive(function, [*avals, *_partition(moving, avals)[1]])

    def _cotangent(self, linear: tuple[bool, ...], used: tuple[bool, ...]) -> "_Kernel":
        """From the other inputs and some cotangents, to those of the linear inputs."""
        held, varied = _partition(linear, self.closed.in_avals)

        def function(*inputs: Array) -> Sequence[Array]:
            values, cotangents = inputs[: len(held)], inputs[len(held) :]
            run = lambda *xs: _partition(used, self.run(*_merge(linear, values, xs)))[1]
            return jax.linear_transpose(run, *varied)(list(cotangents))

        return self._derive(function, held + _partition(used, self.closed.out_avals)[1])


class Unrolled(eqx.Module):
    """A traced function. Its arguments may hold `Cells` in place of any array.

    Attributes:
        fits: Whether it runs as scalars, and so returns its small arrays as `Cells`.
    """

    _kernel: _Kernel = eqx.field(static=True)
    _closed_over: list[Array]
    _outputs: Any = eqx.field(static=True)

    @property
    def fits(self) -> bool:
        return self._kernel.graph is not None

    def pack(self, tree: PyTree[Array], lanes: int = 0) -> PyTree:
        """Arrays in the form in which they are returned."""
        return to_cells(tree, lanes) if self.fits else tree

    def __call__(self, *arguments: Any) -> Any:
        evaluate = self._kernel.run
        if not self.fits:
            evaluate = functools.partial(run_as_arrays, self._kernel.closed)

        def run(closed_over: list[Array], *arguments: Any) -> Any:
            leaves = jax.tree.leaves(from_cells(arguments))
            results = evaluate(*closed_over, *leaves)
            return self.pack(self._outputs.unflatten(results))

        inputs = self._closed_over, *arguments
        if not self.fits:
            # As for scalars, a gradient stores the inputs and repeats the rest.
            return jax.checkpoint(run, prevent_cse=False)(*inputs)
        leaves, structure = jax.tree.flatten(inputs)
        layout = structure, tuple(map(jax.typeof, leaves))
        if layout not in self._kernel.by_layout:
            closed, shapes = jax.make_jaxpr(run, return_shape=True)(*inputs)
            kernel = _Kernel(closed, 2 * self._kernel.budget)
            self._kernel.by_layout[layout] = kernel, jax.tree.structure(shapes)
        kernel, outputs = self._kernel.by_layout[layout]
        results = _bind(*leaves, kernel=kernel, lanes=BatchAxes((), (0,) * len(leaves)))
        return outputs.unflatten(results)


def unroll(
    function: Callable[..., Any], *examples: Any, budget: int = MOST_OPERATIONS
) -> Unrolled:
    """Trace a function of one path, to be called under vmap on arguments like these.

    It computes the same to rounding, and an output that was not finite still is not.
    """
    examples = jax.eval_shape(from_cells, examples)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    # Small constants stay in the jaxpr, where their zeros and ones can be seen.
    lifted = [is_traced(x) or not splits(x) for x in closed.consts]
    constants, closed_over = _partition(lifted, closed.consts)
    avals = [*map(jax.typeof, closed_over), *closed.in_avals]

    def run(*xs: Array) -> list[Array]:
        consts = _merge(lifted, constants, xs[: len(closed_over)])
        return jax.core.eval_jaxpr(closed.jaxpr, consts, *xs[len(closed_over) :])

    kernel = _Kernel(jax.make_jaxpr(run)(*avals), budget, if_narrow=True)
    return Unrolled(
        kernel, list(map(jnp.asarray, closed_over)), jax.tree.structure(shapes)
    )


def _partition(
    flags: Sequence[bool], items: Sequence[Any]
) -> tuple[list[Any], list[Any]]:
    """The items whose flag is false, and those whose flag is true."""
    pairs = list(zip(flags, items, strict=True))
    return [x for flag, x in pairs if not flag], [x for flag, x in pairs if flag]


def _merge(flags: Sequence[bool], *parts: Sequence[Any]) -> list[Any]:
    sources = list(map(iter, parts))
    return [next(sources[flag]) for flag in flags]


def _is_inexact(x: Any) -> bool:
    return jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact)


def _inexact(arrays: Sequence[Any]) -> list[Any]:
    return list(filter(_is_inexact, arrays))


def _as_arrays(*inputs: Array, kernel: _Kernel, lanes: BatchAxes) -> list[Array]:
    results = lanes.mapped(kernel.run, lanes.masks)(*inputs)
    mask = functools.reduce(int.__or__, lanes.masks, 0)
    return [lanes.spread(x, mask, lanes.every) for x in results]


def _as_scalars(
    *inputs: Array, kernel: _Kernel, lanes: BatchAxes, cpu: bool
) -> list[Array]:
    if kernel.graph is None:
        return _as_arrays(*inputs, kernel=kernel, lanes=lanes)
    return emit(*kernel.graph, lanes, inputs, cpu=cpu)


def _shapes(*_: Any, kernel: _Kernel, lanes: BatchAxes) -> list[Any]:
    avals = kernel.closed.out_avals
    return [jax.core.ShapedArray((*lanes.sizes, *x.shape), x.dtype) for x in avals]


def _batch(inputs: Any, axes: Any, *, kernel: _Kernel, lanes: BatchAxes) -> Any:
    mapped = [int(axis is not None) for axis in axes]
    inputs, lanes = lanes.added(inputs, axes)
    results = _bind(*inputs, kernel=kernel, lanes=lanes)
    if kernel.derived or kernel.graph is None or not lanes.sizes[0]:
        return results, [0] * len(results)
    # What all paths share, such as a solver's coefficients, stays one number.
    nodes, outputs = kernel.graph
    varies = masks_of(nodes, mapped)
    results = [x if varies[k] else x[0] for x, k in zip(results, outputs, strict=True)]
    return results, [0 if varies[k] else None for k in outputs]


def _jvp(primals: Any, tangents: Any, *, kernel: _Kernel, lanes: BatchAxes) -> Any:
    moving = tuple(type(x) is not ad.Zero for x in tangents)
    (held, varied), tangents = (
        _partition(moving, primals),
        _partition(moving, tangents)[1],
    )
    results = _bind(*primals, kernel=kernel, lanes=lanes)
    if all(map(splits, _partition(moving, kernel.closed.in_avals)[1])):
        both = lanes._replace(masks=(*lanes.masks, *_partition(moving, lanes.masks)[1]))
        changes = _bind(*primals, *tangents, kernel=kernel.tangent(moving), lanes=both)
    else:  # Or each path would have its own copy of a large table's cotangent.
        run = lambda *xs: _inexact(
            _as_arrays(*_merge(moving, held, xs), kernel=kernel, lanes=lanes)
        )
        changes = jax.jvp(jax.checkpoint(run, prevent_cse=False), varied, tangents)[1]
    flags = list(map(_is_inexact, results))
    zeros = [
        ad.Zero(jax.typeof(x).to_tangent_aval()) for x in _partition(flags, results)[0]
    ]
    return results, _merge(flags, zeros, changes)


def _transpose(cotangents: Any, *inputs: Any, kernel: _Kernel, lanes: BatchAxes) -> Any:
    linear = tuple(map(ad.is_undefined_primal, inputs))
    used = tuple(type(x) is not ad.Zero for x in cotangents)
    if not any(used):
        return [None] * len(inputs)
    held, cotangents = _partition(linear, inputs)[0], _partition(used, cotangents)[1]
    masks, wanted = _partition(linear, lanes.masks)
    results = _bind(
        *held,
        *cotangents,
        kernel=kernel.cotangent(linear, used),
        lanes=lanes._replace(masks=(*masks, *[lanes.every] * len(cotangents))),
    )
    sums = [x.sum(lanes.of(~mask)) for x, mask in zip(results, wanted, strict=True)]
    return _merge(linear, [None] * len(held), sums)


_bind = program_primitive(
    "unrolled",
    run=_as_arrays,
    shapes=_shapes,
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
    lowerings={
        platform: mlir.lower_fun(functools.partial(_as_scalars, cpu=platform == "cpu"))
        for platform in ("cpu", None)
    },
)
