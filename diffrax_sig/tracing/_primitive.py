"""A primitive whose parameters hold whole programs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
from jax.interpreters import ad, batching, mlir

Rule = Callable[..., Any]

_EMPTY = jax.make_jaxpr(lambda: None)()


def program_primitive(
    name: str,
    *,
    run: Rule,
    shapes: Rule,
    batch: Rule,
    jvp: Rule,
    transpose: Rule | None = None,
    lowerings: dict[str | None, Rule],
) -> Callable[..., list[Any]]:
    """The `bind` of a new primitive with several results. `lowerings` are by platform.

    JAX keeps the parameters of its latest 2048 equations, unless one is a jaxpr that dies.
    So each equation has an empty jaxpr of its own, and its programs go when it does.
    """
    plain = lambda rule: lambda *xs, lifetime, **params: rule(*xs, **params)
    primitive = jex.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(plain(run))
    primitive.def_abstract_eval(plain(shapes))
    batching.primitive_batchers[primitive] = plain(batch)
    ad.primitive_jvps[primitive] = plain(jvp)
    if transpose is not None:
        ad.primitive_transposes[primitive] = plain(transpose)
    for platform, rule in lowerings.items():
        mlir.register_lowering(primitive, plain(rule), platform)
    return lambda *xs, **params: primitive.bind(
        *xs, lifetime=_EMPTY.replace(), **params
    )
