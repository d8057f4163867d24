"""The plumbing between `diffrax.AbstractSolver` and a one-step formula."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._checks import describe_shapes
from .._numerics import like, sign
from ..backend import well_scaled
from ..signature import Increment, require_field, scale_fields
from ._fields import MirroredField, as_written, find, inner_ends, off_poles, reading_of
from ._terms import NO_CONTROL_OPTIONS, DrivenDrift, require_drift_and_noise
from ._traits import Traits

Y = PyTree[Array]


@dataclasses.dataclass(frozen=True)
class Step:
    """One step of an SDE, seen as if time ran forwards.

    Times inside the step are fractions c of it, from 0 to 1. In a backward solve
    `increment` is that of the retraced path, and `drift` has the reversed sign, so a
    formula written for forward time is right as it stands.
    """

    drift_term: diffrax.AbstractTerm
    noise_term: diffrax.AbstractTerm
    t0: Array
    t1: Array
    args: PyTree
    drift_control: Array
    increment: Any

    @staticmethod
    def of(terms: Any, t0: ArrayLike, t1: ArrayLike, args: PyTree) -> "Step":
        drift, noise = terms.terms
        control = drift.contr(t0, t1)
        increment = noise.contr(t0, t1, use_levy=True)
        t0, t1 = jnp.asarray(t0), jnp.asarray(t1)
        if find(drift, diffrax.ControlTerm | diffrax.MultiTerm):
            direction = like(sign(jax.tree.leaves(increment.dt)[0]), t1 - t0)
            drift, control = DrivenDrift(drift, control), direction * abs(t1 - t0)
        control = jnp.asarray(control)
        # Diffrax negates every field in a backward solve, but retracing keeps H.
        increment = scale_fields(increment, ("dt", "H"), sign(control))
        return Step(drift, noise, t0, t1, args, control, increment)

    def _clock(self, c: ArrayLike, y: Y = None, term: Any = None) -> Array:
        """A field that may jump on an end is read from inside, whether by < or by <=."""
        if not (isinstance(c, int | float) and c in (0, 1)):
            return self.t0 + c * (self.t1 - self.t0)
        step = self.t0, self.t1
        readings = map(reading_of, (self.drift_term, self.noise_term))
        if all(x is not None and not x.jumps_in_time for x in readings):
            return step[int(c)]
        near = inner_ends(*step)[int(c)]
        if term is None or ((x := reading_of(term)) and not x.poles_in_time):
            return near
        field = lambda t: as_written(term).vf(t, y, self.args)
        return off_poles(field, step[int(c)], near, step)

    @property
    def signed_dt(self) -> Array:
        """The change in the user's time, for formulas that bypass `drift`."""
        mirrored = find(self.drift_term, MirroredField)
        return -self.drift_control if mirrored else self.drift_control

    def time(self, c: ArrayLike, y: Y = None, term: Any = None) -> Array:
        """The user's time at c. The solver's clock is mirrored in a backward solve.

        With a state and one of the step's terms, it keeps off that term's poles.
        """
        return sign(self.signed_dt) * self._clock(c, y, term)

    def drift(self, c: ArrayLike, y: Y) -> Y:
        """h f(t, y)."""
        t = self._clock(c, y, self.drift_term)
        return self.drift_term.vf_prod(t, y, self.args, self.drift_control)

    def diffusion(self, c: ArrayLike, y: Y) -> Callable[[PyTree[Array]], Y]:
        """The map w ↦ g(t, y) w, from one evaluation of g."""
        field = self.noise_term.vf(self._clock(c, y, self.noise_term), y, self.args)
        return lambda w: self.noise_term.prod(field, well_scaled(w))


class AbstractSignatureSolver(diffrax.AbstractSolver):
    """A solver for `MultiTerm(drift, diffusion)` that subclasses give as a formula."""

    # Diffrax's check of a stricter structure would answer with a page of nested types.
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    traits: ClassVar[Traits] = Traits()
    term_compatible_contr_kwargs = NO_CONTROL_OPTIONS

    @property
    @abc.abstractmethod
    def levy_area(self) -> type[Increment]:
        """The increments that suit this solver best, which `simulate` gives it."""

    @property
    def minimal_levy_area(self) -> type[Increment]:
        return diffrax.AbstractSpaceTimeLevyArea

    @abc.abstractmethod
    def advance(self, step: Step, y: Y) -> tuple[Y, Y | None]:
        """The state after the step, and an estimate of its error if there is one."""

    def check(self, step: Step, y: Y) -> None:
        """Raise while tracing if the method does not suit the problem."""
        require_field(step.increment, "H", type(self).__name__)

    def init(
        self, terms: Any, t0: ArrayLike, t1: ArrayLike, y0: Y, args: PyTree
    ) -> Any:
        self.check_terms(terms)

        def check(y: Y) -> None:
            step = Step.of(terms, t0, t1, args)
            _check_shapes(step, y)
            self.check(step, y)

        eqx.filter_eval_shape(check, y0)

    def check_terms(self, terms: Any) -> None:
        require_drift_and_noise(type(self).__name__, terms)

    def step(
        self,
        terms: Any,
        t0: ArrayLike,
        t1: ArrayLike,
        y0: Y,
        args: PyTree,
        solver_state: Any,
        made_jump: ArrayLike,
    ) -> tuple[Y, Y | None, dict[str, Y], Any, diffrax.RESULTS]:
        del made_jump
        y1, error = self.advance(Step.of(terms, t0, t1, args), y0)
        return y1, error, {"y0": y0, "y1": y1}, solver_state, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: ArrayLike, y0: Y, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)


def _check_shapes(step: Step, y: Y) -> None:
    apply = step.diffusion(0, y)
    try:
        got = describe_shapes(apply(step.increment.W))
    except (TypeError, ValueError) as error:
        got = f"an error ({str(error).splitlines()[0]})"
    if got != describe_shapes(y):
        raise ValueError(
            f"The diffusion times noise of shape {describe_shapes(step.increment.W)} "
            f"must have the state's shape {describe_shapes(y)}, but gave {got}; return "
            "an array shaped y.shape + noise.shape, or for diagonal noise a "
            "lineax.DiagonalLinearOperator."
        )
