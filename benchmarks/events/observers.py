"""Observers against closed forms, what they add to a step, and a gradient's memory."""

import math
import time

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, special

import diffrax_sig as dsig
from diffrax_sig.observe import (
    FirstPassage,
    Integral,
    Maximum,
    MeanPassageTime,
    Minimum,
)

from ..harness import options, table

RATE, VOLATILITY, STRIKE = 0.05, 0.2, 100.0
DISCOUNT = math.exp(-RATE)
LOOKBACK = 17.2168022  # The formula of Goldman, Sosin and Gatto.


def stock(spot=100.0):
    drift, diffusion = lambda t, y, _: RATE * y, lambda t, y, _: VOLATILITY * y
    return dsig.SDE(drift, diffusion, spot, 0, 1)


def knock_out_call(spot, low, high=1e4):
    """By the method of images, on the logarithm of the price."""
    mean, x = RATE - VOLATILITY**2 / 2, math.log(spot)
    a, b = math.log(low), math.log(high)
    shifts = 2 * (b - a) * np.arange(-5, 6)
    bell = lambda z: np.exp(-((z / VOLATILITY) ** 2) / 2).sum()

    def paid(z):
        density = bell(z - x + shifts) - bell(z + x - 2 * a + shifts)
        density *= math.exp(mean * (z - x - mean / 2) / VOLATILITY**2)
        return (math.exp(z) - STRIKE) * density / (VOLATILITY * math.sqrt(2 * math.pi))

    return DISCOUNT * integrate.quad(paid, math.log(STRIKE), b, epsabs=1e-11)[0]


def skewed(y, xp=jnp):
    return y * (0.3 - 0.15 * xp.tanh((y - 100) / 30))


def skewed_call():
    """The down-and-out call under `skewed`, by extrapolated finite differences."""

    def price(dy):
        y = np.arange(90 + dy, 390, dy)
        spread, push = skewed(y, np) ** 2 / (2 * dy**2), RATE * y / (2 * dy)
        up, down = np.diag((spread + push)[:-1], 1), np.diag((spread - push)[1:], -1)
        flow = linalg.expm(up + down - np.diag(2 * spread))
        return DISCOUNT * flow[round(10 / dy) - 1] @ np.maximum(y - STRIKE, 0)

    return (4 * price(0.5) - price(1.0)) / 3


def knocked(y, passage):
    return DISCOUNT * jnp.maximum(y - STRIKE, 0) * passage.survival


def mean_passage_from(x):
    """Of dX = −X dt + dW to 1, which solves u″/2 − x u′ = −1."""
    grid = np.linspace(-6, 1, 7001)
    slope = math.sqrt(math.pi) * special.erfcx(-grid)
    below = integrate.cumulative_simpson(slope, x=grid, initial=0)
    return jnp.interp(x, grid, below[-1] - below)


def cases():
    """Name: the equation, its observer, the payoff, the truth, steps, paths."""
    horizon = 16
    reverting = dsig.SDE(lambda t, y, _: -y, lambda t, y, _: 1.0, 0.0, 0, horizon)
    plane = dsig.SDE(lambda t, y, _: 0 * y, lambda t, y, _: 1.0, jnp.zeros(2), 0, 0.5)
    roots = special.jn_zeros(0, 20)
    return {
        "Down-and-out call": (
            stock(),
            FirstPassage(lambda t, y, _: y - 90),
            knocked,
            knock_out_call(100, 90),
            (1, 2, 4, 8),
            2**22,
        ),
        "The same with a skew": (
            dsig.SDE(lambda t, y, _: RATE * y, lambda t, y, _: skewed(y), 100.0, 0, 1),
            FirstPassage(lambda t, y, _: y - 90),
            knocked,
            skewed_call(),
            (2, 4, 8, 16),
            2**22,
        ),
        "Lookback call": (
            stock(),
            Minimum(lambda t, y, _: y),
            lambda y, lowest: DISCOUNT * (y - lowest),
            LOOKBACK,
            (1, 2, 4, 8),
            2**22,
        ),
        "Call in a corridor": (
            stock(),
            FirstPassage(lambda t, y, _: jnp.minimum(y - 80, 130 - y)),
            knocked,
            knock_out_call(100, 80, 130),
            (3, 4, 6, 8),
            2**22,
        ),
        "Mean passage time": (
            reverting,
            FirstPassage(lambda t, y, _: 1 - y),
            # The 2% of paths that outlast the horizon are given their exact remainder.
            lambda y, x: jnp.minimum(x.time, horizon + mean_passage_from(y)),
            float(mean_passage_from(0.0)),
            (2, 4, 6, 8),
            2**22,
        ),
        "Staying in a disc": (
            plane,
            FirstPassage(lambda t, y, _: 1 - jnp.sum(y**2)),
            lambda y, passage: passage.survival,
            np.sum(2 * np.exp(-(roots**2) / 4) / (roots * special.j1(roots))),
            (4, 6, 8, 12),
            2**22,
        ),
    }


