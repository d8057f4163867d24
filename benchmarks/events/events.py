"""What events add to a step, and the time to an error beside sdepy, Brian2 and Numba."""

import functools
import importlib.util
import math
import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig

from .._systems import lorenz
from ..harness import options, table, timed
from . import _peers as peers, _problems as model
from ._peers import Run

DT = 0.01
GAPS = 10_000, 100  # Steps between the events of a path.


class Effort(NamedTuple):
    slack: float  # It multiplies the errors asked for.
    seeds: int
    seconds: float  # No more seeds are run after this long.


class Result(NamedTuple):
    steps: int
    paths: int
    bias: float
    compiling: float
    runs: list[Run]


class Equation(NamedTuple):
    drift: Callable
    diffusion: Callable
    y0: object
    levels: tuple[float, float]  # The first coordinate reaches one seldom, one often.


def neuron_drift(t, v, args):
    return model.DRIVE - v


def kinds_of_event(equation, steps):
    """Each event as a function of the gap, and the range in which to tune `args`."""
    first, events = lambda y: jnp.ravel(y)[0], dsig.events
    halve = lambda t, y, args, key: y / 2
    rate = lambda t, y, args: args * (1 + first(y) ** 2)
    room = lambda t, y, args: args - first(y)
    times = lambda gap: DT * np.arange(gap / 2 + 0.5, steps, gap)
    return {
        "`Jumps`, constant rate": (lambda gap: events.Jumps(1 / (gap * DT), halve), ()),
        "`Jumps`, rate(y)": (lambda gap: events.Jumps(rate, halve), (1e-5, 10.0)),
        "`Reset`": (lambda gap: events.Reset(room, halve), equation.levels),
        "`Reflect`": (lambda gap: events.Reflect(room), equation.levels),
        "`Scheduled`": (lambda gap: events.Scheduled(times(gap), halve), ()),
    }


def simulate(equation, steps, paths, events=None, args=1.0):
    sde = dsig.SDE(*equation[:3], 0, steps * DT, args=args, events=events)
    settings = {"key": 0, "dt": DT, "backend": "native", "progress": False}
    return dsig.simulate(sde, dsig.ShiftedRalston(), paths=paths, **settings)


def tuned(gap_at, gap, seldom, often):
    """The number that brings an event every `gap` steps, by bisecting its logarithm."""
    for _ in range(12):
        middle = math.sqrt(seldom * often)
        seldom, often = (middle, often) if gap_at(middle) > gap else (seldom, middle)
    return middle


