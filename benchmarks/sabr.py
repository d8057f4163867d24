"""The paper's SABR experiment, and an adaptive ensemble beside Diffrax's."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig

from .harness import cost_at, options, race, table, timed

SPAN, SHORTEST, LONGEST = 8.0, 2.0**-12, 0.25
SAVES = np.linspace(0, SPAN, 33)


# Trees of different types are different paths, so these ask for the reference's type.
class Euler(diffrax.Euler):
    levy_area = diffrax.SpaceTimeLevyArea


class Heun(diffrax.Heun):
    levy_area = diffrax.SpaceTimeLevyArea


SOLVERS = {"Euler": Euler(), "Heun": Heun(), "SPaRK": dsig.SPaRK()}

# Mean steps: error, from the result files of Foster and Jelinčič (100,000 paths).
STORED = {
    ("Euler", "constant"): {256: 3.61, 512: 2.64},
    ("Heun", "constant"): {128: 3.31, 256: 2.30},
    ("SPaRK", "constant"): {128: 1.88, 256: 1.54},
    ("Euler", "previsible"): {117: 0.987, 249: 0.661},
    ("Heun", "previsible"): {117: 0.705, 249: 0.467},
    ("SPaRK", "previsible"): {117: 0.407, 249: 0.268},
    ("Heun", "PI"): {107: 0.593, 182: 0.435},
    ("SPaRK", "PI"): {124: 0.312, 212: 0.223},
}


class Previsible(dsig.PrevisibleController):
    """h = log(1 + C/σ²), or a constant step. Being data, C does not recompile."""

    def __init__(self, C, constant=None):
        rule = jax.tree_util.Partial(_step_size, np.asarray(C, float))
        longest = np.asarray(constant or LONGEST, float)
        super().__init__(
            rule, dtmin=np.asarray(constant or SHORTEST, float), dtmax=longest
        )


def _step_size(C, t, y, args):
    return jnp.log1p(C * jnp.exp(-2 * y[1]))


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


def experiment(paths, cases):
    exact = simulate(dsig.SPaRK(), paths, controller=Previsible(2.0**-8)).ys
    rows = []
    for name, steps in cases:
        stored = STORED[name, steps]
        if steps == "constant":
            controls = [{"controller": Previsible(1, SPAN / n)} for n in stored]
        elif steps == "previsible":
            controls = [{"controller": Previsible(C)} for C in (1, 1 / 4)]
        else:
            controls = [{"atol": atol} for atol in (2.0**-5, 2.0**-6)]
        row = [name, steps]
        for control, theirs in zip(controls, stored.items(), strict=True):
            run = simulate(SOLVERS[name], paths, **control)
            row += [f"{run.accepted_steps.mean():.0f}: {error_of(run.ys, exact):.3g}"]
            row += ["{}: {}".format(*theirs)]
        rows.append(row)
    table(
        f"SABR on [0, 8] with {paths} paths, as mean accepted steps: error. The error is "
        "the RMS of the largest distance at 33 save times from SPaRK with previsible "
        "steps at C = 2⁻⁸. Steps lie in [2⁻¹², 0.25]. Rare volatile paths carry the "
        "constant-step errors, so those vary widely with the seed and the path count.",
        [
            "solver",
            "steps",
            "ours",
            "Foster and Jelinčič",
            "ours",
            "Foster and Jelinčič",
        ],
        rows,
    )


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
    """Each side's error is against its own solve at a sixteenth of the tolerance."""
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
    errors, seconds = [], []
    for scale in (0.5, 1, 2):
        elapsed, ys = timed(lambda scale=scale: mine.compiled(atol * scale))
        errors.append(error_of(ys, mine.compiled(atol * scale / 16)))
        seconds.append(elapsed)
    matched = cost_at(target, errors, seconds)
    times = [peer.seconds, matched, peer.seconds / matched]
    return [target, batch or 1, *times, peer.compile_seconds, mine.compile_seconds]


def main():
    quick = options(__doc__).quick
    experiment(16 if quick else 2048, list(STORED)[-1:] if quick else STORED)
    paths, rows = (8 if quick else 1024), []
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
            "Diffrax's compile",
            "our compile",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
