"""Whether the kernel runs a function sooner than vmap; see benchmarks/diffeqsolve."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...tracing import opened, programs_in
from .._scalars import Unfit, is_elementwise

_FEWEST_ROWS = 4
# Outside jit each call is traced, which takes about as long as XLA does over this much.
_LEAST_EAGER_WORK = 2**24
# XLA fills its vectors with so many entries of one row, and has matrix products of its own.
_WIDE, _MANY_PRODUCTS, _LONG_SIDE = 33, 128, 8
# Guesses at the turns of a while loop, and of one inside another loop.
_TURNS, _INNER_TURNS = 64, 4
# The kernel moves a row's inputs and outputs a number at a time, so it must save this much.
_WORK_PER_ENTRY = 8
_WORK_OF_A_DRAW = 100
_DRAWS = "draws", "random_bits", "random_fold_in", "random_split", "threefry2x32"
_FREE = "convert_element_type", "select_if_vmap", "select_n"


class _Work(NamedTuple):
    """The arithmetic in a row's loops, on few numbers at a time and on many."""

    narrow: int
    wide: int


class Cost:
    """That of a row, whose mapped inputs have the abstract values in `own`."""

    def __init__(self, program: Any, own: Sequence[Any]):
        self._work = _work(program, 0)
        self._entries = sum(x.size for x in (*own, *program.out_avals))

    def check(self, rows: int, is_staged: bool) -> None:
        """Raises `Unfit` where vmap is likely to be as soon."""
        work = sum(self._work)
        if not work:
            raise Unfit("a function with no loop")
        if self._work.wide > self._work.narrow:
            raise Unfit("a wide state or a large matrix product")
        if work < _WORK_PER_ENTRY * self._entries:
            raise Unfit(
                "a function with so little arithmetic for each input and output"
            )
        if rows < _FEWEST_ROWS:
            raise Unfit(f"fewer than {_FEWEST_ROWS} rows")
        if not is_staged and rows * work < _LEAST_EAGER_WORK:
            raise Unfit("so brief a call outside jax.jit")


def _work(program: Any, turns: int) -> _Work:
    """Outside any loop, `turns` is 0."""
    narrow = wide = 0
    for equation in opened(program).eqns:
        name, params = equation.primitive.name, equation.params
        length = (
            params["length"] if name == "scan" else _INNER_TURNS if turns else _TURNS
        )
        times = max(turns, 1) * length if name in ("scan", "while") else turns
        for inner in programs_in(equation):
            work = _work(inner, times)
            narrow, wide = narrow + work.narrow, wide + work.wide
        size, is_wide = _arithmetic(equation) if turns else (0, False)
        narrow, wide = (
            narrow + turns * size * (not is_wide),
            wide + turns * size * is_wide,
        )
    return _Work(narrow, wide)


def _arithmetic(equation: Any) -> tuple[int, bool]:
    name = equation.primitive.name
    if name in _DRAWS:
        size = equation.outvars[0].aval.size
        return _WORK_OF_A_DRAW * size, size >= _WIDE
    if name == "dot_general":
        (axes, _), _ = equation.params["dimension_numbers"]
        inner = math.prod(equation.invars[0].aval.shape[d] for d in axes)
        outer = equation.outvars[0].aval.size
        is_large = outer * inner >= _MANY_PRODUCTS or min(outer, inner) >= _LONG_SIDE
        return outer * inner, is_large
    if not is_elementwise(name) or name in _FREE:
        return 0, False
    aval = equation.outvars[0].aval
    is_wide = aval.size >= _WIDE
    # The narrow integers and flags are mostly counters, which the lanes share.
    return aval.size * (is_wide or str(aval.dtype)[0] in "fu"), is_wide
