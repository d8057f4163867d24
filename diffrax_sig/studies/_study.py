"""The results of a convergence study."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._checks import import_extra

Column = Float[np.ndarray, " runs"]


class Run(NamedTuple):
    """One solve of every path, and its differences from the reference."""

    steps: float
    state_error: Float[np.ndarray, "paths coordinates"]
    observable_error: Float[np.ndarray, "paths outputs"]
    seconds: float


@dataclasses.dataclass(frozen=True)
class SolverConvergence:
    """One solver's errors at t1, with an entry for each step count or tolerance.

    Attributes:
        steps: The steps of a path; for adaptive runs their mean, rejected ones included.
        strong_error: The root mean square of the Euclidean distance to the reference.
            It is NaN if any path failed.
        strong_std_error: Its standard error.
        weak_error: The Euclidean norm of the error in the observable's mean.
        weak_std_error: Its standard error.
        seconds: The time to solve all paths, without compilation.
        failed: How many paths failed or left the finite numbers.
    """

    steps: Column
    strong_error: Column
    strong_std_error: Column
    weak_error: Column
    weak_std_error: Column
    seconds: Column
    failed: Column

    @staticmethod
    def of(runs: Sequence[Run]) -> "SolverConvergence":
        return SolverConvergence(*map(np.asarray, zip(*map(_row, runs), strict=True)))

    @property
    def strong_order(self) -> float:
        """The least-squares slope of log error against log step, or NaN."""
        return _order(self.steps, self.strong_error, self.strong_error > 0)

    @property
    def weak_order(self) -> float:
        """As `strong_order`, over the errors that exceed three standard errors."""
        resolved = self.weak_error > 3 * self.weak_std_error
        return _order(self.steps, self.weak_error, resolved)


def _row(run: Run) -> tuple[Any, ...]:
    steps, state_error, observable_error, seconds = run
    paths = len(state_error)
    failed = int(np.sum(~np.isfinite(state_error).all(axis=1)))
    if failed:
        return steps, np.nan, np.nan, np.nan, np.nan, seconds, failed
    with np.errstate(over="ignore", invalid="ignore"):
        squared = np.sum(state_error**2, axis=1)
        strong = np.sqrt(squared.mean())
        strong_spread = squared.std(ddof=1) / (2 * strong) if strong else 0.0
        weak = np.linalg.norm(observable_error.mean(axis=0))
        weak_spread = np.linalg.norm(observable_error.std(axis=0, ddof=1))
    root = np.sqrt(paths)
    return steps, strong, strong_spread / root, weak, weak_spread / root, seconds, 0


def _order(steps: Column, errors: Column, usable: np.ndarray) -> float:
    usable = usable & np.isfinite(errors)
    if len(set(steps[usable])) < 2:
        return float("nan")
    return float(-np.polyfit(np.log(steps[usable]), np.log(errors[usable]), 1)[0])


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Convergence(Mapping[str, SolverConvergence]):
    """What `convergence` returns: a mapping from solvers' names to their results.

    It prints as a table.

    Attributes:
        paths: The number of paths.
        reference: How the reference solution was made.
    """

    _results: dict[str, SolverConvergence]
    paths: int
    reference: str

    def __getitem__(self, name: str) -> SolverConvergence:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        lines = [
            f"{self.paths} paths, against {self.reference}",
            f"{'steps':>10}{'strong error':>22}{'weak error':>22}{'time (s)':>12}",
        ]
        shown = lambda order: "not resolved" if np.isnan(order) else f"{order:.2f}"
        for name, result in self.items():
            lines.append(
                f"{name}: strong order {shown(result.strong_order)}, "
                f"weak order {shown(result.weak_order)}"
            )
            for row in zip(*dataclasses.astuple(result), strict=True):
                steps, strong, strong_se, weak, weak_se, seconds, failed = row
                errors = f"{strong:12.2e} ± {strong_se:.1e}{weak:12.2e} ± {weak_se:.1e}"
                errors = f"{f'{failed} paths failed':>44}" if failed else errors
                lines.append(f"{steps:10.6g}{errors}{seconds:12.4f}")
        return "\n".join(lines)

    def plot(self) -> Any:
        """A matplotlib figure of the errors against steps and time.

        This needs the "plot" extra.
        """
        pyplot = import_extra("matplotlib.pyplot", "plot")
        ticker = import_extra("matplotlib.ticker", "plot")
        figure, axes = pyplot.subplots(1, 3, figsize=(13, 4), layout="constrained")
        panels = (("steps", "strong"), ("steps", "weak"), ("seconds", "strong"))
        for panel, (x, kind) in zip(axes, panels, strict=True):
            for name, result in self.items():
                panel.errorbar(
                    getattr(result, x),
                    getattr(result, f"{kind}_error"),
                    getattr(result, f"{kind}_std_error"),
                    marker="o",
                    label=f"{name}, order {result.strong_order:.2f}",
                )
            panel.set(xscale="log", yscale="log", xlabel=x, ylabel=f"{kind} error")
            # Over less than a decade, Matplotlib's own labels run into each other.
            panel.xaxis.set_major_locator(ticker.LogLocator(base=2, numticks=6))
            panel.xaxis.set_major_formatter("{x:.0f}" if x == "steps" else "{x:.2g}")
            panel.xaxis.set_minor_locator(ticker.NullLocator())
            panel.grid(alpha=0.3)
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
        return figure
