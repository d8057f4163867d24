"""The compiled part of `expectation`: sums along strands, and their pooling."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._checks import is_traced
from .._numerics import at, like
from ..brownian import Points, SobolSource
from ..engine import PROBED_STATES, FixedSteps, Inputs, Probed, flat_states
from ._lanes import Strands
from ._moments import MARGIN, SCRAMBLES, is_heavy_tailed
from ._payoff import FlatPayoff
from ._pilot import Tuning

# In units of the last place, the gaps between strands that rounding alone may leave.
_ROUNDING = 64
# A tail is so many of the largest gaps. It is heavy under this index, where 2 is the least
# with a variance, or if the largest is so many times the next after the tail.
_MOST_IN_TAIL, _TAIL_INDEX, _OUTLIER = 32, 1.7, 30


class Sums(NamedTuple):
    """Of a strand's payoffs. They are taken about the first, to keep their digits.

    Attributes:
        gaps: The sum of their distances from it.
        squares: Their sum of squares.
        farthest: The end that is farthest out.
    """

    centre: Float[Array, "... outputs"]
    gaps: Float[Array, "... outputs"]
    squares: Float[Array, "... outputs"]
    farthest: Float[Array, "... n"]

    def totals(self, counts: Array) -> Float[Array, "scenarios strands*outputs"]:
        """With those of `Share.counts`."""
        gaps, centre = (x.reshape(-1, counts.size, x.shape[-1]) for x in self[1::-1])
        totals = like(counts, gaps).reshape(1, -1, 1) * centre + gaps
        return totals.reshape(len(totals), -1)


class Share(NamedTuple):
    """Each scenario has so many `bundles` of `length` points, from the point `first` on.

    Samples from number `paths` on do not count. The length is data, unless reverse mode
    may need a Python integer.
    """

    first: Any
    length: Any
    bundles: Any
    paths: Any

    def counts(self) -> Int[np.ndarray, "bundles scrambles"]:
        """The paths of each strand."""
        points = (int(self.paths) - 1 - np.arange(SCRAMBLES)) // SCRAMBLES + 1
        firsts = self.first + self.length * np.arange(self.bundles)[:, None]
        return np.minimum(np.maximum(points - firsts, 0), self.length)


class Summing(NamedTuple):
    """Maps a strand's index, or a batch of them, to its `Sums` and its probed states.

    Attributes:
        tuning: That of each scenario and time.
        times: How many save times there are.
        depth: As in `Strands`.
    """

    fixed: FixedSteps
    payoff: FlatPayoff
    tuning: Tuning
    share: Share
    times: int
    depth: int

    def __call__(
        self, indices: Int[Array, "*strands"], own: Inputs | None = None
    ) -> tuple[Sums, Probed]:
        fixed, share, strands = self.fixed, self.share, Strands.of(indices, self.depth)
        scenario, bundles = strands.place(share.bundles)
        if own is not None:
            rows = jax.tree.map(lambda x: x if indices.ndim else x[None], own)
            stepper = fixed.stepper.with_own(rows.own(fixed.stepper, 0))
            fixed = fixed._replace(stepper=stepper)
        tuning = jax.tree.map(lambda x: at(x, scenario), self.tuning)
        firsts, scramble = share.first + bundles * share.length, None
        if fixed.quasi and not indices.ndim:
            source = fixed.source(indices, strands.points(fixed.stream, firsts, 0))
            assert isinstance(source, SobolSource)
            scramble = source.tree.scramble()

        def add(turn: Int[Array, ""], state: tuple[Sums, Any]) -> tuple[Sums, Array]:
            points = strands.points(fixed.stream, firsts, turn)
            points = scramble.drawn(points) if scramble else points
            values, ends, probed = self._samples(fixed, strands, points, tuning)
            counted = strands.arranged(strands.numbers(points) < share.paths)[..., None]
            if strands.depth > 1:  # The last turn may reach into the next bundle.
                ahead = np.arange(strands.depth, dtype=np.int32)[None, :, None, None]
                counted &= turn * strands.depth + ahead < share.length
            values, (centre, mean, squares, farthest) = (
                strands.arranged(values),
                state[0],
            )
            first = jnp.where(counted, jax.lax.stop_gradient(values), 0)[:, 0]
            centre = jax.lax.select(turn == 0, first, centre)
            gaps = jnp.where(counted, values - centre[:, None], 0)
            # Unlike a sum, a running mean loses no digits in a long strand.
            mean += (gaps.mean(axis=1) - mean) * (1 / like(turn + 1, mean))
            squares += jnp.sum(jax.lax.stop_gradient(gaps) ** 2, axis=1)
            return Sums(centre, mean, squares, _farthest(ends, farthest)), probed

        sde, (scrambles, _, count) = fixed.stepper.sde, strands.shape
        y0, outputs = flat_states(sde.y0), self.times * self.payoff.size
        zeros = jnp.zeros((scrambles, count, outputs), sde.time_dtype)
        sampled = strands.lanes.sampled(np.empty(strands.lanes.count or ())).shape
        states = jnp.zeros((*sampled, PROBED_STATES, y0.size), y0.dtype)
        start = Sums(zeros, zeros, zeros, jnp.zeros_like(y0)), states
        turns = (share.length + strands.depth - 1) // strands.depth
        sums, states = _repeated(add, start, turns)
        gaps = sums.gaps * like(jnp.asarray(turns * strands.depth), zeros)
        farthest = jnp.broadcast_to(sums.farthest, (scrambles, count, y0.size))
        probed = Probed(jnp.full(sampled, scenario), states)
        return strands.results(sums._replace(gaps=gaps, farthest=farthest)), probed

    def _samples(
        self, fixed: FixedSteps, strands: Strands, points: Points, tuning: Tuning
    ) -> tuple[Array, Array, Array]:
        """The payoffs, which are NaN if a path failed, the ends, and the probed states."""
        outcome, probed = fixed(
            strands.numbers(points), points if fixed.quasi else None
        )
        lanes = strands.lanes

        def payoffs(ys: Any, observed: Any, status: Array, weight: Any) -> Array:
            seen = () if fixed.stepper.stages is None else (observed,)
            at_time = lambda y, tuning: self.payoff((y, *seen), tuning, weight)
            values = jax.vmap(at_time)(ys, tuning).ravel()
            return like(values + like(jnp.where(status == 0, 0, np.nan), values), t0)

        t0, found = fixed.outline, (outcome.ys, outcome.observed, outcome.status)
        values = lanes.map(payoffs)(*found, outcome.log_likelihood)
        ends = outcome.ys if fixed.only_end else outcome.end.y  # pyright: ignore
        return values, jax.lax.stop_gradient(flat_states(ends, 1)), probed.states


def _farthest(ends: Float[Array, "lanes n"], old: Float[Array, " n"]) -> Array:
    reach = lambda x: jnp.where(jnp.isfinite(x), abs(x), 0).max(axis=-1)
    new = ends[0] if len(ends) == 1 else at(ends, reach(ends).argmax())
    return jax.lax.select(reach(new) > reach(old), new, old)


def _repeated(add: Any, state: Any, turns: Any) -> Any:
    if not isinstance(turns, int):
        return jax.lax.fori_loop(np.int32(0), turns, add, state)
    if turns == 1:
        return add(jnp.int32(0), state)
    # Rematerialising keeps one turn's intermediate values alive in a gradient.
    each = jax.checkpoint(lambda x, turn: (add(turn, x), None), prevent_cse=False)
    return jax.lax.scan(each, state, jnp.arange(turns, dtype=np.int32))[0]


class Totals(NamedTuple):
    """Sums over paths, by scenario and scramble, about a centre near their mean.

    The methods take NumPy's arrays as well as JAX's.
    """

    counts: Float[Array, "1 scrambles 1"]
    centre: Float[Array, "scenarios 1 outputs"]
    sums: Float[Array, "scenarios scrambles outputs"]
    squares: Float[Array, "scenarios 1 outputs"]

    @staticmethod
    def of(sums: Sums, counts: Any) -> "Totals":
        """With those of `Share.counts`. NumPy pools in float64."""
        dtype = sums.gaps.dtype if is_traced(sums) else np.float64
        shape = -1, *counts.shape, sums.gaps.shape[-1]
        centres, gaps, squares = (x.astype(dtype).reshape(shape) for x in sums[:3])
        counts = counts.astype(dtype)[None, ..., None]
        total = lambda x: x.sum(axis=(1, 2))[:, None]
        centre = _still(total((counts * centres + gaps) / counts.sum()))
        shifts = _still(centres) - centre[:, None]
        moved = gaps + counts * shifts
        squares = total(squares + shifts * _still(gaps + moved))
        return Totals(counts.sum(axis=1), centre, moved.sum(axis=1), squares)

    def plus(self, other: "Totals") -> "Totals":
        shift = other.centre - self.centre
        sums = other.sums + other.counts * shift
        squares = other.squares + shift * (other.sums + sums).sum(1, keepdims=True)
        counts = self.counts + other.counts
        return Totals(counts, self.centre, self.sums + sums, self.squares + squares)

    def estimate(self, quasi: bool) -> tuple[Array, Array]:
        """The mean and its standard error, which with `quasi` is from the scrambles."""
        xp: Any = jnp if is_traced(self) else np
        paths, groups = self.counts.sum(), xp.minimum(self.counts, 1).sum()
        mean = self.sums.sum(1, keepdims=True) / paths
        spread = of_paths = xp.maximum(self.squares - paths * mean**2, 0)
        if quasi:
            spread = ((self.sums - self.counts * mean) ** 2).sum(1, keepdims=True)
            # A jump lies in one stratum, on whose outcome all scrambles may agree.
            agree = self.sums.max(1, keepdims=True) == self.sums.min(1, keepdims=True)
            spread = xp.where(agree, of_paths * (groups / (4 * paths)), spread)
        else:
            groups = paths
        error = xp.sqrt(_still(spread) * groups / xp.maximum(groups - 1, 1)) / paths
        return (self.centre + mean)[:, 0], xp.where(groups > 1, error, np.inf)[:, 0]


class Mean(NamedTuple):
    """Of the payoff, or of its derivatives of one order.

    Attributes:
        heavy_tailed: For derivatives, whether a few strands make up the whole error.
    """

    estimate: Float[Array, "scenarios outputs"]
    std_error: Float[Array, "scenarios outputs"]
    totals: Totals
    heavy_tailed: Bool[Array, "scenarios outputs"] | None = None

    @staticmethod
    def of_strands(sums: Sums, counts: Array, quasi: bool) -> "Mean":
        totals = Totals.of(sums, counts)
        return Mean(*totals.estimate(quasi), jax.lax.stop_gradient(totals))

    @staticmethod
    def of_slopes(slopes: Array, counts: Array, times: int, values: int) -> "Mean":
        """From the derivatives of `Sums.totals`, whose inputs' axes come last."""
        slopes = slopes.reshape(len(slopes), counts.size, times, values, -1)
        slopes = slopes.swapaxes(3, 4).reshape(len(slopes), counts.size, -1)
        zeros, paths = jnp.zeros_like(slopes), like(counts, slopes).reshape(1, -1, 1)
        totals = Totals.of(Sums(zeros, slopes, zeros, zeros), counts)
        totals = totals._replace(squares=jnp.zeros_like(totals.squares))
        estimate, std_error = totals.estimate(quasi=True)
        slopes, centre = jax.lax.stop_gradient((slopes, estimate[:, None]))
        gaps = abs(slopes - paths * centre)
        gaps += (
            _ROUNDING * jnp.finfo(gaps.dtype).eps * abs(slopes).mean(1, keepdims=True)
        )
        squares = (gaps / gaps.max(axis=1, keepdims=True)) ** 2
        effective = squares.sum(axis=1) ** 2 / (squares**2).sum(axis=1)
        is_heavy = is_heavy_tailed(effective, like((counts > 0).sum(), gaps), jnp)
        is_heavy &= _falls_slowly(gaps)
        std_error *= MARGIN**0.5
        return Mean(estimate, std_error, jax.lax.stop_gradient(totals), is_heavy)


def _still(x: Any) -> Any:
    return jax.lax.stop_gradient(x) if is_traced(x) else x


def _falls_slowly(
    gaps: Float[Array, "scenarios strands outputs"],
) -> Bool[Array, "scenarios outputs"]:
    """Whether the largest gaps look like a tail with no variance, by Hill's estimator.

    Sobol points take most of the error out of a strand. So a few make up the rest even for
    a lognormal law, whose standard error is sound.
    """
    count = min(max(gaps.shape[1] // 8, 2), _MOST_IN_TAIL)
    largest = jax.lax.top_k(gaps.swapaxes(1, 2), count + 1)[0]
    ratios = largest[..., :-1] / largest[..., -1:]
    return (jnp.log(ratios).mean(axis=-1) * _TAIL_INDEX > 1) | (
        ratios[..., 0] > _OUTLIER
    )
