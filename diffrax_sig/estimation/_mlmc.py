"""An expected payoff to a requested accuracy, in one call."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import diffrax
import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from .._checks import as_count, as_float, as_positive, is_traced
from ..backend import (
    Backend,
    check_backend,
    device_count,
    is_staging,
    progress_bar,
)
from ..brownian import Stream
from ..engine import Stages, Stepper, break_times, save_times
from ..equations import AbstractSDE, check_sde, choose_solver
from ..events import check_events, misses_args, with_scores
from ..signature import AbstractAreaSampler
from ..stepping import name_of
from ._batches import Batch
from ._bias import Rates
from ._couplings import CouplingName
from ._giles import LEAST_LEVELS, Giles
from ._grid import knots_of
from ._lanes import DEPTH, count_lanes
from ._levels import NOT_TRACEABLE, Sampler, Tally
from ._moments import SCRAMBLES
from ._outputs import Outputs
from ._payoff import FlatPayoff, Payoff, reads_jointly
from ._plans import planned
from ._printing import heavy_tails
from ._resolution import Resolution
from ._result import Estimate, Level, MultilevelEstimate, are_heavy_tailed, totals
from ._scheme import choose_coupling, default_solver, rates_of

# Of a batch, for each scramble. Many outputs leave it fewer bundles.
_MOST_SUMMARIES = 128
_MOST_OUTPUTS = 2**14


def mlmc(
    sde: AbstractSDE,
    payoff: Payoff,
    *,
    key: PRNGKeyArray | int,
    rmse: float,
    observe: PyTree = None,
    quasi: bool | None = None,
    solver: diffrax.AbstractSolver | None = None,
    coupling: CouplingName | None = None,
    area: AbstractAreaSampler | None = None,
    sensitivities: bool = False,
    base_steps: int | None = None,
    min_samples: int | None = None,
    min_levels: int | None = None,
    max_levels: int = 12,
    max_total_steps: float = 1e11,
    mesh: Mesh | None = None,
    progress: bool = True,
    backend: Backend | None = None,
) -> MultilevelEstimate:
    """E[payoff(y(t1))] to a root mean squared error, by multilevel Monte Carlo.

    Level l takes `base_steps` · 2^l steps. With P_l its payoff,

        E[P_L] = E[P_0] + Σ_{l=1..L} E[P_l − P_{l−1}]

    and each difference, on shared noise, needs few samples. The samples are scrambled
    Sobol points. They are added until the variance is under 3/4 of rmse², and levels
    until the estimated bias is under rmse/2. Level 0 moves to more steps while the
    measured variances show that to be cheaper. The cost is O(1/rmse²) at worst where the
    levels' variance falls faster than their step, and nearer 1/rmse for smooth problems.

    Memory does not grow with the samples. It compiles once, whatever the key, `rmse`, t1
    and `sde.args`, and once more past 2048 steps. It cannot itself be traced: under jit
    or grad, use `expectation`.

    Source: Giles, "Multilevel Monte Carlo path simulation"; Giles and Waterhouse,
    "Multilevel quasi-Monte Carlo path simulation"; Foster, section 5.2.2.

    Args:
        sde: The equation.
        payoff: `payoff(y)` of the final state, or `payoff(y, observed)` with `observe`.
            It returns a number, an array or a pytree of them.
        key: A JAX key or an integer seed.
        rmse: The absolute error allowed in each value of the payoff.
        observe: A pytree of observers, from `diffrax_sig.observe`.
        quasi: False takes independent paths. None takes Sobol points, which cost the
            same, and whose gain on each level is measured and planned for.
        solver: None takes the solver that `simulate` would, except on smooth noise that
            does not commute and has no exact flows, where `SPaRK` is faster.
        coupling: How fine and coarse paths share their noise: "plain", "antithetic" or
            "four-way". The default is "four-way" for `StrangLogODE`, "antithetic" for
            other solvers on noise that does not commute, and otherwise "plain". Those
            choices have no bias from the Lévy area.
        area: The sampler of the Lévy area, for `StrangLogODE` with "plain" (which it
            makes the default) or "antithetic". Its error leaves a bias that `.bias` does
            not count.
        sensitivities: Also estimate the derivatives in y0 and args, on the same paths,
            by forward-mode autodiff. A jump of the payoff is taken by differences.
        base_steps: The steps on level 0, before any are cut at a break or a time of an
            `At`. None doubles them from 1, up to 1024, while that lowers the cost or some
            path is unstable.
        min_samples: The samples that first estimate a level's variance. None takes 1024,
            or 4096 if they are mostly alike. Raise it for a payoff that is rarely nonzero.
        min_levels: At least 3. None samples as many, but lets the estimate take fewer
            where that is far cheaper. Raise it, with `min_samples`, to study the levels.
        max_levels: If the bias is too large with this many levels, there is a warning
            and `.converged` is False.
        max_total_steps: The budget of solver steps over all paths. An `rmse` that
            needs more is refused as soon as that is known.
        mesh: The devices to use, as from `device_mesh()`. The samples do not depend on
            how many there are.
        progress: Show a bar once the run has taken two seconds.
        backend: "native", "xla" or None, as in `simulate`.
    """
    check_sde(sde)
    sde = sde.up_to_date()
    check_backend(backend)
    if is_staging() or is_traced(sde, payoff, key, rmse, solver, observe):
        raise TypeError(NOT_TRACEABLE)
    rmse = as_positive("rmse", as_float("rmse", rmse))
    max_total_steps = as_positive(
        "max_total_steps", as_float("max_total_steps", max_total_steps)
    )
    if min_samples is not None:
        min_samples = as_count("min_samples", min_samples, least=2)
    if min_levels is not None:
        min_levels = as_count("min_levels", min_levels, least=LEAST_LEVELS, most=24)
    max_levels = as_count(
        "max_levels", max_levels, least=min_levels or LEAST_LEVELS, most=24
    )
    base_steps = None if base_steps is None else as_count("base_steps", base_steps)
    device_count(mesh)
    quasi, sensitivities = quasi is None or bool(quasi), bool(sensitivities)
    sde = with_scores(sde) if sensitivities else sde
    call = sde, payoff, observe, quasi, solver, coupling, area, sensitivities, backend
    batch, outputs, *known = planned(_Plan.of, *call)
    stream, flat = jax.device_get(Stream.from_key(key)), batch.payoff
    with progress_bar(0, "step", progress) as bar:
        sampler = Sampler(sde, batch, stream, mesh, backend, max_total_steps, bar)
        sizes = base_steps, min_samples, min_levels, max_levels
        giles = Giles(sampler, rmse, flat.size, *known, *sizes)  # pyright: ignore
        giles.run()

    doubts = _doubts(giles.levels, batch, outputs) if sensitivities else ()
    for message in [*giles.warnings(), *doubts]:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    found = giles.levels, giles.bias.size
    return MultilevelEstimate(
        *totals(*found, outputs.part(0)),
        converged=giles.converged,
        levels=tuple(Level.of(tally, outputs.part(0)) for tally in giles.levels),
        sensitivities=(
            Estimate(*totals(*found, outputs.part(1))) if sensitivities else None
        ),
        solver_steps=sampler.spent,
        solver=name_of(batch.stepper.solver),
        coupling=batch.coupling.name,
        quasi=batch.quasi,
        backend=sampler.ran,
    )


def _doubts(levels: list[Tally], batch: Batch, outputs: Outputs) -> Iterator[str]:
    """Reasons not to trust the sensitivities."""
    if jump := batch.payoff.roughness.jump or misses_args(batch.stepper.sde):
        yield (
            f"The derivatives of this expectation may be wrong: {jump}. Smooth the jump, "
            "or use expectation(sensitivities=True), which takes differences across it."
        )
    yield from heavy_tails("sensitivities", outputs.part(1)(are_heavy_tailed(levels)))


class _Plan(NamedTuple):
    """What a call works out before it draws a sample."""

    batch: Batch
    outputs: Outputs
    rates: Rates
    resolution: Resolution

    @staticmethod
    def of(
        sde: AbstractSDE,
        payoff: Payoff,
        observe: PyTree,
        quasi: bool,
        solver: diffrax.AbstractSolver | None,
        coupling: CouplingName | None,
        area: AbstractAreaSampler | None,
        sensitivities: bool,
        backend: Backend | None,
    ) -> "_Plan":
        check_events(sde)
        breaks = break_times(sde, found=solver is None)
        solver = default_solver(sde, coupling, area) if solver is None else solver
        solver = choose_solver(sde, solver, adaptive=False)
        stages = (
            None if observe is None else Stages.of(observe, sde, save_times(sde, None))
        )
        breaks = stages.with_jump_times(sde, breaks) if stages else breaks
        knots = knots_of(sde, breaks, *([stages.times] if stages else []))
        stepper = Stepper(sde.without_span(), solver, stages)
        flat = FlatPayoff.of(payoff, stepper, slopes=sensitivities)
        between = stages is not None and stages.samples_between
        joint = between and reads_jointly(flat.payoff, stepper)
        chosen = choose_coupling(sde, solver, coupling, area, between, joint)
        outputs = Outputs(sde, stepper, flat, int(sensitivities))
        if not 1 <= outputs.size <= _MOST_OUTPUTS:
            raise ValueError(
                f"mlmc estimates from 1 to {_MOST_OUTPUTS} numbers at once, but the "
                f"payoff gives {outputs.size}."
            )
        lanes = count_lanes(max(sde.size, chosen.size), outputs.size)
        most = min(lanes // (SCRAMBLES * DEPTH), _MOST_SUMMARIES // outputs.size)
        sizes = lanes, 1 << (max(most, 1).bit_length() - 1), outputs.size
        batch = Batch(stepper, flat, knots, chosen, quasi, *sizes, sensitivities)
        known = rates_of(stepper, joint), Resolution.of(sde, stepper, backend)
        return _Plan(batch, outputs, *known)

    @property
    def payoff(self) -> FlatPayoff:
        return self.batch.payoff

    @property
    def stepper(self) -> Stepper:
        return self.batch.stepper
