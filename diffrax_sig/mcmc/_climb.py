"""A guarded optimisation, which brings chains from a poor start to where the mass is.

The highest point need not hold any mass: a funnel's density grows without bound down its
neck. So each point on the way up is scored by the mass of the widest round Gaussian that
fits there, log p − (d/2) log(curvature), and a chain takes the best score.

The optimiser is L-BFGS with one trial an iteration, so that all lanes share each batch of
gradients. It is written out to run in NumPy, where it has nothing to compile.
"""

from typing import Any, NamedTuple

import numpy as np

from ._host import choose, namespace, numpy_rules, repeat_while
from ._target import Target

_MOST_TRIALS = 120
_MEMORY = 8
# A lane rests after this many trials that together gain less than _LEAST_GAIN.
_PATIENCE, _LEAST_GAIN = 8, 0.1
_BACKTRACK, _EXPAND = 0.2, 4.0
# Lanes that start nearby, in case a chain's own lane ends at a poor optimum.
_SCOUTS = 3


class Spot(NamedTuple):
    position: Any
    logdensity: Any
    gradient: Any
    score: Any


class _Lanes(NamedTuple):
    """`moves` and `changes` are L-BFGS's pairs, newest first, and 0 where it has none."""

    here: Spot
    best: Spot
    moves: Any
    changes: Any
    inverse_curvature: Any
    length: Any
    benchmark: Any
    idle: Any


def negligible_gap(size: int) -> float:
    """A difference in log mass beyond both the error of its estimate and any relevance."""
    return 20 + 4 * size**0.5


def lanes_for(count: int) -> int:
    """Scouts come in whole batches of the chains' size."""
    return count * (1 + -(-_SCOUTS // count))


def climb(target: Target, starts: Any, normals: Any) -> tuple[Spot, Any]:
    """A better point for each start, and the gradients taken. `normals` is [lanes, d]."""
    xp, (count, size) = namespace(starts, normals), starts.shape
    nudge = float(np.finfo(starts.dtype).eps) ** 0.5

    def look(position: Any) -> Spot:
        with numpy_rules():
            extent = 1 + xp.abs(position)
            probe = position + nudge * extent * normals
        values, gradients = target.evaluate(xp.concatenate([position, probe]), count)
        value, (gradient, probed) = xp.split(values, 2)[0], xp.split(gradients, 2)
        with numpy_rules():
            curvature = _norm(probed - gradient) / _norm(probe - position)
            # A flat stretch is not taken to be wider than its distance from the origin.
            score = value - size / 2 * xp.log(curvature + extent.max(axis=1) ** -2)
        value = xp.where(xp.isfinite(value + _norm(gradient)), value, -np.inf)
        score = xp.where(xp.isfinite(value) & xp.isfinite(score), score, -np.inf)
        return Spot(position, value, gradient, score)

    def iterate(carry: tuple[Any, _Lanes]) -> tuple[Any, _Lanes]:
        trials, lanes = carry
        with numpy_rules():
            move = lanes.length[:, None] * _direction(lanes)
            move = xp.where(xp.isfinite(move), move, 0)
        trial = look(lanes.here.position + move)
        with numpy_rules():
            new = _updated(lanes, trial)
        return trials + 1, choose(lanes.idle < _PATIENCE, new, lanes)

    scouts = xp.tile(starts, (len(normals) // count - 1, 1)) + normals[count:]
    with np.errstate(all="ignore"):
        first = look(xp.concatenate([starts, scouts]))
        pairs = xp.zeros((len(normals), _MEMORY, size), starts.dtype)
        ones, zeros = xp.ones_like(first.score), xp.zeros(len(normals), np.int32)
        unit = 1 / _norm(first.gradient)
        trials, lanes = repeat_while(
            lambda carry: (carry[0] < _MOST_TRIALS) & (carry[1].idle < _PATIENCE).any(),
            iterate,
            (
                zeros[0],
                _Lanes(first, first, pairs, pairs, unit, ones, first.logdensity, zeros),
            ),
        )
        gap = negligible_gap(size)
        # Starts that are good enough stay, and so stay apart.
        own = choose(lanes.best.score > first.score + gap, lanes.best, first)
        top = Spot(*(x[xp.argmax(lanes.best.score)] for x in lanes.best))
        poor = (top.score > lanes.best.score + gap) & (
            top.logdensity > lanes.here.logdensity + gap
        )
    spots = choose(poor, Spot(*(x[None] for x in top)), own)
    return Spot(*(x[:count] for x in spots)), 2 * len(normals) * (trials + 1)


def _dot(a: Any, b: Any) -> Any:
    return (a * b).sum(axis=-1)


def _norm(x: Any) -> Any:
    """Of each row, without overflow."""
    xp = namespace(x)
    unit = xp.maximum(xp.abs(x).max(axis=1, keepdims=True), np.finfo(x.dtype).tiny)
    return unit[:, 0] * xp.sqrt(_dot(x / unit, x / unit))


def _direction(lanes: _Lanes) -> Any:
    """The two-loop recursion."""
    xp, direction = namespace(lanes), lanes.here.gradient
    products = _dot(lanes.moves, lanes.changes)
    weights, shares = xp.where(products > 0, 1 / products, 0), []
    for k in range(_MEMORY):
        shares.append(weights[:, k] * _dot(lanes.moves[:, k], direction))
        direction = direction - shares[k][:, None] * lanes.changes[:, k]
    direction = lanes.inverse_curvature[:, None] * direction
    for k in reversed(range(_MEMORY)):
        share = shares[k] - weights[:, k] * _dot(lanes.changes[:, k], direction)
        direction = direction + share[:, None] * lanes.moves[:, k]
    return direction


def _updated(lanes: _Lanes, trial: Spot) -> _Lanes:
    xp, here = namespace(lanes), lanes.here
    move, change = trial.position - here.position, here.gradient - trial.gradient
    rose = trial.logdensity > here.logdensity + 1e-4 * _dot(move, here.gradient)
    unit = _norm(change)
    inverse_curvature = _dot(move, change / unit[:, None]) / unit
    curved = rose & (inverse_curvature > 0)
    push = lambda new, old: xp.concatenate([new[:, None], old[:, :-1]], axis=1)
    memory = choose(
        curved,
        (push(move, lanes.moves), push(change, lanes.changes), inverse_curvature),
        (lanes.moves, lanes.changes, lanes.inverse_curvature),
    )
    length = xp.where(rose, lanes.length * _EXPAND, lanes.length * _BACKTRACK)
    here = choose(rose, trial, here)
    gained = here.logdensity > lanes.benchmark + _LEAST_GAIN
    return _Lanes(
        here,
        choose(rose & (trial.score > lanes.best.score), trial, lanes.best),
        *memory,
        length=xp.where(curved, 1, length),
        benchmark=xp.where(gained, here.logdensity, lanes.benchmark),
        idle=xp.where(gained, 0, lanes.idle + 1),
    )
