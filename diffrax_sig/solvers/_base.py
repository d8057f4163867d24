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
from .._numerics import sign
from ..signature._chen import scale_fields
from ..signature._increments import Increment, require_field

Y = PyTree[Array]


class MirroredField(eqx.Module):
    """A vector field on the clock −t, by which `simulate` solves backwards."""

    field: Callable[[Any, Y, PyTree], PyTree]
    negate: bool = eqx.field(static=True)

    def __call__(self, t: ArrayLike, y: Y, args: PyTree) -> PyTree:
        value = self.field(-jnp.asarray(t), y, args)
        return jax.tree.map(jnp.negative, value) if self.negate else value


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
        control = jnp.asarray(drift.contr(t0, t1))
        # Diffrax negates every field in a backward solve, but retracing keeps H.
        increment = noise.contr(t0, t1, use_levy=True)
        increment = scale_fields(increment, ("dt", "H"), sign(control))
        t0, t1 = jnp.asarray(t0), jnp.asarray(t1)
        return Step(drift, noise, t0, t1, args, control, increment)

    def _clock(self, c: ArrayLike) -> Array:
        # The ends are exact, so that a field is never evaluated across a jump.
        if isinstance(c, int):
            return (self.t0, self.t1)[c]
        return self.t0 + c * (self.t1 - self.t0)

    @property
    def signed_dt(self) -> Array:
        """The change in the user's time, for formulas that bypass `drift`."""
        mirrored = find(self.drift_term, MirroredField)
        return -self.drift_control if mirrored else self.drift_control

    def time(self, c: ArrayLike) -> Array:
        """The user's time at c. The solver's clock is mirrored in a backward solve."""
        return sign(self.signed_dt) * self._clock(c)

    def drift(self, c: ArrayLike, y: Y) -> Y:
        """h f(t, y)."""
        return self.drift_term.vf_prod(self._clock(c), y, self.args, self.drift_control)

    def diffusion(self, c: ArrayLike, y: Y) -> Callable[[PyTree[Array]], Y]:
        """The map w ↦ g(t, y) w, from one evaluation of g."""
        field = self.noise_term.vf(self._clock(c), y, self.args)
        return lambda w: self.noise_term.prod(field, w)


class AbstractSignatureSolver(diffrax.AbstractSolver):
    """A solver for `MultiTerm(drift, diffusion)` that subclasses give as a formula."""

    # Diffrax's check of a stricter structure would answer with a page of nested types.
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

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
        parts = terms.terms if isinstance(terms, diffrax.MultiTerm) else (terms,)
        noisy = [bool(find(part, diffrax.AbstractBrownianPath)) for part in parts]
        if noisy != [False, True]:
            raise ValueError(
                f"{type(self).__name__} needs terms of the form MultiTerm(ODETerm(drift)"
                ", ControlTerm(diffusion, brownian_path)), in that order, but got "
                f"{len(parts)} term(s) of another form."
            )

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


def find(tree: PyTree, kind: type) -> list[Any]:
    """The nodes of a type, also inside the wrapper that Diffrax puts around terms."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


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
