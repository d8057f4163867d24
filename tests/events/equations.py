"""Equations with events whose answers are known."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import diffrax_sig as dsig
from diffrax_sig.events import Jumps, Reflect, Reset

MERTON_CALL, MERTON_CALL_IN_RATE = 12.7612886, 2.09836
WALL_MEAN = stats.truncnorm.mean(0.5 * 2**0.5, np.inf, -0.5, 0.5**0.5)


def constant(value):
    return lambda t, y, args: value


def shift(size):
    return lambda t, y, args, key: y + size


def merton(rate=1.0, y0=100.0, mean=-0.1):
    def drift(t, y, args):
        return (0.05 - args["rate"] * (jnp.exp(args["mean"] + 0.15**2 / 2) - 1)) * y

    def jump(t, y, args, key):
        return y * jnp.exp(args["mean"] + 0.15 * jax.random.normal(key, dtype=y.dtype))

    events = Jumps(lambda t, y, args: args["rate"], jump)
    args = {"rate": rate, "mean": mean}
    return dsig.SDE(drift, lambda t, y, _: 0.2 * y, y0, 0, 1, args=args, events=events)


def call(y):
    return math.exp(-0.05) * jnp.maximum(y - 100, 0)


def merton_call(rate=1.0, y0=100.0, mean=-0.1):
    """Black and Scholes's price, averaged over the number of jumps."""
    n, growth = np.arange(60), mean + 0.15**2 / 2
    forward = y0 * np.exp(0.05 - rate * np.expm1(growth) + n * growth)
    spread = np.sqrt(0.04 + n * 0.15**2)
    d = np.log(forward / 100) / spread + spread / 2
    prices = forward * stats.norm.cdf(d) - 100 * stats.norm.cdf(d - spread)
    return math.exp(-0.05) * prices @ stats.poisson.pmf(n, rate)


def neuron(t1, threshold=1.0, record=0):
    spikes = Reset(lambda t, v, _: threshold - v, lambda t, v, _, key: 0.0, record)
    return dsig.SDE(lambda t, v, _: 0.8 - v, constant(0.4), 0.0, 0, t1, events=spikes)


def spike_rate(mean=0.8, sigma=0.4, threshold=1.0):
    """Siegert's formula."""
    ends = -mean / sigma, (threshold - mean) / sigma
    return 1 / (math.pi**0.5 * integrate.quad(lambda u: special.erfcx(-u), *ends)[0])


def walled(t1):
    wall = Reflect(lambda t, y, _: y)
    return dsig.SDE(lambda t, y, _: -0.5 - y, constant(1.0), 0.4, 0, t1, events=wall)


def after_settling(make, settled, t1, solver=None, *, paths, ts=None, **options):
    """A run from `settled` to t1, and what its events have added in that time."""
    first = dsig.simulate(make(settled), solver, key=0, paths=paths, **options)
    run = dsig.simulate(make(t1), solver, start=first.state, ts=ts, **options)
    grown = lambda a, b: np.asarray(a, float) - np.asarray(b, float)
    return run, jax.tree.map(grown, run.events, first.events)
