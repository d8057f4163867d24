"""The sampler as a kernel for `numpyro.infer.MCMC`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._checks import as_key, describe, import_extra
from ..brownian import Stream
from ._audit import warn_after_warm_up
from ._host import namespace, to_device, to_host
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
    num_warmup: Int[Array, ""] | int = 0


def numpyro_kernel(
    model: Callable[..., Any], *, init_strategy: Any = None, **options: Any
) -> Any:
    """The sampler of `sample` as a kernel, to pass to `numpyro.infer.MCMC` for `NUTS`.

    Constrained parameters are sampled on the real line and mapped back. The kernel runs
    the whole warm-up, of `MCMC`'s `num_warmup`, when it starts, and vectorised chains
    share it. `MCMC`'s own warm-up iterations then move by about one step each. The extra
    field `num_steps` counts gradients as it does for NUTS, and `info` holds an `Info`. It
    needs the "numpyro" extra.

    Args:
        model: A NumPyro model whose latent sites are continuous.
        init_strategy: One of NumPyro's, by default `init_to_uniform`.
        **options: `adjusted`, `tolerance`, `dense_mass`, `inverse_mass_matrix`,
            `friction`, `interval`, `step_size` and `adaptive`, as in `sample`.
    """
    infer = import_extra("numpyro.infer", "numpyro")
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model, but got {describe(model)}.")
    if "num_warmup" in options:
        raise TypeError("Pass num_warmup to numpyro.infer.MCMC, not to its kernel.")
    Options(**options)
    return _new_kernel(model, init_strategy or infer.init_to_uniform, options)


def _new_kernel(*arguments: Any) -> Any:
    return _kernel_class()(*arguments)


@functools.cache
def _kernel_class() -> type:
    """The base class is optional, so it is joined only when it is needed."""
    base = import_extra("numpyro.infer.mcmc", "numpyro").MCMCKernel
    return type("LangevinKernel", (_Kernel, base), {})


class _Kernel:
    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(self, model: Callable[..., Any], init_strategy: Any, options: dict):
        self.model, self._init_strategy, self._options = model, init_strategy, options
        self._potential: Any = None
        self._postprocess: Any = None
        self._last: tuple[Any, Any, Any] | None = None
        # MCMC looks for this attribute, and starts the kernel afresh while it is None.
        self._sample_fn: Any = None

    def __reduce__(self) -> tuple:
        """As with NUTS, what `init` made is left out of a pickle."""
        return _new_kernel, (self.model, self._init_strategy, self._options)

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Any,
        model_args: tuple,
        model_kwargs: dict,
    ) -> KernelState:
        if np.shape(rng_key)[-1:] == (4,) and rng_key.dtype == np.uint32:
            # NumPyro would take the four words of a legacy key for four keys.
            rng_key = (as_key if rng_key.ndim == 1 else jax.vmap(as_key))(rng_key)
        is_one = import_extra("numpyro.util", "numpyro").is_prng_key(rng_key)
        model_key, key = (_split if is_one else jax.vmap(_split))(rng_key)
        util = import_extra("numpyro.infer.util", "numpyro")
        found, self._potential, self._postprocess, _ = util.initialize_model(
            model_key,
            self.model,
            dynamic_args=True,
            init_strategy=self._init_strategy,
            model_args=model_args,
            model_kwargs=model_kwargs,
            validate_grad=False,  # That would compile each of its operations apart.
        )
        self._sample_fn = self.sample
        positions = found if init_params is None else init_params
        positions = positions.z if isinstance(positions, util.ParamInfo) else positions
        positions = to_host(as_position(positions))
        positions = jax.tree.map(lambda x: x[None], positions) if is_one else positions
        options = Options(num_warmup=num_warmup, **self._options)
        logdensity_fn = self._logdensity(model_args, model_kwargs)
        target = Target.of(logdensity_fn, positions, backend=options.warm_up_backend)
        stream = Stream.from_key(key if is_one else key[0]).child(0)
        target, chains, _ = warmed_up(target, positions, options, stream)
        if num_warmup:
            warn_after_warm_up(target, chains, stream)

        xp, shape = namespace(chains), () if is_one else (len(rng_key),)
        each = lambda x: xp.broadcast_to(x, shape + np.shape(x))
        if is_one:
            chains = map_chains(lambda x: x[0], chains)
        chains = chains._replace(tuning=jax.tree.map(each, chains.tuning))
        zero, last = each(np.int32(0)), each(np.int32(num_warmup))
        return to_device(_record(zero, chains, Info(*[zero] * 4), key, last))

    def sample(
        self, state: KernelState, model_args: tuple, model_kwargs: dict
    ) -> KernelState:
        logdensity_fn, is_one = (
            self._logdensity(model_args, model_kwargs),
            not jnp.ndim(state.i),
        )
        target = Target.of(logdensity_fn, state.z, batched=not is_one)

        def one(state: KernelState) -> KernelState:
            # Warm-up is done, so MCMC's own warm-up iterations need not go far.
            tuning = state.chain.tuning
            brief = jnp.minimum(tuning.step_size, tuning.interval)
            interval = jnp.where(state.i < state.num_warmup, brief, tuning.interval)
            chain = state.chain._replace(tuning=tuning._replace(interval=interval))
            # The chain's counter moves on, so one key serves all its draws. Hashing it
            # here would lengthen a compilation that MCMC may repeat for each chain.
            words = jax.random.key_data(state.rng_key)
            chain, info = next_draw(target, chain, Stream(words[0], words[1]))
            chain = chain._replace(tuning=tuning)
            return _record(state.i + 1, chain, info, state.rng_key, state.num_warmup)

        return one(state) if is_one else jax.vmap(one)(state)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Any:
        if self._postprocess is None:
            return lambda z: z
        return self._postprocess(*model_args, **(model_kwargs or {}))

    def get_diagnostics_str(self, state: KernelState) -> str:
        kind = "adjusted" if state.chain.tuning.adjusted else "unadjusted"
        return f"{state.num_steps} gradients, {kind}"

    def _logdensity(self, model_args: tuple, model_kwargs: dict) -> Any:
        """The same function for the same arguments, so that chains share their code."""
        leaves, structure = jax.tree.flatten((model_args, model_kwargs))
        identity = structure, list(map(id, leaves))
        if self._last is None or self._last[0] != identity:
            potential = self._potential(*model_args, **(model_kwargs or {}))
            # Holding the leaves keeps their ids from being reused.
            self._last = identity, leaves, lambda z: -potential(z)
        return self._last[2]


@jax.jit
def _split(key: PRNGKeyArray) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    first, second = jax.random.split(key)
    return first, second


def _record(
    i: Array, chain: State, info: Info, key: PRNGKeyArray, num_warmup: Any
) -> KernelState:
    # NumPyro reports one kind of trouble, so steps at the minimum size count as it too.
    diverging, cost = info.divergences + info.minimum_steps > 0, info.num_grad_evals
    energy = -chain.logdensity
    return KernelState(
        i, chain.position, energy, diverging, cost, info, chain, key, num_warmup
    )
