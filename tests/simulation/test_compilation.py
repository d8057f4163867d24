"""What is compiled once, and what is read from JAX's persistent cache."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.backend import store
from diffrax_sig.backend._native import _machine

from ..helpers import assert_close, output_of, python


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_new_step_span_or_count_of_paths_compiles_no_loop(
    backend, caplog, monkeypatch
):
    kernels, compile = [], _machine.object_code
    monkeypatch.setattr(
        _machine, "object_code", lambda *x: kernels.append(1) or compile(*x)
    )
    drift = lambda t, y, args: jnp.array([y[1], -jnp.sin(y[0])])
    diffusion = lambda t, y, args: 0.5

    def compiles(t1, dt, paths):
        caplog.clear()
        before = len(kernels)
        with jax.log_compiles():
            sde = dsig.SDE(drift, diffusion, [1.0, 0.0], 0, t1)
            dsig.simulate(sde, key=0, paths=paths, dt=dt, backend=backend)
        return "Compiling jit(paths)" in caplog.text or len(kernels) > before

    cases = (1, 0.1, 1000), (1, 0.003, 1000), (7.5, 0.1, 1000), (1, 0.1, 50_000)
    assert [compiles(*case) for case in cases] == [True, False, False, False]


@pytest.mark.slow
def test_a_second_process_finds_every_program_in_the_persistent_cache(tmp_path):
    script = """
import jax, diffrax_sig as dsig
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
for control in ({"dt": 0.01, "backend": "xla"}, {"atol": 0.1}):
    dsig.simulate(dsig.models.lorenz(), key=0, paths=1000, **control)
print(*(events.count(f"/jax/compilation_cache/cache_{x}") for x in ("hits", "misses")))
"""
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (output_of(python("-c", script, **cache)).split() for _ in "12")
    assert int(first[1]) >= 2
    assert int(second[0]) >= int(first[1]) and second[1] == "0"


@pytest.mark.float64
@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 24])
def test_the_layout_changes_neither_values_nor_gradients(size, monkeypatch):
    drift = lambda t, y, a: a * (jnp.roll(y, -1) - jnp.sin(jnp.roll(y, 1))) * y
    diffusion = lambda t, y, a: jnp.cos(y) / 2

    def run():
        def total(a):
            sde = dsig.SDE(drift, diffusion, np.cos(np.arange(size)), 0, 1, args=a)
            return dsig.simulate(sde, dsig.SRIW1(), key=0, paths=70, dt=0.25).ys.sum()

        jax.clear_caches()
        return jax.jit(jax.value_and_grad(total))(0.7)

    laid_out = run()
    monkeypatch.setitem(dsig.backend.unroll.__kwdefaults__, "budget", 0)
    monkeypatch.setattr(dsig.backend._xla._arrays, "_LENGTHS", ())
    assert_close(laid_out, run(), 1e-9)


def test_one_adaptive_noise_compiles_without_an_error_in_xlas_log(capfd):
    sde = dsig.SDE(lambda t, y, a: -y / 3, lambda t, y, a: 1.0, 0.0, 0, 1)
    dsig.simulate(sde, key=0, paths=4000, atol=0.1)
    assert not capfd.readouterr().err


def test_a_stored_value_has_a_loop_of_its_own_and_no_other_cost():
    """Speed rests on this, and XLA has changed it before."""
    step = lambda x: (y := store(x * x + x)) * y + x
    text = jax.jit(step).lower(jnp.ones(1024)).compile().as_text()
    assert text.count(" fusion(") == 2


@pytest.mark.parametrize("control", [{"dt": 0.1}, {"atol": 0.1}])
def test_fresh_lambdas_that_do_the_same_share_one_trace_of_the_loop(control, traces):
    def run(rate):
        traces.clear()
        drift = lambda t, y, args: -rate * jax.nn.softplus(y)
        sde = dsig.SDE(drift, lambda t, y, args: 0.0, 9.0, 0, 0.1)
        return dsig.simulate(sde, key=0, paths=4, **control).ys[0, 0], bool(traces)

    ends, was_traced = zip(*map(run, (1.25, 1.25, 2.5)), strict=True)
    assert was_traced == (True, False, True)
    np.testing.assert_allclose(ends, 9 * np.exp([-0.125, -0.125, -0.25]), rtol=5e-3)


@pytest.mark.slow
def test_many_scalars_and_many_noises_stay_on_the_kernel():
    """XLA has no rows to loop over in these, and takes ten times as long to compile."""
    each = lambda f: lambda t, y, args: jax.tree.map(f, y)
    start = {f"y{k}": 1.0 for k in range(30)}
    scalars = dsig.SDE(each(jnp.negative), each(jnp.sin), start, 0, 1)
    A = np.linspace(-0.1, 0.1, 100, dtype=np.float32).reshape(2, 50)
    diffusion = lambda t, y, args: A * jnp.sin(y[::-1, None] + A)
    noises = dsig.SDE(each(jnp.negative), diffusion, [1.0, 1], 0, 1)
    for sde in (scalars, noises):
        assert dsig.simulate(sde, key=0, paths=64, atol=0.1).backend == "native"
