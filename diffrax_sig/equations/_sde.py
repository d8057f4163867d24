"""An SDE that knows its calculus, the structure of its noise and its smoothness."""

import dataclasses
import typing
from collections.abc import Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._checks import describe, is_traced, require
from .._numerics import combine, replaced, unpickling
from ..stepping import Noise, ReadField, name_of, traits_of
from ..tracing import FieldReading, Traced, TracedFunction
from ._choice import check_solver_for, default_solver_for
from ._correlation import correlated
from ._diffusion import Diffusion, NoiseTerm
from ._event import AbstractEvent
from ._fields import Field, Y, as_field, evaluate, traced_field, untraced_field
from ._problem import AbstractSDE, Calculus, as_args, as_interval, as_state, is_numbers
from ._reading import Reading, read
from ._stiff import stiff_solver_for


@dataclasses.dataclass(frozen=True)
class _Breaks:
    """One leaf that is never traced, since a schedule of steps is made from it."""

    times: tuple[float, ...] = ()


class SDE(AbstractSDE):
    """dy = drift(t, y, args) dt + diffusion(t, y, args) dW, from y0 at t0 to t1.

    The drift and the diffusion are recorded now, with the present values of any global
    variables that they read. The default solver is chosen from the structure of the
    noise, and from how smooth and how costly they are. `print(sde)` shows what was found.

    Every solver gives the same solution, because the drift is converted between Itô's
    form and Stratonovich's where the solver needs that. The conversion differentiates the
    diffusion. So if that has a jump, a root that may vanish or a custom derivative, the
    default solver is one that converts nothing, and naming another gives a warning.

    If t1 < t0, the Itô integral is taken in the direction of the solve. A root such as
    sqrt(maximum(y, 0)) is given the derivative 0 where it vanishes.

    Args:
        drift: Returns a pytree shaped like y.
        diffusion: Returns a pytree shaped like y (or numbers) for one Brownian motion in
            each coordinate, one shaped `y.shape + (m,)` for m shared Brownian motions,
            or a lineax operator.
        y0: A number, an array or a pytree of them. Its dtype sets the precision. It may
            be complex; the Brownian motions are real.
        t0: The start, which must not be traced.
        t1: The end, which must not be traced.
        calculus: "ito" or "stratonovich".
        args: Passed to both functions. New floats or arrays here do not recompile; new
            Python integers do.
        commutative: Declares that g_i′ g_j = g_j′ g_i for all columns of the diffusion,
            which allows a higher order. It is needed only where that rests on the
            values of parameters or on an identity such as sin² + cos² = 1.
        breaks: Times at which the drift or the diffusion jumps, which must not be
            traced. Steps always end on them.
        stiff: Make the default solver an implicit one, which is stable at long steps.
        events: One from `diffrax_sig.events`, or a list or dict of them: jumps, resets
            and walls. A run's `.events` has the same structure.
        correlation: The matrix C with dW_i dW_j = C_ij dt, or one number for two Brownian
            motions. Its rows follow the flattened noise: the coordinates of y, leaf by
            leaf, or the m columns, or an operator's input. It may be traced, and
            singular, though derivatives in it hold only where it is not. The attribute
            `diffusion` is then the matrix g L, where L Lᵀ = C is Cholesky's
            factorisation, and a Brownian path holds the independent motions it mixes.

    Attributes:
        noise: "additive", "scalar", "diagonal", "commutative" or "general".
    """

    drift: Field
    diffusion: Field
    y0: Y
    t0: float
    t1: float
    calculus: Calculus = eqx.field(static=True)
    args: PyTree
    events: PyTree[AbstractEvent]
    stiff: bool = eqx.field(static=True)
    reading: Reading = eqx.field(static=True, repr=False)
    _traced: tuple[Traced, Traced] = eqx.field(static=True, repr=False)
    _breaks: _Breaks = eqx.field(repr=False)
    _has_breaks: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        drift: Field,
        diffusion: Field,
        y0: PyTree[ArrayLike],
        t0: float,
        t1: float,
        calculus: Calculus = "ito",
        args: PyTree = None,
        *,
        commutative: bool = False,
        breaks: ArrayLike | None = None,
        stiff: bool = False,
        events: PyTree[AbstractEvent] = None,
        correlation: ArrayLike | Sequence[Sequence[ArrayLike]] | None = None,
    ):
        self.drift = as_field("drift", drift)
        diffusion = correlated(as_field("diffusion", diffusion), correlation)
        self.diffusion = diffusion
        if calculus not in typing.get_args(Calculus):
            raise ValueError(
                f'calculus must be "ito" or "stratonovich", but got {calculus!r}.'
            )
        if not isinstance(stiff, bool | np.bool_):
            raise TypeError(f"stiff must be True or False, but got {describe(stiff)}.")
        self.calculus, self.args, self.stiff = calculus, as_args(args), bool(stiff)
        self.t0, self.t1 = as_interval(t0, t1)
        self._breaks = _as_breaks(breaks)
        self._has_breaks = bool(self._breaks.times)

        def read_from(y0: Any) -> tuple[Y, tuple[Traced, Traced], Reading]:
            y0 = as_state(y0, real=False)
            return y0, *_read(drift, diffusion, y0, self.args, commutative)

        try:
            found = read_from(y0)
        except (AttributeError, TypeError, ValueError):
            # A tuple of numbers is a pytree if the fields take it so, or else an array.
            if not (isinstance(y0, tuple) and is_numbers(y0, list | tuple)):
                raise
            found = None
        self.y0, self._traced, self.reading = found or read_from(_as_lists(y0))
        self.events = None if events is None else self.with_events(events).events

    @property
    def noise(self) -> Noise:
        return self.reading.noise

    @property
    def noise_shape(self) -> PyTree[jax.ShapeDtypeStruct]:
        return self.reading.noise_shape

    @property
    def breaks(self) -> np.ndarray:
        return self._inside(np.array(self._breaks.times, float))

    def _fields(self) -> list[TracedFunction]:
        return list(map(TracedFunction, (self.drift, self.diffusion), self._traced))

    def _watched(self) -> list[tuple[Any, FieldReading]]:
        readings = self.reading.drift, self.reading.diffusion
        return [*zip(self._fields(), readings, strict=True), *super()._watched()]

    @property
    def jumps_in_time(self) -> bool:
        return self._has_breaks or super().jumps_in_time

    def up_to_date(self) -> "SDE":
        t, fields = np.zeros((), self.time_dtype), self._fields()
        if all(field.fits(t, self.y0, self.args) for field in fields):
            return self._with_fit_events()
        f, g = (field.function for field in fields)
        traced, reading = _read(f, g, self.y0, self.args, self.reading.is_declared)
        new = replaced(self, drift=f, diffusion=g, _traced=traced, reading=reading)
        return new._with_fit_events()

    def without_breaks(self) -> "SDE":
        f, g = self._fields()
        return replaced(self, drift=f, diffusion=g, _breaks=_Breaks())

    def terms(
        self, path: diffrax.AbstractBrownianPath, solver: diffrax.AbstractSolver
    ) -> diffrax.MultiTerm:
        """The terms for `diffrax.diffeqsolve` from t0 to t1, in the solver's calculus."""
        self._warn_if_events_are_lost(path)
        current, traits, weight = self.up_to_date(), traits_of(solver), 0.0
        reading, (drift, field) = current.reading, current._fields()
        diffusion = Diffusion(
            reading.diffusion, field, reading.form, reading.noise_shape
        )
        if reading.noise != "additive" and not traits.solves(self.calculus):
            weight = self.direction * (-0.5 if self.calculus == "ito" else 0.5)
        f: Any = _Drift(reading.drift, drift, diffusion, weight)
        g: Any = diffusion
        term = NoiseTerm
        if traits.dense_diffusion:
            if np.iscomplexobj(jax.tree.leaves(self.y0)[0]):
                raise ValueError(
                    f"{name_of(solver)} conjugates a complex diffusion, and so solves "
                    "another equation; use diffrax_sig.Platen(), or leave solver=None."
                )
            g, term = diffusion.as_matrix, diffrax.ControlTerm
        return diffrax.MultiTerm(diffrax.ODETerm(f), term(g, path))

    def default_solver(self, *, adaptive: bool) -> diffrax.AbstractSolver:
        choose = stiff_solver_for if self.stiff else default_solver_for
        return choose(self.reading, self.calculus, adaptive=adaptive)

    def check_solver(self, solver: diffrax.AbstractSolver, *, adaptive: bool) -> None:
        check_solver_for(self, solver, adaptive=adaptive)

    def _findings(self) -> list[str]:
        lines = [f"calculus: {'Itô' if self.calculus == 'ito' else 'Stratonovich'}"]
        lines += self.reading.lines()
        for name, times in (("breaks", self.breaks), ("jumps", self.jump_times())):
            if times.size:
                more = f" and {times.size - 6} more" if times.size > 6 else ""
                lines.append(
                    f"{name}: t = {', '.join(f'{t:g}' for t in times[:6])}{more}"
                )
        return lines

    __setstate__ = unpickling(
        events=None, _traced=tuple(map(untraced_field, ("drift", "diffusion")))
    )