def fitted_order(steps, biases, errors):
    """Weighted least squares on the biases that exceed three standard errors."""
    known = np.abs(biases) > 3 * errors
    if known.sum() < 3:
        return "not resolved"
    x, y = np.log(np.asarray(steps)[known]), np.log(np.abs(biases[known]))
    # No power law holds to better than a few per cent, whatever the sample.
    weights = 1 / np.hypot(errors[known] / biases[known], 0.03)
    return f"{-np.polyfit(x, y, 1, w=weights)[0]:.2f}"


def accuracy(quick):
    rows = []
    for name, (sde, observer, payoff, truth, steps, paths) in cases().items():
        if quick and name != "Down-and-out call":
            continue
        arguments = {"paths": 2**12 if quick else paths, "observe": observer}
        means = [
            dsig.expectation(sde, payoff, key=n, dt=1 / n, **arguments) for n in steps
        ]
        biases = np.array([x.estimate - truth for x in means])
        errors = np.array([x.std_error for x in means])
        cells = map("{}: {:.2g} ± {:.1g}".format, steps, biases, errors)
        rows.append([name, f"{truth:.6f}", *cells, fitted_order(steps, biases, errors)])
    table(
        "Bias by the number of steps in a unit of time, with the default solver. The calls "
        "have S₀ = K = 100, r = 0.05, σ = 0.2 and T = 1, and barriers at 90, or at 80 and "
        "130. The skew is σ = 0.3 − 0.15 tanh((S − 100)/30). "
        "The passage is that of dX = −X dt + dW from 0 to 1. The disc has radius 1, "
        "and Brownian motion from its centre must stay inside until t = 0.5.",
        ["Quantity", "Exact", *["Steps: bias"] * 4, "Fitted order"],
        rows,
    )


def delta(quick):
    barrier = FirstPassage(lambda t, y, _: y - 90)
    arguments = {"paths": 2**10 if quick else 2**18, "dt": 1 / 8, "observe": barrier}
    price = lambda spot, key: dsig.expectation(
        stock(spot), knocked, key=key, **arguments
    )
    slope = jax.jit(jax.grad(lambda spot, key: price(spot, key).estimate))
    deltas = np.array(
        [slope(100.0, key) for key in jax.random.split(jax.random.key(0), 8)]
    )
    exact = (knock_out_call(100.01, 90) - knock_out_call(99.99, 90)) / 0.02
    found = f"{deltas.mean():.5f} ± {deltas.std(ddof=1) / math.sqrt(8):.5f}"
    table(
        "The delta of the down-and-out call, with 8 steps.",
        ["By `jax.grad` through `.survival`", "Exact"],
        [[found, f"{exact:.5f}"]],
    )


def lorenz(t, y, args):
    x, v, z = y
    return jnp.stack([10 * (v - x), x * (args - z) - v, x * v - 8 / 3 * z])


def cpu_seconds(function):
    start = time.process_time()
    jax.block_until_ready(function())
    return time.process_time() - start


