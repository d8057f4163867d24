"""What each release promises. A release's own code writes its promises.json:

PYTHONPATH=<a checkout of it> python tests/release/record.py <release>
"""

import dataclasses
import inspect
import json
import pickle
import sys
import zlib
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig
from diffrax_sig import baselines

HERE = Path(__file__).parent
MODULES = (
    "",
    "baselines",
    "events",
    "filter",
    "mcmc",
    "models",
    "observe",
    "signature",
)


def public():
    for module_name in MODULES:
        module = getattr(dsig, module_name, None) if module_name else dsig
        for name in getattr(module, "__all__", ()):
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


def contents(x, path=""):
    """Each public value inside a result by its path, with an array as a checksum."""
    if isinstance(x, jax.Array | np.ndarray | np.generic):
        checksum = zlib.crc32(np.asarray(x).tobytes())
        return {path: f"{x.dtype}{list(x.shape)} {checksum:08x}"}
    if dataclasses.is_dataclass(x) or hasattr(x, "_fields"):
        fields = getattr(x, "_fields", None) or x.__dataclass_fields__
        parts = {name: getattr(x, name) for name in fields if name[0] != "_"}
    elif isinstance(x, dict | list | tuple):
        parts = x if isinstance(x, dict) else dict(enumerate(x))
    else:
        return {path: repr(x)}
    found = (contents(part, f"{path}.{name}") for name, part in parts.items())
    return {name: value for part in found for name, value in part.items()}


def unpickled(release, name):
    return pickle.loads((HERE / release / f"{name}.pickle").read_bytes())


def _drift(t, y, args):
    return jnp.array([jnp.sin(y[1]), t - y[0]])


def _sde(diffusion=None, span=(0, 1), **options):
    if diffusion is None:
        return dsig.LangevinSDE(lambda x, args: x**3, [0.5, 0.2], *span, **options)
    noise = lambda t, y, args: diffusion(y)
    return dsig.SDE(_drift, noise, [0.5, 0.2], *span, **options)


def _simulated(solver, diffusion=None, span=(0, 1), **options):
    sde = _sde(diffusion, span)
    return dsig.simulate(sde, solver, key=7, dt=0.25, **{"paths": 70} | options).ys


def _run(solver, sde, **options):
    """The last path, and means over the paths, so that every one of them counts."""
    steps = {} if {"atol", "controller"} & set(options) else {"dt": 0.25}
    run = dsig.simulate(sde, solver, key=7, **{"paths": 70} | steps | options)
    found = jax.tree.leaves((run.ys, run.observed, run.accepted_steps))
    mean = lambda x: np.where(np.isinf(x), 0, x).mean(axis=0, dtype=float)
    return [y for x in map(np.asarray, found) for y in (x[-1], mean(x))]


def _observed(solver, diffusion, span=(0, 1), *, stop=False, **options):
    first = lambda t, y, args: y[0]
    observe = [
        dsig.observe.FirstPassage(lambda t, y, args: y[0] - 0.2, stop=stop),
        dsig.observe.Minimum(first),
        dsig.observe.Maximum(lambda t, y, args: -jnp.abs(y[1] - 0.5)),
        dsig.observe.Integral(first),
        dsig.observe.At([0.4], first),
        dsig.observe.Noise(),
    ]
    return _run(solver, _sde(diffusion, span), observe=observe, **options)


def _per_path(**options):
    drift, noise = lambda t, y, args: -y, lambda t, y, args: args["sigma"] * jnp.cos(y)
    sde = dsig.SDE(drift, noise, 0.5, 0, 1, args={"sigma": 0.5})
    own = {"y0": np.linspace(0, 1, 70), "args": {"sigma": np.linspace(0.6, 0.1, 70)}}
    return _run(dsig.HighOrderStrang(), sde, per_path=own, **options)


def _switched(**options):
    drift = lambda t, y, args: jnp.where(t < 0.4, 1.0, -1.0) - y
    sde = dsig.SDE(drift, lambda t, y, args: 0.5, 0.5, 0, 1, **options)
    return _run(dsig.ShiftedRalston(), sde)


def _in_float32():
    with jax.enable_x64(False):
        return _run(dsig.HighOrderStrang(), _sde(DIAGONAL))


