"""A linear map with a transpose of its own, for derivatives of loops of unknown length."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.interpreters import ad, mlir
from jaxtyping import Array, PyTree

from ._primitive import program_primitive

Map = Callable[..., list[Array]]


@dataclasses.dataclass(frozen=True, eq=False)
class _Pair:
    """The maps of `linear_map` on flat lists, and the abstract values of its results."""

    forward: Map
    backward: Map
    curvature: Map | None
    results: list[Any]
    data: int

    def __call__(self, *inputs: Array) -> list[Array]:
        return self.forward(list(inputs[: self.data]), list(inputs[self.data :]))


def linear_map(
    forward: Callable[[PyTree, PyTree], PyTree],
    backward: Callable[[PyTree, PyTree], PyTree],
    curvature: Callable[[PyTree, PyTree, PyTree], PyTree],
    data: PyTree[Array],
    vector: PyTree[Array],
    like: PyTree[Array],
) -> PyTree[Array]:
    """`forward(data, vector)`, shaped `like` this, which reverse mode turns to `backward`.

    `curvature(data, vector, cotangent)` is the gradient in `data` of the cotangent's
    product with that. Only what is needed is ever traced. None may close over a tracer.
    """
    (data, holder), (vector, source), (like, target) = map(
        jax.tree.flatten, (data, vector, like)
    )

    def flat(function: Any, *structures: Any) -> Map:
        return lambda *lists: jax.tree.leaves(
            function(*map(jax.tree.unflatten, (holder, *structures), lists))
        )

    maps = (
        flat(forward, source),
        flat(backward, target),
        flat(curvature, source, target),
    )
    pair = _Pair(*maps, _avals(like), len(data))
    return target.unflatten(_bind(*data, *vector, pair=pair))


def _avals(arrays: Any, *axes: int) -> list[Any]:
    return [jax.core.ShapedArray((*axes, *x.shape), x.dtype) for x in arrays]


def _transpose(cotangents: Any, *inputs: Any, pair: _Pair) -> list[Any]:
    data, vector, curvature = inputs[: pair.data], inputs[pair.data :], pair.curvature
    unknown = list(map(ad.is_undefined_primal, vector))
    shapes = _avals(
        x.aval if flag else x for x, flag in zip(vector, unknown, strict=True)
    )
    swapped = curvature and (lambda data, a, b: curvature(data, b, a))
    turned = _Pair(pair.backward, pair.forward, swapped, shapes, pair.data)
    results = _bind(*data, *map(ad.instantiate_zeros, cotangents), pair=turned)
    return [None] * pair.data + [
        x if flag else None for x, flag in zip(results, unknown, strict=True)
    ]


def _batch(inputs: Any, axes: Any, *, pair: _Pair) -> Any:
    size = next(x.shape[k] for x, k in zip(inputs, axes, strict=True) if k is not None)
    pairs = zip(inputs[pair.data :], axes[pair.data :], strict=True)
    spread = lambda x: jnp.broadcast_to(x, (size, *x.shape))
    vector = [spread(x) if k is None else jnp.moveaxis(x, k, 0) for x, k in pairs]
    own, each = list(axes[: pair.data]), pair.curvature
    forward, backward = (jax.vmap(f, (own, 0)) for f in (pair.forward, pair.backward))

    def curvature(*lists: list[Array]) -> list[Array]:
        assert each is not None
        found = zip(jax.vmap(each, (own, 0, 0))(*lists), own, strict=True)
        return [x.sum(0) if k is None else jnp.moveaxis(x, 0, k) for x, k in found]

    results = _avals(pair.results, size)
    mapped = _Pair(forward, backward, each and curvature, results, pair.data)
    results = _bind(*inputs[: pair.data], *vector, pair=mapped)
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, *, pair: _Pair) -> Any:
    """Second derivatives are a linear map too. Later ones must be in forward mode."""
    results, curvature = _bind(*primals, pair=pair), pair.curvature
    moving = [type(x) is not ad.Zero for x in tangents]
    changes = list(itertools.compress(tangents, moving))

    def forward(primals: list[Array], changes: list[Array]) -> list[Array]:
        def run(*varied: Array) -> list[Array]:
            source, inputs = iter(varied), zip(primals, moving, strict=True)
            return pair(*(next(source) if flag else x for x, flag in inputs))

        return jax.jvp(run, list(itertools.compress(primals, moving)), changes)[1]

    if curvature is None:
        return results, forward(primals, changes)

    def backward(primals: list[Array], cotangents: list[Array]) -> list[Array]:
        data, vector = primals[: pair.data], primals[pair.data :]
        found = curvature(data, vector, cotangents) + pair.backward(data, cotangents)
        return list(itertools.compress(found, moving))

    second = _Pair(forward, backward, None, pair.results, len(primals))
    return results, _bind(*primals, *changes, pair=second)


def _run(*inputs: Array, pair: _Pair) -> list[Array]:
    return pair(*inputs)


_bind = program_primitive(
    "linear_map",
    run=_run,
    shapes=lambda *inputs, pair: pair.results,
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
    lowerings={None: mlir.lower_fun(_run)},
)
