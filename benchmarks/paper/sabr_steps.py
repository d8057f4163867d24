"""The SABR experiment of Foster and Jelinčič: errors by solver and choice of steps."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig

from ..harness import options, table
from ..solvers.sabr import SHORTEST, SPAN, error_of, simulate

LONGEST = 0.25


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
            bounds = {"dtmin": SHORTEST, "dtmax": LONGEST}
            rule = lambda atol, b=bounds: dsig.NoSkipPIController(
                0, np.array(atol), **b
            )
            controls = [{"controller": rule(atol)} for atol in (2.0**-5, 2.0**-6)]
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


def main():
    quick = options(__doc__).quick
    experiment(16 if quick else 2048, list(STORED)[-1:] if quick else STORED)


if __name__ == "__main__":
    main()
