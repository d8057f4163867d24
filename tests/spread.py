"""Jobs whose counts do not divide between devices. test_devices.py runs them."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig


def results(mesh):
    sde, options = dsig.models.oscillator(), {"key": 0, "mesh": mesh}
    fixed = lambda sde: dsig.simulate(sde, paths=7, dt=0.25, ts=[0.5, 1], **options).ys
    loss = lambda sigma: fixed(dsig.models.oscillator(sigma=sigma)).sum()
    adaptive = dsig.simulate(sde, paths=7, atol=0.1, **options)
    price = dsig.mlmc(sde, jnp.cos, rmse=0.01, **options)
    density = lambda x: -jnp.sum(x**2) / 2
    chains = dsig.mcmc.sample(
        density, jnp.ones(2), num_samples=5, num_chains=3, num_warmup=20, **options
    )
    values = {
        "fixed": fixed(sde),
        "jitted": jax.jit(lambda: fixed(sde))(),
        "gradient": jax.jit(jax.grad(loss))(1.0),
        "adaptive": adaptive.ys,
        "mlmc": price.estimate,
        "mcmc": chains.samples,
    }
    return {name: np.asarray(value).tolist() for name, value in values.items()}


if __name__ == "__main__":
    cores, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # It compiles sooner.
    if cluster:
        address, rank = cluster
        jax.distributed.initialize(
            address, 2, int(rank), coordinator_bind_address=address
        )
    mesh = dsig.device_mesh(cpu_cores=int(cores))
    print(json.dumps({"devices": mesh.size, **results(mesh)}))