def cost(quick):
    paths, steps = (512, 16) if quick else (8192, 256)
    scaled = lambda t, y, args: args * y
    equations = {
        "dy = sin y dt + dW": dsig.SDE(
            lambda t, y, args: jnp.sin(y), lambda t, y, args: args, 1.0, 0, 1, args=1.0
        ),
        "Geometric Brownian motion": dsig.SDE(
            lambda t, y, args: RATE * y, scaled, 1.0, 0, 1, args=VOLATILITY
        ),
        "Lorenz, additive noise": dsig.SDE(
            lorenz, lambda t, y, args: 3.0, jnp.ones(3), 0, 1, args=28.0
        ),
    }
    first = lambda t, y, args: jnp.ravel(y)[0] - 0.5
    target = lambda t, y, args: jnp.abs(first(t, y, args)) - 0.01
    rows = []
    for name, sde in list(equations.items())[: 1 if quick else None]:
        own = lambda x: np.repeat(np.asarray(x)[None], paths, axis=0)
        variants = {
            "plain": {},
            "`Integral`": {"observe": Integral(first)},
            "`Maximum`": {"observe": Maximum(first)},
            "`FirstPassage`": {"observe": FirstPassage(first)},
            "with `stop`": {"observe": FirstPassage(first, stop=True)},
            "of a thin target": {"observe": FirstPassage(target)},
            "`MeanPassageTime`": {"observe": MeanPassageTime(first)},
            "`per_path`": {"per_path": {"y0": own(sde.y0), "args": own(sde.args)}},
        }
        arguments = {"key": 0, "paths": paths, "dt": 1 / steps, "progress": False}
        best = dict.fromkeys(variants, math.inf)
        for _ in range(2 if quick else 12):  # The first round compiles.
            for label, extra in variants.items():
                run = lambda s=sde, x=arguments | extra: dsig.simulate(s, **x)
                best[label] = min(best[label], cpu_seconds(run))
        plain = best.pop("plain")
        rows.append(
            [name, plain / (paths * steps) * 1e9, *(x / plain for x in best.values())]
        )
    table(
        f"The time of `simulate` with one addition, over its time without; {paths} paths "
        f"of {steps} steps.",
        ["Equation", "Plain, ns a step", *best],
        rows,
    )


def memory(quick):
    paths, size, solver = 256, 8, dsig.SPaRK()
    keys = jax.random.split(jax.random.key(0))
    networks = [eqx.nn.MLP(size, size, 32, 1, jnp.tanh, key=key) for key in keys]
    arrays, rest = eqx.partition(networks, eqx.is_array)
    drift, diffusion = (lambda t, y, args, k=k: args[k](y) for k in range(2))

    def equation(arrays):
        args = eqx.combine(arrays, rest)
        return dsig.SDE(drift, diffusion, jnp.ones(size), 0, 1, "stratonovich", args)

    def ours(arrays, steps):
        return dsig.simulate(
            equation(arrays), solver, key=0, paths=paths, dt=1 / steps, backend="xla"
        ).ys

    def theirs(arrays, steps):
        sde, peer = equation(arrays), diffrax.SPaRK()

        def solve(key):
            path = dsig.BrownianGrid(0, 1, 1 / steps, sde.noise_shape, key)
            problem = sde.terms(path, peer), peer, 0.0, 1.0, 1 / steps, sde.y0, sde.args
            return diffrax.diffeqsolve(*problem, max_steps=steps).ys

        return jax.vmap(solve)(jax.random.split(keys[0], paths))

    def mebibytes(solve, steps):
        gradient = jax.jit(jax.grad(lambda x: jnp.mean(solve(x, steps) ** 2)))
        return (
            gradient.lower(arrays).compile().memory_analysis().temp_size_in_bytes
            / 2**20
        )

    counts = (400,) if quick else (100, 1600, 25600)
    solves = {"`simulate`": ours} | ({} if quick else {"`diffeqsolve`": theirs})
    table(
        f"Working memory of a gradient in MiB, as XLA reports it, for {paths} paths of a "
        f"neural SDE with {size} coordinates under SPaRK. Diffrax has its default adjoint.",
        ["Steps", *map(str, counts)],
        [[name, *(mebibytes(x, n) for n in counts)] for name, x in solves.items()],
    )


def main():
    parts = {x.__name__: x for x in (accuracy, delta, cost, memory)}
    choose = lambda parser: parser.add_argument(
        "--only", choices=parts, help="one table; only cost times anything"
    )
    arguments = options(__doc__, choose)
    for name, part in parts.items():
        if arguments.only in (None, name):
            part(arguments.quick)


if __name__ == "__main__":
    main()
