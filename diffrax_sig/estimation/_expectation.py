"""An expected payoff from a fixed budget of paths and steps."""

from collections.abc import Iterator, Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._checks import as_count, describe, is_traced, warn
from .._numerics import built, unpickling
from ..backend import Backend, check_backend, device_count, is_transforming, on_device
from ..brownian import Stream
from ..diagnostics import Checks, cause_of, check_run
from ..equations import AbstractSDE, check_sde
from ._budget import Budget, Found
from ._lanes import count_lanes
from ._payoff import Payoff, may_hide_events
from ._pilot import event_fault
from ._plans import planned
from ._printing import first_of, heavy_tails, lines_of
from ._step_bias import PARTS, step_bias

_ORDERS = "estimate", "sensitivities", "second_sensitivities"
_OPTIONAL = dict.fromkeys(["bias", "bias_error", *_ORDERS[1:]])
_FAILED = (
    "Some paths, their payoffs or their sensitivities became infinite or NaN: the "
    "solution explodes, the equation or the payoff is not defined where a path went, or "
    "the steps are too long to be stable. Pass throw=False to get NaN in place of this "
    "error."
)
_OR_AN_EVENT = " If an event may have failed instead, simulate says how."


class Sensitivities(eqx.Module):
    """Derivatives of an expectation. Each field is a dict with the keys "y0" and "args".

    In the place of each number or array there, it holds a pytree like the payoff, whose
    leaves have that input's axes last. Second derivatives have such a dict in that place.

    Attributes:
        estimate: The derivatives.
        std_error: Their standard errors, from the spread of 16 groups of paths. That
            variance is raised by a third, so two errors cover the truth 95 times in 100.
        heavy_tailed: Whether a few paths make up that spread, so that neither the estimate
            nor its error can be trusted. Outside `jax.jit` this also warns.
        bias: With `bias=True`, as in `Expectation`.
        bias_error: The error of that.
    """

    estimate: dict[str, PyTree[Array]]
    std_error: dict[str, PyTree[Array]]
    heavy_tailed: dict[str, PyTree[Array]]
    bias: dict[str, PyTree[Array]] | None = None
    bias_error: dict[str, PyTree[Array]] | None = None

    def __repr__(self) -> str:
        return "\n".join(_lines("", self))


class Expectation(eqx.Module):
    """What `expectation` returns. It prints its numbers.

    Attributes:
        estimate: The mean payoff, shaped like the payoff. With `ts`, each leaf has a
            leading axis over the times, and with `per_path` one over scenarios before it.
        std_error: Its standard error, which leaves out the bias of the steps. It has no
            derivative, and is infinite for a single path.
        solver: The name of the solver that was used.
        checks: Whether the steps were sound, as for `simulate`.
        backend: "native" or "xla", whichever ran the paths.
        bias: With `bias=True`, by how much the steps raise the estimate.
        bias_error: The error of that, from sampling and from extrapolating.
        sensitivities: If asked for, the derivatives in y0 and args.
        second_sensitivities: With `sensitivities=2`, the second derivatives.
    """

    estimate: PyTree[Array]
    std_error: PyTree[Array]
    solver: str = eqx.field(static=True)
    checks: Checks
    backend: Backend = eqx.field(static=True, default="xla")
    bias: PyTree[Array] = None
    bias_error: PyTree[Array] = None
    sensitivities: Sensitivities | None = None
    second_sensitivities: Sensitivities | None = None

    __setstate__ = unpickling(backend="xla", **_OPTIONAL)

    def __repr__(self) -> str:
        lines = [f"Expectation(solver={self.solver!r}, backend={self.backend!r})"]
        parts = self, self.sensitivities, self.second_sensitivities
        for name, part in zip(_ORDERS, parts, strict=True):
            lines += [] if part is None else _lines(name, part)
        return "\n  ".join(lines)


def _lines(name: str, x: Any) -> list[str]:
    flags = getattr(x, "heavy_tailed", None)
    return lines_of(name, x.estimate, x.std_error, x.bias, x.bias_error, flags)


