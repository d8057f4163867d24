"""Option prices to an accuracy, beside QuantLib's Monte Carlo engines."""

import dataclasses
import functools
import importlib
import importlib.util
import math
import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig

from ..harness import options, table
from ._products import products

# A ladder ends once a run has taken this many seconds.
OUR_LONGEST, THEIR_LONGEST = 0.15, 1.0
FEWEST_PATHS = 2**11
PLOTTED = ("Heston", "monthly Asian")


class Rung(NamedTuple):
    seconds: float
    error: float
    paths: int = 0


def clocked(function, *arguments):
    """CPU time, which on one core is the time taken whatever else the machine does."""
    start = time.process_time()
    value = jax.block_until_ready(function(*arguments))
    return time.process_time() - start, value


def over_keys(estimate, price, keys, paths=0):
    """The mean seconds and the true RMSE of a function of the key."""
    runs = [clocked(lambda key: estimate(key).estimate, key) for key in range(keys)]
    seconds, values = np.array(runs, float).T
    return Rung(seconds.mean(), math.sqrt(np.mean((values - price) ** 2)), paths)


def our_ladder(product, steps, keys, **choices):
    """`expectation`, doubling the paths until it reaches the product's error."""
    product.expectation(0, steps, FEWEST_PATHS, **choices)
    rungs = []
    for paths in FEWEST_PATHS << np.arange(14):
        run = functools.partial(
            product.expectation, steps=steps, paths=paths, **choices
        )
        rungs.append(over_keys(run, product.price, keys, paths))
        if rungs[-1].error <= product.error or rungs[-1].seconds > OUR_LONGEST:
            break
    return rungs


def our_best(product, keys):
    """The steps that reach the error with the least work, and their ladder."""
    ladders = {steps: our_ladder(product, steps, keys) for steps in product.steps}
    miss = lambda x: max(ladders[x][-1].error, product.error)
    steps = min(ladders, key=lambda x: (miss(x), x * ladders[x][-1].paths))
    return steps, ladders[steps]


def jitted(product, steps, paths, keys):
    """The same run under jax.jit, and the seconds of compiling it."""
    run = jax.jit(lambda key: product.expectation(key, steps, paths))
    ready = [jax.random.key(key) for key in range(keys)]
    compiling = clocked(run, ready[0])[0]
    return over_keys(lambda key: run(ready[key]), product.price, keys, paths), compiling


def sobol_ladder(product, priced, to_beat):
    """QuantLib's rungs, and the seconds of the first of three within the error."""
    rungs, first = [], math.inf
    for k in range(10, 24):
        seconds, option = clocked(priced, 2**k - 1, 1)
        rungs.append(Rung(seconds, abs(option.NPV() - product.price)))
        first = min(first, seconds) if rungs[-1].error <= product.error else math.inf
        is_sure = len(rungs) > 2 and all(x.error <= product.error for x in rungs[-3:])
        if is_sure or seconds > THEIR_LONGEST or min(first, 2 * seconds) > to_beat:
            break
    return rungs, first


def quantlib_best(product, ql):
    """The seconds, name and ladder of QuantLib's best way."""
    found = [(math.inf, "", [])]
    for name, priced in reversed(product.engines(ql).items()):
        if name.startswith("Sobol"):
            rungs, seconds = sobol_ladder(product, priced, min(found)[0])
        else:
            seconds, option = clocked(priced, 4096, 1)
            rungs, seconds = [], seconds * (option.errorEstimate() / product.error) ** 2
        found.append((seconds, name, rungs))
    return min(found)


