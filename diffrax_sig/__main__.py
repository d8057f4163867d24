"""`python -m diffrax_sig`: the time to one accuracy on a model, beside Diffrax."""

import argparse
import dataclasses
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np

from . import models
from ._checks import import_extra
from .equations import LangevinSDE
from .solvers import (
    SORT,
    HighOrderSplitting,
    LogODE,
    ShiftedRalston,
    SPaRK,
)
from .studies import Convergence, Entry, convergence, race

_funnel_force = lambda x, args: -jax.grad(models.funnel)(x)

# Each is the arguments of `convergence`, with our solver and then the best of Diffrax's.
_STUDIES: dict[str, Callable[[], dict[str, Any]]] = {
    "oscillator": lambda: {
        "sde": models.oscillator(),
        "solvers": [ShiftedRalston("WHK"), diffrax.ShARK()],
        "steps": [10, 25, 50, 100],
    },
    "lorenz": lambda: {
        "sde": models.lorenz(),
        "solvers": [ShiftedRalston("WHK"), diffrax.ShARK()],
        "steps": [64, 128, 256],
        "refinement": 8,
    },
    "igbm": lambda: {
        "sde": models.igbm(),
        "solvers": [LogODE(), diffrax.SlowRK()],
        "steps": [10, 25, 50, 100],
    },
    "fitzhugh-nagumo": lambda: {
        "sde": models.fitzhugh_nagumo(),
        "solvers": [
            HighOrderSplitting(drift_flow=models.fitzhugh_nagumo_drift_flow),
            diffrax.ShARK(),
        ],
        "steps": [80, 160, 320],
    },
    "sabr": lambda: {
        "sde": models.sabr(t1=1.0),
        "solvers": [SPaRK(), diffrax.SPaRK()],
        "tolerances": [0.1, 0.03, 0.01],
        "refinement": 8,
        "dtmin": 2.0**-14,
    },
    "funnel": lambda: {
        "sde": LangevinSDE(_funnel_force, np.zeros(10), 0, 1),
        "solvers": [SORT(), diffrax.ShOULD()],
        "steps": [8, 16, 32, 64],
    },
    "heston": lambda: {
        "sde": (sde := models.heston()),
        "solvers": [sde.default_solver(adaptive=False), diffrax.Heun()],
        "reference": sde.default_solver(adaptive=False),
        "steps": [8, 16, 32, 64],
    },
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m diffrax_sig",
        description="Print the errors of diffrax_sig's solver and Diffrax's on a model, "
        "and the time that each library takes to reach one accuracy, in float64.",
    )
    parser.add_argument("model", nargs="?", default="oscillator", choices=_STUDIES)
    parser.add_argument("--plot", metavar="FILE", type=Path, help="also save a figure")
    parser.add_argument("--paths", type=int, default=4096, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    options = parser.parse_args(argv)
    try:
        if options.plot:
            _check_plot(options.plot)
        with jax.enable_x64(True), warnings.catch_warnings():
            # Heston's paths never reach the root, at the parameters here.
            warnings.filterwarnings("ignore", "diffrax.Heun converts the drift")
            arguments = _STUDIES[options.model]()
            study = convergence(key=options.seed, paths=options.paths, **arguments)
            print(f"{options.model}: {_errors(study)}\n", flush=True)
            control = {x: arguments.get(x) for x in ("tolerances", "dtmin")}
            ours, peer = arguments["solvers"]
            target, entries = race(arguments["sde"], ours, peer, study, **control)
        print(_times(target, entries, study.paths))
        if options.plot:
            _retimed(study, entries).plot().savefig(options.plot, dpi=150)
    except (ImportError, OSError, ValueError) as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        return 130
    return 0


def _errors(study: Convergence) -> str:
    lines = [f"strong errors of {study.paths} paths, against {study.reference}"]
    for name, result in study.items():
        pairs = zip(result.steps, result.strong_error, strict=True)
        lines.append(f"  {name}: strong order {result.strong_order:.2f}")
        lines += [f"{steps:10.0f} steps{error:11.2e}" for steps, error in pairs]
    return "\n".join(lines)


def _times(target: float, entries: list[Entry], paths: int) -> str:
    lines = [
        f"The time for {paths} paths with an error of {target:.2e}. A first call\n"
        "includes tracing, and compiling unless an earlier process left the code on disk.",
        f"{'steps':>50}{'ms':>9}{'ratio':>8}{'first call':>12}",
    ]
    for program, steps, seconds, first in entries:
        times = (
            f"{1e3 * seconds:9.1f}{seconds / entries[0].seconds:7.1f}x{first:10.2f} s"
        )
        lines.append(f"  {program:42}{steps:6}{times}")
    lines.append(
        "Diffrax runs diffeqsolve under jit and vmap, with equal steps, and its time is\n"
        "scaled from a part of the paths. Its tree is the usual choice, since\n"
        "UnsafeBrownianPath allows neither adaptive steps nor the default adjoint."
    )
    return "\n".join(lines)


def _retimed(study: Convergence, entries: list[Entry]) -> Convergence:
    """A study times Diffrax's solver on our noise. This puts it on Diffrax's tree."""
    ours, (name, peer) = study.items()
    seconds = peer.steps * entries[1].seconds / entries[1].steps
    results = dict([ours, (name, dataclasses.replace(peer, seconds=seconds))])
    return Convergence(results, study.paths, study.reference)


def _check_plot(file: Path) -> None:
    """Fail before the study is run, not after."""
    import_extra("matplotlib", "plot").use("Agg")
    canvas = import_extra("matplotlib.backend_bases", "plot").FigureCanvasBase
    formats = canvas.get_supported_filetypes()
    if file.suffix.lower().lstrip(".") not in formats or not file.parent.is_dir():
        raise ValueError(
            "--plot needs a file in an existing folder, with a suffix such as .png, .pdf "
            f"or .svg, but got {file}."
        )


if __name__ == "__main__":
    sys.exit(main())