def expectation(
    sde: AbstractSDE,
    payoff: Payoff,
    solver: diffrax.AbstractSolver | None = None,
    *,
    key: PRNGKeyArray | int,
    paths: int,
    dt: float,
    ts: ArrayLike | None = None,
    observe: PyTree = None,
    quasi: bool = True,
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = True,
    backend: Backend | None = None,
    per_path: Mapping[str, PyTree] | None = None,
    sensitivities: bool | int = False,
    bias: bool = False,
) -> Expectation:
    """E[payoff(y(t1))] from a fixed number of paths and steps, in constant memory.

    The noise comes from randomised Sobol points, which are spread more evenly than
    independent samples. For smooth problems with few steps their error falls nearly as
    1/paths, where that of independent paths falls as its square root. The standard error
    comes from 16 independent randomisations.

    The call can be jitted, vmapped, and differentiated in either mode, so it suits a
    calibration. Derivatives that autodiff would miss, past a jump or a kink, are taken by
    central differences on the same noise, at four runs for each parameter. Choose `mlmc`
    to have the steps and paths chosen for an accuracy.

    Source: Owen, "Randomly permuted (t, m, s)-nets and (t, s)-sequences".

    Args:
        sde: The equation.
        payoff: `payoff(y)`, or `payoff(y, observed)` with `observe`. It returns a number,
            an array or a pytree of them.
        solver: Ours or Diffrax's. None takes the one that `simulate` would.
        key: One JAX key, or an integer seed.
        paths: How many paths. Any number is valid, and a power of two is best.
        dt: The longest step, as in `simulate`.
        ts: Times at which to take the payoff, sorted from t0 to t1. None takes t1 alone.
        observe: A pytree of observers, from `diffrax_sig.observe`.
        quasi: False takes independent paths, those of `simulate` for this key.
        throw: Raise if a path fails or a payoff is not finite. If False, give NaN.
        mesh: Devices to share the paths between; see `device_mesh`.
        progress: Show a bar once a run outside `jax.jit` has lasted two seconds.
        backend: "native", "xla" or None, as in `simulate`.
        per_path: As in `simulate`, but each row is a scenario with `paths` paths, and the
            results gain a leading axis. All scenarios take the same noise.
        sensitivities: True also gives the derivatives in y0 and args, each with a standard
            error, and 2 the second derivatives too. They are those of `jax.jacfwd`.
        bias: Also estimate the bias of the steps, from runs with each step cut in two and
            in four: (2 P(h) + 6 P(h/2) − 8 P(h/4))/3. That takes seven times as long.
    """
    check_sde(sde)
    check_backend(backend)
    paths = planned_paths = as_count("paths", paths)
    order, stream = _as_order(sensitivities), Stream.from_key(key)
    if not (order or is_transforming()):
        # Past a full batch on each device, one plan serves all.
        planned_paths = min(paths, count_lanes(1, 1) * device_count(mesh))
    call = solver, planned_paths, dt, ts, observe, bool(quasi), mesh, per_path, order

    def run(parts: int) -> tuple[Budget, Found]:
        plan = planned(Budget.of, sde, payoff, *call, parts)
        plan = plan._replace(fixed=plan.fixed._replace(stream=stream), paths=paths)
        return plan, plan.run(backend, progress)

    plan, found = run(1)
    checks = check_run(plan.fixed, found.probed, paths * plan.scenarios, found.backend)
    Checks.warn(checks)
    numbers: list[dict[str, Any]] = [
        {"estimate": x.estimate, "std_error": x.std_error} for x in found.means
    ]
    if bias:
        finer = [run(parts)[1].means for parts in PARTS[1:]]
        for fields, *means in zip(numbers, found.means, *finer, strict=True):
            fields["bias"], fields["bias_error"] = step_bias(means, plan.stepper)
    if throw:
        numbers = _checked(numbers, plan)
    for fields, mean in zip(numbers[1:], found.means[1:], strict=True):
        fields["heavy_tailed"] = mean.heavy_tailed
    if not is_traced(numbers):
        numbers = jax.device_get(numbers) if order else numbers
        for message in _doubts(plan, found, numbers):
            warn(message)
    values, *slopes = on_device(
        [
            {name: plan.shaped(x, k) for name, x in fields.items()}
            for k, fields in enumerate(numbers)
        ]
    )
    values |= {
        name: Sensitivities(**x) for name, x in zip(_ORDERS[1:], slopes, strict=False)
    }
    fields = {"solver": plan.solver, "checks": checks, "backend": found.backend}
    return built(Expectation, **_OPTIONAL | values, **fields)


def _as_order(sensitivities: Any) -> int:
    if (
        not isinstance(sensitivities, int | np.integer | np.bool_)
        or not 0 <= sensitivities <= 2
    ):
        raise ValueError(
            "sensitivities must be False, True, or 2 for second derivatives too, but got "
            f"{describe(sensitivities)}."
        )
    return int(sensitivities)


def _checked(numbers: list[dict[str, Any]], plan: Budget) -> list[dict[str, Any]]:
    means = [x[name] for x in numbers for name in ("estimate", "bias") if name in x]
    message = _FAILED + _OR_AN_EVENT * bool(plan.stepper.sde.event_list)
    if is_traced(numbers):
        is_finite = jnp.all(jnp.array([jnp.isfinite(x).all() for x in means]))
        return eqx.error_if(numbers, ~is_finite, message)
    if not all(np.isfinite(x).all() for x in means):
        fault = event_fault(plan.fixed, plan.scenarios)
        raise RuntimeError(f"Some paths {cause_of(fault)}." if fault else message)
    return numbers


def _doubts(plan: Budget, found: Found, numbers: list[dict[str, Any]]) -> Iterator[str]:
    """Reasons not to trust a standard error."""
    if not np.all(numbers[0]["std_error"]):
        is_constant = (
            np.asarray(numbers[0]["std_error"] == 0)
            & plan.have_spread(found.probed)[None]
        )
        if is_constant.any():
            is_constant &= np.tile(
                may_hide_events(plan.payoff, plan.stepper), plan.times
            )
        if name := first_of("estimate", plan.shaped(is_constant, 0)):
            yield (
                f"The payoff behind {name} was the same on all {plan.paths} paths, so its "
                "standard error reads 0; if it depends on a rare event, raise paths."
            )
    for k, fields in enumerate(numbers[1:], 1):
        yield from heavy_tails(_ORDERS[k], plan.shaped(fields["heavy_tailed"], k))
