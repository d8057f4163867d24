"""A start and parameters for each path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.observe import FirstPassage, Integral, Maximum

from ..helpers import assert_close, assert_independent_normals, output_of, python

STARTS, RATES = np.array([0.5, -1.0, 2.0]), np.array([1.0, 2.0, 0.5])
drift = lambda t, y, args: args["shift"] - args["rate"] * y
diffusion = lambda t, y, args: jnp.cos(args["rate"] * y) / 2
force = lambda x, args: args["rate"] * jnp.sin(x) - args["shift"]
first = lambda t, y, args: args["rate"] * jax.tree.leaves(y)[0]
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def equation(kind, start=0.0, rate=1.0):
    args = {"rate": rate, "shift": 0.1}
    if kind is dsig.SDE:
        return dsig.SDE(drift, diffusion, start, 0, 1, args=args)
    return kind(force, start, 0, 1, args=args)


def inputs(kind, starts, rates):
    return {"y0": starts if kind is dsig.SDE else (starts,), "args": {"rate": rates}}


@pytest.mark.float64
@pytest.mark.parametrize(
    ("kind", "steps"),
    [
        (dsig.SDE, {"dt": 0.1}),
        slow(dsig.SDE, {"atol": 0.01}),
        slow(dsig.LangevinSDE, {"dt": 0.1}),
        slow(dsig.LangevinSDE, {"atol": 1e-3}),
        slow(dsig.ThermostatSDE, {"dt": 0.1}),
        slow(dsig.ThermostatSDE, {"atol": 0.01}),
    ],
    ids=lambda x: getattr(x, "__name__", None) or next(iter(x)),
)
def test_each_path_is_that_of_its_own_equation(kind, steps):
    options = {"key": 0, "ts": [0, 0.5, 1], "observe": Integral(first), **steps}
    own = inputs(kind, STARTS, RATES)
    run = dsig.simulate(equation(kind), per_path=own, batch_size=2, **options)
    for i in range(3):
        sde = equation(kind, float(STARTS[i]), float(RATES[i]))
        alone = dsig.simulate(sde, paths=3, **options)
        path = lambda x, i=i: jax.tree.map(lambda x: x[i], (x.ys, x.observed))
        assert_close(path(run), path(alone), 1e-10)


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize(
    ("kind", "steps"), [(dsig.LangevinSDE, {"dt": 0.1}), (dsig.SDE, {"atol": 0.01})]
)
def test_gradients_in_the_inputs(kind, steps):
    def total(x):
        own, observe = inputs(kind, *x), Integral(first)
        run = dsig.simulate(
            equation(kind), key=0, per_path=own, observe=observe, **steps
        )
        each = jax.tree.leaves(run.ys)[0][:, 0] + run.observed
        return each.sum(), each

    x, both = np.stack([STARTS, RATES]), jax.jit(jax.grad(total, has_aux=True))
    nudges = 1e-7 * np.eye(2)[:, :, None]
    expected = [(both(x + e)[1] - both(x - e)[1]) / 2e-7 for e in nudges]
    assert_close(both(x)[0], np.stack(expected), 1e-6)


def test_paths_have_independent_noise_and_an_integer_may_vary():
    sde = dsig.SDE(lambda t, y, _: 0.0, lambda t, y, args: args, 0.0, 0, 1, args=1)
    scales = np.tile([0.5, 2.0], 4096)
    run = dsig.simulate(sde, key=0, dt=1, per_path={"y0": [3] * 8192, "args": scales})
    assert_independent_normals(((np.asarray(run.ys[:, 0]) - 3) / scales).reshape(-1, 2))


def on_devices(mesh):
    observe = Maximum(first), FirstPassage(lambda t, y, _: 1 - y, stop=True)
    own = inputs(dsig.SDE, np.linspace(-1, 1.2, 7), np.linspace(0.1, 1, 7))
    options = {"key": 0, "per_path": own, "observe": observe, "mesh": mesh}
    steps = {"dt": 0.25}, {"atol": 0.1}
    runs = [dsig.simulate(equation(dsig.SDE), **options, **x) for x in steps]

    def total(starts):
        own = {"y0": starts}
        sde = equation(dsig.SDE)
        return dsig.simulate(sde, key=0, dt=0.25, per_path=own, mesh=mesh).ys.sum()

    return [(x.ys, x.observed) for x in runs], jax.jit(jax.grad(total))(own["y0"])


@pytest.mark.slow
def test_a_mesh_changes_nothing():
    script = """
import jax, diffrax_sig as dsig
jax.config.update("jax_disable_most_optimizations", True)
mesh = dsig.device_mesh(cpu_cores=3)
from tests.simulation.test_inputs import assert_close, on_devices
assert_close(on_devices(mesh), on_devices(None), 1e-4)
print(mesh.size)
"""
    assert output_of(python("-c", script)).strip() == "3"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per_path": STARTS}, "must be a dict"),
        ({"per_path": {"x0": STARTS}}, r"got the keys \['x0'\]"),
        ({"per_path": {"args": {"rat": RATES}}}, r"args\['rat'\].* has args\['rate'\]"),
        ({"per_path": inputs(dsig.SDE, STARTS, RATES[:2])}, "length 3 .* has 2"),
        ({"per_path": {"y0": STARTS}, "paths": 4}, "paths has length 4"),
        ({"per_path": {"y0": 1.0}}, "leading axis"),
        ({"per_path": {"y0": np.ones((3, 2))}}, r"own shape \(\)"),
        ({"per_path": {"y0": 1j * STARTS}}, "must be real"),
        ({"per_path": {"y0": [0.0, np.nan]}}, "must be finite"),
        ({}, "needs paths"),
    ],
)
def test_bad_input_gets_one_sentence(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dsig.simulate(equation(dsig.SDE), key=0, dt=0.5, **options)
