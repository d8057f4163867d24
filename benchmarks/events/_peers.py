"""The peers of events.py. Each shares its paths between the cores."""

import concurrent.futures
import functools
import json
import math
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np

from ._problems import (
    DISCOUNT,
    DRIVE,
    GROWTH,
    JUMP_MEAN,
    JUMP_RATE,
    JUMP_SD,
    LOG_GROWTH,
    NOISE,
    SPAN,
    SPOT,
    VOLATILITY,
    WARM_UP,
    WINDOW,
    lowered_threshold,
)

BRIAN2_PYTHON = os.environ.get("BRIAN2_PYTHON", sys.executable)
SDEPY_BATCH = 2**16  # Fewer paths wait on Python, and more leave the cache.

# Threads with a Generator each are three times as fast as np.random in prange.
compiled = numba.njit(fastmath=True, nogil=True, error_model="numpy", forceinline=True)
pool = functools.cache(concurrent.futures.ThreadPoolExecutor)


class Run(NamedTuple):
    seconds: float
    estimate: float
    std_error: float


def from_sums(seconds, total, squares, paths):
    mean = total / paths
    return Run(seconds, mean, math.sqrt((squares / paths - mean**2) / (paths - 1)))


def on_threads(sums, cores, seed, steps, paths):
    """`sums(random, steps, paths)` returns the sum of the payoffs, and of their squares."""
    randoms = np.random.Generator(np.random.SFC64(seed)).spawn(cores)
    share, start = -(-paths // cores), time.perf_counter()
    parts = list(pool(cores).map(lambda random: sums(random, steps, share), randoms))
    return from_sums(time.perf_counter() - start, *np.sum(parts, axis=0), share * cores)


@compiled
def numba_log_call(random, steps, paths):
    """One step is exact, and one normal serves the diffusion and all the jumps."""
    total = squares = 0.0
    for _ in range(paths):
        jumps, mass = 0, math.exp(-JUMP_RATE)
        left = random.random() - mass
        while left > 0 and mass > 0:
            jumps += 1
            mass *= JUMP_RATE / jumps
            left -= mass
        sd = math.sqrt(VOLATILITY**2 + jumps * JUMP_SD**2)
        x = LOG_GROWTH + jumps * JUMP_MEAN + sd * random.standard_normal()
        payoff = DISCOUNT * SPOT * max(math.exp(x) - 1, 0.0)
        total, squares = total + payoff, squares + payoff**2
    return total, squares


@compiled
def numba_call(random, steps, paths):
    """It draws the waits between jumps, which is cheaper than a draw at each step."""
    h, total, squares = 1 / steps, 0.0, 0.0
    growth, noise = 1 + GROWTH * h, VOLATILITY * math.sqrt(h)
    for _ in range(paths):
        price, due = SPOT, random.standard_exponential() / JUMP_RATE
        for step in range(1, steps + 1):
            price *= growth + noise * random.standard_normal()
            while due <= step * h:
                price *= math.exp(JUMP_MEAN + JUMP_SD * random.standard_normal())
                due += random.standard_exponential() / JUMP_RATE
        payoff = DISCOUNT * max(price - SPOT, 0.0)
        total, squares = total + payoff, squares + payoff**2
    return total, squares


@compiled
def numba_neuron(random, steps, paths, threshold=1.0):
    h, total, squares = SPAN / steps, 0.0, 0.0
    noise, first = NOISE * math.sqrt(h), round(WARM_UP / h)
    for _ in range(paths):
        v, count = 0.0, 0
        for step in range(steps):
            v = (1 - h) * v + (h * DRIVE + noise * random.standard_normal())
            if v >= threshold:
                v, count = 0.0, count + (step >= first)
        total, squares = total + count / WINDOW, squares + (count / WINDOW) ** 2
    return total, squares


def numba_corrected_neuron(random, steps, paths):
    return numba_neuron(random, steps, paths, lowered_threshold(steps))


def sdepy_call(random, steps, paths):
    """Its Merton process steps log S."""
    import sdepy

    model = {"x0": SPOT, "mu": GROWTH, "sigma": VOLATILITY}
    model |= {"lam": JUMP_RATE, "a": JUMP_MEAN, "b": JUMP_SD}
    sums = np.zeros(2)
    for done in range(0, paths, SDEPY_BATCH):
        size = min(SDEPY_BATCH, paths - done)
        process = sdepy.merton_jumpdiff_process(
            paths=size, dtype=np.float32, rng=random, getinfo=False, **model
        )
        prices = np.asarray(process(np.linspace(0, 1, steps + 1)))[-1]
        payoffs = DISCOUNT * np.maximum(prices - SPOT, 0)
        sums += payoffs.sum(), payoffs @ payoffs
    return sums


def has_brian2():
    command = [BRIAN2_PYTHON, "-c", "import brian2"]
    return subprocess.run(command, capture_output=True).returncode == 0


def brian2_neuron(cores, seeds, steps, paths):
    """The seconds of compiling, and a run for each seed.

    Each core's share runs in turn and the longest is charged. That beats its OpenMP.
    """
    constants = {"drive": DRIVE, "noise": NOISE, "warm_up": WARM_UP}
    settings = {"constants": constants, "span": SPAN, "steps": steps}
    settings |= {"paths": -(-paths // cores), "runs": seeds * cores}
    script = Path(__file__).with_name("_brian2_neuron.py")
    output = subprocess.check_output([BRIAN2_PYTHON, script, json.dumps(settings)])
    (compiling, shares), runs = json.loads(output), []
    for seed in range(seeds):
        seconds, counts = zip(*shares[seed::seeds], strict=True)
        rates = np.ravel(counts) / WINDOW
        runs.append(from_sums(max(seconds), rates.sum(), rates @ rates, rates.size))
    return compiling, runs
