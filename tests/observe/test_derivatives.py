"""A derivative that misses a jump warns, and only when it is used."""

import contextlib
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.observe import FirstPassage, Integral, MeanPassageTime, Passage

from ..helpers import assert_close

slow = pytest.mark.slow
drift, unit = lambda t, y, mu: mu, lambda t, y, mu: 1.0
state, below_one = lambda t, y, mu: y, lambda t, y, mu: 1 - y
BARRIER, STOPPING = FirstPassage(below_one), FirstPassage(below_one, stop=True)
capped = lambda time: jnp.minimum(time, 1).mean()
forward = lambda f: lambda x: jax.jvp(f, (x,), (1.0,))
MODES = {
    "grad": jax.grad,
    "jvp": forward,
    "jit of jvp": lambda f: jax.jit(forward(f)),
    "jit of grad": lambda f: jax.jit(jax.grad(f)),
    "grad of jit": lambda f: jax.grad(jax.jit(f)),
    "jvp of jit": lambda f: forward(jax.jit(f)),
    "jacfwd": jax.jacfwd,
    "hessian": jax.hessian,
    "linearize": lambda f: lambda x: jax.linearize(f, x)[1](1.0),
    "grad of vmap": lambda f: jax.grad(lambda x: jax.vmap(f)(x * jnp.ones(2)).sum()),
}


def run(mu, observe, noise=unit, **options):
    sde = dsig.SDE(drift, noise, 0.0, 0, 1, args=mu)
    steps = {} if "atol" in options else {"dt": 0.25}
    return dsig.simulate(sde, key=0, paths=16, observe=observe, **steps, **options)


@contextlib.contextmanager
def silence():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


@pytest.mark.parametrize(
    "mode", [pytest.param(x, marks=[slow] * (k > 2)) for k, x in enumerate(MODES)]
)
def test_the_time_warns_and_nothing_else_of_its_run_does(mode):
    def others(mu):
        found = run(mu, BARRIER)
        time = jax.lax.stop_gradient(found.observed).time
        return found.ys.mean() + found.observed.survival.mean() + capped(time)

    with silence():
        MODES[mode](others)(1.5)
    with pytest.warns(
        RuntimeWarning, match=r"\.time is biased.*MeanPassageTime"
    ) as seen:
        MODES[mode](lambda mu: capped(run(mu, BARRIER).observed.time))(1.5)
    assert seen[0].filename == __file__


def test_a_time_that_is_only_reported_is_silent():
    def both(mu):
        time, survival = run(mu, BARRIER).observed
        return survival.mean(), capped(time)

    with silence():
        jax.grad(both, has_aux=True)(1.5)
        jax.vmap(both)(jnp.ones(2))


@pytest.mark.parametrize(
    ("mode", "read"),
    [
        ("jvp", lambda x: x[0]),
        ("jvp", lambda x: next(iter(x))),
        ("grad", lambda x: jax.tree.leaves(x)[0]),
    ],
)
def test_the_time_warns_however_it_is_read(mode, read):
    with pytest.warns(RuntimeWarning, match=r"\.time is biased"):
        MODES[mode](lambda mu: capped(read(run(mu, BARRIER).observed)))(1.5)


def test_a_passage_is_still_a_named_pair():
    passage = Passage(time=1.0, survival=2.0)
    assert passage == (1, 2) == (*passage,) == passage[:] == (passage[0], passage[-1])
    assert passage._replace(time=3.0)._asdict() == {"time": 3, "survival": 2}
    for same in (pickle.loads(pickle.dumps(passage)), jax.tree.map(abs, passage)):
        assert type(same) is Passage and same == passage


@slow
@pytest.mark.parametrize("options", [{}, {"backend": "xla"}, {"atol": 0.1}], ids=str)
def test_all_that_a_stop_ends_warns(options):
    observe = STOPPING, Integral(state)
    found = lambda mu: run(mu, observe, ts=[0.5, 1], **options)
    reads = (
        lambda x: x.ys,
        lambda x: x.state.y,
        lambda x: x.observed[0].survival,
        lambda x: x.observed[1],
    )
    for read in reads:
        with pytest.warns(RuntimeWarning, match="biased in a run with stop=True"):
            jax.make_jaxpr(jax.grad(lambda mu, read=read: read(found(mu)).mean()))(1.5)
    with silence():  # This derivative does not go through the run.
        jax.make_jaxpr(jax.grad(lambda x: x * found(1.5).ys.mean()))(1.0)


@slow
def test_what_has_no_slope_at_all_warns():
    """On XLA, where such a result has no tangent."""
    position = lambda t, y, _: 0.1 - y[0]
    observe = (
        FirstPassage(position),
        MeanPassageTime(position),
        Integral(lambda t, y, _: y[1] > 0),
        Integral(lambda t, y, _: jnp.where(y[1] > 0, y[1], 0)),
    )

    def slope(read):
        def mean(x):
            sde = dsig.LangevinSDE(lambda x, _: x, x, 0, 1)
            options = {"key": 0, "paths": 16, "dt": 0.25, "backend": "xla"}
            return read(dsig.simulate(sde, observe=observe, **options).observed).mean()

        return jax.make_jaxpr(jax.grad(mean))(0.0)

    for read in (lambda x: x[0].survival, lambda x: x[1]):
        with pytest.warns(RuntimeWarning, match="no noise drives"):
            slope(read)
    with pytest.warns(RuntimeWarning, match="jumps in the state"):
        slope(lambda x: x[2])
    with silence():
        slope(lambda x: x[3])


@slow
def test_a_passage_that_is_not_random_has_its_slope_in_silence():
    clock = FirstPassage(lambda t, y, mu: 1 - mu * t, stop=True)
    for observe, noise in ((clock, unit), (BARRIER, lambda t, y, mu: 0.0)):
        time = lambda mu, x=observe, g=noise: run(mu, x, g).observed.time.mean()
        with silence():
            assert_close(jax.grad(time)(1.5), np.float32(-1 / 1.5**2), 1e-5)
