"""What `mlmc` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._checks import import_extra
from ..backend import Backend
from ._levels import Tally
from ._moments import is_heavy_tailed
from ._printing import lines_of


@dataclasses.dataclass(frozen=True, eq=False)
class Level:
    """One level's samples: the payoff on level 0, and above that fine minus coarse.

    Means, variances and kurtoses are shaped like the payoff.

    Attributes:
        steps: The steps of a fine path.
        samples: How many samples were drawn.
        mean: Their mean.
        variance: Their variance.
        kurtosis: Their kurtosis. The variance is unreliable if this nears `samples`.
        payoff_mean: The mean of the fine path's payoff alone.
        payoff_variance: Its variance.
        solver_steps: The steps of all paths of all samples.
        seconds: The time taken, with any compilation.
    """

    steps: int
    samples: int
    mean: PyTree
    variance: PyTree
    kurtosis: PyTree
    payoff_mean: PyTree
    payoff_variance: PyTree
    solver_steps: int
    seconds: float

    @staticmethod
    def of(tally: Tally, shaped: Callable[[np.ndarray], PyTree]) -> "Level":
        samples, payoffs = tally.samples, tally.payoffs
        return Level(
            steps=tally.steps,
            samples=tally.count,
            mean=shaped(samples.mean),
            variance=shaped(samples.variance),
            kurtosis=shaped(samples.kurtosis),
            payoff_mean=shaped(payoffs.mean),
            payoff_variance=shaped(payoffs.variance),
            solver_steps=tally.count * tally.solver_steps,
            seconds=tally.seconds,
        )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """Pytrees of NumPy float64 values.

    Attributes:
        estimate: The sum of the levels' means.
        std_error: Its standard error.
        bias: The size of the bias beyond the last level, by extrapolation.
    """

    estimate: PyTree
    std_error: PyTree
    bias: PyTree

    def __repr__(self) -> str:
        return "\n".join(lines_of("", self.estimate, self.std_error, self.bias))


def are_heavy_tailed(tallies: list[Tally]) -> np.ndarray:
    """For each output, whether a few samples make up the variance of all the levels."""
    variances = np.array([x.samples.variance / x.count for x in tallies])
    with np.errstate(all="ignore"):
        shares = variances / variances.sum(axis=0)
        spikes = sum(
            share**2 * x.samples.kurtosis / x.count
            for share, x in zip(shares, tallies, strict=True)
        )
        return is_heavy_tailed(1 / spikes, min(x.count for x in tallies))


def totals(
    tallies: list[Tally], bias: np.ndarray, shaped: Callable[[np.ndarray], PyTree]
) -> list[PyTree]:
    """The fields of an `Estimate`."""
    estimate = np.sum([x.samples.mean for x in tallies], axis=0)
    variance = np.sum([x.margin * x.variance_of_mean for x in tallies], axis=0)
    return list(map(shaped, (estimate, np.sqrt(variance), bias)))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MultilevelEstimate(Estimate):
    """What `mlmc` returns. It prints as a table.

    Attributes:
        estimate: The expected payoff, in NumPy float64 and shaped like the payoff.
        std_error: Its standard error.
        bias: The size of the bias beyond the last level, by extrapolation.
        converged: False if the bias was still too large at `max_levels`.
        levels: The diagnostics of each level, from the coarsest.
        sensitivities: If asked for, the `estimate`, `std_error` and `bias` of the
            derivatives, each a dict with the keys "y0" and "args".
        solver_steps: All steps taken, with the pilot runs that chose the coarsest level.
        solver: The name of the solver.
        coupling: The name of the coupling.
        quasi: Whether the samples were Sobol points. A level's mean is then better than
            its `variance` over its `samples` suggests.
        backend: "native" or "xla", whichever ran the paths.
    """

    converged: bool
    levels: tuple[Level, ...]
    sensitivities: Estimate | None
    solver_steps: int
    solver: str
    coupling: str
    quasi: bool = False
    backend: Backend = "xla"

    def _column(self, name: str) -> np.ndarray:
        """A field of the levels, with a column for each value of the payoff."""
        return np.array([_flat(getattr(level, name)) for level in self.levels])

    def __repr__(self) -> str:
        estimate, error, bias = map(_flat, (self.estimate, self.std_error, self.bias))
        worst = np.argmax(error**2 + bias**2)
        title = f"{estimate[worst]:.7g} ± {error[worst]:.2g}, bias {bias[worst]:.2g}"
        if estimate.size > 1:
            title += f" (value {worst}, the least accurate of {estimate.size})"
        lines = [
            title if self.converged else f"{title}: NOT CONVERGED",
            f"{self.solver}, {self.coupling} coupling, {self.solver_steps:.3g} steps"
            + ", Sobol points" * self.quasi,
            f"{'steps':>8}{'samples':>13}{'mean':>12}{'variance':>12}{'kurtosis':>10}"
            f"{'time (s)':>10}",
        ]
        for level in self.levels:
            mean, variance, kurtosis = (
                _flat(x)[worst] for x in (level.mean, level.variance, level.kurtosis)
            )
            lines.append(
                f"{level.steps:8}{level.samples:13}{mean:12.3e}{variance:12.3e}"
                f"{kurtosis:10.1f}{level.seconds:10.3f}"
            )
        if estimate.size > 1:
            lines += lines_of("estimate", self.estimate, self.std_error, self.bias)
        if slopes := self.sensitivities:
            lines += lines_of(
                "sensitivities", slopes.estimate, slopes.std_error, slopes.bias
            )
        return "\n".join(lines)

    def plot(self) -> Any:
        """A matplotlib figure of each level's variance, mean, samples and kurtosis.

        Dashed lines show the fine payoff alone. This needs the "plot" extra.
        """
        pyplot = import_extra("matplotlib.pyplot", "plot")
        figure, axes = pyplot.subplots(2, 2, figsize=(9, 7), layout="constrained")
        steps = [level.steps for level in self.levels]
        names = ("variance", "mean", "samples", "kurtosis")
        for panel, name in zip(axes.flat, names, strict=True):
            panel.plot(steps, np.abs(self._column(name)), marker="o")
            if name in ("variance", "mean"):
                panel.set_prop_cycle(None)
                panel.plot(steps, np.abs(self._column(f"payoff_{name}")), "--")
            panel.set_xscale("log", base=2)
            label = "|mean|" if name == "mean" else name
            panel.set(yscale="log", xlabel="steps of a fine path", ylabel=label)
            panel.grid(alpha=0.3)
        figure.suptitle(f"{self.solver}, {self.coupling} coupling")
        return figure


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])
