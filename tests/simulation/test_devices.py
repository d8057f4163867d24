"""The same key gives the same results on any devices, and a long run can be stopped."""

import json
import signal
import socket
import sys

import jax
import numpy as np
import pytest

import diffrax_sig as dsig

from ..helpers import output_of, python
from ..manual import DEVICES, agrees, examples
from ..spread import results


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return "{}:{}".format(*probe.getsockname())


@pytest.mark.float64
@pytest.mark.slow
def test_four_devices_and_two_processes_agree_with_one_device():
    address, job = free_address(), ("-m", "tests.spread")
    processes = [
        python(*job, "4"),
        *(python(*job, "1", address, rank) for rank in "01"),
    ]
    try:
        expected = results(None)
        outputs = [json.loads(output_of(x).splitlines()[-1]) for x in processes]
    finally:
        for process in processes:
            process.kill()
    assert [output.pop("devices") for output in outputs] == [4, 2, 2]
    for output in outputs:
        for name, value in expected.items():
            np.testing.assert_allclose(output[name], value, atol=1e-9, err_msg=name)


@pytest.mark.slow
def test_the_examples_of_the_manual():
    cores, cluster = examples(DEVICES)
    assert agrees(cores.output, output_of(python("-c", cores.code)))
    output_of(python("-c", cluster.code, free_address(), "1", "0"))


@pytest.mark.slow
def test_a_count_of_devices_and_a_mesh_that_are_already_set_are_kept():
    script = """
import jax, numpyro, diffrax_sig as dsig
numpyro.set_host_device_count(4)
run = lambda mesh: dsig.simulate(dsig.models.oscillator(), key=0, paths=8, dt=1, mesh=mesh)
for mesh in (dsig.device_mesh(), jax.make_mesh((2, 2), ("a", "b"))):
    with jax.set_mesh(mesh):
        print(mesh.size, run(mesh).ys.sum())
print(1, run(None).ys.sum())
"""
    sizes, sums = np.loadtxt(output_of(python("-c", script)).splitlines()).T
    assert sizes.tolist() == [4, 4, 1]
    np.testing.assert_allclose(sums, sums[-1], rtol=1e-6)


@pytest.mark.slow
def test_per_path_arrays_may_be_sharded():
    script = """
import jax, numpy as np, diffrax_sig as dsig
from jax.sharding import AxisType, NamedSharding, PartitionSpec
ours = dsig.device_mesh(cpu_cores=4)
sde = dsig.SDE(lambda t, y, k: -k * y, lambda t, y, k: 1.0, 1.0, 0, 1, args=1.0)
def show(x, **options):
    own = lambda x: {"y0": x, "args": x}
    run = lambda x: dsig.simulate(sde, key=0, per_path=own(x), dt=0.25, **options).ys
    slopes = jax.jit(jax.grad(lambda x: run(x).sum()))(x)
    print(*np.ravel(run(x)), *np.ravel(jax.jit(run)(x)), *np.asarray(slopes))
x = np.linspace(0, 1, 8, dtype="f")
show(x)
for kind in (AxisType.Explicit, AxisType.Auto):
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
    spread = jax.device_put(x, NamedSharding(mesh, PartitionSpec("b")))
    show(spread)
    show(spread, mesh=ours)
    with jax.set_mesh(mesh):
        show(spread, mesh=mesh, backend="xla" if kind == AxisType.Explicit else None)
"""
    expected, *rows = np.loadtxt(output_of(python("-c", script)).splitlines())
    np.testing.assert_allclose(rows, np.tile(expected, (6, 1)), atol=1e-5)


def test_a_mesh_asked_for_too_late_is_explained():
    with pytest.raises(RuntimeError, match="before any other JAX operation"):
        dsig.device_mesh(cpu_cores=jax.local_device_count() + 1)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.slow
def test_ctrl_c_stops_a_run_that_would_take_an_hour():
    script = """
import signal, diffrax_sig as dsig
signal.signal(signal.SIGINT, signal.default_int_handler)
dsig.backend._progress._is_watched = lambda: True
dsig.simulate(dsig.models.oscillator(), key=0, paths=10**7, dt=1e-4)
"""
    process = python("-c", script)
    try:
        shown = ""
        while "paths" not in shown and process.poll() is None:
            shown += process.stderr.read(1)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
    finally:
        process.kill()
