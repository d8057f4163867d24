"""The peers of filters.py, as a program that an environment of theirs runs.

Each line of its input asks for runs of one filter, and gets a line with their results.
"""

import functools
import json
import math
import sys
import time
import warnings

import numpy as np

from ._problems import PROBLEMS


def by_particles(problem, data, scheme, steps, count, *, quasi):
    import particles
    from scipy.special import ndtri

    size, h = len(problem.start), problem.gap / steps

    class Model(particles.FeynmanKac):
        du = size

        def normals(self, *shape):
            return self.random.standard_normal((*shape, size, count), np.float32)

        def M0(self, _):
            return self.first(self.normals().T)

        def Gamma0(self, u):
            return self.first(ndtri(u).reshape(count, size))

        def first(self, z):
            return (problem.start + problem.spread * z).astype(np.float32).squeeze()

        def M(self, t, xp):
            return self.moved(xp, (self.normals() for _ in range(steps)))

        def Gamma(self, t, xp, u):
            """Sobol's points give each W over the whole gap, and a bridge the steps."""
            z, total = self.normals(steps), ndtri(u).reshape(count, size).T
            z += (total / math.sqrt(steps)).astype(np.float32) - z.mean(0)
            return self.moved(xp, z)

        def moved(self, xp, normals):
            y = list(np.ascontiguousarray(xp.reshape(count, size).T))
            for z in normals:
                y = problem.step(scheme, y, z, h)
            return np.array(y).T.squeeze()

        def logG(self, t, xp, x):
            return problem.log_density(
                data[t], x.reshape(count, size)[:, 0].astype(float)
            )

    def run(seed):
        model = Model(len(data))
        model.random = np.random.Generator(np.random.SFC64(seed))
        smc = particles.SMC(model, count, qmc=quasi, collect="off")
        smc.run()
        return smc.logLt

    return run


def by_pypomp(problem, data, scheme, steps, count):
    import jax
    import pandas as pd
    import pypomp
    import pypomp.functional

    names = list("xyz"[: len(problem.start)])

    def rinit(theta_, key, covars, t0):
        y = problem.spread * jax.random.normal(key, (len(names),)) + np.array(
            problem.start
        )
        return dict(zip(names, y, strict=True))

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        keys = jax.random.split(key, len(names))
        normals = [jax.random.normal(x, X_["x"].shape) for x in keys]
        y = problem.step(scheme, [X_[x] for x in names], normals, dt)
        return dict(zip(names, y, strict=True))

    def dmeas(Y_, X_, theta_, covars, t):
        return problem.log_density(Y_["datum"], X_["x"])

    ys = pd.DataFrame({"datum": data}, index=problem.gap * np.arange(len(data)))
    theta = pypomp.PompParameters({"unused": 1.0})
    model = pypomp.Pomp(ys, theta, names, 0.0, rinit, rproc, dmeas=dmeas, nstep=steps)
    struct = model.to_struct()

    @jax.jit
    def run(seed):
        keys = jax.random.key(seed)[None, None]
        found = pypomp.functional.pfilter(struct, np.ones((1, 1)), count, keys, 0.5)
        return found["logLik"].reshape(())

    return run


def by_dynestyx(problem, data, scheme, steps, count):
    """With the steps written out, in place of its Diffrax solve on a tree."""
    import dynestyx
    import jax
    import jax.numpy as jnp
    import numpyro.distributions as distributions
    from dynestyx.inference.configs.filter import PFConfig

    size, h = len(problem.start), problem.gap / steps

    class Transition(distributions.Distribution):
        pytree_data_fields = ("y",)
        support = distributions.constraints.real_vector

        def __init__(self, y):
            self.y = y
            super().__init__((), (size,))

        def sample(self, key, sample_shape=()):
            step = lambda y, z: (problem.step(scheme, y, z, h), None)
            normals = jax.random.normal(key, (steps, size))
            return jnp.stack(jax.lax.scan(step, list(self.y), normals)[0])

    normal = lambda mean, sd: distributions.Normal(mean, sd).to_event(1)
    model = dynestyx.DynamicalModel(
        initial_condition=normal(jnp.array(problem.start), problem.spread),
        state_evolution=lambda x, u, t_now, t_next: Transition(x),
        observation_model=lambda x, u, t: normal(x[:1], problem.error),
    )
    ts, values = problem.gap * jnp.arange(len(data)), jnp.array(data)[:, None]

    @jax.jit
    def run(seed):
        key = jax.random.key(seed)
        config = PFConfig(n_particles=count, ess_threshold_ratio=0.5, crn_seed=key)
        with dynestyx.Filter(config):
            found = dynestyx.condition("y", model, obs_times=ts, obs_values=values)
        return found.marginal_loglik

    return run


FILTERS = {
    "particles": functools.partial(by_particles, quasi=False),
    "particles, SQMC": functools.partial(by_particles, quasi=True),
    "pypomp": by_pypomp,
    "dynestyx": by_dynestyx,
}


def measured(run, seeds):
    """The values, and the least seconds of a call after one that compiles."""
    values, seconds = [float(run(0))], []
    for seed in range(1, seeds):
        start = time.perf_counter()
        values.append(float(run(seed)))
        seconds.append(time.perf_counter() - start)
    return values, min(seconds)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The balance properties of Sobol")
    for line in sys.stdin:
        name, problem, data, *settings, seeds = json.loads(line)
        run = FILTERS[name](PROBLEMS[problem], data, *settings)
        print(json.dumps(measured(run, seeds)), flush=True)
