"""Reading loops and branches, and choosing which of their values are kept in buffers.

A value is a NumPy array of node numbers, or an `Indexed`. A key is one 64-bit word.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ...tracing import error_messages, opened, scan_sizes
from .._scalars import MOST_CELLS, Reader, Unfit, each
from ._expansions import check_key, is_key
from ._indexed import Indexed, in_buffer, of_cells, places, written
from ._origins import origins
from ._program import INDEX, Program, Scalar
from ._turns import few_turns, is_short_scan
from ._updates import held_in, stores, window

Value = np.ndarray | Indexed
Case = Callable[[list[Value]], Sequence[Value]]

KEY = np.dtype(np.uint64)
# So few entries are written out, even if they come from an array that is rolled.
FEW_ENTRIES = 8
_COUNTER = jax.ShapeDtypeStruct((), INDEX)


def dtype_of(aval: Any) -> np.dtype:
    if is_key(aval):
        check_key(aval)
        return KEY
    if aval.dtype.kind not in "biuf" or aval.dtype == np.float16:
        raise Unfit(f"values of type {aval.dtype}")
    return aval.dtype


class ControlReader(Reader):
    """With `in_place`, a loop takes over a buffer in place of a copy; see `Overwritten`.

    Attributes:
        in_step: Equinox's loops take the lanes in step, as under vmap. Otherwise each lane
            runs as if it were alone. Either gives the same numbers.
    """

    graph: Program

    def __init__(self, graph: Program, *, in_place: bool):
        super().__init__(graph)
        self._in_place, self.in_step = in_place, False

    def cells(self, value: Value) -> np.ndarray:
        if not isinstance(value, Indexed):
            return value
        entries = [value.at(x).number for x in places(self.graph, value.shape)]
        return np.array(entries, int).reshape(value.shape)

    def indexed(self, value: Value) -> Indexed:
        return value if isinstance(value, Indexed) else of_cells(self.graph, value)

    def scalars(self, value: Value) -> list[Scalar]:
        return [Scalar(self.graph, int(x)) for x in self.cells(value).flat]

    def _rolled(self, value: Value) -> Indexed:
        x = self.indexed(value)
        return x if x.rolled else Indexed(x.shape, x.entry, rolled=True)

    def _read_cond(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        (which,), branches = self.scalars(operands[0]), equation.params["branches"]
        if which.value is not None:
            taken = branches[np.clip(which.value, 0, len(branches) - 1)]
            return self.call(taken, operands[1:])
        operands, avals = operands[1:], [x.aval for x in equation.outvars]
        if len(branches) == 2 and not opened(branches[0]).eqns and _raises(branches[1]):
            return self._checked(which, branches, operands)
        kept: dict[int, int] = {}
        for k, origin in enumerate(
            origins(branches) if any(map(is_rolled, operands)) else ()
        ):
            if (
                origin
                and is_rolled(x := operands[origin.position])
                and not _is_small(x)
            ):
                kept.setdefault(origin.position, k)
        cases = [functools.partial(self.call, branch) for branch in branches]
        return self._branch(which, cases, operands, avals, kept)

    def _checked(
        self, which: Scalar, branches: Any, operands: list[Value]
    ) -> list[Value]:
        """`equinox.error_if`. Its values go round the branch, but wait for it."""
        zero = self.graph.scalar(0)

        def fail(inputs: list[Value]) -> list[Value]:
            x = next(x for x in self.call(branches[1], inputs) if x.size)
            return [
                np.asarray(
                    self.indexed(x).at([zero] * len(x.shape)).astype(INDEX).number
                )
            ]

        cases = [lambda _: [np.asarray(zero.number)], fail]
        (code,) = self._branch(which, cases, operands, [_COUNTER], {})
        failed = self.scalars(code)[0].differs(0)

        def after(x: Value) -> Value:
            y = self.indexed(x)
            entry = lambda *at: failed.select(failed.astype(y.at(at).dtype), y.at(at))
            result = Indexed(x.shape, entry, y.rolled)
            return result if isinstance(x, Indexed) else self.cells(result)

        return list(map(after, self.call(branches[0], operands)))

    def _branch(
        self,
        which: Scalar,
        cases: Sequence[Case],
        operands: Sequence[Value],
        avals: Sequence[Any],
        kept: dict[int, int],
    ) -> list[Value]:
        """`kept` maps an operand to the result that is to have its buffer."""
        program = self.graph
        operands = [self.cells(x) if _is_small(x) else x for x in operands]
        in_memory = {x.shape for x in operands if is_rolled(x)}
        held = [operands[k] for k in kept], [avals[k] for k in kept.values()]
        carried = self._carried(*held, [True] * len(kept))
        buffers = dict(zip(kept.values(), map(program.taken, carried), strict=True))
        for k, x in enumerate(avals):
            if k not in buffers and (x.size > MOST_CELLS or x.shape in in_memory):
                buffers[k] = program.scratch(dtype_of(x), x.size)
        capture = lambda x: program.captured(Scalar(program, x)).number

        def case(run: Case) -> list[Scalar]:
            own = {k: program.captured(x) for k, x in buffers.items()}
            inputs = [
                self._values([own[kept[k]]], [avals[kept[k]]])[0]
                if k in kept
                else each(capture, x)
                if isinstance(x, np.ndarray)
                else x
                for k, x in enumerate(operands)
            ]
            results = list(run(inputs))
            for k in sorted(own.keys() - kept.values()):
                filled = written(self.indexed(results[k]), own[k])
                (results[k],) = self._values([filled], [avals[k]])
            return self._stored(results, [own.get(k) for k in range(len(avals))])

        scalars = program.branch(which, [functools.partial(case, x) for x in cases])
        return self._values(scalars, avals)

    def _read_path_loop(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        avals = (x.aval for x in equation.invars)
        return self.call(jax.make_jaxpr(equation.params["loop"].run)(*avals), operands)

    def _read_linear_map(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        avals = (x.aval for x in equation.invars)
        return self.call(
            jax.make_jaxpr(equation.params["linear"].run)(*avals), operands
        )

    def _read_while(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        params, avals = equation.params, [x.aval for x in equation.outvars]
        tested, body = params["cond_nconsts"], params["body_jaxpr"]
        fixed = tested + params["body_nconsts"]
        if (results := self._written_out(params, operands, avals)) is not None:
            return results
        # In step, the lanes keep each checkpoint of a derivative at one index.
        names = (x.primitive.name for x in opened(body).eqns)
        self.in_step = self.in_step or "nonbatchable" in names

        def turn(carry: list[Value]) -> tuple[Scalar, list[Value]]:
            (more,) = self.call(params["cond_jaxpr"], [*operands[:tested], *carry])
            after = self.call(body, [*operands[tested:fixed], *carry])
            return self.scalars(more)[0], after

        starts = self._starts(body, params["body_nconsts"], operands[fixed:])
        return self._loop(starts, avals, turn)

    def _written_out(
        self, params: Any, operands: list[Value], avals: Sequence[Any]
    ) -> list[Value] | None:
        """A while loop of a few known turns, of which the first may be skipped.

        Diffrax skips a step's first stage where it has the last of the step before.
        """
        tested = params["cond_nconsts"]
        fixed = tested + params["body_nconsts"]
        turn = lambda xs: self.call(params["body_jaxpr"], xs[tested:])
        carry, count = operands[fixed:], few_turns(self, params, operands)
        choices = {
            k: choice
            for k, x in enumerate(operands)
            if k >= fixed and not x.shape and not isinstance(x, Indexed)
            if (choice := self.graph.choice(int(x)))
            and avals[k - fixed].dtype.kind == "i"
        }
        if count is None and len(choices) == 1:
            ((k, (test, *starts)),) = choices.items()
            given = lambda xs, start: [*xs[:k], np.asarray(start), *xs[k + 1 :]]
            a, b = (few_turns(self, params, given(operands, x)) for x in starts)
            if a is None or b is None or abs(a - b) != 1:
                return None
            count = min(a, b)

            def first(start: int, turns: int, xs: list[Value]) -> list[Value]:
                return (
                    turn(given(xs, start))
                    if turns > count
                    else given(xs, start)[fixed:]
                )

            cases = list(map(functools.partial, [first] * 2, starts, (a, b)))
            which = Scalar(self.graph, test).astype(INDEX)
            carry = self._branch(which, cases, operands, avals, {})
        for _ in range(count or 0):
            carry = turn([*operands[:fixed], *carry])
        return None if count is None else carry

    def _starts(self, body: Any, fixed: int, starts: list[Value]) -> list[Value]:
        """What a body changes at a computed index is rolled."""
        if all(is_rolled(x) or x.size <= FEW_ENTRIES for x in starts):
            return starts
        return [
            self._rolled(x)
            if origin == (fixed + k, True) and x.size > FEW_ENTRIES
            else x
            for k, (x, origin) in enumerate(zip(starts, origins([body]), strict=False))
        ]

    def _read_scan(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        params, program = equation.params, self.graph
        body, length = params["jaxpr"], params["length"]
        is_short = is_short_scan(body, length)
        if is_short and (results := self.unrolled(equation, operands)) is not None:
            return results
        fixed, carried = scan_sizes(params)
        xs = list(map(self.indexed, operands[fixed + carried :]))
        avals = [x.aval for x in equation.outvars]
        starts = operands[fixed : fixed + carried]
        if not length:
            return [*starts, *(np.empty(x.shape, int) for x in avals[carried:])]

        def turn(carry: list[Value]) -> tuple[Scalar, list[Value]]:
            (i,), stacks = self.scalars(carry[0]), carry[1 + carried :]
            k = i.like(length - 1) - i if params["reverse"] else i
            rows = [Indexed(x.shape[1:], functools.partial(x.entry, k)) for x in xs]
            after = self.call(body, [*operands[:fixed], *carry[1 : 1 + carried], *rows])
            stacks = map(functools.partial(self._with_row, k), stacks, after[carried:])
            return i < length, [np.asarray((i + 1).number), *after[:carried], *stacks]

        blank = lambda x: Indexed(
            x.shape, lambda *_: program.scalar(0, dtype_of(x)), True
        )
        starts = [
            np.asarray(program.constant(0, INDEX)),
            *self._starts(body, fixed, starts),
        ]
        starts += map(blank, avals[carried:])
        return self._loop(starts, [_COUNTER, *avals], turn)[1:]

    def _with_row(self, k: Scalar, stack: Value, row: Value) -> Value:
        if not isinstance(stack, Indexed):
            return stack  # It is empty.
        new = self.indexed(row)
        entry = lambda i, *rest: i.equals(k).select(new.at(rest), stack.at([i, *rest]))
        rows = Indexed((1, *new.shape), lambda _, *rest: new.at(rest))
        start = [k, *[k.like(0)] * len(new.shape)]
        return Indexed(stack.shape, entry, True, window(self.graph, stack, start, rows))

    def _loop(
        self,
        starts: Sequence[Value],
        avals: Sequence[Any],
        turn: Callable[[list[Value]], tuple[Scalar, list[Value]]],
    ) -> list[Value]:
        """What is rolled is carried in a buffer, and the rest as scalars."""
        program = self.graph
        rolled = list(map(is_rolled, starts))
        first = self._carried(starts, avals, rolled)

        def body(arguments: list[Scalar]) -> tuple[Scalar, list[Scalar]]:
            more, after = turn(self._values(arguments, avals))
            buffers = (x for x in arguments if program.is_buffer(x.number))
            own = [next(buffers) if x else None for x in rolled]
            return more, self._stored(after, own)

        return self._values(program.loop(first, body), avals)

    def _stored(
        self, values: Sequence[Value], buffers: Sequence[Scalar | None]
    ) -> list[Scalar]:
        """Every load comes before any store, since the buffers change in place."""
        pending = [
            stores(self.indexed(x), buffer) if buffer else self.scalars(x)
            for x, buffer in zip(values, buffers, strict=True)
        ]
        return [y for x in pending for y in (x if isinstance(x, list) else [x()])]

    def _carried(
        self, values: Sequence[Any], avals: Sequence[Any], rolled: Sequence[bool]
    ) -> list[Scalar]:
        """Scalars, and for what is rolled a buffer that may be changed in place.

        A buffer from an outer region must be as it was on each turn of that region.
        """
        program, values, buffers = self.graph, list(values), []
        for k, aval in enumerate(avals):
            buffer = held_in(values[k]) if rolled[k] and self._in_place else None
            is_near = buffer and program.region_of(buffer.number) == program.open.number
            if rolled[k] and (not is_near or buffer in buffers):
                buffer = written(values[k], program.scratch(dtype_of(aval), aval.size))
                (values[k],) = self._values([buffer], [aval])
            buffers.append(buffer)
        return self._stored(values, buffers)

    def _values(self, scalars: Sequence[Scalar], avals: Sequence[Any]) -> list[Value]:
        values, k = [], 0
        for aval in avals:
            if aval.size and self.graph.is_buffer(scalars[k].number):
                values.append(in_buffer(scalars[k], aval.shape, rolled=True))
                values[-1].scratch = scalars[k]
                k += 1
            else:
                numbers = [x.number for x in scalars[k : k + aval.size]]
                k += aval.size
                values.append(np.array(numbers, int).reshape(aval.shape))
        return values


def is_rolled(x: Value) -> bool:
    return isinstance(x, Indexed) and x.rolled and x.size > 0


def _raises(branch: Any) -> bool:
    """Whether all its results are those of Equinox's callback that raises."""
    jaxpr = opened(branch)
    failures = [x.outvars for x in jaxpr.eqns if error_messages(x) is not None]
    return {*map(id, jaxpr.outvars)} <= {id(x) for xs in failures for x in xs}


def _is_small(x: Value) -> bool:
    return not isinstance(x, Indexed) or x.size <= FEW_ENTRIES