def _expected(solver, diffusion, payoff=jnp.sin, **options):
    options = {"key": 7, "paths": 1024, "dt": 0.25} | options
    result = dsig.expectation(_sde(diffusion), payoff, solver, **options)
    return result.estimate, result.std_error


def _multilevel(solver, diffusion, payoff=jnp.sin, **options):
    options = {"key": 7, "rmse": 0.02, "solver": solver} | options
    result = dsig.mlmc(_sde(diffusion), payoff, **options)
    slopes = result.sensitivities and result.sensitivities.estimate
    return result.estimate, result.std_error, result.bias, result.solver_steps, slopes


def _queried(Path, kind):
    path = Path(0, 1, 0.125, (2,), jax.random.key(7), kind)
    return path.evaluate(0.25, 0.875, use_levy=True)


ADDITIVE = lambda y: jnp.array([1.0, 0.5])
DIAGONAL = lambda y: jnp.cos(y) / 2
GENERAL = lambda y: jnp.array([[1, y[1] / 2], [0, y[0]]])
IGBM = lambda: dsig.models.igbm(t1=1.0)
THERMOSTAT = lambda: dsig.ThermostatSDE(lambda x, args: x**3, [0.5, 0.2], 0, 1)
LOWEST = lambda: {
    "payoff": lambda y, low: y[0] - low,
    "observe": dsig.observe.Minimum(lambda t, y, args: y[0]),
}
# The drift reads the time, so the default dtmax would set every step.
ADAPTIVE = {"atol": 0.003, "dtmax": 0.5}
RULE = lambda t, y, args: jnp.where(y[0] > 0.4, 0.25, 0.125)
# Each release has the calls that no earlier one holds.
PATHS = {}
PATHS["5fdcf71"] = {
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
PATHS["bb3ff89"] = {
    "ShiftedEuler": lambda: _run(dsig.ShiftedEuler(), _sde(ADDITIVE)),
    "HighOrderSplitting": lambda: _run(dsig.HighOrderSplitting(), _sde(ADDITIVE)),
    "ExponentialRalston": lambda: _run(dsig.ExponentialRalston(-2.0), _sde(ADDITIVE)),
    "ShiftedDIRK": lambda: _run(dsig.ShiftedDIRK(), _sde(ADDITIVE)),
    "ItoDIRK": lambda: _run(dsig.ItoDIRK(), _sde(DIAGONAL)),
    "StratonovichDIRK": lambda: _run(dsig.StratonovichDIRK(), _sde(GENERAL)),
    "SRIW1": lambda: _run(dsig.SRIW1(), _sde(DIAGONAL)),
    "Platen": lambda: _run(dsig.Platen(), _sde(GENERAL)),
    "SplitEuler": lambda: _run(dsig.SplitEuler(), _sde(GENERAL)),
    "Thermostat": lambda: _run(dsig.Thermostat(), THERMOSTAT()),
    "OBABO": lambda: _run(baselines.OBABO(), _sde()),
    "ExponentialEuler": lambda: _run(baselines.ExponentialEuler(), _sde()),
    "RandomizedMidpoint": lambda: _run(baselines.RandomizedMidpoint(), _sde()),
    "NoAreaMilstein": lambda: _run(baselines.NoAreaMilstein(), _sde(GENERAL)),
    "TamedEuler": lambda: _run(baselines.TamedEuler(), _sde(DIAGONAL)),
    "FitzHughNagumoStrang": lambda: _run(
        baselines.FitzHughNagumoStrang(), dsig.models.fitzhugh_nagumo(t1=1.0)
    ),
    "IGBMLinearODE": lambda: _run(baselines.IGBMLinearODE(), IGBM()),
    "IGBMLogODE": lambda: _run(baselines.IGBMLogODE(), IGBM()),
    "IGBMParabolaODE": lambda: _run(baselines.IGBMParabolaODE(), IGBM()),
    "IGBMSplitting": lambda: _run(baselines.IGBMSplitting("S2"), IGBM()),
    "Heun": lambda: _run(diffrax.Heun(), _sde(GENERAL, calculus="stratonovich")),
    "float32": _in_float32,
    "observers": lambda: _observed(dsig.ShiftedRalston(), ADDITIVE),
    "observers that stop": lambda: _observed(dsig.SRIW1(), DIAGONAL, stop=True),
    "observers backwards": lambda: _observed(dsig.ShiftedEuler(), ADDITIVE, (1, 0)),
    "adaptive observers": lambda: _observed(
        dsig.ShiftedRalston(), ADDITIVE, **ADAPTIVE
    ),
    "Sobol": lambda: _run(dsig.ShiftedRalston(), _sde(ADDITIVE), quasi=True, paths=64),
    "Sobol with area": lambda: _run(
        dsig.StrangLogODE(), _sde(GENERAL), quasi=True, paths=64
    ),
    "Sobol with observers": lambda: _observed(
        dsig.ShiftedEuler(), ADDITIVE, quasi=True, paths=64
    ),
    "per_path": _per_path,
    "adaptive per_path": lambda: _per_path(atol=0.01),
    "breaks": lambda: _switched(breaks=[0.4, 0.6]),
    "breaks that are found": _switched,
    "off the grid": lambda: _run(dsig.SORT(), _sde(), ts=[0.1, 0.3, 0.35, 0.9]),
    "off the grid with area": lambda: _run(
        dsig.StrangLogODE(), _sde(GENERAL), ts=[0.3, 0.9]
    ),
    "off the grid backwards": lambda: _run(
        dsig.ShiftedRalston(), _sde(ADDITIVE, (1, 0)), ts=[0.7, 0.1]
    ),
    "short last step": lambda: _run(dsig.ShiftedRalston(), _sde(ADDITIVE), dt=0.3),
    "long run": lambda: _run(
        dsig.ShiftedRalston(), _sde(ADDITIVE), dt=1 / 300, paths=3
    ),
    "batches": lambda: _run(dsig.ShiftedEuler(), _sde(ADDITIVE), batch_size=16),
    "adaptive": lambda: _run(dsig.SPaRK(), _sde(GENERAL), **ADAPTIVE, ts=[0.3, 1]),
    "adaptive backwards": lambda: _run(
        dsig.ShiftedRalston(), _sde(ADDITIVE, (1, 0)), **ADAPTIVE
    ),
    "adaptive at dtmax": lambda: _run(
        dsig.SPaRK(), _sde(GENERAL), atol=0.05, ts=[0.3, 1]
    ),
    "previsible": lambda: _run(
        dsig.Platen(),
        _sde(GENERAL),
        controller=dsig.PrevisibleController(RULE, dtmin=0.125),
    ),
    "expectation": lambda: _expected(dsig.ShiftedRalston(), ADDITIVE),
    "plain expectation": lambda: _expected(
        dsig.Platen(), GENERAL, quasi=False, ts=[0.3, 1]
    ),
    "observed expectation": lambda: _expected(
        dsig.ShiftedRalston(), ADDITIVE, **LOWEST()
    ),
    "mlmc": lambda: _multilevel(dsig.ShiftedRalston(), ADDITIVE),
    "antithetic mlmc": lambda: _multilevel(dsig.SPaRK(), GENERAL, quasi=False),
    "four-way mlmc": lambda: _multilevel(dsig.StrangLogODE(), GENERAL),
    "observed mlmc": lambda: _multilevel(dsig.ShiftedRalston(), ADDITIVE, **LOWEST()),
    "mlmc's sensitivities": lambda: _multilevel(
        dsig.ShiftedRalston(), ADDITIVE, sensitivities=True
    ),
}


def last_numbers(release, name):
    leaves = jax.tree.leaves(PATHS[release][name]())
    return np.concatenate([np.ravel(x)[-4:] for x in leaves], dtype=float).tolist()


def write(release):
    jax.config.update("jax_enable_x64", True)
    pickles = sorted(x.stem for x in (HERE / release).glob("*.pickle"))
    promises = {
        "parameters": {name: parameters(x) for name, x in public()},
        "members": {name: members(x) for name, x in public() if members(x)},
        "paths": {name: last_numbers(release, name) for name in PATHS[release]},
        "pickles": {name: contents(unpickled(release, name)) for name in pickles},
    }
    groups = (
        f'"{group}": {{\n'
        + ",\n".join(f'  "{name}": {json.dumps(x)}' for name, x in entries.items())
        + "\n}"
        for group, entries in promises.items()
    )
    (HERE / release / "promises.json").write_text("{" + ",\n".join(groups) + "}\n")


if __name__ == "__main__":
    write(sys.argv[1])
