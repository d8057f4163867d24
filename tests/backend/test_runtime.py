"""The kernel's threads, its call from XLA, its cache and its failures."""

import gc
import shutil
import signal
import subprocess
import threading
import time
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.backend import _progress, _traces
from diffrax_sig.backend._native import _cache, _call, _function, _machine, _threads
from diffrax_sig.backend._native._runtime import FFI_OFFSETS

from ..helpers import assert_close, output_of, python
from .kernels import by_kernel


def lorenz(**options):
    return dsig.simulate(
        dsig.models.lorenz(), **{"key": 0, "paths": 1001, "dt": 0.01} | options
    )


def test_any_number_of_threads_gives_the_same_bits(monkeypatch):
    runs = []
    for threads in (1, 2, 7):
        monkeypatch.setattr(_threads, "usable_cores", lambda n=threads: (0,) * n)
        runs.append(lorenz().ys)
    runs += [jax.jit(lambda: lorenz().ys)(), lorenz(paths=1).ys, lorenz(paths=3).ys]
    for ys in runs:
        np.testing.assert_array_equal(ys, runs[0][: len(ys)])


def test_denormals_are_flushed_in_the_kernel_alone():
    tiny = np.full(5, 1e-30, np.float32)
    assert not by_kernel(lambda x: x * 1e-10, tiny).any()
    assert (tiny * np.float32(1e-10)).all()


def test_ctrl_c_stops_a_loop_that_would_never_end(monkeypatch, interruptible):
    endless = lambda x: jax.lax.while_loop(lambda x: x > 0, lambda x: x + 1, x)
    by_kernel(endless, -np.ones(5, np.float32))
    monkeypatch.setattr(_threads, "_LONG_WORK", 1)
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        by_kernel(endless, np.ones(5, np.float32))
    # No thread goes on working.
    used = time.process_time()
    time.sleep(0.5)
    assert time.process_time() - used < 0.25


def test_a_long_run_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(_threads, "_SECONDS_BETWEEN_LOOKS", 0)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(_progress, "_is_watched", lambda: True)
    lorenz(paths=50_000)
    assert "/50,000 paths" in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_offsets_are_those_of_jaxlibs_header(tmp_path):
    checks = [
        f'_Static_assert(offsetof(struct {kind}, {field}) == {offset}, "{kind} {field}");'
        for kind, fields in FFI_OFFSETS.items()
        for field, offset in fields.items()
    ]
    sizes = {
        "Error_Create": 28,
        "Error_Destroy": 24,
        "ThreadPool_Schedule": 40,
        "ThreadPool_NumThreads": 32,
    }
    checks += [
        f'_Static_assert(XLA_FFI_{x}_Args_STRUCT_SIZE == {n}, "{x}");'
        for x, n in sizes.items()
    ]
    checks += [
        '_Static_assert(XLA_FFI_API_MAJOR == 0 && XLA_FFI_Extension_Metadata == 1, "");'
    ]
    (source := tmp_path / "offsets.c").write_text(
        "\n".join(['#include "xla/ffi/api/c_api.h"', *checks])
    )
    command = ["cc", "-fsyntax-only", f"-I{jax.ffi.include_dir()}", source]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("target", "machine", "register"),
    [
        (("aarch64-unknown-linux-gnu", "neoverse-n1", ""), 183, ".4s"),
        (("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f,+fma"), 62, "zmm"),
    ],
    ids=["ARM", "AVX-512"],
)
def test_the_code_compiles_for_other_processors(target, machine, register, monkeypatch):
    programs, kernel = [], _function.Kernel
    monkeypatch.setattr(
        _function, "Kernel", lambda *x: programs.append(x[0]) or kernel(*x)
    )
    drift = lambda t, y, a: (
        jnp.interp(jnp.sin(y), np.arange(20.0), np.ones(20)) * jnp.exp(-y * y)
    )
    dsig.simulate(
        dsig.SDE(drift, lambda t, y, a: 1.0, 0.0, 0, 1),
        key=0,
        paths=9,
        dt=0.5,
        ts=[0.5],
    )
    target = _machine.Target(*target)
    ir = kernel(programs[0], 16, target).ir
    assert _machine.object_code(ir, target)[18] == machine  # ELF's field for that.
    assert register in _machine.assembly(ir, target)