def speed_tables(chosen, keys, ql, plotted):
    """Prints them, and returns the curves of the plotted products."""
    rows, settings, curves = [], [], {}
    for name, product in chosen.items():
        compiling = clocked(product.mlmc, 0, 100 * product.error)[0]
        by_mlmc = over_keys(product.mlmc, product.price, keys)
        steps, ladder = our_best(product, keys)
        fixed, jitting = jitted(product, steps, ladder[-1].paths, keys)
        theirs, way, rungs = quantlib_best(product, ql) if ql else (math.nan, "", [])
        ours = (x.seconds for x in (fixed, ladder[-1], by_mlmc))
        cells = (f"{x:.2g} ({theirs / x:.2g}×)" for x in ours)
        rows.append([name, product.error, f"{theirs:.2g}", *cells])
        budget = f"{steps} × {fixed.paths}"
        errors = (x.error / product.error for x in (fixed, by_mlmc))
        settings.append([name, way, budget, *errors, jitting, compiling])
        if name in plotted:
            to_error = lambda x, p=product: functools.partial(p.mlmc, rmse=x * p.error)
            curves[name] = {
                "expectation": ladder,
                "expectation under jit": [fixed],
                "expectation, quasi=False": our_ladder(product, steps, 8, quasi=False),
                "mlmc": [over_keys(to_error(x), product.price, 8) for x in (16, 4, 1)],
                "QuantLib's best": rungs,
            }
    table(
        "Seconds to an error in float64, without compilation, and how many times faster "
        "than QuantLib that is. QuantLib and `expectation` take the steps and paths that "
        f"prove cheapest, knowing the price. Ours must reach that RMSE over {keys} keys. "
        "QuantLib's Sobol points are not random and have no error estimate, so the first "
        "of three powers of two that come within the error counts, lucky or not. A near "
        "miss can thus cost it a factor of 4. `mlmc` is told only the error, and its "
        "time includes finding the steps and the bias.",
        ["option", "error", "QuantLib", "jitted expectation", "expectation", "mlmc"],
        rows,
    )
    table(
        "The settings of those runs, and our true RMSE over the error asked for. QuantLib "
        "compiles nothing, so it is always faster for a single price.",
        [
            "option",
            "QuantLib's best",
            "our steps × paths",
            "RMSE of expectation",
            "RMSE of mlmc",
            "compile expectation (s)",
            "compile mlmc (s)",
        ],
        settings,
    )
    return curves


def coverage_table(chosen, keys):
    rows = []
    for name, product in chosen.items():
        runs = [product.mlmc(key) for key in range(keys)]
        errors = np.abs([x.estimate - product.price for x in runs])
        covered = np.sum(errors <= [2 * x.std_error + x.bias for x in runs])
        rmse = math.sqrt(np.mean(errors**2))
        rows.append([name, product.error, rmse / product.error, f"{covered} of {keys}"])
    table(
        f"The errors of `mlmc` over {keys} keys. A run is covered if its error is within "
        "2 `std_error` + `bias`.",
        ["option", "rmse", "true RMSE over it", "covered"],
        rows,
    )


def cost_table(shapes):
    rows = []
    for steps, noises in shapes:
        sde = dsig.SDE(lambda t, y, a: -y, lambda t, y, a: 1.0, jnp.ones(noises), 0, 1)
        paths = 2 ** int(math.log2(2**24 / (steps * noises)))
        run = lambda quasi, sde=sde, paths=paths, dt=1 / steps: dsig.simulate(
            sde, key=0, paths=paths, dt=dt, quasi=quasi, progress=False
        )
        rounds = [[clocked(run, x)[0] for x in (False, True)] for _ in range(4)]
        plain, quasi = 1e9 * np.min(rounds, axis=0) / (paths * steps * noises)
        rows.append([steps, noises, plain, quasi, quasi / plain])
    table(
        "What Sobol points cost `simulate` on dy = −y dt + dW, in ns a step and noise.",
        ["steps", "noises", "quasi=False", "quasi=True", "ratio"],
        rows,
    )


def plot(curves, file):
    import matplotlib.pyplot as plt

    layout = {"figsize": (10, 3.8), "layout": "constrained", "sharex": True}
    figure, axes = plt.subplots(1, len(curves), **layout)
    for panel, (title, lines) in zip(axes, curves.items(), strict=True):
        for label, rungs in lines.items():
            seconds, errors = [x.seconds for x in rungs], [x.error for x in rungs]
            style, size = ("*", 12) if len(rungs) == 1 else ("o-", 4)
            panel.loglog(seconds, errors, style, label=label, markersize=size)
        panel.set(title=title, xlabel="seconds on one core", ylabel="error")
        panel.tick_params(which="minor", labelbottom=False)
        panel.grid(alpha=0.3)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(file, dpi=90)


def main():
    add = lambda parser: parser.add_argument("--plot", type=Path, metavar="PNG")
    arguments, every = options(__doc__, add), products()
    has_peer = importlib.util.find_spec("QuantLib") is not None
    ql = importlib.import_module("QuantLib") if has_peer else None
    if not has_peer:
        print("QuantLib is not installed, so its times read nan.\n")
    if arguments.quick:
        chosen = {
            "monthly Asian": dataclasses.replace(every["monthly Asian"], error=0.01)
        }
        speed_tables(chosen, 3, ql, ())
        coverage_table(chosen, 5)
        return
    chosen = {name: x for name, x in every.items() if x.engines}
    curves = speed_tables(chosen, 16, ql, PLOTTED if arguments.plot else ())
    names = "Heston", "continuous Asian", "digital", "barrier"
    coverage_table({name: every[name] for name in names}, 100)
    cost_table([(16, 1), (1000, 50)])
    if curves:
        plot(curves, arguments.plot)


if __name__ == "__main__":
    main()