def cost_table(equations, gaps, steps, paths, rounds):
    def gap_of(run):
        return steps / max(np.mean(run.events.count), 1e-9)

    rows, misses = [], []
    for name, equation in equations.items():
        run = functools.partial(simulate, equation, steps)
        calls, kinds = [functools.partial(run, paths)], kinds_of_event(equation, steps)
        for gap in gaps:
            for make, bounds in kinds.values():
                event = make(gap)
                gap_at = lambda x, run=run, e=event: gap_of(run(paths // 4, e, x))
                args = tuned(gap_at, gap, *bounds) if bounds else 1.0
                calls.append(functools.partial(run, paths, event, args))
                misses.append(abs(gap / gap_of(calls[-1]()) - 1))
        calls[0]()
        seconds = [[timed(call)[0] for call in calls] for _ in range(rounds)]
        plain, *others = np.min(seconds, axis=0) / (paths * steps) * 1e9
        for gap, costs in zip(gaps, np.reshape(others, (len(gaps), -1)), strict=True):
            cells = (f"{x:.3g} ({x / plain:.2f}×)" for x in costs)
            rows.append([name, gap, plain, *cells])
    table(
        "Nanoseconds a step and path on the kernel, and the ratio to a run without events: "
        f"{paths} paths of {steps} steps of ShiftedRalston, in float64 on one core. The "
        f"counts of events are within {max(misses):.0%} of those stated.",
        ["equation", "steps to an event", "no events", *kinds],
        rows,
    )


def log_call():
    def jump(t, x, args, key):
        return x + model.JUMP_MEAN + model.JUMP_SD * jax.random.normal(key)

    drift = lambda t, x, args: model.LOG_GROWTH
    diffusion = lambda t, x, args: model.VOLATILITY
    events = dsig.events.Jumps(model.JUMP_RATE, jump)
    sde = dsig.SDE(drift, diffusion, math.log(model.SPOT), 0, 1, events=events)
    return sde, lambda x: model.DISCOUNT * jnp.maximum(jnp.exp(x) - model.SPOT, 0)


def call():
    def jump(t, s, args, key):
        return s * jnp.exp(model.JUMP_MEAN + model.JUMP_SD * jax.random.normal(key))

    drift = lambda t, s, args: model.GROWTH * s
    diffusion = lambda t, s, args: model.VOLATILITY * s
    events = dsig.events.Jumps(model.JUMP_RATE, jump)
    sde = dsig.SDE(drift, diffusion, model.SPOT, 0, 1, events=events)
    return sde, lambda s: model.DISCOUNT * jnp.maximum(s - model.SPOT, 0)


def neuron():
    """The second coordinate counts the spikes after the warm-up."""
    drift = lambda t, y, args: jnp.array([neuron_drift(t, y[0], args), 0.0])
    diffusion = lambda t, y, args: jnp.array([[model.NOISE], [0.0]])
    spike = lambda t, y, args, key: jnp.array([0.0, y[1] + (t >= model.WARM_UP)])
    events = dsig.events.Reset(lambda t, y, args: 1 - y[0], spike)
    sde = dsig.SDE(drift, diffusion, np.zeros(2), 0, model.SPAN, events=events)
    return sde, lambda y: y[1] / model.WINDOW


def expectation(sde, payoff, quasi, seed, steps, paths):
    settings = {"dt": float(sde.t1) / steps, "quasi": quasi, "progress": False}
    seconds, found = timed(
        lambda: dsig.expectation(sde, payoff, key=seed, paths=paths, **settings)
    )
    return Run(seconds, float(found.estimate), float(found.std_error))


def repeated(run, steps, paths, effort):
    """On seeds that had no part in choosing the settings."""
    runs = []
    while len(runs) < effort.seeds and sum(x.seconds for x in runs) < effort.seconds:
        runs.append(run(100 + len(runs), steps, paths))
    return runs


def independent_paths(run, steps, allowed):
    """The paths whose standard error is `allowed`, from pilots that grow to that size."""
    paths, needed = 0, 256
    while paths < needed / 2:
        paths = 2 * needed if needed < 2**12 else needed
        needed = math.ceil(paths * (run(0, steps, paths).std_error / allowed) ** 2)
    return max(needed, 16)


def sobol_paths(run, steps, allowed):
    """The first power of two that is enough, by the standard errors of four keys."""
    paths = 32
    while True:
        spread = math.hypot(*(run(x, steps, paths).std_error for x in range(4))) / 2
        if spread <= allowed:
            return paths
        paths *= 2


def our_results(make, ladder, exact, error, effort):
    """With Sobol points and without. Steps grow until that no longer saves time."""
    problem = make()
    runs = {x: functools.partial(expectation, *problem, x) for x in (True, False)}
    compiling = {x: run(0, ladder[0], 256).seconds for x, run in runs.items()}
    many = min(16 * effort.seeds * sobol_paths(runs[True], ladder[0], error), 2**26)
    best = dict.fromkeys(runs, (math.inf,))
    for steps in ladder:
        long = runs[True](99, steps, many)
        bias = long.estimate - exact
        if (worst := abs(bias) + long.std_error) > 0.9 * error:
            continue
        allowed, before = math.sqrt(error**2 - worst**2), dict(best)
        for quasi, run in runs.items():
            paths = (sobol_paths if quasi else independent_paths)(run, steps, allowed)
            seconds = min(run(x, steps, paths).seconds for x in range(3))
            best[quasi] = min(best[quasi], (seconds, steps, paths, bias))
        if best == before:
            break
    names = {True: "`expectation`", False: "`expectation`, quasi=False"}
    return {
        names[x]: Result(*plan, compiling[x], repeated(runs[x], *plan[:2], effort))
        for x, (_, *plan) in best.items()
    }


def peer_result(sums, biases, error, cores, effort):
    """`biases` maps steps to the exact bias. Time goes as steps / (error² − bias²)."""
    room = {x: error**2 - bias**2 for x, bias in biases.items() if abs(bias) < error}
    steps = min(room, key=lambda x: x / room[x])
    run = functools.partial(peers.on_threads, sums, cores)
    compiling = run(0, steps, 2 * cores).seconds
    paths = independent_paths(run, steps, math.sqrt(room[steps]))
    runs = repeated(run, steps, paths, effort)
    return Result(steps, paths, biases[steps], compiling, runs)


def rows_of(name, results, exact, error):
    rows, ours = [], min(x.seconds for x in results["`expectation`"].runs)
    for method, (steps, paths, bias, compiling, runs) in results.items():
        seconds, estimates, std_errors = np.transpose(runs)
        spread = math.sqrt(np.mean(std_errors**2))
        # Each must be solving this problem, with the bias that it is charged for.
        assert abs(estimates.mean() - exact - bias) < 6 * spread, (name, method)
        found = math.sqrt(np.mean((estimates - exact) ** 2))
        errors = f"{bias / error:+.2f}", f"{spread / error:.2f}"
        errors += (f"{found / error:.2f} ({len(runs)})",)
        times = 1e3 * seconds.min(), seconds.min() / ours, compiling
        rows.append([name, method, f"{steps} × {paths}", *errors, *times])
    return rows


def call_rows(cores, effort):
    exact, error = model.call_price(), 0.01 * effort.slack
    peer = functools.partial(peer_result, error=error, cores=cores, effort=effort)
    results = our_results(log_call, [1], exact, error, effort)
    results["Numba, exact"] = peer(peers.numba_log_call, {1: 0.0})
    if importlib.util.find_spec("sdepy"):
        results["sdepy"] = peer(peers.sdepy_call, {1: 0.0})._replace(compiling=0)
    else:
        print("sdepy is not installed, so its row is left out.\n")
    rows = rows_of("call, in log S", results, exact, error)
    results = our_results(call, [1, 2, 3, 4, 6, 8, 12, 16, 32], exact, error, effort)
    ladder = {round(2 ** (k / 4)) for k in range(8, 36)}
    biases = {x: model.call_price(x) - exact for x in ladder}
    results["Numba, Euler"] = peer(peers.numba_call, biases)
    return rows + rows_of("call, in S", results, exact, error)


def neuron_rows(cores, effort):
    exact = model.spike_rate()
    error = 0.01 * exact * effort.slack
    peer = functools.partial(peer_result, error=error, cores=cores, effort=effort)
    in_span = lambda counts: [round(model.SPAN) * round(x) for x in counts]
    ladder = in_span([1, 2, 3, 4, 6, 8, 12, 16, 32, 64])
    results = our_results(neuron, ladder, exact, error, effort)
    ladder = in_span(np.geomspace(5000, 20000, 9) / effort.slack**2)
    biases = {x: model.euler_spike_rate(x) - exact for x in ladder}
    results["Numba, Euler"] = euler = peer(peers.numba_neuron, biases)
    if peers.has_brian2():  # Its scheme is the same, and so are its best settings.
        seeds = min(effort.seeds, 4)
        found = peers.brian2_neuron(cores, seeds, euler.steps, euler.paths)
        results["Brian2"] = Result(*euler[:3], *found)
    else:
        print("Brian2 cannot be imported, so its row is left out.\n")
    lowered = lambda x: model.euler_spike_rate(x, model.lowered_threshold(x))
    biases = {x: lowered(x) - exact for x in in_span(np.geomspace(5, 320, 25))}
    results["Numba, lowered threshold"] = peer(peers.numba_corrected_neuron, biases)
    return rows_of("spike rate", results, exact, error)


def race_table(cores, effort):
    with jax.enable_x64(False):
        rows = call_rows(cores, effort) + neuron_rows(cores, effort)
    table(
        f"The time to an RMSE of {0.01 * effort.slack:g} in the call's price, and of "
        f"{effort.slack:g}% in the spike rate, on {cores} core(s) and without compilation. "
        "Errors are fractions of that target.",
        [
            "problem",
            "method",
            "steps × paths",
            "bias",
            "standard error",
            "RMSE (seeds)",
            "ms",
            "over `expectation`",
            "compile (s)",
        ],
        rows,
    )


def main():
    can_pin = hasattr(os, "sched_setaffinity")
    cores = sorted(os.sched_getaffinity(0))[-2:] if can_pin else range(os.cpu_count())
    quick = options(__doc__).quick
    noise, system = lambda t, v, args: model.NOISE, lorenz()
    equations = {
        "neuron": Equation(neuron_drift, noise, 0.0, (3.0, 0.1)),
        "Lorenz": Equation(system.drift, system.diffusion, system.y0, (40.0, 1.5)),
    }
    if quick:
        cost_table({"neuron": equations["neuron"]}, GAPS[1:], 1000, 32, 1)
        race_table(1, Effort(10, 2, 1))
        return
    cost_table(equations, GAPS, 10_000, 512, 5)
    if can_pin:
        os.sched_setaffinity(0, cores)
    race_table(len(cores), Effort(1, 32, 5))


if __name__ == "__main__":
    main()
