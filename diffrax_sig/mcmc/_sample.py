"""Samples from a log-density in one call."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._checks import as_count, describe_shapes, is_traced
from ..brownian._stream import Stream
from ..simulation._devices import device_count
from ..simulation._progress import progress_bar
from ._kernel import MAX_HALVINGS
from ._options import NUM_WARMUP, Options
from ._result import Result, trouble
from ._run import run
from ._state import State
from ._target import LogDensity, Target, as_position
from ._warmup import SAMPLING, resumed, warm_up_memory, warmed_up

_NUM_CHAINS = 4
_MAX_BYTES = 2**32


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
    dense_mass: bool = False,
    inverse_mass_matrix: PyTree[ArrayLike] | None = None,
    friction: ArrayLike | None = None,
    interval: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    adaptive: bool | None = None,
    per_chain: bool = False,
    mesh: Mesh | None = None,
    progress: bool = True,
    max_bytes: int = _MAX_BYTES,
) -> Result:
    """Sample a density by underdamped Langevin dynamics, solved with adaptive `SORT`.

    The sampler is unadjusted: there is no Metropolis test, so the draws carry a small
    bias, which `tolerance` sets and `check_bias` measures. A step costs two gradients.
    Warm-up learns whichever of the mass matrix, the friction, the interval and the step
    is not given. Source: Foster, section 5.1; docs/mcmc.md describes what we add.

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
            directions, that adaptive steps allow. The default is 0.003 a coordinate,
            kept between 0.03 and 0.1. Cost grows as its power −1/5.
        dense_mass: Learn a full mass matrix instead of a diagonal one.
        inverse_mass_matrix: Use this in place of a learnt one, ideally the covariance:
            a number, a pytree like the position, or a vector or matrix over the
            flattened position.
        friction: γ, in the units of time that the mass matrix sets.
        interval: The time between two draws.
        step_size: Take fixed steps of this size, and round `interval` to a multiple.
        adaptive: False fixes the step at the size that warm-up learns. True returns a
            continued run to adaptive steps.
        per_chain: The first axis of `initial_position` holds one start for each chain.
        mesh: Spread the chains over these devices. It changes rounding errors alone.
        progress: Show a bar once a run has proved long.
        max_bytes: Refuse a run whose draws and working memory would exceed this.

    Returns:
        The draws as `.samples`, with axes [chain, draw, ...] on each leaf. Divergences
        and steps at the minimum size are counted there, and raise a warning.
    """
    num_samples, thinning = (
        as_count("num_samples", num_samples),
        as_count("thinning", thinning),
    )
    wanted, stream = num_chains, Stream.from_key(key)
    num_chains = as_count("num_chains", _NUM_CHAINS if wanted is None else wanted)
    device_count(mesh)
    old = initial_position if isinstance(initial_position, State) else None
    options = Options(
        num_warmup=0 if old else num_warmup,
        dense_mass=dense_mass,
        adaptive=adaptive,
        tolerance=tolerance,
        step_size=step_size,
        friction=friction,
        interval=interval,
        inverse_mass_matrix=inverse_mass_matrix,
    )
    if old:
        positions = _positions_of(old, wanted, dense_mass)
        num_chains = len(old.logdensity)
    elif per_chain:
        positions = _one_for_each(as_position(initial_position), num_chains)
    else:
        positions = jax.tree.map(lambda x: x[None], as_position(initial_position))
    target = Target.of(logdensity_fn, positions)
    _check_memory(positions, target, num_chains, num_samples, options, max_bytes)
    spread = lambda x: jnp.broadcast_to(x, (num_chains, *x.shape[1:]))
    positions = jax.tree.map(spread, positions)

    total = options.num_warmup + num_samples * thinning
    with progress_bar(total, "draw", progress) as bar:
        if old:
            tuning = options.finish(options.with_mass(target, old.tuning))
            state, warmup_cost = resumed(target, old, tuning, stream), ()
        else:
            state, warmup_cost = warmed_up(
                target, positions, options, stream, mesh=mesh, report=bar.update
            )
        state, draws = run(
            target,
            state,
            stream.child(SAMPLING),
            num_samples,
            thinning,
            mesh=mesh,
            report=lambda new: bar.update(new * thinning),
        )
    kept = target.unflatten(draws.position), draws.logdensity, draws.info
    samples, logdensity, info = jax.tree.map(jnp.asarray, kept)
    cost = jnp.asarray(warmup_cost, jnp.int32)
    result = Result(samples, logdensity, info, state, cost)
    if not is_traced(result) and (message := trouble(result)):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


def _one_for_each(positions: PyTree[Array], num_chains: int) -> PyTree[Array]:
    if any(x.shape[:1] != (num_chains,) for x in jax.tree.leaves(positions)):
        raise ValueError(
            f"With per_chain=True the first axis of initial_position must have length "
            f"num_chains={num_chains}, but got shapes {describe_shapes(positions)}."
        )
    return positions


def _positions_of(
    state: State, num_chains: int | None, dense_mass: bool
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
