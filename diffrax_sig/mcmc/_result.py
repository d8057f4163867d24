"""What `sample` returns, and how it prints."""

import re
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._checks import import_extra, is_traced
from .._numerics import unpickling
from .._printing import has_numbers
from ..backend import Backend
from ._host import to_host
from ._state import Info, State

_MOST_ROWS = 20
_MOST_DIAGNOSED = 1000
_FEWEST_TO_BE_STUCK = 32


class Result(eqx.Module):
    """The draws of `sample`. It prints as a summary, with ArviZ's ESS and R-hat.

    Attributes:
        samples: A pytree like the position, with axes [chain, draw, ...] on each leaf.
        logdensity: The log-density of each draw.
        info: The counts of steps and divergences on the way to each draw.
        state: Pass it as `initial_position` to continue. `state.tuning` is what warm-up
            learnt.
        backend: "native" or "xla", whichever ran the chains.
    """

    samples: PyTree[Float[Array, "chains draws ..."]]
    logdensity: Float[Array, "chains draws"]
    info: Info
    state: State
    _warmup_cost: Int[Array, "..."]
    backend: Backend = eqx.field(static=True, default="xla")

    __setstate__ = unpickling(backend="xla")

    @property
    def num_grad_evals(self) -> Any:
        """The gradients of all chains after warm-up, rejected steps included."""
        return _total(to_host(self.info).num_grad_evals)

    @property
    def num_warmup_grad_evals(self) -> Any:
        return _total(self._warmup_cost)

    @property
    def num_divergences(self) -> Any:
        """Steps after warm-up that blew up or left the support at the minimum size."""
        return _total(self.info.divergences)

    @property
    def num_minimum_steps(self) -> Any:
        """Steps after warm-up that missed the tolerance at the minimum size."""
        return _total(self.info.minimum_steps)

    def to_arviz(self) -> Any:
        """ArviZ's `InferenceData`, or from ArviZ 1.0 on its `DataTree`.

        A parameter named like an axis, such as `draw`, gains a `_`, and `/` becomes `.`.
        """
        statistics = {
            "lp": self.logdensity,
            "diverging": self.info.divergences > 0,
            "n_steps": self.info.accepted_steps,
            **self.info._asdict(),
        }
        return _to_arviz(posterior=named(self.samples), sample_stats=statistics)

    def __repr__(self) -> str:
        if not has_numbers(self) or np.ndim(self.logdensity) != 2:
            return f"Result(samples={eqx.tree_pformat(self.samples)})"
        (chains, draws), tuning = self.logdensity.shape, self.state.tuning
        mode = "adaptive steps near" if tuning.adaptive else "fixed steps of"
        size = f"Langevin sampling: {chains} chains of {draws} draws."
        accepted = 2 * _total(self.info.accepted_steps) / max(self.num_grad_evals, 1)
        lines = [
            f"Adjusted {size} The Metropolis test passed {accepted:.0%}."
            if tuning.adjusted
            else f"Unadjusted {size} check_bias measures the bias.",
            *_table(named(self.samples)),
            f"Friction {tuning.friction:.3g}, interval {tuning.interval:.3g}, {mode} "
            f"{tuning.step_size:.3g}; {self.num_grad_evals / (chains * draws):.3g} "
            "gradients a draw.",
            trouble(self) or "No divergences, and no steps at the minimum size.",
        ]
        return "\n".join(lines)


UNSETTLED = (
    "Warm-up ended before the chains had settled, so the draws may be wrong. Check that "
    "the density is proper, and raise num_warmup, start nearer its bulk or use float64."
)


def trouble(result: Result) -> str:
    """A warning, or nothing if all went well."""
    tuning, steps = result.state.tuning, np.asarray(result.info.accepted_steps)
    problems = [] if tuning.settled else [UNSETTLED]
    if tuning.adjusted and result.num_divergences:
        problems.append(
            f"{result.num_divergences} divergences: the chains may be missing a region "
            "that is too narrow for their step. Reparameterise the model, shorten the "
            "step, or leave out adjusted=True, so that steps adapt."
        )
    elif result.num_divergences or result.num_minimum_steps:
        advice = "rescale or reparameterise the model, or use float64"
        problems.append(
            f"{result.num_divergences} divergences and {result.num_minimum_steps} steps "
            "at the minimum size: the draws may be biased. Transform bounded parameters "
            f"to the real line, and {advice if tuning.adaptive else 'shorten the step'}."
        )
    elif steps.shape[-1] >= _FEWEST_TO_BE_STUCK and not steps.any(axis=-1).all():
        problems.append(
            "A chain rejected every trajectory, so its draws are all one point. Shorten "
            "the step or the interval, or let warm-up choose them."
        )
    return " ".join(problems)


def named(tree: PyTree[Array]) -> dict[str, np.ndarray]:
    """The leaves by their paths, as names that ArviZ keeps. A lone array is called x.

    A slash becomes a dot, and a name that an axis or another leaf has gains a `_`.
    """
    found = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        found.append(
            (name if name[:1].isidentifier() else f"x{name}", np.asarray(leaf))
        )
    given = {name for name, _ in found}
    leaves = {}
    for name, leaf in found:
        safe = name.replace("/", ".")
        while (
            re.fullmatch(r"chain|draw|.*_dim_\d+", safe)
            or safe in leaves
            or (safe != name and safe in given)
        ):
            safe += "_"
        leaves[safe] = leaf
    return leaves


def _total(counts: Array) -> Any:
    if is_traced(counts):
        return jnp.sum(counts)
    return int(np.sum(np.asarray(counts), dtype=np.int64))


def _to_arviz(**groups: dict[str, Any]) -> Any:
    arviz = import_extra("arviz", "arviz")
    groups = jax.tree.map(np.asarray, groups)
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups)
    return arviz.from_dict(groups)


def _table(leaves: dict[str, np.ndarray]) -> list[str]:
    columns = {}
    for name, leaf in leaves.items():
        for index in np.ndindex(leaf.shape[2:]):
            if len(columns) == _MOST_DIAGNOSED:
                break
            columns[name + (str(list(index)) if index else "")] = np.float64(
                leaf[:, :, *index]
            )
    try:
        arviz = import_extra("arviz", "arviz")
    except ImportError as error:
        ess = rhat = np.full(len(columns), np.nan)
        note = f"No ESS or R-hat. {error}"
    else:
        ess = np.array([float(arviz.ess(x)) for x in columns.values()])
        rhat = np.array([_rhat(arviz, x) for x in columns.values()])
        size = sum(leaf[0, 0].size for leaf in leaves.values())
        note = (
            f"Over {len(columns)} of {size} coordinates, the smallest ESS is "
            f"{ess.min():.0f} and the largest R-hat {rhat.max():.3f}."
        )
    width = max(map(len, list(columns)[:_MOST_ROWS]))
    rows = [
        f"{name:<{width}} {x.mean():>10.4g} {x.std():>10.4g} {e:>8.0f} {r:>7.3f}"
        for (name, x), e, r in zip(
            columns.items(), ess[:_MOST_ROWS], rhat, strict=False
        )
    ]
    header = f"{'':<{width}} {'mean':>10} {'sd':>10} {'ESS':>8} {'R-hat':>7}"
    return [header, *rows, note]


def _rhat(arviz: Any, draws: np.ndarray) -> float:
    """ArviZ wants two chains, so a lone chain is compared with its own second half."""
    if len(draws) == 1:
        draws = draws[:, : draws.size // 2 * 2].reshape(2, -1)
    return float(arviz.rhat(draws))
