"""What a release promises. Run on a checkout of 5fdcf71, this wrote promises.json."""

import inspect
import json

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig

MODULES = ("", "baselines", "mcmc", "models", "signature")


def public():
    for module_name in MODULES:
        module = getattr(dsig, module_name) if module_name else dsig
        for name in module.__all__:
            if callable(x := getattr(module, name)):
                yield f"{module_name}.{name}".lstrip("."), x


def parameters(function):
    """Each as its name, its kind and whether it has a default."""
    function = function.__init__ if isinstance(function, type) else function
    found = inspect.signature(function).parameters.values()
    return [f"{x.name} {x.kind.name} {x.default is not x.empty}" for x in found]


def members(x):
    names = [*dir(x), *getattr(x, "__dataclass_fields__", ())]
    return sorted(
        {name for name in names if name[0] != "_"} if isinstance(x, type) else ()
    )


def _drift(t, y, args):
    return jnp.array([jnp.sin(y[1]), t - y[0]])


def _simulated(solver, diffusion=None, span=(0, 1), **options):
    if diffusion is None:
        sde = dsig.LangevinSDE(lambda x, args: x**3, [0.5, 0.2], *span)
    else:
        sde = dsig.SDE(_drift, lambda t, y, args: diffusion(y), [0.5, 0.2], *span)
    return dsig.simulate(sde, solver, key=7, dt=0.25, **{"paths": 70} | options).ys


def _queried(Path, kind):
    path = Path(0, 1, 0.125, (2,), jax.random.key(7), kind)
    return path.evaluate(0.25, 0.875, use_levy=True)


ADDITIVE = lambda y: jnp.array([1.0, 0.5])
DIAGONAL = lambda y: jnp.cos(y) / 2
GENERAL = lambda y: jnp.array([[1, y[1] / 2], [0, y[0]]])
PATHS = {
    "grid": lambda: _queried(dsig.BrownianGrid, diffrax.SpaceTimeTimeLevyArea),
    "grid with area": lambda: _queried(dsig.BrownianGrid, dsig.SpaceSpaceLevyArea),
    "tree": lambda: _queried(dsig.BrownianTree, diffrax.SpaceTimeLevyArea),
    "tree with swing": lambda: _queried(dsig.BrownianTree, dsig.SwingLevyArea),
    "ShiftedRalston": lambda: _simulated(dsig.ShiftedRalston(), ADDITIVE, ts=[0.3, 1]),
    "swing": lambda: _simulated(dsig.ShiftedRalston("WHn"), ADDITIVE),
    "backwards": lambda: _simulated(dsig.ShiftedEuler(), ADDITIVE, (1, 0), paths=2),
    "SRA1": lambda: _simulated(diffrax.SRA1(), ADDITIVE),
    "HalfSolver": lambda: _simulated(diffrax.HalfSolver(diffrax.Euler()), ADDITIVE),
    "HighOrderStrang": lambda: _simulated(dsig.HighOrderStrang(), DIAGONAL),
    "LogODE": lambda: _simulated(dsig.LogODE(), DIAGONAL),
    "SPaRK": lambda: _simulated(dsig.SPaRK(), GENERAL),
    "StrangLogODE": lambda: _simulated(dsig.StrangLogODE(), GENERAL),
    "SORT": lambda: _simulated(dsig.SORT()),
    "UBU": lambda: _simulated(dsig.UBU()),
}


def last_numbers(name):
    leaves = jax.tree.leaves(PATHS[name]())
    return np.concatenate([np.ravel(x)[-4:] for x in leaves], dtype=float).tolist()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    promises = {
        "parameters": {name: parameters(x) for name, x in public()},
        "members": {name: members(x) for name, x in public() if members(x)},
        "paths": {name: last_numbers(name) for name in PATHS},
    }
    groups = (
        f'"{group}": {{\n'
        + ",\n".join(f'  "{name}": {json.dumps(x)}' for name, x in entries.items())
        + "\n}"
        for group, entries in promises.items()
    )
    print("{" + ",\n".join(groups) + "}")
