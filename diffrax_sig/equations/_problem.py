"""What `simulate`, `convergence` and `mlmc` need to know of an equation."""

import abc
from typing import Any, ClassVar, Literal, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import as_float, describe, is_traced, require, warn
from .._numerics import replaced
from ..brownian import OneStep
from ..stepping import InnerField, MirroredField, Noise, inner_ends, name_of
from ..tracing import FieldReading, find_jump_times, find_jump_tracers
from ._event import AbstractEvent, as_events, is_event
from ._reading import Reading, applied

Calculus = Literal["ito", "stratonovich"]


class AbstractSDE(eqx.Module):
    """An initial value problem that is not yet tied to a Brownian path or a solver.

    Attributes:
        noise: The structure of the diffusion.
        reading: What tracing showed of the user's drift and diffusion, if it has those.
        events: A pytree of events, or None.
        is_particle: The state starts with (x, v), and the noise drives all of v alone.
    """

    y0: eqx.AbstractVar[PyTree[Array]]
    t0: eqx.AbstractVar[float]
    t1: eqx.AbstractVar[float]
    args: eqx.AbstractVar[PyTree]
    noise_shape: eqx.AbstractVar[PyTree[jax.ShapeDtypeStruct]]
    calculus: eqx.AbstractVar[Calculus]
    noise: eqx.AbstractVar[Noise]
    reading: eqx.AbstractVar[Reading | None]
    events: eqx.AbstractVar[PyTree[AbstractEvent]]
    is_particle: ClassVar[bool] = False

    @abc.abstractmethod
    def terms(
        self, path: diffrax.AbstractBrownianPath, solver: diffrax.AbstractSolver
    ) -> diffrax.MultiTerm:
        """Terms for which `solver` converges to this equation's solution."""

    @abc.abstractmethod
    def default_solver(self, *, adaptive: bool) -> diffrax.AbstractSolver:
        """The best method that is valid for this equation."""

    @abc.abstractmethod
    def check_solver(self, solver: diffrax.AbstractSolver, *, adaptive: bool) -> None:
        """Raise if `solver` would not converge to the solution."""

    @property
    def breaks(self) -> np.ndarray:
        """The times that the user gave for steps to land on, sorted, inside the span."""
        return np.empty(0)

    def jump_times(self) -> np.ndarray:
        """The times inside the span at which a field or a rate is found to jump, sorted.

        They follow from comparisons, tables, floors and remainders of t, with constants
        and with the values in `args` that are not traced.
        """
        span = sorted([self.t0, self.t1])
        found = [find_jump_times(*call, *span) for call in self._jumping()]
        return self._inside(np.concatenate([np.empty(0), *found]))

    def jump_tracers(self) -> list[Any]:
        """The traced values that set the time of a jump, which is then not found."""
        return [x for call in self._jumping() for x in find_jump_tracers(*call)]

    def _watched(self) -> list[tuple[Any, FieldReading]]:
        """The functions of (t, y, args) that are read all along a path."""
        return [pair for x in self.event_list if (pair := x.watched)]

    def _jumping(self) -> list[tuple[Any, ...]]:
        """For each that jumps in time, a function of it and that one's arguments."""
        arrays = lambda *xs: eqx.filter(applied(*xs), eqx.is_array)
        t = np.zeros((), self.time_dtype)
        fields = (field for field, x in self._watched() if "jump" in x.in_time)
        return [(arrays, t, self.y0, (field, self.args)) for field in fields]

    def _inside(self, times: np.ndarray) -> np.ndarray:
        if not times.size:
            return times
        low, high = np.sort(np.array([self.t0, self.t1], self.time_dtype))
        rounded, first = np.unique(times.astype(self.time_dtype), return_index=True)
        return times[first][(low < rounded) & (rounded < high)]

    def _readings(self) -> list[FieldReading]:
        fields = (self.reading.drift, self.reading.diffusion) if self.reading else ()
        return [*fields, *(x for _, x in AbstractSDE._watched(self))]

    @property
    def depends_on_time(self) -> bool:
        return any(x.reads_time for x in self._readings())

    @property
    def jumps_in_time(self) -> bool:
        """Whether a field may jump in t, at times that are known or not."""
        return any(x.jumps_in_time for x in self._readings())

    @property
    def poles_in_time(self) -> bool:
        """Whether a field divides by something that time may take to zero."""
        return any(x.poles_in_time for x in self._readings())

    def zero_noise(self) -> PyTree[Array]:
        """Zeros in the shape of W."""
        return jax.tree.map(jnp.zeros_like, self.noise_shape)

    @property
    def event_list(self) -> list[AbstractEvent]:
        return [] if self.events is None else jax.tree.leaves(self.events, is_event)

    def with_events(self, events: PyTree[AbstractEvent]) -> Self:
        """The equation with these events in place of its own, traced as they are now."""
        bare = replaced(self, events=None)
        trace = lambda event: event.traced(bare)
        return replaced(
            self, events=jax.tree.map(trace, as_events(events), is_leaf=is_event)
        )

    def _with_fit_events(self) -> Self:
        if self.events is None or all(
            is_event(x) and x.fits(self) for x in self.event_list
        ):
            return self
        return self.with_events(self.events)

    def _warn_if_events_are_lost(self, path: diffrax.AbstractBrownianPath) -> None:
        if self.event_list and not isinstance(path, OneStep):
            warn(
                "These terms leave out the equation's events, which diffrax.diffeqsolve "
                "cannot run; use diffrax_sig.simulate, or sde.with_events(None).terms."
            )

    @property
    def flows(self) -> dict[str, Any]:
        """A model's exact flows, as keyword arguments of `StrangLogODE`."""
        return {}

    @property
    def friction(self) -> PyTree[Array] | None:
        """The constant friction of a particle, which limits its steps."""
        return None

    def with_args(self, args: PyTree) -> "AbstractSDE":
        """The equation with args whose leaves may be of new types."""
        return replaced(self, args=args).up_to_date()

    def up_to_date(self) -> "AbstractSDE":
        """The equation, traced and read again if its traces no longer fit it.

        That is so after `equinox.tree_at` has swapped a field, or an integer in args.
        """
        return self._with_fit_events()

    def without_breaks(self) -> "AbstractSDE":
        """The equation without what would recompile for nothing.

        That is the times of its breaks, and the identity of its functions.
        """
        return self

    def without_span(self) -> "AbstractSDE":
        """The same, with a direction in place of its times."""
        return replaced(self.without_breaks(), t0=0.0, t1=float(self.direction))

    def _findings(self) -> list[str]:
        return []

    def __str__(self) -> str:
        fixed, adaptive = (
            name_of(self.default_solver(adaptive=x)) for x in (False, True)
        )
        solver = (
            fixed if fixed == adaptive else f"{fixed}; {adaptive} with adaptive steps"
        )
        coordinates = f"{self.size} coordinate{'s' * (self.size != 1)}"
        kind = type(self).__name__.lstrip("_")
        head = f"{kind} in {coordinates}, from t = {self.t0:g} to {self.t1:g}"
        names = ", ".join(type(x).__name__ for x in self.event_list)
        events = [f"events: {names}"] * bool(names)
        return "\n  ".join([head, *self._findings(), *events, f"solver: {solver}"])

    @property
    def direction(self) -> int:
        return 1 if self.t0 < self.t1 else -1

    @property
    def time_dtype(self) -> np.dtype:
        dtypes = (y.dtype for y in jax.tree.leaves(self.y0))
        return np.finfo(np.result_type(np.float32, *dtypes)).dtype

    @property
    def size(self) -> int:
        return sum(y.size for y in jax.tree.leaves(self.y0))


