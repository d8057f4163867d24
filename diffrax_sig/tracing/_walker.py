"""Walking a jaxpr. A program is a `Jaxpr` or a `ClosedJaxpr`, which JAX 0.12 merges."""

import copy
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.extend.core as jex
import jax.ref
import numpy as np

T = TypeVar("T")

# Each gives the results of its program on its operands, whatever its derivative is.
# fmt: off
_CALLS = {
    "call", "closed_call", "custom_jvp_call", "custom_vjp_call", "eval_jaxpr", "jit",
    "remat2",
}
# fmt: on


def walk(
    program: Any,
    inputs: Sequence[T],
    constant: Callable[[Any, Any], T],
    apply: Callable[[Any, list[T]], Sequence[T]],
    *,
    live: bool = False,
) -> list[T]:
    """Evaluate a program over any kind of value.

    Args:
        inputs: The values of its `free_variables`.
        constant: Makes a value from a literal or a constant, and its abstract value.
        apply: Gives the results of an equation from its operands.
        live: Skip the equations that no output needs, unless they use a reference.
    """
    jaxpr = opened(program)
    known = dict(zip(free_variables(program), inputs, strict=True))
    for var, x in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False):
        known[var] = constant(x, var.aval)

    def read(atoms: Sequence[Any]) -> list[T]:
        return [
            constant(x.val, x.aval) if isinstance(x, jex.Literal) else known[x]
            for x in atoms
        ]

    for equation in _live(jaxpr) if live else jaxpr.eqns:
        results = apply(equation, read(equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def called(equation: Any) -> Any:
    """The program inside a plain call, or None for any other equation."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def has_custom_rule(equation: Any) -> bool:
    return equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def is_reference(aval: Any) -> bool:
    return isinstance(aval, jax.ref.AbstractRef)


def uses_reference(equation: Any) -> bool:
    """Then its results, and later ones, depend on more than their operands."""
    return any(is_reference(x.aval) for x in (*equation.invars, *equation.outvars))


def bind(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """Run an equation's own primitive on JAX values."""
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def opened(program: Any) -> jex.Jaxpr:
    """The `Jaxpr` of a program, which has its variables and its equations."""
    return getattr(program, "jaxpr", program)


def free_variables(program: Any) -> list[Any]:
    """Its inputs, after the constants of a bare `Jaxpr`, whose values it does not hold."""
    jaxpr = opened(program)
    return [*jaxpr.constvars[len(getattr(program, "consts", ())) :], *jaxpr.invars]


def scan_sizes(params: dict[str, Any]) -> tuple[int, int]:
    """How many operands of a scan are constant, and how many are carried."""
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = params["ft_in"].unpack()  # As in JAX 0.12.
    return len(fixed), len(carried)


def programs_in(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        for part in value if isinstance(value, tuple) else (value,):
            if isinstance(part, jex.Jaxpr | jex.ClosedJaxpr):
                yield part


def equations(program: Any) -> Iterator[Any]:
    """Its equations, and those of the calls, branches and loops inside."""
    for equation in opened(program).eqns:
        yield equation
        for part in programs_in(equation):
            yield from equations(part)


def constants(program: Any) -> Iterator[Any]:
    """Its constants and literals, and those of the calls, branches and loops inside."""
    yield from getattr(program, "consts", ())
    jaxpr = opened(program)
    atoms = (x for equation in jaxpr.eqns for x in equation.invars)
    yield from (x.val for x in (*atoms, *jaxpr.outvars) if isinstance(x, jex.Literal))
    for equation in jaxpr.eqns:
        for part in programs_in(equation):
            yield from constants(part)


def without_own_references(program: Any) -> Any:
    """The program with plain arrays in place of the references that it makes.

    Under `jax.checkpoint`, JAX loses the derivative of what is written to one. It has no
    public name for this rewriting, so if that fails the references stay.
    """
    if not any(
        x.primitive.name in ("new_ref", "empty_ref") for x in equations(program)
    ):
        return program
    try:
        state = vars(sys.modules["jax._src.state.discharge"])
        return state.get("discharge_state2", state["discharge_state"])(program)
    except Exception:
        return program


def with_own_constants(program: Any) -> Any:
    """A program that does not change when a NumPy array that it read is written to."""

    own = lambda x: copy.copy(x) if isinstance(x, np.ndarray) else x
    atom = lambda x: (
        jex.Literal(own(x.val), x.aval) if isinstance(x, jex.Literal) else x
    )
    program = rewritten(program, lambda _: None, own)
    equations = [x.replace(invars=list(map(atom, x.invars))) for x in program.eqns]
    jaxpr = opened(program).replace(eqns=equations)
    return jaxpr if program is opened(program) else program.replace(jaxpr=jaxpr)


def rewritten(
    program: Any,
    rewrite: Callable[[Any], Any],
    constant: Callable[[Any], Any] = lambda x: x,
) -> Any:
    """A program with each equation replaced by `rewrite(equation)`.

    Where that is None, the programs inside the equation are rewritten instead. What does
    not change stays the same object, so JAX's caches still know it.
    """

    def part(old: Any) -> Any:
        if type(old) is tuple:
            parts = tuple(map(part, old))
            return old if _same(parts, old) else parts
        if isinstance(old, jex.Jaxpr):
            equations = [rewrite(x) or inside(x) for x in old.eqns]
            old = old if _same(equations, old.eqns) else old.replace(eqns=equations)
        elif isinstance(old, jex.ClosedJaxpr):
            jaxpr = part(old.jaxpr)
            old = old if jaxpr is old.jaxpr else old.replace(jaxpr=jaxpr)
        if isinstance(old, jex.ClosedJaxpr):
            consts = list(map(constant, old.consts))
            return old if _same(consts, old.consts) else old.replace(consts=consts)
        return old

    def inside(equation: Any) -> Any:
        params = {name: part(x) for name, x in equation.params.items()}
        same = _same(params.values(), equation.params.values())
        return equation if same else equation.replace(params=params)

    return part(program)


def _live(jaxpr: jex.Jaxpr) -> list[Any]:
    # By identity, since a literal has no hash.
    needed, equations = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        is_needed = not needed.isdisjoint(map(id, equation.outvars))
        if is_needed or (equation.effects and uses_reference(equation)):
            needed.update(map(id, equation.invars))
            equations.append(equation)
    return equations[::-1]


def _same(new: Iterable[Any], old: Iterable[Any]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
