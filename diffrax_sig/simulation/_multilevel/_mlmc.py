"""An expected payoff to a requested accuracy, in one call."""

import warnings

import diffrax
import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from ..._checks import as_count, as_float, as_positive, is_traced
from ..._tracing import fingerprint
from ...brownian._stream import Stream
from ...signature._samplers import AbstractAreaSampler
from .._choice import choose_solver, name_of
from .._devices import device_count
from .._ensemble import default_batch_size
from .._problem import AbstractSDE, check_sde
from .._progress import progress_bar
from ._batches import Batch
from ._couplings import CouplingName
from ._giles import LEAST_LEVELS, Giles
from ._levels import NOT_TRACEABLE, Sampler
from ._payoff import Outputs, Payoff
from ._result import Estimate, Level, MultilevelEstimate, totals
from ._scheme import choose_coupling, default_solver

_MOST_LANES = 2**16
_MOST_SAMPLES_HELD = 2**22


def mlmc(
    sde: AbstractSDE,
    payoff: Payoff,
    *,
    key: PRNGKeyArray | int,
    rmse: float,
    solver: diffrax.AbstractSolver | None = None,
    coupling: CouplingName | None = None,
    area: AbstractAreaSampler | None = None,
    sensitivities: bool = False,
    base_steps: int | None = None,
    min_samples: int = 4096,
    min_levels: int = LEAST_LEVELS,
    max_levels: int = 12,
    max_total_steps: float = 1e11,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> MultilevelEstimate:
    """E[payoff(y(t1))] to a root mean squared error, by multilevel Monte Carlo.

    Level l takes `base_steps` · 2^l steps. With P_l its payoff,

        E[P_L] = E[P_0] + Σ_{l=1..L} E[P_l − P_{l−1}]

    and each difference, on shared noise, needs few samples. Samples are added until the
    variance is under 3/4 of rmse², and levels until the estimated bias is under rmse/2.
    The cost is O(1/rmse²) where the levels' variance falls faster than their step.

    Memory does not grow with the samples. It compiles twice, whatever the levels, key,
    `rmse` and `sde.args`, and cannot itself be traced.

    Source: Giles, "Multilevel Monte Carlo path simulation"; Foster, section 5.2.2.

    Args:
        sde: The equation.
        payoff: Maps the final state to a number, an array or a pytree of them.
        key: A JAX key or an integer seed.
        rmse: The absolute error allowed in each value of the payoff.
        solver: None takes the solver that `simulate` would, except on noise that does not
            commute and has no exact flows, where `SPaRK` is sooner.
        coupling: "plain", "antithetic" or "four-way". None takes "four-way" for
            `StrangLogODE`, "antithetic" for other solvers on noise that does not
            commute, and otherwise "plain". None of those has a bias from the areas.
        area: The sampler of the Lévy area, for `StrangLogODE` with "plain" (which it
            makes the default) or "antithetic". Its error leaves a bias that `.bias` does
            not count.
        sensitivities: Also estimate the derivatives in y0 and args, on the same paths,
            by forward-mode autodiff. The payoff must be continuous.
        base_steps: The steps on level 0. None doubles them from 1, up to 1024, while
            that lowers the cost or some path is unstable.
        min_samples: The samples that first estimate a level's variance. Raise it for a
            payoff that is rarely nonzero.
        min_levels: At least 3. Raise it, with `min_samples`, to study the levels.
        max_levels: If the bias is too large with this many levels, there is a warning
            and `.converged` is False.
        max_total_steps: The budget of solver steps over all paths. An `rmse` that
            needs more is refused as soon as that is known.
        mesh: The devices to use, as from `device_mesh()`. The samples do not depend on
            how many there are.
        progress: Show a bar once the run has taken two seconds.
    """
    check_sde(sde)
    if is_traced(sde, payoff, key, rmse, solver):
        raise TypeError(NOT_TRACEABLE)
    rmse = as_positive("rmse", as_float("rmse", rmse))
    max_total_steps = as_positive(
        "max_total_steps", as_float("max_total_steps", max_total_steps)
    )
    min_samples = as_count("min_samples", min_samples, least=2)
    min_levels = as_count("min_levels", min_levels, least=LEAST_LEVELS, most=24)
    max_levels = as_count("max_levels", max_levels, least=min_levels, most=24)
    base_steps = None if base_steps is None else as_count("base_steps", base_steps)
    device_count(mesh)
    outputs = Outputs(sde, payoff, bool(sensitivities))
    solver = default_solver(sde, coupling, area) if solver is None else solver
    solver = choose_solver(sde, solver, adaptive=False)
    chosen = choose_coupling(sde, solver, coupling, area)
    width = max(sde.size, chosen.size)
    lanes = min(
        default_batch_size(width), _MOST_LANES, _MOST_SAMPLES_HELD // outputs.size
    )
    version = fingerprint(payoff, sde.y0)
    batch = Batch(sde, solver, chosen, payoff, lanes, bool(sensitivities), version)

    with progress_bar(0, "step", progress) as bar:
        stream = jax.device_get(Stream.from_key(key))
        sampler = Sampler(batch, stream, outputs.size, mesh, max_total_steps, bar)
        giles = Giles(
            sampler, rmse, outputs.values, min_samples, min_levels, max_levels
        )
        tallies = giles.run(base_steps)

    for doubt in giles.doubts(tallies):
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return MultilevelEstimate(
        *totals(tallies, outputs.payoff),
        converged=giles.converged(tallies),
        levels=tuple(Level.of(tally, outputs.payoff) for tally in tallies),
        sensitivities=(
            Estimate(*totals(tallies, outputs.sensitivities)) if sensitivities else None
        ),
        solver_steps=sampler.spent,
        solver=name_of(solver),
        coupling=chosen.name,
    )
