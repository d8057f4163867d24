"""`python -m diffrax_sig`: a convergence study of one of the paper's models."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np

from . import baselines, models
from ._checks import import_extra
from .simulation import LangevinSDE, convergence
from .solvers import (
    SORT,
    UBU,
    HighOrderSplitting,
    HighOrderStrang,
    LogODE,
    ShiftedEuler,
    ShiftedRalston,
    SPaRK,
    StrangLogODE,
)

_funnel_force = lambda x, args: -jax.grad(models.funnel)(x)

# Each study is the arguments of `convergence`, built only when it is chosen.
_STUDIES: dict[str, Callable[[], dict[str, Any]]] = {
    "oscillator": lambda: {
        "sde": models.oscillator(),
        "solvers": [
            ShiftedRalston("WHK"),
            ShiftedRalston("WHn"),
            diffrax.SRA1(),
            ShiftedEuler(),
            diffrax.Euler(),
        ],
        "steps": [10, 25, 50, 100],
    },
    "igbm": lambda: {
        "sde": models.igbm(),
        "solvers": [
            LogODE(),
            HighOrderStrang(),
            diffrax.SlowRK(),
            diffrax.ItoMilstein(),
        ],
        "steps": [10, 25, 50, 100],
    },
    "fitzhugh-nagumo": lambda: {
        "sde": models.fitzhugh_nagumo(),
        "solvers": [
            HighOrderSplitting(drift_flow=models.fitzhugh_nagumo_drift_flow),
            ShiftedRalston(),
            diffrax.SRA1(),
            baselines.TamedEuler(),
        ],
        "steps": [80, 160, 320],
    },
    "sabr": lambda: {
        "sde": models.sabr(t1=1.0),
        "solvers": [SPaRK(), diffrax.Heun()],
        "tolerances": [0.1, 0.03, 0.01],
        "refinement": 8,
        "dtmin": 2.0**-14,
    },
    "funnel": lambda: {
        "sde": LangevinSDE(_funnel_force, np.zeros(10), 0, 1),
        "solvers": [SORT(), diffrax.ShOULD(), UBU()],
        "steps": [8, 16, 32, 64],
    },
    "heston": lambda: {
        "sde": models.heston(),
        "solvers": [StrangLogODE(), SPaRK(), diffrax.Heun()],
        "reference": StrangLogODE(),
        "steps": [8, 16, 32, 64],
    },
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m diffrax_sig",
        description="Print the error, order and time of diffrax_sig's solvers beside "
        "Diffrax's, in float64, on one of the models of Foster's paper.",
    )
    parser.add_argument("model", nargs="?", default="oscillator", choices=_STUDIES)
    parser.add_argument("--plot", metavar="FILE", type=Path, help="also save a figure")
    parser.add_argument("--paths", type=int, default=4096, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    options = parser.parse_args(argv)
    try:
        if options.plot:
            _check_plot(options.plot)
        with jax.enable_x64(True):
            arguments = _STUDIES[options.model]()
            study = convergence(key=options.seed, paths=options.paths, **arguments)
        print(f"{options.model}: {study}")
        if options.plot:
            study.plot().savefig(options.plot, dpi=150)
    except (ImportError, OSError, ValueError) as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        return 130
    return 0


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
