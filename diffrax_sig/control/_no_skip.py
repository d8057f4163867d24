"""Adaptive control that never steps over a time at which the path was sampled."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
from jaxtyping import ArrayLike, PyTree

from .._checks import as_function, describe, warn
from ..stepping import find, name_of, reading_of, traits_of
from ..tracing import depends_on
from ._base import AbstractWrapper, Time, as_time_list, check_bounds
from ._pi import HalvingPI, check_tolerances, rms_norm
from ._revisit import Revisiting

Adaptive = diffrax.AbstractAdaptiveStepSizeController


class NoSkipController(AbstractWrapper):
    """Makes any adaptive controller step on every time at which it sampled the path.

    A rejected step has looked at the noise. If later steps pass over the times it
    looked at, the solve can converge to a wrong solution. This wrapper remembers the
    end and the midpoint of each rejected step (`diffrax.HalfSolver` and the swing
    sample the midpoint), and shortens later steps to land on them. After a step cut to
    a sliver it returns at once to the size that was planned. It costs O(1) a step.
    Sizes are rounded down by under 1%, so that rounding errors do not change the steps.

    `step_ts` and `jump_ts` go on the wrapped controller, as usual. In `diffeqsolve` it
    warns of an Itô solver that rejections can bias, such as `Platen`.

    A solve ends with `dt_min_reached` if a step of a few floats is rejected. Diffrax
    cannot divide the last 200 floats before t1, so a finite step there is kept.

    Source: Foster and Jelinčič, "On the convergence of adaptive approximations for
    stochastic differential equations"; Foster, section 5.2.3.

    Args:
        controller: An adaptive controller, such as `diffrax.PIDController`.
    """

    controller: Adaptive

    def __init__(self, controller: Adaptive):
        if not isinstance(controller, Adaptive):
            raise TypeError(
                "NoSkipController wraps an instance of an adaptive controller, but got "
                f"{describe(controller)}; pass, say, diffrax.PIDController(rtol, atol)."
            )
        self.controller = _with_revisits(controller)

    def init(
        self,
        terms: PyTree,
        t0: Time,
        t1: Time,
        y0: PyTree,
        dt0: Time | None,
        args: PyTree,
        func: Callable,
        error_order: Any,
    ) -> Any:
        solver = getattr(func, "__self__", None)
        if solver is not None and _rejections_bias(solver, terms, t0, y0, args):
            warn(
                f"{name_of(solver)} is an Itô solver, and may converge to the wrong "
                "solution when a step is rejected for its own noise, with no-skip control "
                "too; use fixed steps, a PrevisibleController or diffrax_sig.simulate."
            )
        return self.controller.init(terms, t0, t1, y0, dt0, args, func, error_order)

    def adapt_step_size(self, *args: Any, **kwargs: Any) -> Any:
        return self.controller.adapt_step_size(*args, **kwargs)


def _rejections_bias(solver: Any, terms: Any, t: Time, y: PyTree, args: PyTree) -> bool:
    traits = traits_of(solver)
    if traits.calculus != "ito" or traits.unbiased:
        return False
    # `simulate` overrules the rejections. Only diffeqsolve wraps the terms, in a class
    # that Diffrax does not export.
    parts = terms.terms if isinstance(terms, diffrax.MultiTerm) else [terms]
    if type(parts[0]).__name__ != "WrapTerm":
        return False

    def reads_state(term: diffrax.ControlTerm) -> bool:
        if reading := reading_of(term):
            return reading.reads_state
        return depends_on(lambda x: eqx.filter(term.vf(t, x, args), eqx.is_array), y)

    controlled = find(terms, diffrax.ControlTerm)
    return any(
        reads_state(x) for x in controlled if find(x, diffrax.AbstractBrownianPath)
    )


def _with_revisits(controller: Adaptive) -> Adaptive:
    """Clipping to step_ts and jump_ts goes outermost, so its slivers are noticed too."""
    if isinstance(controller, NoSkipController):
        return controller.controller
    if isinstance(controller, diffrax.ClipStepSizeController):
        inner = _with_revisits(controller.controller)
        return diffrax.ClipStepSizeController(
            inner, controller.step_ts, controller.jump_ts
        )
    return Revisiting(controller)


class NoSkipPIController(NoSkipController):
    """A proportional-integral controller that, like `NoSkipController`, skips no time.

    With E the norm of error / (atol + rtol |y|), a step is kept if E ≤ 1, and the next
    one is longer by the factor

        (0.9 / E)^0.3 (E_previous / E)^0.1,    limited to [0.2, 10].

    A rejected step is halved. Unlike in `diffrax.PIDController`, the exponents do not
    depend on the solver's order. Without `dt0` the first step is 1% of the span.

    Source: Foster, section 5.2.3, with one tolerance for both the test and the factor;
    the gains are from Ilie, Jackson and Enright (2015).

    Args:
        rtol: The relative tolerance.
        atol: The absolute tolerance.
        dtmin: The shortest step to propose. Keep it above the tree's `tol`.
        dtmax: The longest step.
        force_dtmin: Whether to keep a step of `dtmin` that misses the tolerance, or to
            end the solve with `dt_min_reached`.
        step_ts: Times to step on, such as the save times.
        jump_ts: Times at which the drift or the diffusion jumps.
        norm: The norm of the scaled error. The default is the root mean square.
    """

    def __init__(
        self,
        rtol: ArrayLike,
        atol: ArrayLike,
        *,
        dtmin: ArrayLike | None = None,
        dtmax: ArrayLike | None = None,
        force_dtmin: bool = True,
        step_ts: ArrayLike | None = None,
        jump_ts: ArrayLike | None = None,
        norm: Callable[[PyTree], Any] = rms_norm,
    ):
        check_bounds(dtmin, dtmax)
        as_function("norm", norm, "error")
        rule = HalvingPI(*check_tolerances(rtol, atol), norm, dtmin, dtmax, force_dtmin)
        if step_ts is not None or jump_ts is not None:
            stops = as_time_list("step_ts", step_ts), as_time_list("jump_ts", jump_ts)
            rule = diffrax.ClipStepSizeController(rule, *stops)
        super().__init__(rule)
