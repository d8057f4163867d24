"""All that one trace of a field shows."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Array, PyTree

from ._affine import is_affine
from ._builder import graph_of
from ._dependence import keeps_coordinates, reads_state
from ._graph import ArrayNode, Source
from ._jump_times import jump_times_of, tracers_in_jump_times
from ._poles import poles_of
from ._residues import commutes
from ._self_check import check_this_jax
from ._smoothness import Flaw, flaws_of
from ._traced import trace

Field = Callable[[Any, PyTree, PyTree], PyTree[Array]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class FieldReading:
    """Facts about a field that hold for all times, states and parameters.

    Attributes:
        reads_state: Whether it depends on the state.
        reads_time: Whether it depends on time.
        coordinatewise: Entry i reads coordinate i of the state and of the noise alone.
        rowwise: Entry i reads coordinate i of the state alone, and any noise.
        affine: It is a matrix times the state, plus a part that does not read it.
        commutes: It is a diffusion whose columns are proved to commute.
        in_state: How it falls short of being smooth in the state.
        in_time: The same in time.
        poles_in_time: Whether it divides by something that time may take to zero.
        multiplications: How many its matrix products and convolutions take.
        tabulated: It interpolates a table at a point that depends on the state.
    """

    reads_state: bool
    reads_time: bool
    coordinatewise: bool
    rowwise: bool
    affine: bool = False  # An older pickle has none.
    commutes: bool
    in_state: tuple[Flaw, ...]
    in_time: tuple[Flaw, ...]
    poles_in_time: bool
    multiplications: int
    tabulated: bool = False  # An older pickle has none.

    @property
    def rough(self) -> tuple[Flaw, ...]:
        """The flaws for which autodiff misses a part of the slope, or does not bound it."""
        return tuple(flaw for flaw in self.in_state if flaw != "kink")

    @property
    def jumps_in_time(self) -> bool:
        return may_jump(self.in_time)


def may_jump(flaws: Iterable[str]) -> bool:
    return not {"jump", "unknown operation"}.isdisjoint(flaws)


def read_field(field: Field, t: Any, y: PyTree, parameters: PyTree) -> FieldReading:
    """Trace field(t, y, parameters) once. A diffusion multiplies by `any_noise`."""
    check_this_jax()
    traced = trace(field, t, y, parameters)
    graph = graph_of(traced, t, y, parameters)
    moves = reads_state(graph, lambda x: field(t, x, parameters), y)
    coordinatewise = keeps_coordinates(graph)
    plainly = not moves or coordinatewise or sum(x.size for x in graph.noise) == 1
    flaws = lambda variable: tuple(sorted(set(flaws_of(graph, variable).values())))
    return FieldReading(
        reads_state=moves,
        reads_time=Source.TIME in graph.reads,
        coordinatewise=coordinatewise,
        rowwise=coordinatewise or keeps_coordinates(graph, shared_noise=True),
        affine=is_affine(graph),
        commutes=bool(graph.noise) and (plainly or commutes(graph)),
        in_state=flaws(Source.STATE) if moves else (),
        in_time=flaws(Source.TIME),
        poles_in_time=bool(poles_of(graph)),
        multiplications=sum(map(_multiplications, graph.nodes)),
        tabulated=any(
            x.op == "interp" and Source.STATE in x.inputs[0].reads for x in graph.nodes
        ),
    )


def find_jump_times(
    field: Field, t: Any, y: PyTree, parameters: PyTree, start: float, end: float
) -> np.ndarray:
    """Where the field jumps, as far as parameters that are not traced tell."""
    graph = graph_of(trace(field, t, y, parameters), t, y, parameters)
    return jump_times_of(graph, start, end, t.dtype)


def find_jump_tracers(field: Field, t: Any, y: PyTree, parameters: PyTree) -> list[Any]:
    """The tracers, given or closed over, that keep `find_jump_times` from a jump."""
    graph = graph_of(trace(field, t, y, parameters), t, y, parameters)
    return tracers_in_jump_times(graph)


def _multiplications(node: ArrayNode) -> int:
    if Source.STATE not in node.reads or Source.NOISE in node.reads:
        return 0
    if node.op == "dot_general":
        (inner, _), _ = node.params["dimension_numbers"]
        return node.size * math.prod(node.inputs[0].shape[d] for d in inner)
    if node.op == "conv_general_dilated":
        kernel, channels = node.inputs[1], node.params["dimension_numbers"].rhs_spec[0]
        return node.size * kernel.size // kernel.shape[channels]
    return 0
