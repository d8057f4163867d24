"""The sampler as a kernel for `numpyro.infer.MCMC`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._checks import describe, import_extra
from ..brownian._stream import Stream
from ._options import Options
from ._run import next_draw
from ._state import Info, State, map_chains
from ._target import Target, as_position
from ._warmup import warmed_up


class KernelState(NamedTuple):
    """Any of these fields can be named in `MCMC.run(extra_fields=...)`."""

    i: Int[Array, ""]
    z: PyTree[Array]
    potential_energy: Array
    diverging: Bool[Array, ""]
    num_steps: Int[Array, ""]
    info: Info
    chain: State
    rng_key: PRNGKeyArray


def numpyro_kernel(
    model: Callable[..., Any], *, init_strategy: Any = None, **options: Any
) -> Any:
    """The sampler of `sample` as a kernel, to pass to `numpyro.infer.MCMC` for `NUTS`.

    Constrained parameters are sampled on the real line and mapped back. The kernel runs
    the whole warm-up, of `MCMC`'s `num_warmup`, when it starts, and vectorised chains
    share it. The extra field `num_steps` counts gradients as it does for NUTS, and `info`
    holds an `Info`. It needs the "numpyro" extra.

    Args:
        model: A NumPyro model whose latent sites are continuous.
        init_strategy: One of NumPyro's, by default `init_to_uniform`.
        **options: `tolerance`, `dense_mass`, `inverse_mass_matrix`, `friction`,
            `interval`, `step_size` and `adaptive`, as in `sample`.
    """
    infer = import_extra("numpyro.infer", "numpyro")
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model, but got {describe(model)}.")
    if "num_warmup" in options:
        raise TypeError("Pass num_warmup to numpyro.infer.MCMC, not to its kernel.")
    Options(**options)
    # The base class is optional, so it is joined only now.
    kernel = type("LangevinKernel", (_Kernel, infer.mcmc.MCMCKernel), {})
    return kernel(model, init_strategy or infer.init_to_uniform, options)


class _Kernel:
    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(self, model: Callable[..., Any], init_strategy: Any, options: dict):
        self.model, self._init_strategy, self._options = model, init_strategy, options
        self._potential: Any = None
        self._postprocess: Any = None
        self._num_warmup = 0
        self._last: tuple[Any, Any, Any] | None = None
        # MCMC looks for this attribute, and starts the kernel afresh while it is None.
        self._sample_fn: Any = None

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Any,
        model_args: tuple,
        model_kwargs: dict,
    ) -> KernelState:
        is_one = import_extra("numpyro.util", "numpyro").is_prng_key(rng_key)
        keys = jax.vmap(jax.random.split, out_axes=1)(
            rng_key[None] if is_one else rng_key
        )
        util = import_extra("numpyro.infer.util", "numpyro")
        found, self._potential, self._postprocess, _ = util.initialize_model(
            keys[0, 0] if is_one else keys[0],
            self.model,
            dynamic_args=True,
            init_strategy=self._init_strategy,
            model_args=model_args,
            model_kwargs=model_kwargs,
        )
        self._num_warmup, self._sample_fn = num_warmup, self.sample
        positions = as_position(found.z if init_params is None else init_params)
        positions = jax.tree.map(lambda x: x[None], positions) if is_one else positions
        chains, _ = warmed_up(
            Target.of(self._logdensity(model_args, model_kwargs), positions),
            positions,
            Options(num_warmup=num_warmup, **self._options),
            Stream.from_key(keys[1, 0]).child(0),
        )

        def one(index: Any, key: PRNGKeyArray) -> KernelState:
            chain = map_chains(lambda x: x[index], chains)
            zero = jnp.int32(0)
            return _record(zero, chain, Info(zero, zero, zero, zero), key)

        if is_one:
            return one(0, keys[1, 0])
        return jax.vmap(one)(jnp.arange(len(rng_key)), keys[1])

    def sample(
        self, state: KernelState, model_args: tuple, model_kwargs: dict
    ) -> KernelState:
        logdensity_fn = self._logdensity(model_args, model_kwargs)

        def one(state: KernelState) -> KernelState:
            key, step_key = jax.random.split(state.rng_key)
            # Warm-up is done, so MCMC's own warm-up iterations have nothing left to do.
            chain, info = next_draw(
                logdensity_fn,
                state.chain,
                Stream.from_key(step_key),
                moves=state.i >= self._num_warmup,
            )
            return _record(state.i + 1, chain, info, key)

        return jax.vmap(one)(state) if jnp.ndim(state.i) else one(state)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Any:
        if self._postprocess is None:
            return lambda z: z
        return self._postprocess(*model_args, **(model_kwargs or {}))

    def get_diagnostics_str(self, state: KernelState) -> str:
        return f"{state.num_steps} gradients, unadjusted"

    def _logdensity(self, model_args: tuple, model_kwargs: dict) -> Any:
        """The same function for the same arguments, so that chains share their code."""
        leaves, structure = jax.tree.flatten((model_args, model_kwargs))
        identity = structure, list(map(id, leaves))
        if self._last is None or self._last[0] != identity:
            potential = self._potential(*model_args, **(model_kwargs or {}))
            # Holding the leaves keeps their ids from being reused.
            self._last = identity, leaves, lambda z: -potential(z)
        return self._last[2]


def _record(i: Array, chain: State, info: Info, key: PRNGKeyArray) -> KernelState:
    # NumPyro reports one kind of trouble, so steps at the minimum size count as it too.
    diverging, cost = info.divergences + info.minimum_steps > 0, info.num_grad_evals
    return KernelState(
        i, chain.position, -chain.logdensity, diverging, cost, info, chain, key
    )
