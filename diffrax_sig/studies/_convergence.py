"""Measuring how fast solvers converge on an SDE."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import diffrax
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._checks import as_count, as_function, is_traced
from ..backend import Backend, progress_bar
from ..brownian import Stream
from ..diagnostics import cause_of
from ..engine import Outcome
from ..equations import AbstractSDE, check_sde, choose_solver
from ..events import Fault, check_events, cuts_steps
from ..signature import flatten
from ..stepping import name_of
from ._designs import BySteps, ByTolerance
from ._study import Convergence, Run, SolverConvergence

Solver = diffrax.AbstractSolver

# The most values that a study holds for its reference solution.
_MAX_VALUES = 2**28


def convergence(
    sde: AbstractSDE,
    solvers: Mapping[str, Solver] | Sequence[Solver] | Solver | None,
    *,
    key: PRNGKeyArray | int,
    paths: int,
    steps: Sequence[int] | None = None,
    tolerances: Sequence[float] | None = None,
    observable: Callable[[PyTree[Array]], PyTree[Array]] | None = None,
    reference: Solver | None = None,
    refinement: int = 16,
    dtmin: float | None = None,
    progress: bool = True,
    backend: Backend | None = None,
) -> Convergence:
    """Strong and weak errors at t1, fitted orders and run times, for any solvers.

    Every solve of path i shares one Brownian path with a finer reference solve. The
    step count does not recompile. Times are of separate solves on this package's noise, for
    Diffrax's solvers too. Rounding in float32 adds about 1e-7 of the state a step.

    Args:
        sde: The equation.
        solvers: Solvers, ours or Diffrax's, or a mapping from names to them. None
            takes the one that `simulate` would.
        key: One JAX key, or an integer seed.
        paths: How many paths.
        steps: The numbers of equal steps to try.
        tolerances: In place of `steps`, values to try as both rtol and atol.
        observable: A function of the final state whose mean gives the weak error. The
            default is the state.
        reference: The reference's solver. None chooses one as `simulate` does.
        refinement: The reference's steps are this many times shorter than the shortest
            ones tried, or its tolerance this many times tighter.
        dtmin: With `tolerances`, as in `simulate`.
        progress: Show a bar once the study has lasted two seconds.
        backend: As in `simulate`.
    """
    check_sde(sde)
    sde = sde.up_to_date()
    if (steps is None) == (tolerances is None):
        raise ValueError("convergence needs either steps or tolerances, and not both.")
    if dtmin is not None and tolerances is None:
        raise ValueError(
            "dtmin bounds adaptive steps, but got steps and no tolerances."
        )
    if observable is not None:
        as_function("observable", observable, "y")
    if is_traced(sde, key):
        raise TypeError(
            "convergence times its solves, so it cannot run under jit or grad."
        )
    adaptive = steps is None
    check_events(sde)
    named = _named(sde, solvers, adaptive)
    if not named:
        raise ValueError(
            "solvers is empty; pass at least one, or None for the default."
        )
    reference = _chosen(sde, reference, adaptive)
    paths = as_count("paths", paths, least=2, most=_MAX_VALUES // max(sde.size, 1))
    refinement = as_count("refinement", refinement, least=2)
    stream, everyone = Stream.from_key(key), [reference, *named.values()]
    if adaptive:
        design = ByTolerance(
            sde, stream, paths, tolerances, refinement, dtmin, everyone, backend
        )
    else:
        design = BySteps(sde, stream, paths, steps, refinement, everyone, backend)

    exact = design.solve(reference, design.finest)
    described = f"{name_of(reference)} {design.describe_finest}"
    if exact.status.any():
        cause = "call simulate with these settings to see why"
        if (worst := int(exact.status.max())) >= min(Fault):
            cause = f"they {cause_of(worst)}"
        raise RuntimeError(
            f"The reference solve, {described}, failed on "
            f"{np.count_nonzero(exact.status)} of {paths} paths; {cause}."
        )
    exact_values = _values(exact, observable)
    results = {}
    with progress_bar(len(named) * len(design.settings), "run", progress) as bar:
        for name, solver in named.items():
            runs = []
            for setting in design.settings:
                outcome = design.solve(solver, setting)
                errors = map(np.subtract, _values(outcome, observable), exact_values)
                if not runs:
                    design.solve(solver, setting, coupled=False)  # It may compile.
                start = time.perf_counter()
                design.solve(solver, setting, coupled=False)
                seconds = time.perf_counter() - start
                taken = float(np.mean(np.asarray(outcome.accepted + outcome.rejected)))
                runs.append(Run(taken, next(errors), next(errors), seconds))
                bar.update()
            results[name] = SolverConvergence.of(runs)
    return Convergence(results, paths, described)


def _chosen(sde: AbstractSDE, solver: Any, adaptive: bool) -> Solver:
    """Steps that events cut are on a tree, as those of varying length are."""
    return choose_solver(sde, solver, adaptive=adaptive, previsible=cuts_steps(sde))


def _named(sde: AbstractSDE, solvers: Any, adaptive: bool) -> dict[str, Solver]:
    check = lambda solver: _chosen(sde, solver, adaptive)
    if isinstance(solvers, Mapping):
        return {str(name): check(solver) for name, solver in solvers.items()}
    named = {}
    for solver in map(
        check, solvers if isinstance(solvers, list | tuple) else [solvers]
    ):
        name = name_of(solver)
        named[f"{name} #{len(named) + 1}" if name in named else name] = solver
    return named


def _values(
    outcome: Outcome, observable: Callable | None
) -> list[Float[np.ndarray, "paths _"]]:
    """The final states and their observables, NaN where a path failed."""
    finals = jax.tree.map(lambda ys: ys[:, 0], outcome.ys)
    failed = np.asarray(outcome.status)[:, None] != 0
    tables = (
        jax.vmap(lambda y, f=f: flatten(f(y) if f else y))(finals)
        for f in (None, observable)
    )
    tables = (np.hstack([x.real, x.imag]) if np.iscomplexobj(x) else x for x in tables)
    return [np.where(failed, np.nan, np.asarray(table, np.float64)) for table in tables]
