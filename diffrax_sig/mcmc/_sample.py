"""Samples from a log-density in one call."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._checks import as_count, describe_shapes, is_traced, warn
from .._numerics import replaced
from ..backend import Backend, check_backend, device_count, progress_bar
from ..brownian import Stream
from ._audit import audit, audit_rounding
from ._chain import Pace
from ._extent import audit_extent
from ._host import namespace, to_device, to_host
from ._kernel import MAX_HALVINGS
from ._options import NUM_WARMUP, Options
from ._result import Result, trouble
from ._run import run, with_backend
from ._state import State
from ._target import LogDensity, Target, as_position
from ._warmup import SAMPLING, resumed, warm_up_memory, warmed_up

_NUM_CHAINS = 4
_MAX_BYTES = 2**32
# A shorter run that continues would spend much of its time on the check of its extent.
_FEWEST_TO_CHECK_AGAIN = 1000


def sample(
    logdensity_fn: LogDensity,
    initial_position: PyTree[ArrayLike] | State,
    *,
    key: PRNGKeyArray | int,
    num_samples: int,
    num_chains: int | None = None,
    num_warmup: int = NUM_WARMUP,
    thinning: int = 1,
    tolerance: ArrayLike | None = None,
    adjusted: bool = False,
    dense_mass: bool | None = None,
    inverse_mass_matrix: PyTree[ArrayLike] | None = None,
    friction: ArrayLike | None = None,
    interval: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    adaptive: bool | None = None,
    per_chain: bool = False,
    mesh: Mesh | None = None,
    progress: bool = True,
    max_bytes: int = _MAX_BYTES,
    backend: Backend | None = None,
) -> Result:
    """Sample a density by underdamped Langevin dynamics, solved with adaptive `SORT`.

    By default the sampler is unadjusted: there is no Metropolis test, so the draws carry
    a small bias, which `tolerance` sets and `check_bias` measures. A step costs two
    gradients. Warm-up climbs from the start, and then learns whichever of the mass
    matrix, the friction, the interval, the tolerance and the step is not given. Source:
    Foster, section 5.1; docs/background/sampler.md describes what we add.

    Args:
        logdensity_fn: Maps a position to its log-density, up to a constant. Arrays bound
            by `jax.tree_util.Partial` or held in a module can change without recompiling.
        initial_position: A pytree of floats, whose dtype sets the precision. Or the
            `.state` of an earlier result, to continue its chains with no new warm-up.
        key: A JAX key or an integer seed. A run that continues may use it again.
        num_samples: The draws to keep from each chain.
        num_chains: The chains, which share one warm-up: 4, or those of a state.
        num_warmup: About how many draws warm-up takes. 0 turns it off.
        thinning: Keep one draw in this many. The others are never stored.
        tolerance: Roughly the relative error in the variances, summed over all
            directions, that adaptive steps allow. Warm-up chooses it between 0.03 and
            0.3, tighter for a funnel. Cost grows as its power −1/5.
        adjusted: Put fixed-step Langevin trajectories to a Metropolis test. The draws
            are then exact even if the density jumps or its gradient is wrong, but like
            NUTS's they miss a funnel's neck. An adjusted state stays so, and an
            unadjusted one warms up again.
        dense_mass: True learns a full mass matrix, and False a diagonal. The default is a
            diagonal with a correction of low rank, or of full rank up to 256 coordinates.
        inverse_mass_matrix: Use this in place of a learnt one, ideally the covariance:
            a number, a pytree like the position, a vector or matrix over the flattened
            position, or the `.state.tuning` of a result.
        friction: γ, in the units of time that the mass matrix sets.
        interval: The time between two draws.
        step_size: Take fixed steps of this size, and round `interval` to a multiple.
        adaptive: False fixes the step at the size that warm-up learns. True returns a
            continued run to adaptive steps.
        per_chain: The first axis of `initial_position` holds one start for each chain.
        mesh: Spread the chains over these devices. Only rounding errors differ.
        progress: Show a bar once a run has proved long.
        max_bytes: Refuse a run whose draws and working memory would exceed this.
        backend: "native" compiles the chains into one vector kernel for a CPU, and refuses
            what it cannot run. "xla" runs anything, on any device. None takes the kernel
            for a small log-density, where it is faster. Only rounding errors differ.

    Returns:
        The draws as `.samples`, with axes [chain, draw, ...] on each leaf. Outside jit,
        a warning tells of divergences, steps at the minimum size, a warm-up that did not
        settle, a density that looks improper or is too narrow for its precision, a jump or
        a wrong gradient in an unadjusted run, and a log-density too large for its
        precision in an adjusted one.
    """
    num_samples, thinning = (
        as_count("num_samples", num_samples),
        as_count("thinning", thinning),
    )
    wanted, stream = num_chains, Stream.from_key(key)
    num_chains = as_count("num_chains", _NUM_CHAINS if wanted is None else wanted)
    device_count(mesh)
    check_backend(backend)
    old = initial_position if isinstance(initial_position, State) else None
    if old:
        initial_position, per_chain = _positions_of(old, wanted, dense_mass), True
        num_chains = len(old.logdensity)
        # The step of a Metropolis test cannot be read off an unadjusted run.
        old = None if adjusted and not old.tuning.adjusted else old
    options = Options(
        num_warmup=0 if old else num_warmup,
        adjusted=old.tuning.adjusted if old else adjusted,
        dense_mass=dense_mass,
        adaptive=adaptive,
        tolerance=tolerance,
        step_size=step_size,
        friction=friction,
        interval=interval,
        inverse_mass_matrix=inverse_mass_matrix,
    )
    if old:
        positions = to_host(old.position)
    elif per_chain:
        positions = _one_for_each(to_host(as_position(initial_position)), num_chains)
    else:
        positions = jax.tree.map(
            lambda x: x[None], to_host(as_position(initial_position))
        )
    target = Target.of(logdensity_fn, positions, backend=backend)
    _check_memory(positions, target, num_chains, num_samples, options, max_bytes)
    spread = lambda x: namespace(x).broadcast_to(x, (num_chains, *x.shape[1:]))
    positions = jax.tree.map(spread, positions)

    total = options.num_warmup + num_samples * thinning
    with progress_bar(total, "draw", progress) as bar:
        report = _in_whole_numbers(bar.update)
        if old:
            tuning = options.finish(options.with_mass(target, old.tuning))
            target = with_backend(target, tuning, num_chains, mesh)
            state, warmup_cost = resumed(target, old, tuning, stream), ()
        else:
            target, state, warmup_cost = warmed_up(
                target, positions, options, stream, mesh=mesh, report=report
            )
        state, draws, backend = run(
            target,
            state,
            stream,
            SAMPLING,
            num_samples,
            Pace(thinning),
            mesh=mesh,
            report=lambda new: report(new * thinning),
        )
    kept = target.unflatten(draws.position), draws.logdensity, draws.tally.info
    cost = namespace(warmup_cost).asarray(warmup_cost, np.int32)
    result = Result(*to_device((*kept, state, cost)), backend=backend)
    if is_traced(result):
        return result
    improper, flaw = False, ""
    if not old or num_chains * num_samples >= _FEWEST_TO_CHECK_AGAIN:
        improper, flaw = audit_extent(target, np.asarray(draws.position))
    flaw = flaw or (audit_rounding(state) if options.adjusted else audit(target, draws))
    for message in filter(None, [flaw, trouble(result)]):
        warn(message)
    if improper:
        tuning = result.state.tuning._replace(settled=to_device(np.False_))
        result = replaced(result, state=result.state._replace(tuning=tuning))
    return result


def _in_whole_numbers(update: Callable[[int], Any]) -> Callable[[float], None]:
    """Progress comes as a mean over the chains, but a bar counts whole draws."""
    done = 0.0

    def report(new: float) -> None:
        nonlocal done
        update(round(done + float(new)) - round(done))
        done += float(new)

    return report


def _one_for_each(positions: PyTree[Array], num_chains: int) -> PyTree[Array]:
    if any(x.shape[:1] != (num_chains,) for x in jax.tree.leaves(positions)):
        raise ValueError(
            f"With per_chain=True the first axis of initial_position must have length "
            f"num_chains={num_chains}, but got shapes {describe_shapes(positions)}."
        )
    return positions


def _positions_of(
    state: State, num_chains: int | None, dense_mass: bool | None
) -> PyTree[Array]:
    shape = jnp.shape(state.logdensity)
    if len(shape) != 1 or num_chains not in (None, *shape):
        raise ValueError(
            f"A run continues from the .state of a result, with that result's chains, "
            f"but got a state of shape {shape} and num_chains={num_chains}."
        )
    if dense_mass and state.tuning.scale.ndim == 1:
        raise ValueError(
            "A run that continues has no warm-up to learn a dense mass in; pass "
            "state.position with per_chain=True."
        )
    return state.position


def _check_memory(
    positions: PyTree[Array],
    target: Target,
    num_chains: int,
    num_samples: int,
    options: Options,
    max_bytes: Any,
) -> None:
    vectors = max(num_samples, warm_up_memory(options)) + 3 * MAX_HALVINGS
    itemsize = jax.tree.leaves(positions)[0].dtype.itemsize
    needed = num_chains * (vectors * target.size * itemsize + 24 * num_samples)
    if needed > as_count("max_bytes", max_bytes, most=2**62):
        raise ValueError(
            f"{num_chains} chains of {num_samples} draws of {target.size} numbers need "
            f"{needed / 2**30:.3g} GiB, above max_bytes={max_bytes}; keep fewer draws and "
            "raise thinning, run fewer chains, or raise max_bytes."
        )
