"""An adaptive SABR ensemble beside Diffrax's, and beside our own fixed steps."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig

from ..harness import best_seconds, cost_at, options, race, table

SPAN, SHORTEST = 8.0, 2.0**-12
SAVES = np.linspace(0, SPAN, 33)


def simulate(solver, paths, key=0, **control):
    model = dsig.models.sabr()
    return dsig.simulate(
        model,
        solver,
        key=key,
        paths=paths,
        ts=SAVES,
        dtmin=SHORTEST,
        progress=False,
        **control,
    )


def error_of(ys, exact):
    """The root mean square of the largest distance over the save times."""
    squares = np.sum((np.asarray(ys, float) - np.asarray(exact, float)) ** 2, axis=-1)
    return np.sqrt(squares.max(axis=1).mean())


def diffrax_solve(key, atol):
    """Diffrax's SPaRK with the controller of Foster and Jelinčič."""
    model, saves = dsig.models.sabr(), jnp.asarray(SAVES, float)
    tree = diffrax.VirtualBrownianTree(
        0.0, SPAN, SHORTEST / 2, (2,), key, diffrax.SpaceTimeLevyArea
    )
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(model.drift), diffrax.ControlTerm(model.diffusion, tree)
    )
    pid = diffrax.PIDController(
        0.0, atol, pcoeff=0.1, icoeff=0.3, dtmin=SHORTEST, error_order=2
    )
    return diffrax.diffeqsolve(
        terms,
        diffrax.SPaRK(),
        0.0,
        SPAN,
        0.01,
        model.y0,
        model.args,
        saveat=diffrax.SaveAt(ts=saves),
        stepsize_controller=diffrax.ClipStepSizeController(
            pid, saves, store_rejected_steps=100
        ),
        max_steps=2**16,
    ).ys


def speed(paths, batches):
    """Each side's error is against its own solve, at 1/16 of the tolerance or less."""
    key = jax.random.key(0)

    def theirs(batch):
        keys = jax.random.split(key, paths)
        return lambda atol: jax.lax.map(
            lambda k: diffrax_solve(k, atol), keys, batch_size=batch
        )

    ours = lambda atol: simulate(dsig.SPaRK(), paths, key, atol=atol).ys
    atol = jnp.asarray(2.0**-3)
    timings = race(
        {"ours": ours} | {batch: theirs(batch) for batch in batches}, atol, rounds=1
    )
    batch = min(batches, key=lambda batch: timings[batch].seconds)
    peer, mine = timings[batch], timings["ours"]
    target = error_of(peer.value, peer.compiled(atol / 16))
    exact, errors, seconds = mine.compiled(atol / 64), [], []
    for scale in (0.5, 1, 2, 4):
        run = functools.partial(mine.compiled, atol * scale)
        errors.append(error_of(run(), exact))
        seconds.append(best_seconds(run))
    matched = cost_at(target, errors, seconds)
    times = [peer.seconds, matched, peer.seconds / matched, fixed(target, exact, key)]
    return [target, batch or 1, *times, peer.compile_seconds, mine.compile_seconds]


def fixed(target, exact, key):
    """Our time with equal steps. A tolerance that never binds keeps them on one path."""
    paths, counts = len(exact), np.array([256, 1024, 4096])
    equal = lambda dt: simulate(dsig.SPaRK(), paths, key, atol=1e9, dt=dt, dtmax=dt).ys
    errors = [error_of(equal(SPAN / n), exact) for n in counts]
    steps = np.exp(
        np.polyval(np.polyfit(np.log(errors), np.log(counts), 1), np.log(target))
    )
    options = {"key": key, "paths": paths, "dt": SPAN / steps, "ts": SAVES}
    model = dsig.models.sabr()
    return best_seconds(
        lambda: dsig.simulate(model, dsig.SPaRK(), progress=False, **options)
    )


def main():
    quick = options(__doc__).quick
    paths, rows = (8 if quick else 2048), []
    for dtype in ("float64", "float32")[: 1 if quick else 2]:
        with jax.enable_x64(dtype == "float64"):
            rows.append([dtype, *speed(paths, [None] if quick else [None, 16])])
    table(
        f"Seconds for {paths} adaptive SABR paths at equal error: `simulate` against "
        "Diffrax's SPaRK, VirtualBrownianTree and ClipStepSizeController(PIDController, "
        "store_rejected_steps), both with tol = 2⁻¹³. Diffrax has the better of batches "
        "of 1 and 16 paths, since in a large vmap all paths wait for the slowest.",
        [
            "dtype",
            "error",
            "Diffrax's batch",
            "Diffrax",
            "ours",
            "ratio",
            "ours, fixed steps",
            "Diffrax's compile",
            "our compile",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
