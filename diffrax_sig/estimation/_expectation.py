"""An expected payoff from a fixed budget of paths and steps."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._checks import as_count, is_traced
from .._numerics import built, unpickling
from ..backend import (
    Backend,
    Job,
    Mapped,
    check_backend,
    compiled,
    device_count,
    is_transforming,
    map_paths,
    on_device,
    progress_bar,
)
from ..brownian import Stream
from ..diagnostics import Checks, check_run
from ..engine import (
    FixedSteps,
    Probed,
    Stages,
    Stepper,
    break_times,
    count_steps,
    read_inputs,
    save_times,
    without_span,
)
from ..equations import AbstractSDE, check_sde, choose_solver
from ..stepping import name_of
from ..tracing import warn_if_differentiated
from ._jumps import widths_of
from ._lanes import DEPTH, count_lanes
from ._moments import SCRAMBLES
from ._payoff import FlatPayoff, Payoff, stages_for
from ._plans import planned
from ._sums import Share, Summing, Sums, Totals, in_scenario

# An eager run returns to Python after about this many updates of one coordinate a device.
_WORK_PER_ROUND = 2**25
_MOST_OUTPUTS = 2**22
# Enough to share between many cores. It is fixed, so the sums do not depend on the cores.
_BUNDLES = 128
_MOST_SUMS = 2**18
# With fewer updates, starting a strand and pooling it cost more than its paths.
_WORK_PER_STRAND = 64
# So many points of a strand show that it is worth threads. More would swell a tape.
_MOST_COUNTED = 1024

_FAILED = (
    "Some paths or their payoffs became infinite or NaN: the solution explodes, a field or "
    "the payoff is not defined where a path went, or the steps are too long to be stable. "
    "Pass throw=False to get NaN in place of this error."
)


class Expectation(eqx.Module):
    """What `expectation` returns.

    Attributes:
        estimate: The mean payoff, shaped like the payoff. With `ts`, each leaf has a
            leading axis over the times, and with `per_path` one over scenarios before it.
        std_error: Its standard error, which leaves out the bias of the steps. It has no
            derivative, and is infinite for a single path.
        solver: The name of the solver that was used.
        checks: Whether the steps were sound, as for `simulate`.
        backend: "native" or "xla", whichever ran the paths.
    """

    estimate: PyTree[Array]
    std_error: PyTree[Array]
    solver: str = eqx.field(static=True)
    checks: Checks
    backend: Backend = eqx.field(static=True, default="xla")

    __setstate__ = unpickling(backend="xla")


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
        backend: "native", "xla" or None, as in `simulate`.
        per_path: As in `simulate`, but each row is a scenario with `paths` paths, and the
            results gain a leading axis. All scenarios take the same noise.
    """
    check_sde(sde)
    check_backend(backend)
    paths = planned_paths = as_count("paths", paths)
    if not is_transforming():  # Past a full batch on each device, one plan serves all.
        planned_paths = min(paths, count_lanes(1, 1) * device_count(mesh))
    call = solver, planned_paths, dt, ts, observe, bool(quasi), mesh, per_path
    plan = planned(_Plan.of, sde, payoff, *call)
    fixed = plan.fixed._replace(stream=Stream.from_key(key))
    plan = plan._replace(fixed=fixed, paths=paths)
    if is_transforming():
        found, probed, backend = plan.at_once(backend)
    else:
        with np.errstate(all="ignore"):
            found, probed, backend = plan.in_rounds(backend, progress)
    checks = check_run(fixed, probed, paths * plan.scenarios, backend)
    Checks.warn(checks)
    if throw:
        found = _checked(found)
    estimate, std_error = on_device([plan.shaped(x) for x in found])
    fields = {"solver": plan.solver, "checks": checks, "backend": backend}
    return built(Expectation, estimate=estimate, std_error=std_error, **fields)


_Found = tuple[tuple[Array, Array], Probed, Backend]