@pytest.mark.parametrize("part", ["_llvm", "object_code", "custom_call"])
def test_a_failure_warns_once_and_xla_runs(part, monkeypatch):
    def fail(*_):
        raise OSError("broken")

    monkeypatch.setattr(_function, "_failures", set())
    monkeypatch.setattr(_call if part == "custom_call" else _machine, part, fail)
    for cached in (_machine.host, _call.check_custom_call):
        cached.cache_clear()
    function = lambda x: x * len(part) + jnp.int32(len(part))
    run = lambda x: by_kernel(function, x, backend=None)
    run, x = (
        jax.jit(run) if part == "custom_call" else run,
        np.arange(3, dtype=np.int32),
    )
    with pytest.warns(RuntimeWarning, match="native back end failed.*broken") as caught:
        for n in (3, 2):
            np.testing.assert_array_equal(run(x[:n]), (x[:n] + 1) * len(part))
    assert len(caught) == 1


def test_the_cache_passes_over_a_damaged_file_and_an_open_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DIFFRAX_SIG_CACHE_DIR", str(tmp_path))
    get = lambda code, name="name": _cache.cached(name, lambda: code)
    assert [get(b"first"), get(b"second")] == [b"first"] * 2
    (file,) = (folder := tmp_path / "diffrax_sig").iterdir()
    assert folder.stat().st_mode & 0o777 == 0o700
    file.write_bytes(file.read_bytes()[:-1])
    assert [get(b"third"), get(b"fourth")] == [b"third"] * 2
    monkeypatch.setattr(_cache, "_MOST_FILES", 8)
    assert [get(b"", str(k)) for k in range(30)] and len(list(folder.iterdir())) <= 8
    folder.chmod(0o777)
    assert get(b"fifth", "29") == b"fifth"
    monkeypatch.setenv("DIFFRAX_SIG_CACHE_DIR", str(next(folder.iterdir())))
    assert get(b"sixth") == b"sixth"


@pytest.mark.slow
def test_a_second_process_compiles_no_kernel(tmp_path):
    script = """
import diffrax_sig as dsig
from diffrax_sig.backend._native import _machine
calls, compile = [], _machine.object_code
_machine.object_code = lambda *x: calls.append(1) or compile(*x)
print(dsig.simulate(dsig.models.lorenz(), key=0, paths=99, dt=0.01).ys.sum(), len(calls))
"""
    run = lambda: output_of(
        python("-c", script, DIFFRAX_SIG_CACHE_DIR=str(tmp_path))
    ).split()
    (first, compiled), (second, again) = run(), run()
    assert first == second and int(compiled) > 0 and again == "0"


def test_fresh_lambdas_share_their_code_and_are_let_go(monkeypatch):
    calls, compile = [], _machine.object_code
    monkeypatch.setattr(
        _machine, "object_code", lambda *x: calls.append(1) or compile(*x)
    )
    monkeypatch.setattr(_traces._traces, "_most", 4)
    _traces._traces.cache_clear()

    def mean(rate):
        sde = dsig.SDE(
            lambda t, y, a: -rate * y * abs(y), lambda t, y, a: 1e-3, 1.0, 0, 1
        )
        return dsig.simulate(sde, key=0, paths=4, dt=0.01).ys.mean()

    mean(0.7)
    first, compiled = (
        [weakref.ref(x) for x in _traces._traces._values.values()],
        len(calls),
    )
    for rate in (0.83, 1.37, 2.9):
        assert_close(mean(rate), 1 / (1 + rate), 3e-3)
    gc.collect()
    assert len(calls) == compiled and first and all(x() is None for x in first)
