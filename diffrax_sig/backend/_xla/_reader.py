"""Reading a jaxpr as scalars for XLA.

An array that is not small is one node, a Python `int`. What has no rule is stacked, run
as it is and split again, so every function works.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...tracing import bind, uses_reference
from .._scalars import Cells, Graph, Node, Reader, Unfit, each, splits

Value = np.ndarray | int

# Rows this long fill vectors as they are. Where they make nearly all of many operations,
# scalars would be no faster, and slow to compile.
_WIDE_ROW, _WIDE_SHARE, _MANY_NODES = 16, 0.8, 600


def read_scalars(
    closed: Any, budget: int, unroll: Callable[..., Any], *, if_narrow: bool
) -> tuple[list[Node], list[int]]:
    """The nodes of a closed jaxpr, and the numbers of its outputs. May raise `Unfit`."""
    reader = _XlaReader(Graph(budget), unroll)
    inputs = [
        reader.graph.add(Node("input", (), x.dtype, x.shape, i), i)
        for i, x in enumerate(closed.in_avals)
    ]
    outputs = zip(reader.call(closed, inputs), closed.out_avals, strict=True)
    numbers = [reader.whole(x, aval, final=True) for x, aval in outputs]
    nodes = reader.graph.nodes
    if if_narrow and reader.wide > max(_MANY_NODES, _WIDE_SHARE * len(nodes)):
        raise Unfit("wide rows")
    return nodes, numbers


class _XlaReader(Reader):
    def __init__(self, graph: Graph, unroll: Callable[..., Any]):
        super().__init__(graph)
        self.unroll = unroll
        self.wide = 0  # The nodes that come from arithmetic on wide rows.

    def table(self, value: Any, aval: Any) -> int:
        node = Node("table", (), aval.dtype, aval.shape, value)
        return self.graph.add(node, id(value))

    def cells(self, value: Value) -> np.ndarray:
        if type(value) is not int or not (node := self.graph.nodes[value]).shape:
            return np.asarray(value)
        entry = lambda i: self.graph.add(Node("entry", (value,), node.dtype, (), i), i)
        return each(entry, np.arange(math.prod(node.shape)).reshape(node.shape))

    def whole(self, value: Value, aval: Any, *, final: bool = False) -> int:
        if type(value) is int:
            return value
        entries = tuple(
            self.graph.settled(int(x), final=final) for x in np.ravel(value)
        )
        if not aval.shape:
            return entries[0]
        if (known := self.known(value)) is not None:
            return self.graph.constant(known, aval.dtype)
        return self.graph.add(Node("stack", entries, aval.dtype, aval.shape), None)

    def results(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        name, results = equation.primitive.name, self.unrolled(equation, operands)
        if results is None and name in ("cond", "while"):
            rule = self._selection if name == "cond" else self._loop
            results = rule(equation, operands)
        return self._opaque(equation, operands) if results is None else results

    def arithmetic(self, equation: Any, cells: list[np.ndarray]) -> Any:
        before, results = len(self.graph.nodes), super().arithmetic(equation, cells)
        if any(x.shape and x.shape[-1] >= _WIDE_ROW for x in cells):
            self.wide += len(self.graph.nodes) - before
        return results

    def _opaque(self, equation: Any, operands: list[Value]) -> list[Value]:
        name = equation.primitive.name
        if uses_reference(equation):  # Nodes keep no order of reads and writes.
            raise Unfit("a reference")
        # These look at all paths at once, or gain from doing so.
        if name.startswith(("unvmap", "conv_", "custom_vmap")) or name == "dot_general":
            raise Unfit(name)
        pairs = zip(operands, equation.invars, strict=True)
        wholes = [self.whole(x, variable.aval) for x, variable in pairs]
        run = lambda *operands: bind(equation, operands)
        return self._called(run, equation, wholes, [x.aval for x in equation.outvars])

    def _called(
        self, run: Any, equation: Any, operands: list[int], avals: list[Any]
    ) -> Any:
        node = Node("opaque", tuple(operands), None, (), run)
        node = self.graph.add(node, (id(equation), len(avals)))
        result = lambda i, x: self.graph.add(
            Node("result", (node,), x.dtype, x.shape, i), i
        )
        return [result(i, x) for i, x in enumerate(avals)]

    def _selection(self, equation: Any, operands: list[Value]) -> list[Value] | None:
        """Both branches, and a selection, as under vmap."""
        (which, *operands), branches = operands, equation.params["branches"]
        if equation.params.get("branches_platforms"):
            return None
        if not all(splits(x.aval) for x in equation.outvars):
            return None
        before = len(self.graph.nodes)
        try:
            results = [self.call(branch, operands) for branch in branches]
        except Unfit:
            return None
        # A loop or a callback may be safe only on the branch that is taken.
        if any(node.name == "opaque" for node in self.graph.nodes[before:]):
            return None
        select = lambda dtype: lambda *xs: self.graph.apply(lax.select_n_p, xs, dtype)
        return [
            each(select(x.aval.dtype), *map(self.cells, (which, *cases)))
            for x, *cases in zip(equation.outvars, *results, strict=True)
        ]

    def _loop(self, equation: Any, operands: list[Value]) -> list[Value] | None:
        """A loop that stays one, with its test and its body unrolled."""
        params, avals = equation.params, [x.aval for x in equation.invars]
        tested, fixed = params["cond_nconsts"], params["body_nconsts"]
        if not all(map(splits, avals)):
            return None
        test, body = (jex.jaxpr_as_fun(params[f"{x}_jaxpr"]) for x in ("cond", "body"))
        test = self.unroll(test, *avals[:tested], *avals[tested + fixed :])
        body = self.unroll(body, *avals[tested:])
        if not (test.fits and body.fits):
            return None

        def run(*scalars: Any) -> list[Any]:
            source = map(jnp.asarray, scalars)
            take = lambda x: Cells(tuple(itertools.islice(source, x.size)), x.shape)
            xs = [take(x) if x.shape else next(source) for x in avals]
            more = lambda carry: test(*xs[:tested], *carry)[0]
            step = lambda carry: body(*xs[tested : tested + fixed], *carry)
            return jax.tree.leaves(lax.while_loop(more, step, xs[tested + fixed :]))

        entries = [
            self.graph.settled(int(x)) for v in operands for x in self.cells(v).flat
        ]
        carried = avals[tested + fixed :]
        scalars = [np.zeros((), x.dtype) for x in carried for _ in range(x.size)]
        results = iter(self._called(run, equation, entries, scalars))
        return [np.fromiter(results, int, x.size).reshape(x.shape) for x in carried]