class _Drift(ReadField):
    """The user's drift, which `reading` is of, plus `weight` times Σ_j g_j′ g_j."""

    field: TracedFunction
    diffusion: Diffusion
    weight: float = eqx.field(static=True)

    def __call__(self, t: ArrayLike, y: Y, args: PyTree) -> Y:
        value = evaluate(self.field, t, y, args)
        if self.weight == 0:
            return value
        correction = self.diffusion.self_derivative(t, y, args)
        return combine((1, value), (self.weight, correction))


def _read(
    drift: Field, diffusion: Field, y: Y, args: PyTree, commutative: bool
) -> tuple[tuple[Traced, Traced], Reading]:
    t = np.zeros((), np.finfo(jax.tree.leaves(y)[0].dtype).dtype)
    f = traced_field("drift", drift, t, y, args)
    g = traced_field("diffusion", diffusion, t, y, args)
    return (f.traced, g.traced), read(f, g, t, y, args, commutative)


def _as_lists(x: Any) -> Any:
    return list(map(_as_lists, x)) if isinstance(x, list | tuple) else x


def _as_breaks(breaks: Any) -> _Breaks:
    if is_traced(breaks):
        raise TypeError(
            "breaks must be known when the solve is traced, but got a tracer; pass a "
            "list or a NumPy array."
        )
    times = np.asarray([] if breaks is None else breaks)
    if times.ndim > 1 or times.dtype.kind not in "iuf":
        raise TypeError(f"breaks must be a list of times, but got {describe(breaks)}.")
    require(times, not np.isnan(times).any(), "breaks must hold no NaN")
    return _Breaks(tuple(times.astype(float).ravel().tolist()))
