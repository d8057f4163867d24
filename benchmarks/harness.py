"""What every benchmark shares: options, timing and Markdown tables."""

import argparse
import dataclasses
import os
import time

import jax
import numpy as np


def options(description, configure=lambda parser: None):
    """Parse the command line, pin to one core, enable float64 and keep no code on disk.

    Call it before any JAX operation, since XLA sizes its thread pool when it starts.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes, to check that it runs"
    )
    configure(parser)
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)
    os.environ["DIFFRAX_SIG_CACHE_DIR"] = ""
    return arguments


@dataclasses.dataclass
class Timing:
    seconds: float
    compile_seconds: float
    value: object
    compiled: object


def race(contenders, *arguments, rounds=5):
    """Compile each function of a dict, then time them in turn and keep each one's best.

    Taking turns exposes all of them to the same drift in the machine's speed.
    """
    timings = {}
    for name, function in contenders.items():
        jax.clear_caches()  # Or later contenders would reuse the earlier ones' traces.
        start = time.perf_counter()
        compiled = jax.jit(function).lower(*arguments).compile()
        timings[name] = Timing(np.inf, time.perf_counter() - start, None, compiled)
    for _ in range(rounds):
        for timing in timings.values():
            seconds, timing.value = timed(lambda t=timing: t.compiled(*arguments))
            timing.seconds = min(timing.seconds, seconds)
    return timings


def timed(function):
    start = time.perf_counter()
    value = jax.block_until_ready(function())
    return time.perf_counter() - start, value


def best_seconds(function, rounds=3):
    """The best time of an eager call, after one that compiles it."""
    timed(function)
    return min(timed(function)[0] for _ in range(rounds))


def cost_at(target, errors, costs):
    """The cost of reaching an error, on the line through the two nearest measurements."""
    nearest = np.argsort(np.abs(np.log(np.asarray(errors) / target)))[:2]
    x, y = np.log(np.asarray(errors))[nearest], np.log(np.asarray(costs))[nearest]
    return float(np.exp(np.polyval(np.polyfit(x, y, 1), np.log(target))))


def table(title, header, rows):
    """Print a Markdown table under a sentence that says what it holds."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"{title}\n")
    for line in lines:
        print("| " + " | ".join(map(_cell, line)) + " |")
    print(flush=True)


def _cell(value):
    if isinstance(value, str):
        return value
    value = float(value)
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
