"""Measuring the sampler's bias, with finer chains on the same Brownian paths."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._checks import as_count, describe, is_traced
from .._numerics import select
from .._printing import has_numbers, listing
from ..backend import progress_bar
from ..brownian import Stream
from ._chain import Chain, Pace, advance
from ._kernel import Noise, Point, attempt
from ._mass import folded
from ._noise import streams_of
from ._run import chains_of, starts_of
from ._state import State, Tuning
from ._target import LogDensity, Target
from ._warmup import resumed

# Batches of draws, from all chains together, behind the standard errors.
_BATCHES = 32
_PASSES_PER_ROUND = 256
# Halving a step divides its error by about 32, so the finer chain seldom needs more.
_TIGHTENING = 16


class Bias(NamedTuple):
    """The sampler's moments minus those of finer chains, as pytrees like the position.

    Attributes:
        mean: The gap between the means, in standard deviations.
        mean_std_error: Its standard error.
        std: The relative gap between the standard deviations.
        std_std_error: Its standard error.
        num_divergences: Steps of either kind of chain that diverged. Both chains turn
            back at the same edges, so the gaps may miss a bias that these cause.
    """

    mean: PyTree[np.ndarray]
    mean_std_error: PyTree[np.ndarray]
    std: PyTree[np.ndarray]
    std_std_error: PyTree[np.ndarray]
    num_divergences: int

    def __repr__(self) -> str:
        if not has_numbers(self):
            return listing(self)

        def worst(gaps: PyTree, errors: PyTree) -> str:
            gaps, errors = (
                np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])
                for tree in (gaps, errors)
            )
            index = np.argmax(np.abs(gaps))
            return f"{gaps[index]:+.4f} ± {errors[index]:.4f}"

        return (
            "Largest gaps to chains with at most half the step, on the same noise:\n"
            f"  mean, in standard deviations   {worst(*self[:2])}\n"
            f"  standard deviation, relative   {worst(*self[2:4])}\n"
            f"  divergences                    {self.num_divergences}"
        )


def check_bias(
    logdensity_fn: LogDensity,
    state: State,
    *,
    key: PRNGKeyArray | int,
    num_samples: int = 1000,
    progress: bool = True,
) -> Bias:
    """Estimate the bias of a run's means and standard deviations.

    Each chain goes on from `state`. A finer chain follows it on the same Brownian path,
    halving each of its steps, and halving again where a tighter tolerance asks. The
    finer chain has about a tenth of the bias, and shares most of the Monte Carlo error,
    so the gap between them resolves a bias far below that error. It costs three times
    the gradients of as many draws, stores none, and cannot run under jit.

    Args:
        logdensity_fn: The log-density that was sampled.
        state: The `.state` of the result of `sample`.
        key: A JAX key or an integer seed.
        num_samples: The draws to compare in each chain.
        progress: Show a bar once a run has proved long.
    """
    if not isinstance(state, State) or jnp.ndim(state.logdensity) != 1:
        raise TypeError(
            f"state must be the .state of a result of sample, but got {describe(state)}."
        )
    if state.tuning.adjusted:
        raise ValueError(
            "check_bias measures the error of unadjusted steps, but got the state of a "
            "run with adjusted=True, which has none; read its R-hat and divergences."
        )
    target, stream = Target.of(logdensity_fn, state.position), Stream.from_key(key)
    state = resumed(target, state, state.tuning, stream)
    if is_traced(state):
        raise TypeError("check_bias cannot be traced; call it outside jax.jit.")
    num_samples = as_count("num_samples", num_samples, least=_BATCHES)
    batches = -(-_BATCHES // len(state.logdensity))
    pairs, centre = _pairs_of(target, state, stream)
    moments = []
    with progress_bar(num_samples, "draw", progress) as bar:
        for batch in np.array_split(np.arange(num_samples), batches):
            pairs = pairs._replace(sums=jnp.zeros_like(pairs.sums))
            wanted = np.asarray(batch[-1] + 1, np.int32)
            while np.min(pairs.draws) < wanted:
                pairs = _follow(target, state.tuning, pairs, centre, wanted)
            moments.append(np.asarray(pairs.sums, np.float64) / len(batch))
            bar.update(len(batch))
    gaps = map(target.unflatten, _gaps(np.concatenate(moments)))
    return Bias(*gaps, int(np.sum(pairs.divergences)))  # pyright: ignore[reportCallIssue]


class _Pair(NamedTuple):
    """A chain and its follower. `sums` has axes [power, coarse or fine, coordinate]."""

    chain: Chain
    point: Point
    noise: Noise
    draws: Array
    divergences: Array
    sums: Array


@eqx.filter_jit
def _pairs_of(target: Target, state: State, stream: Stream) -> tuple[_Pair, Array]:
    count, size = state.gradient.shape
    streams = (streams_of(stream, k, count) for k in (0, 1))
    chains, fine = (
        chains_of(state.tuning, starts_of(target, state, x)) for x in streams
    )
    zeros = jnp.zeros(count, jnp.int32)
    sums = jnp.zeros((count, 2, 2, size), chains.step.dtype)
    pairs = _Pair(chains, fine.point, fine.noise, zeros, zeros, sums)
    return pairs, chains.point.position.mean(axis=0)


@eqx.filter_jit
def _follow(
    target: Target, tuning: Tuning, pairs: _Pair, centre: Array, wanted: Any
) -> _Pair:
    tuning = folded(tuning)
    finer = tuning._replace(
        tolerance=tuning.tolerance / _TIGHTENING,
        interval=tuning.interval / 2,  # Which halves the shortest step too.
        adaptive=jnp.asarray(True),
    )

    def catch_up(carry: tuple[Point, Noise, Array]) -> tuple[Point, Noise, Array]:
        point, noise, divergences = carry
        point, noise, _, info = attempt(target, finer, point, noise, tuning.interval)
        return point, noise, divergences + info.divergences

    def one(pair: _Pair) -> _Pair:
        active = pair.draws < wanted
        chain, drawn, tally = advance(target, tuning, Pace(1), pair.chain, active)
        # The follower takes each interval that the chain has crossed as already rejected.
        crossed = active & ~chain.noise.rejected
        noise = pair.noise._replace(piece=chain.noise.piece, rejected=crossed)
        divergences = pair.divergences + jnp.where(drawn, tally.info.divergences, 0)
        point, noise, divergences = jax.lax.while_loop(
            lambda carry: ~carry[1].is_empty, catch_up, (pair.point, noise, divergences)
        )
        both = jnp.stack([chain.point.position - centre, point.position - centre])
        draws, sums = select(
            drawn,
            (pair.draws + 1, pair.sums + jnp.stack([both, both * both])),
            (pair.draws, pair.sums),
        )
        return _Pair(chain, point, noise, draws, divergences, sums)

    return jax.lax.while_loop(
        lambda carry: (carry[0] < _PASSES_PER_ROUND) & (carry[1].draws < wanted).any(),
        lambda carry: (carry[0] + 1, jax.vmap(one)(carry[1])),
        (0, pairs),
    )[1]


def _gaps(moments: np.ndarray) -> list[np.ndarray]:
    """The fields of `Bias`, from the moments of each batch."""
    first, second = moments[:, 0], moments[:, 1]
    mean = first.mean(axis=0)
    variances = second - 2 * mean * first + mean * mean
    variance = variances.mean(axis=0)
    ratio = variance[0] / variance[1]
    mean_gaps = (first[:, 0] - first[:, 1]) / np.sqrt(variance[1])
    ratio_noise = (variances[:, 0] - ratio * variances[:, 1]) / variance[1]
    std_error = lambda x: x.std(axis=0, ddof=1) / np.sqrt(len(x))
    return [
        mean_gaps.mean(axis=0),
        std_error(mean_gaps),
        np.sqrt(ratio) - 1,
        std_error(ratio_noise) / (2 * np.sqrt(ratio)),
    ]
