"""What a large batch hides: gradients, one long path, and a wide state."""

import diffrax
import jax
import jax.numpy as jnp
import lineax as lx

import diffrax_sig as dsig

from ..diffeqsolve.oscillator import WH, on_grid, on_tree, ralston_step
from ..harness import options, race, table

SRA1, RALSTON = diffrax.SRA1(), dsig.ShiftedRalston("WHK")


def gradients(paths, steps=100):
    key, dt = jax.random.key(0), 1 / steps
    keys = jax.random.split(key, paths)

    def ours(model):
        def mean(x):
            sde = model(sigma=x)
            run = dsig.simulate(sde, key=key, paths=paths, dt=sde.t1 / steps)
            return jnp.mean(jax.tree.leaves(run.ys)[0] ** 2)

        return mean

    def through_diffeqsolve(solve):
        # A checkpoint at every step is Diffrax's fastest reverse mode.
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=steps)
        settings = {"max_steps": steps, "adjoint": adjoint}
        ys = lambda x: jax.vmap(lambda k: solve(k, sigma=x, **settings))(keys)
        return lambda x: jnp.mean(ys(x) ** 2)

    losses = {
        "oscillator, `simulate`": ours(dsig.models.oscillator),
        "oscillator, ShiftedRalston and BrownianGrid in `diffeqsolve`": through_diffeqsolve(
            lambda k, **settings: on_grid(RALSTON, k, dt, **settings)
        ),
        "oscillator, Diffrax's SRA1 and tree": through_diffeqsolve(
            lambda k, **settings: on_tree(SRA1, k, dt, dt, **settings)
        ),
        "IGBM, `simulate`": ours(dsig.models.igbm),
        "Heston, `simulate`": ours(dsig.models.heston),
    }
    rows = []
    for name, loss in losses.items():
        timings = race(
            {"value": loss, "gradient": jax.grad(loss)}, jnp.asarray(0.5), rounds=3
        )
        value, gradient = (x.seconds / paths / steps * 1e9 for x in timings.values())
        rows.append([name, value, gradient, gradient / value])
    table(
        f"Nanoseconds a step for the mean square of {paths} paths of {steps} steps, and "
        "for its reverse-mode derivative in σ, in float64. `diffeqsolve` has a checkpoint "
        "at every step, which is its fastest setting.",
        ["solve", "value", "gradient", "ratio"],
        rows,
    )


def one_path(steps):
    dt, settings = 1 / steps, {"max_steps": steps}
    step = lambda y, z: (ralston_step(y, dt, z), None)
    scan = lambda normals: jax.lax.scan(step, jnp.ones(()), normals)[0]
    draw = lambda key: list(jax.random.normal(key, (3, steps)))
    contenders = {
        "a bare scan, its noise drawn outside the timing": lambda key, z: scan(z),
        "a bare scan, with `jax.random.normal` first": lambda key, z: scan(draw(key)),
        "`simulate`": lambda key, z: dsig.simulate(
            dsig.models.oscillator(), key=key, paths=1, dt=dt
        ),
        "ShiftedRalston and BrownianGrid in `diffeqsolve`": lambda key, z: on_grid(
            RALSTON, key, dt, **settings
        ),
        "Diffrax's SRA1 and tree": lambda key, z: on_tree(
            SRA1, key, dt, dt, **settings
        ),
    }
    key = jax.random.key(0)
    timings = race(contenders, key, draw(key), rounds=3)
    bare = next(iter(timings.values())).seconds
    table(
        f"One path of the oscillator with {steps} steps, in float64.",
        ["solve", "ns a step", "over the first row"],
        [
            [name, x.seconds / steps * 1e9, x.seconds / bare]
            for name, x in timings.items()
        ],
    )


def wide_state(paths, size=1000, steps=100):
    y0, dt = jnp.ones(size), 1 / steps
    drift = lambda t, y, args: jnp.roll(y, 1) + jnp.roll(y, -1) - y - y**3
    sde = dsig.SDE(drift, lambda t, y, args: 1.0, y0, 0, 1)

    def theirs(key):
        noise = lambda t, y, args: lx.DiagonalLinearOperator(jnp.ones(size))
        tree = diffrax.VirtualBrownianTree(0.0, 1.0, dt, (size,), key, WH)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(drift), diffrax.ControlTerm(noise, tree)
        )
        return diffrax.diffeqsolve(terms, SRA1, 0.0, 1.0, dt, y0).ys

    contenders = {
        "Diffrax's SRA1 and tree": lambda key: jax.vmap(theirs)(
            jax.random.split(key, paths)
        ),
        "`simulate`": lambda key: dsig.simulate(sde, key=key, paths=paths, dt=dt),
    }
    timings = race(contenders, jax.random.key(0), rounds=3)
    peer, count = next(iter(timings.values())).seconds, paths * steps * size
    table(
        f"A ring of {size} coupled double wells with additive noise: {paths} paths of "
        f"{steps} steps in float64.",
        ["solve", "ns a step and coordinate", "speed-up"],
        [
            [name, x.seconds / count * 1e9, peer / x.seconds]
            for name, x in timings.items()
        ],
    )


def main():
    quick = options(__doc__).quick
    gradients(16 if quick else 4096)
    one_path(100 if quick else 100_000)
    wide_state(1 if quick else 16)


if __name__ == "__main__":
    main()
