"""An expected payoff from a fixed budget of paths and steps."""

import functools
import math
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._checks import as_count, is_traced
from .._numerics import like
from ..backend import (
    AbstractBatches,
    Backend,
    Lanes,
    compiled,
    device_count,
    is_transforming,
    map_reduce,
    only_xla,
    pinned,
    progress_bar,
)
from ..brownian import Stream
from ..diagnostics import Checks, check_run
from ..engine import (
    PROBED_STATES,
    FixedSteps,
    Probed,
    Stages,
    Stepper,
    break_times,
    count_steps,
    flat_states,
    save_times,
    without_span,
)
from ..equations import AbstractSDE, check_sde, choose_solver
from ..stepping import name_of
from ..tracing import warn_if_differentiated
from ._lanes import count_lanes, points_of
from ._moments import SCRAMBLES
from ._payoff import FlatPayoff, Payoff

# An eager run returns to Python after about this many updates of one coordinate a device.
_WORK_PER_ROUND = 2**24
_MOST_OUTPUTS = 2**22

_FAILED = (
    "Some paths or their payoffs became infinite or NaN: the solution explodes, a field or "
    "the payoff is not defined where a path went, or the steps are too long to be stable. "
    "Pass throw=False to get NaN in place of this error."
)


class Expectation(eqx.Module):
    """What `expectation` returns.

    Attributes:
        estimate: The mean payoff, shaped like the payoff. With `ts`, each leaf has a
            leading axis over the times.
        std_error: Its standard error, which leaves out the bias of the steps. It has no
            derivative, and is infinite for a single path.
        solver: The name of the solver that was used.
        checks: Whether the steps were sound, as for `simulate`.
    """

    estimate: PyTree[Array]
    std_error: PyTree[Array]
    solver: str = eqx.field(static=True)
    checks: Checks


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
) -> Expectation:
    """E[payoff(y(t1))] from a fixed number of paths and steps, in constant memory.

    The paths are scrambled Sobol points on the tree of W and H. For smooth problems with
    few steps their error falls nearly as 1/paths, where that of independent paths falls
    as its square root. The standard error is the spread of 16 independent scrambles.

    The call can be jitted, vmapped, and differentiated in either mode, so it suits a
    calibration. A jump of the payoff in the state is differentiated by differences.
    Choose `mlmc` to have the steps and paths chosen for an accuracy.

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
        progress: Show a bar once an eager run has lasted two seconds.
        backend: "xla" or None. The kernel does not run these sums, so "native" is refused.
    """
    check_sde(sde)
    only_xla(backend, "expectation")
    breaks = break_times(sde, found=solver is None)
    solver = choose_solver(sde, solver, adaptive=False)
    paths, times = as_count("paths", paths), save_times(sde, ts)
    steps, stream, devices = (
        count_steps(sde, dt),
        Stream.from_key(key),
        device_count(mesh),
    )
    stages = None if observe is None else Stages.of(observe, sde, times)
    breaks = stages.with_jump_times(sde, breaks) if stages else breaks
    stepper = Stepper(without_span(sde), solver, stages)
    flat = FlatPayoff.of(payoff, stepper, slopes=is_transforming())
    outputs = flat.size * times.size
    if not 1 <= outputs <= _MOST_OUTPUTS:
        raise ValueError(
            f"expectation estimates from 1 to {_MOST_OUTPUTS} numbers at once, but "
            f"the payoff gives {flat.size} at each of {times.size} time(s)."
        )
    held = max(outputs, sde.size * (stages.times if stages else times).size)
    lanes = count_lanes(sde.size, held, flat, 2 * math.ceil(paths / devices) - 1)
    options = {"breaks": breaks, "quasi": quasi, "stages": stages}
    fixed = FixedSteps.of(sde, solver, steps, times, stream, lanes, **options)
    run = _Run(fixed, flat, np.asarray(paths, np.uint32), lanes, times.size)
    turns = math.ceil(paths / (lanes * devices))
    if is_transforming():
        totals = compiled(_totals, pinned(run), None, turns, mesh)
    else:
        each = max(1, _WORK_PER_ROUND // (lanes * (steps + times.size) * sde.size))
        totals = _in_rounds(run, turns, each, mesh, progress)
    found = totals.estimate(bool(quasi))
    checks = check_run(run.fixed, totals.probed, paths, backend)
    checks.warn()
    if throw:
        found = _checked(found)

    def shaped(values: Any) -> PyTree:
        values = values.astype(sde.time_dtype).reshape(times.size, -1)
        if ts is None:
            return run.payoff.shaped(values[0])
        return jax.tree.map(
            lambda x: x.transpose(-1, *range(x.ndim - 1)), run.payoff.shaped(values.T)
        )

    estimate, std_error = jax.device_put([shaped(x) for x in found])
    return Expectation(estimate, std_error, name_of(solver), checks)


class _Totals(NamedTuple):
    """Sums over paths, by scramble. They are taken about a centre, to keep their digits.

    The methods take NumPy's arrays as well as JAX's.
    """

    counts: Float[Array, "scrambles 1"]
    centre: Float[Array, "1 outputs"]
    sums: Float[Array, "scrambles outputs"]
    squares: Float[Array, "1 outputs"]
    probed: Probed

    def plus(self, other: "_Totals") -> "_Totals":
        is_first = 1 - self.counts.sum().clip(max=1)
        centre = self.centre + is_first * other.centre
        shift = other.centre - centre
        sums = other.sums + other.counts * shift
        squares = other.squares + shift * _still(other.sums + sums).sum(
            0, keepdims=True
        )
        counts, probed = self.counts + other.counts, self.probed.farther(other.probed)
        return _Totals(counts, centre, self.sums + sums, self.squares + squares, probed)

    def estimate(self, quasi: bool) -> tuple[Array, Array]:
        """The mean and its standard error."""
        xp: Any = jnp if is_traced(self) else np
        paths, groups = self.counts.sum(), xp.minimum(self.counts, 1).sum()
        mean = self.sums.sum(0, keepdims=True) / paths
        if quasi:
            spread = ((self.sums - self.counts * mean) ** 2).sum(0, keepdims=True)
        else:
            spread, groups = xp.maximum(self.squares - paths * mean**2, 0), paths
        error = xp.sqrt(_still(spread) * groups / xp.maximum(groups - 1, 1)) / paths
        return (self.centre + mean)[0], xp.where(groups > 1, error, np.inf)[0]


def _still(x: Any) -> Any:
    return jax.lax.stop_gradient(x) if is_traced(x) else x


class _Run(AbstractBatches):
    fixed: FixedSteps
    payoff: FlatPayoff
    paths: Int[np.ndarray, ""]
    lanes: int = eqx.field(static=True)
    times: int = eqx.field(static=True)

    def start(self) -> _Totals:
        sde, outputs = self.fixed.stepper.sde, self.payoff.size * self.times
        paths = len(Lanes(self.lanes).sampled(np.empty(self.lanes))) + 1
        states = paths, PROBED_STATES, flat_states(sde.y0).size
        shapes = (
            (SCRAMBLES, 1),
            (1, outputs),
            (SCRAMBLES, outputs),
            (1, outputs),
            states,
        )
        *sums, states = (jnp.zeros(shape, sde.time_dtype) for shape in shapes)
        return _Totals._make([*sums, Probed(jnp.zeros(paths, np.int32), states)])

    def __call__(self, memory: _Totals, number: Int[Array, ""]) -> tuple[_Totals, None]:
        return memory.plus(self._batch(number)), None

    def total(self, memory: _Totals) -> _Totals:
        return memory

    def _batch(self, number: Int[Array, ""]) -> _Totals:
        """Path i is point i // 16 of scramble i % 16."""
        order = np.arange(self.lanes, dtype=np.uint32).reshape(-1, SCRAMBLES).T
        indices = number.astype(np.uint32) * self.lanes + order
        fixed = self.fixed
        points = points_of(fixed.stream, number, self.lanes) if fixed.quasi else None
        outcome, probed = fixed(indices.ravel(), points)
        ends = outcome.ys if fixed.only_end else outcome.end.y  # pyright: ignore
        observed = () if fixed.stepper.stages is None else (outcome.observed,)
        values = jax.vmap(lambda y: self.payoff((y, *observed)), 1)(outcome.ys)
        if self.payoff.warning:
            # Past a jump the values may carry no derivative at all, but the states do.
            values, _ = warn_if_differentiated(
                (values, outcome.ys), self.payoff.warning
            )
        values = (
            values
            + like(jnp.where(outcome.status == 0, 0, jnp.nan), values)[None, None]
        )
        values = values.reshape(-1, *order.shape)
        counted = (indices < self.paths)[None]
        counts = counted.sum(axis=2, dtype=values.dtype).T
        centre = jnp.where(counted, values, 0).sum((1, 2)) / jnp.maximum(
            counts.sum(), 1
        )
        centre = jax.lax.stop_gradient(centre)
        gaps = jnp.where(counted, values - centre[:, None, None], 0)
        squares = jnp.sum(jax.lax.stop_gradient(gaps) ** 2, axis=(1, 2))
        return _Totals(
            counts,
            centre[None],
            gaps.sum(axis=2).T,
            squares[None],
            probed.with_farthest(ends, indices.ravel()),
        )


def _totals(run: _Run, span: Any, turns: int, mesh: Mesh | None) -> _Totals:
    """Over all devices; see `map_reduce`."""
    rows = map_reduce(run, span, turns, mesh)[0]
    parts = (jax.tree.map(lambda x, i=i: x[i], rows) for i in range(device_count(mesh)))
    return functools.reduce(_Totals.plus, parts)


def _in_rounds(
    run: _Run, turns: int, each: int, mesh: Mesh | None, progress: bool
) -> _Totals:
    """The totals in NumPy's float64. Rounds move the bar, and let Ctrl-C through."""
    totals = None
    with progress_bar(int(run.paths), "path", progress) as bar:
        for first in range(0, turns, each):
            span = np.array([first, min(each, turns - first)], np.int32)
            *sums, probed = jax.device_get(compiled(_totals, run, span, 1, mesh))
            part = _Totals._make([*(x.astype(np.float64) for x in sums), probed])
            with np.errstate(invalid="ignore"):
                totals = part if totals is None else totals.plus(part)
            bar.update(int(part.counts.sum()))
    assert totals is not None
    return totals


def _checked(found: tuple[Array, Array]) -> tuple[Array, Array]:
    if is_traced(found):
        return eqx.error_if(found, ~jnp.isfinite(found[0]).all(), _FAILED)
    if not np.isfinite(found[0]).all():
        raise RuntimeError(_FAILED)
    return found