def forward_terms(
    sde: AbstractSDE,
    path: diffrax.AbstractBrownianPath,
    solver: diffrax.AbstractSolver,
    step: tuple[Array, Array] | None = None,
) -> diffrax.MultiTerm:
    """The terms on the solver's clock `direction` · t, on which `path` is already.

    Fields that jump in time are read from inside `step`, which a `OneStep` implies.
    """
    terms = (replaced(sde, events=None) if sde.event_list else sde).terms(path, solver)
    if step is None and isinstance(path, OneStep):
        step = path.t0, path.t1
    if sde.direction > 0 and not (step and sde.jumps_in_time):
        return terms
    fields: Any = lambda terms: [term.vector_field for term in terms.terms]
    f, g = fields(terms)
    if sde.direction < 0:
        f, g = MirroredField(f, negate=True), MirroredField(g, negate=False)
    if step and sde.jumps_in_time:
        f, g = (InnerField(field, step, inner_ends(*step)) for field in (f, g))
    return eqx.tree_at(fields, terms, [f, g])


def check_sde(sde: Any) -> None:
    if not isinstance(sde, AbstractSDE):
        raise TypeError(
            f"sde must be a diffrax_sig.SDE, but got {describe(sde)}; write "
            "SDE(drift, diffusion, y0, t0, t1)."
        )


def as_interval(t0: Any, t1: Any) -> tuple[float, float]:
    t0, t1 = as_float("t0", t0), as_float("t1", t1)
    return require((t0, t1), t0 != t1, "t0 and t1 must be distinct", t0=t0, t1=t1)


def as_state(y0: Any, name: str = "y0", *, real: bool = True) -> PyTree[Array]:
    """Arrays of one dtype. A list of numbers is an array, not a pytree."""
    y0 = jax.tree.map(
        lambda x: _as_array(x) if is_numbers(x) else x, y0, is_leaf=is_numbers
    )
    leaves = jax.tree.leaves(y0)
    if not leaves or any(
        not eqx.is_array_like(y) or (real and jnp.iscomplexobj(y)) for y in leaves
    ):
        raise TypeError(
            f"{name} must be a {'real ' * real}number, an array or a pytree of them, "
            f"but got {describe(y0)}."
        )
    if not any(np.size(y) for y in leaves):
        raise ValueError(f"{name} must hold at least one number, but it is empty.")
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*leaves, float)
    dtype = dtype if dtype.kind == "c" or dtype == np.float64 else np.float32
    # A traced state that is not finite is reported with the failed paths.
    known = [np.asarray(y).astype(dtype) for y in leaves if not is_traced(y)]
    require(y0, all(np.isfinite(y).all() for y in known), f"{name} must be finite")
    # NumPy converts what it can, since each operation of JAX's would be compiled.
    convert = lambda y: jnp.asarray(y if is_traced(y) else np.asarray(y, dtype), dtype)
    return jax.tree.map(convert, y0)


def is_numbers(x: Any, kind: Any = list) -> bool:
    """Whether it is a list of numbers, or of such lists."""
    return (
        isinstance(x, kind)
        and not hasattr(x, "_fields")
        and all(
            is_numbers(y, kind) or (eqx.is_array_like(y) and not np.ndim(y)) for y in x
        )
    )


def _as_array(numbers: list) -> Any:
    if all(type(x) in (int, float, complex) for x in jax.tree.leaves(numbers)):
        return np.asarray(numbers)
    return jnp.asarray(numbers)


def as_args(args: PyTree) -> PyTree:
    """Python floats become weakly typed arrays, so that new values do not recompile."""
    convert = lambda x: jax.device_put(x) if isinstance(x, float | complex) else x
    # They stay known under jit, so that the times of jumps can be found from them.
    with jax.ensure_compile_time_eval():
        return jax.tree.map(convert, args)