class _Plan(NamedTuple):
    """A checked call, with its defaults filled in.

    Attributes:
        axes: Those of the results before the payoff's own.
        depth: As in `Strands`.
        batch: The bundles that XLA takes together.
        bundles: The most that a scenario is to have.
    """

    fixed: FixedSteps
    payoff: FlatPayoff
    solver: str
    paths: int
    steps: int
    scenarios: int
    times: int
    axes: tuple[int, ...]
    depth: int
    batch: int
    bundles: int
    mesh: Mesh | None

    @staticmethod
    def of(
        sde: AbstractSDE,
        payoff: Payoff,
        solver: diffrax.AbstractSolver | None,
        paths: int,
        dt: float,
        ts: ArrayLike | None,
        observe: PyTree,
        quasi: bool,
        mesh: Mesh | None,
        per_path: Any,
    ) -> "_Plan":
        is_given = not isinstance(per_path, Mapping | None) or jax.tree.leaves(per_path)
        sde, inputs, scenarios = read_inputs(sde, per_path, None if is_given else 1)
        own = inputs and inputs.args
        breaks = break_times(sde, found=solver is None, per_path=own)
        solver = choose_solver(sde, solver, adaptive=False)
        times = save_times(sde, ts)
        steps, devices = count_steps(sde, dt), device_count(mesh)
        stages = None if observe is None else Stages.of(observe, sde, times)
        breaks = stages.with_jump_times(sde, breaks, own) if stages else breaks
        stepper = Stepper(without_span(sde), solver, stages)
        flat = FlatPayoff.of(payoff, stepper, slopes=is_transforming())
        stages, outputs = stages_for(payoff, stepper), flat.size * times.size
        if not 1 <= outputs * scenarios <= _MOST_OUTPUTS:
            raise ValueError(
                f"expectation estimates from 1 to {_MOST_OUTPUTS} numbers at once, but "
                f"the payoff gives {flat.size} at each of {times.size} time(s)"
                f"{f' in {scenarios} scenarios' if inputs else ''}."
            )
        held = max(outputs, sde.size * (stages.times if stages else times).size)
        most = count_lanes(sde.size, held) // SCRAMBLES
        needed = count_lanes(1, 1, 2 * math.ceil(paths / devices) - 1) // SCRAMBLES
        each = min(most, needed)
        row = sum(x.size // scenarios for x in jax.tree.leaves(inputs))
        bundles = min(_BUNDLES, _MOST_SUMS // (SCRAMBLES * (outputs + sde.size + row)))
        bundles = max(bundles // scenarios, 1)
        # A new depth is traced again, so in an eager call it must not follow the paths.
        depth = min(most, DEPTH)
        if is_transforming():
            depth = min(depth, 1 << (paths // (SCRAMBLES * 2 * bundles)).bit_length())
        depth = max(depth, each >> (bundles.bit_length() - 1))
        batch = max(each // depth, 1)
        options = {"breaks": breaks, "quasi": quasi, "stages": stages, "inputs": inputs}
        lanes, stream = SCRAMBLES * depth * batch, Stream.from_key(0)
        fixed = FixedSteps.of(sde, solver, steps, times, stream, lanes, **options)
        axes = (scenarios,) * bool(inputs) + (times.size,) * (ts is not None)
        sizes = paths, int(fixed.steps.value), scenarios, times.size, axes
        return _Plan(fixed, flat, name_of(solver), *sizes, depth, batch, bundles, mesh)

    @property
    def stepper(self) -> Stepper:
        return self.fixed.stepper

    def at_once(self, backend: Backend | None) -> _Found:
        """In one job, which can be transformed."""
        share = self._share(0, math.ceil(self.paths / SCRAMBLES), self.bundles)
        share = share._replace(length=int(share.length))
        run = self._run(share, self._widths(backend), backend)
        sums = run.each
        if self.payoff.warning and run.backend == "native":
            # A kernel's derivative is traced late, so `Summing` cannot be the one to warn.
            sums = warn_if_differentiated(sums, self.payoff.warning)
        found = compiled(_estimate, sums, share.counts(), self.fixed.quasi)
        return found, self._probed(run), run.backend

    def in_rounds(self, backend: Backend | None, progress: bool) -> _Found:
        """Rounds move the bar, and let Ctrl-C through."""
        points, devices = math.ceil(self.paths / SCRAMBLES), device_count(self.mesh)
        work = (self.steps + self.times) * self.stepper.sde.size
        bundles = min(self.bundles, 1 + points * work // _WORK_PER_STRAND)
        # However long the paths, a round has bundles for every core.
        unit = self.depth * max(bundles, self.batch * devices)
        fits = devices * _WORK_PER_ROUND // (SCRAMBLES * self.scenarios * work * unit)
        each, totals, probed = unit * max(fits, 1), None, None
        with progress_bar(self.paths, "path", progress and points > each) as bar:
            for first in range(0, points, each):
                share = self._share(first, min(each, points - first), bundles)
                run = self._run(share, None, backend)
                part, seen = Totals.of(run.each, share.counts()), self._probed(run)
                totals = totals.plus(part) if totals else part
                probed = seen.farther(probed) if probed else seen
                bar.update(int(part.counts.sum()))
        assert totals and probed
        return totals.estimate(self.fixed.quasi), probed, run.backend  # pyright: ignore

    def shaped(self, values: Float[Array, "scenarios outputs"]) -> PyTree:
        values = values.astype(self.fixed.outline.dtype).reshape(-1, self.payoff.size)
        return jax.tree.map(
            lambda x: x.transpose(-1, *range(x.ndim - 1)).reshape(
                self.axes + x.shape[:-1]
            ),
            self.payoff.shaped(values.T),
        )

    def _share(self, first: int, points: int, bundles: int) -> Share:
        """Each device takes whole batches, with as few spare lanes as can be."""
        unit = self.batch * device_count(self.mesh)
        turns, most = math.ceil(points / (unit * self.depth)), math.ceil(bundles / unit)
        units = min(range(most, most // 2, -1), key=lambda n: -turns % n)
        bundles = unit * (turns if turns <= most else units)
        sizes = (
            np.int32(first),
            np.int32(math.ceil(points / bundles)),
            np.int32(bundles),
        )
        return Share(*sizes, np.uint32(min(self.paths, SCRAMBLES * (first + points))))

    def _run(
        self, share: Share, widths: Array | None, backend: Backend | None
    ) -> Mapped:
        fixed, strands = self.fixed, SCRAMBLES * int(share.bundles)
        size, shared = fixed.stepper.sde.size, fixed._replace(inputs=None)
        xp: Any = jnp if is_transforming() else np
        job = Job(
            Summing(shared, self.payoff, widths, share, self.times, self.depth),
            paths=self.scenarios * strands,
            steps=self.steps * min(int(share.length), _MOST_COUNTED),
            width=size,
            outputs=3 * self.times * self.payoff.size + size,
            batch_size=SCRAMBLES * self.batch,
            mesh=self.mesh,
            rows=jax.tree.map(lambda x: xp.asarray(x).repeat(strands, 0), fixed.inputs),
            group=SCRAMBLES,
        )
        return map_paths(job, backend)

    def _widths(self, backend: Backend | None) -> Array | None:
        if not self.payoff.differenced:
            return None
        if (inputs := self.fixed.inputs) is None:
            return widths_of(self.fixed, self.steps, backend)[None]
        widths = lambda row: widths_of(
            in_scenario(self.fixed, inputs, row), self.steps, backend
        )
        return jax.lax.map(widths, jnp.arange(self.scenarios))

    def _probed(self, run: Mapped) -> Probed:
        """Its paths are the scenarios."""
        xp: Any = jnp if is_transforming() else np
        ends = run.each.farthest
        scenarios = xp.arange(len(ends)) // (len(ends) // self.scenarios)
        return run.sampled.with_farthest(ends, scenarios)


def _estimate(sums: Sums, counts: Array, quasi: bool) -> tuple[Array, Array]:
    return Totals.of(sums, counts).estimate(quasi)


def _checked(found: tuple[Array, Array]) -> tuple[Array, Array]:
    if is_traced(found):
        return eqx.error_if(found, ~jnp.isfinite(found[0]).all(), _FAILED)
    if not np.isfinite(found[0]).all():
        raise RuntimeError(_FAILED)
    return found
