"""Lower every part for GPUs and TPUs. test_lowering.py runs this in its own process."""

import warnings

import diffrax
import jax
import jax.numpy as jnp

import diffrax_sig as dsig
from diffrax_sig import baselines, models, signature

from .catalogue import SOLVERS, additive, general, langevin


def simulation(solver, problem, **control):
    options = {"paths": 128} | (control or {"dt": 0.125})
    return lambda key, x: dsig.simulate(problem(x), solver, key=key, **options).ys


def query(Path, kind, **options):
    return lambda key, t: jax.tree.leaves(
        Path(0, 1, 0.125, (4,), key, kind, **options).evaluate(0, t, use_levy=True)
    )


def solve(controller):
    def function(key, theta):
        sde, solver = general(theta), dsig.SPaRK()
        terms = sde.terms(dsig.BrownianTree(0, 1, None, (2,), key), solver)
        return diffrax.diffeqsolve(
            terms, solver, 0, 1, 0.1, sde.y0, sde.args, stepsize_controller=controller
        ).ys

    return function


def sampler(**options):
    def function(key, x):
        result = dsig.mcmc.sample(
            lambda y: -jnp.sum(y**2), jnp.full(3, x), key=key, num_samples=8, **options
        )
        return result.samples

    return function


def filtering(name):
    def function(key, x):
        given, options = (
            (additive(x), [0.3, 1], jnp.ones((2, 2))),
            {"key": key, "dt": 0.25},
        )
        if name == "particle":
            law = lambda t, y, datum, args: -jnp.sum((y - datum) ** 2)
            found = dsig.filter.particle(*given, law, particles=64, **options)
        else:
            model = lambda t, y, args: y, 0.5
            found = dsig.filter.ensemble_kalman(*given, *model, members=64, **options)
        return found.log_likelihood

    return function


def programs():
    for name, (solver, problem) in SOLVERS.items():
        yield name, simulation(solver, problem)
    igbm = lambda x: models.igbm(y0=x)
    for solver, problem in [
        (baselines.OBABO(), langevin),
        (baselines.RandomizedMidpoint(), langevin),
        (baselines.ExponentialEuler(), langevin),
        (baselines.TamedEuler(), additive),
        (baselines.NoAreaMilstein(), general),
        (baselines.FitzHughNagumoStrang(), lambda x: models.fitzhugh_nagumo()),
        (baselines.IGBMLogODE(), igbm),
        (baselines.IGBMParabolaODE(), igbm),
        (baselines.IGBMLinearODE(), igbm),
        (baselines.IGBMSplitting("S1"), igbm),
    ]:
        yield type(solver).__name__, simulation(solver, problem)
    for Path in (dsig.BrownianGrid, dsig.BrownianTree):
        yield Path.__name__, query(Path, dsig.SwingLevyArea)
    for name in signature.__all__:
        Sampler = getattr(signature, name)
        if Sampler in signature.AbstractAreaSampler.__subclasses__():
            area = (
                Sampler(signature.DavieArea(), 2) if name == "ChenArea" else Sampler()
            )
            yield name, query(dsig.BrownianGrid, dsig.SpaceSpaceLevyArea, area=area)
    yield "NoSkipPIController", simulation(None, general, rtol=0.01)
    yield (
        "NoSkipController",
        solve(dsig.NoSkipController(diffrax.PIDController(0, 0.1))),
    )
    yield "PrevisibleController", solve(dsig.PrevisibleController(lambda t, y, a: 0.1))
    yield "gradient", jax.jacrev(simulation(None, additive), argnums=1)
    yield "adaptive", jax.jacrev(simulation(None, additive, atol=0.1), argnums=1)
    observe = dsig.observe.Maximum(lambda t, y, args: y[0])
    options = {"paths": 64, "dt": 0.25, "observe": observe}
    yield (
        "expectation",
        lambda key, x: (
            dsig.expectation(
                additive(x), lambda y, top: top, key=key, **options
            ).estimate
        ),
    )
    yield "mcmc", sampler()
    for name in ("particle", "ensemble_kalman"):
        yield name, jax.grad(filtering(name), argnums=1)


if __name__ == "__main__":
    # JAX would otherwise only warn of a 64-bit type, and use a 32-bit one.
    warnings.filterwarnings("error", "Explicitly requested dtype")
    for Path, t in ((dsig.BrownianGrid, 0.05), (dsig.BrownianTree, 1.25)):
        assert jnp.isnan(Path(0, 1, 0.1, (), 0).evaluate(0, t)), "a failed check passed"
    for name, program in programs():
        export = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])
        text = export(jax.random.key(0), jnp.float32(0.5)).mlir_module()
        assert "callback" not in text, f"{name} calls the host"
        print(name)
