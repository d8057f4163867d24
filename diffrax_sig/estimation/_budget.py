"""A checked call of `expectation`, and how its paths are run."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .._checks import is_traced
from .._numerics import like, replaced
from ..backend import (
    Backend,
    Job,
    compiled,
    device_count,
    is_transforming,
    map_paths,
    progress_bar,
)
from ..brownian import Stream
from ..engine import (
    FixedSteps,
    Inputs,
    Probed,
    Stages,
    Stepper,
    break_times,
    count_steps,
    read_inputs,
    save_times,
)
from ..equations import AbstractSDE, choose_solver
from ..events import (
    check_events,
    has_scores,
    missed_parameters,
    with_scores,
    zero_if_scores_hold,
)
from ..stepping import name_of
from ._derivatives import with_derivatives
from ._lanes import DEPTH, count_lanes
from ._moments import SCRAMBLES
from ._outputs import Outputs, derivatives_in, with_inputs
from ._payoff import FlatPayoff, Payoff, stages_for, thresholds_of
from ._pilot import PILOT_PATHS, Tuning, run_pilot
from ._sums import Mean, Share, Summing, Sums, Totals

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


class Found(NamedTuple):
    """`means` has that of the payoff, and then those of its derivatives of each order."""

    means: list[Mean]
    probed: Probed
    backend: Backend


class Budget(NamedTuple):
    """A checked call, with its defaults filled in.

    Attributes:
        axes: Those of the results before the payoff's own.
        depth: As in `Strands`.
        batch: The bundles that XLA takes together.
        bundles: The most that a scenario is to have.
    """

    fixed: FixedSteps
    payoff: FlatPayoff
    outputs: Outputs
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
        order: int,
        parts: int,
    ) -> "Budget":
        """With sensitivities up to this `order`, and each step cut in so many `parts`."""
        is_whole = bool(order) or is_transforming()
        is_given = not isinstance(per_path, Mapping | None) or jax.tree.leaves(per_path)
        sde = with_scores(sde.up_to_date()) if is_whole else sde.up_to_date()
        sde, inputs, scenarios = read_inputs(sde, per_path, None if is_given else 1)
        own = inputs and inputs.args
        breaks = break_times(sde, found=solver is None, per_path=own)
        solver = choose_solver(sde, solver, adaptive=False)
        times = save_times(sde, ts)
        steps, devices = count_steps(sde, dt), device_count(mesh)
        if parts == 1:
            check_events(sde, abs(sde.t1 - sde.t0) / steps, shared=inputs is None)
        stages = None if observe is None else Stages.of(observe, sde, times)
        breaks = stages.with_jump_times(sde, breaks, own) if stages else breaks
        stepper = Stepper(sde.without_span(), solver, stages)
        flat = FlatPayoff.of(payoff, stepper, slopes=is_whole)
        stages = stages_for(flat.payoff, stepper)
        layout = Outputs(sde, stepper, flat, order)
        outputs = layout.size * times.size
        if not 1 <= outputs * scenarios <= _MOST_OUTPUTS:
            raise ValueError(
                f"expectation estimates from 1 to {_MOST_OUTPUTS} numbers at once, but "
                f"the payoff gives {layout.size}{' with its sensitivities' * bool(order)} "
                f"at each of {times.size} time(s)"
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
        if is_whole:
            depth = min(depth, 1 << (paths // (SCRAMBLES * 2 * bundles)).bit_length())
        depth = max(depth, each >> (bundles.bit_length() - 1))
        batch = max(each // depth, 1)
        options = {"breaks": breaks, "quasi": quasi, "stages": stages, "inputs": inputs}
        lanes, stream = SCRAMBLES * depth * batch, Stream.from_key(0)
        fixed = FixedSteps.of(sde, solver, steps, times, stream, lanes, **options)
        if parts > 1:
            steps, options["breaks"] = _finer(sde, fixed, steps, breaks, parts)
            finer = FixedSteps.of(sde, solver, steps, times, stream, lanes, **options)
            fixed = finer._replace(finest=fixed.finest)
        if order:  # What a solver works out beforehand would carry no derivative.
            fixed = fixed._replace(stepper=replaced(fixed.stepper, solver=solver))
        axes = (scenarios,) * bool(inputs) + (times.size,) * (ts is not None)
        sizes = paths, int(fixed.steps.value), scenarios, times.size, axes
        return Budget(
            fixed, flat, layout, name_of(solver), *sizes, depth, batch, bundles, mesh
        )

    @property
    def stepper(self) -> Stepper:
        return self.fixed.stepper

    def run(self, backend: Backend | None, progress: bool) -> Found:
        if self.outputs.order:
            return self._with_sensitivities(backend)
        if is_transforming():
            estimate, (mean, probed), ran = self._at_once(backend, by_strand=False)
            return Found([mean._replace(estimate=estimate)], probed, ran)
        with np.errstate(all="ignore"):
            return self._in_rounds(backend, progress)

    @property
    def _whole(self) -> Share:
        share = self._share(0, math.ceil(self.paths / SCRAMBLES), self.bundles)
        return share._replace(length=int(share.length))

    def _at_once(
        self, backend: Backend | None, *, by_strand: bool
    ) -> tuple[Array, Any, Backend]:
        """In one job, which can be transformed.

        What has derivatives comes first: the estimate, or else each strand's total.
        """
        payoff, ran = self.payoff, []
        tuning = payoff.tuning(self.fixed, self.scenarios, backend)
        # The rules outlive this call, so they must hold none of its tracers.
        bare = self._replace(fixed=None, payoff=None)

        def run(rows: Inputs | None, shared: tuple) -> tuple[Array, Any]:
            fixed, payoff, tuning = shared
            plan = bare._replace(fixed=fixed._replace(inputs=rows), payoff=payoff)
            sums, probed, name = plan._sums(plan._whole, tuning, backend)
            ran.append(name)
            counts = plan._whole.counts()
            mean = compiled(Mean.of_strands, sums, counts, fixed.quasi)
            values = compiled(Sums.totals, sums, counts) if by_strand else mean.estimate
            return values, (mean, probed)

        def pilot(rows: Inputs | None, shared: tuple) -> Any:
            fixed, sizes = (
                shared[0]._replace(inputs=rows),
                (bare.scenarios, PILOT_PATHS),
            )
            return run_pilot(fixed, shared[1], *sizes, backend)

        arguments = (
            self.fixed.inputs,
            (self.fixed._replace(inputs=None), payoff, tuning),
        )
        thresholds = thresholds_of(payoff, self.stepper)
        rows = self.fixed.inputs
        thresholds += missed_parameters(self.stepper.sde, rows and rows.args)
        values, rest = with_derivatives(
            run, pilot, arguments, payoff.roughness, thresholds, by_strand
        )
        if has_scores(self.stepper.sde):
            zero = zero_if_scores_hold(self.stepper.sde, rows and rows.args)
            values = values + like(zero, values)
        return values, rest, ran[0]

    def _with_sensitivities(self, backend: Backend | None) -> Found:
        """They are those of each strand's sum, so that they have a spread."""
        counts, ran = self._whole.counts(), []

        def totals(inputs: dict[str, PyTree]) -> tuple[Array, Any]:
            values, rest, name = self._with(inputs)._at_once(backend, by_strand=True)
            ran.append(name)
            return values, rest

        sde, order = self.stepper.sde, self.outputs.order
        (values, *slopes), (mean, probed) = derivatives_in(sde, totals, order)
        sizes = counts, self.times, self.payoff.size
        mean = compiled(_with_slopes_of, mean, values, np.float32(self.paths))
        means = [compiled(Mean.of_slopes, x, *sizes) for x in slopes]
        return Found([mean, *means], probed, ran[0])

    def _with(self, inputs: dict[str, PyTree]) -> "Budget":
        """With their derivatives in y0 and args, or in the rows that replace those."""
        fixed, sde = self.fixed, self.stepper.sde
        if (rows := fixed.inputs) is not None:
            is_none, own = lambda x: x is None, {"y0": rows.y0, "args": rows.args}

            def moved(row: Any, x: Any) -> Any:
                if row is None or x is None:
                    return row
                return row + jnp.asarray(x - jax.lax.stop_gradient(x), row.dtype)[None]

            own = jax.tree.map(moved, own, inputs, is_leaf=is_none)
            keep = lambda row, x: (
                x if row is None or x is None else jax.lax.stop_gradient(x)
            )
            inputs = jax.tree.map(keep, own, inputs, is_leaf=is_none)
            fixed = fixed._replace(inputs=replaced(rows, **own))
        stepper = replaced(fixed.stepper, sde=with_inputs(sde, inputs))
        return self._replace(fixed=fixed._replace(stepper=stepper))

    def _in_rounds(self, backend: Backend | None, progress: bool) -> Found:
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
                sums, seen, ran = self._sums(share, Tuning(), backend)
                part = Totals.of(sums, share.counts())
                totals = totals.plus(part) if totals else part
                probed = seen.farther(probed) if probed else seen
                bar.update(int(part.counts.sum()))
        assert totals and probed
        mean = Mean(*totals.estimate(self.fixed.quasi), totals)
        return Found([mean], probed, ran)  # pyright: ignore

    def shaped(self, values: Any, order: int) -> PyTree:
        """From the axes [scenario, output]."""
        if values.dtype != bool:
            values = values.astype(self.fixed.outline.dtype)
        return self.outputs.shaped(values.reshape(*self.axes, -1), order)

    def have_spread(self, probed: Probed) -> Bool[np.ndarray, " outputs"]:
        """False if there is no noise, and at the times before any step."""
        schedule, stages = self.fixed.schedule, self.stepper.stages
        slots = np.asarray(schedule.saves)[stages.saves if stages else slice(None)]
        states = np.asarray(probed.states)[:-1]
        has_begun = slots >= np.asarray(schedule.slots)[0]
        return has_begun.repeat(self.payoff.size) & np.any(states != states[:1])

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

    def _sums(
        self, share: Share, tuning: Tuning, backend: Backend | None
    ) -> tuple[Sums, Probed, Backend]:
        """The probed paths are the scenarios."""
        fixed, strands = self.fixed, SCRAMBLES * int(share.bundles)
        size, shared = fixed.stepper.sde.size, fixed._replace(inputs=None)
        xp: Any = jnp if is_transforming() else np
        job = Job(
            Summing(shared, self.payoff, tuning, share, self.times, self.depth),
            paths=self.scenarios * strands,
            steps=self.steps * min(int(share.length), _MOST_COUNTED),
            width=size,
            outputs=3 * self.times * self.payoff.size + size,
            batch_size=SCRAMBLES * self.batch,
            mesh=self.mesh,
            rows=jax.tree.map(lambda x: xp.asarray(x).repeat(strands, 0), fixed.inputs),
            group=SCRAMBLES,
        )
        sums, sampled, ran = map_paths(job, backend)
        scenarios = xp.arange(len(sums.farthest)) // strands
        return sums, sampled.with_farthest(sums.farthest, scenarios), ran


def _with_slopes_of(mean: Mean, totals: Array, paths: Array) -> Mean:
    """The mean as it is, with the derivatives of the strands' totals."""
    change = (totals - jax.lax.stop_gradient(totals)) / paths.astype(totals.dtype)
    change = change.reshape(len(totals), -1, mean.estimate.shape[1]).sum(axis=1)
    return mean._replace(estimate=jax.lax.stop_gradient(mean.estimate) + change)


def _finer(
    sde: AbstractSDE, fixed: FixedSteps, steps: int, breaks: Any, parts: int
) -> tuple[int, Any]:
    """The steps and breaks that cut every step, those that save times have cut too."""
    schedule, count = fixed.schedule, int(fixed.steps.value)
    if count == steps or schedule.firsts is not None:
        return steps * parts, breaks
    xp: Any = jnp if is_traced(schedule) else np
    starts, ends = (sde.direction * x[:count, None] for x in schedule[:2])
    shares = np.arange(1, parts, dtype=starts.dtype)[None] / parts
    inner = (starts + shares * (ends - starts)).ravel()
    return steps, xp.concatenate([xp.asarray(breaks, inner.dtype), inner])
