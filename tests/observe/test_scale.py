"""What many times, coordinates and observers cost, in bytes and in operations."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffrax_sig as dsig
from diffrax_sig.backend._native import _kernel
from diffrax_sig.observe import At, Between, FirstPassage, Maximum, Stretch, _entries
from diffrax_sig.tracing import equations

from ..helpers import assert_close, assert_mean

state, unit = lambda t, y, args: y, lambda t, y, args: 1.0
decay = lambda t, y, rates: -rates.sum() * y
reverting = lambda rates: dsig.SDE(decay, unit, 1.0, 0, 1, args=rates)
OU = lambda: reverting(np.ones(1, np.float32))


class Unread:
    def __len__(self):
        return 10**8

    def __array__(self, *_, **__):
        raise AssertionError("The times were read.")


@pytest.mark.parametrize(
    "options",
    [
        {"paths": 1000, "ts": Unread()},
        {"paths": 1000, "observe": [At(Unread(), state)]},
        {"paths": 10**7, "observe": At(np.linspace(0, 1, 10_001), state)},
    ],
)
def test_too_many_times_are_refused_from_their_number(options):
    with pytest.raises(ValueError, match="373 GiB"):
        dsig.simulate(OU(), key=0, dt=0.01, **options)


@pytest.mark.slow
def test_xla_holds_little_more_than_the_values_at_the_fixings(monkeypatch):
    sizes, fetch = [], jax.device_get
    note = lambda x: sizes.append(sum(y.nbytes for y in jax.tree.leaves(x))) or fetch(x)
    monkeypatch.setattr(jax, "device_get", note)
    observe = At(np.linspace(0, 1, 1001), state)
    run = dsig.simulate(
        OU(), key=0, paths=1024, dt=0.01, observe=observe, backend="xla"
    )
    assert run.observed.nbytes <= sum(sizes) < 2 * run.observed.nbytes


def series_gradient(backend):
    """Of a loss that reads 601 save times, in too many numbers for forward mode."""
    options = {"key": 0, "paths": 16, "dt": 0.01, "ts": np.linspace(0, 1, 601)}
    ys = lambda rates: dsig.simulate(reverting(rates), backend=backend, **options).ys
    return jax.jit(jax.grad(lambda x: jnp.mean(ys(x) ** 2))).lower(jnp.ones(8))


@pytest.mark.slow
def test_no_step_of_xlas_gradient_copies_all_the_saved_states():
    text = series_gradient("xla").compile().as_text()
    names = re.findall(r"body=(%[\w.]+)", text)
    bodies = "".join(x for x in text.split("\n\n") if x.split(" ")[0] in names)
    writes = re.findall(r"= f32\[602,16\]\S* ([\w-]+)\(", bodies)
    assert "fusion" in writes and "copy" not in writes


def test_no_step_of_the_kernels_gradient_loops_over_the_saved_states(monkeypatch):
    found, analyse = [], _kernel.analysed
    note = lambda *xs: found.append(analyse(*xs)) or found[-1]
    monkeypatch.setattr(_kernel, "analysed", note)
    jax.clear_caches()
    series_gradient("native")
    are_nested = [
        x.program.region_of(k) != x.program.region_of(0)
        for x in found
        for k in x.live
        if x.program.nodes[k].name == "loop"
    ]
    assert len(are_nested) > 1 and not any(are_nested)


def wide(diffusion):
    drift = lambda t, y, args: jnp.roll(y, 1) - y
    return lambda n: dsig.SDE(drift, diffusion, np.linspace(0.5, 1.5, n), 0, 1)


factors = lambda y: jnp.stack([y, jnp.ones_like(y)], 1) / 2
particle = lambda n: dsig.LangevinSDE(lambda x, args: x, np.linspace(0.5, 1.5, n), 0, 1)
WIDE = {
    "additive": (wide(lambda t, y, _: jnp.ones_like(y)), state),
    "some, discounted": (wide(state), lambda t, y, _: jnp.exp(-t) * y[::-2]),
    "kinked": (wide(lambda t, y, _: jnp.cos(y)), lambda t, y, _: -jnp.abs(y[1:] - 0.7)),
    "two factors": (wide(lambda t, y, _: factors(y)), state),
    "particle": (particle, state),
    "positions": (particle, lambda t, y, _: jnp.sin(y[0])),
}
NEIGHBOURS = wide(lambda t, y, _: jnp.roll(y, 1)), state


def one_step(sde, fn):
    """The maxima over a step with these ends and draws, and an example of them."""
    random = np.random.RandomState(0)
    noise = lambda x: random.normal(size=x.shape).astype(x.dtype)
    W, t = jax.tree.map(noise, sde.noise_shape), np.zeros((), sde.time_dtype)
    y1 = jax.tree.map(lambda x: x + noise(x) / 2, sde.y0)
    blank, observer = Stretch(t, t + 0.25, sde.y0, y1, W, None, None, sde), Maximum(fn)

    def maxima(y1, normals):
        step = dataclasses.replace(blank, y1=y1, between=Between(normals))
        return observer.update(observer.start(t, sde.y0, sde.args), step)

    return maxima, (y1, noise(np.empty(np.size(W), np.float32)))


@pytest.mark.parametrize("name", WIDE)
def test_the_work_for_a_maximum_is_linear_in_its_entries(name):
    maxima, example = one_step(WIDE[name][0](500), WIDE[name][1])
    program = jax.make_jaxpr(maxima)(*example)
    assert max(x.aval.size for e in equations(program) for x in e.outvars) <= 8 * 500


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("name", [*WIDE, "neighbours"])
def test_entries_together_have_the_maxima_that_each_has_alone(name, monkeypatch):
    equation, fn = WIDE.get(name, NEIGHBOURS)
    maxima, example = one_step(equation(12), fn)
    together = jax.jit(maxima)(*example)
    monkeypatch.setattr(_entries, "_together", lambda *_: None)
    assert_close(together, jax.jit(lambda *xs: maxima(*xs))(*example), 1e-10)


@pytest.mark.slow
def test_thirty_barriers_run_on_the_kernel():
    """XLA would take five times as long to compile them."""
    heights = np.linspace(0.1, 2, 30, dtype=np.float32)
    observe = [FirstPassage(lambda t, y, _, x=x: x - y) for x in heights]
    sde = dsig.SDE(lambda t, y, _: 0.0, unit, 0.0, 0, 1)
    run = dsig.simulate(sde, key=0, paths=4096, dt=0.25, observe=observe)
    assert run.backend == "native"
    passed = np.stack([x.time < 0.6 for x in run.observed], 1)
    assert_mean(passed, 2 * stats.norm.sf(heights / 0.6**0.5))
