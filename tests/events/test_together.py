"""Events with each other, with observers, and in every kind of run."""

import math
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffrax_sig as dsig
from diffrax_sig import observe
from diffrax_sig.events import Jumps, Project, Reflect, Reset, Scheduled

from ..helpers import assert_close, assert_mean
from .equations import constant, neuron, shift

pytestmark = pytest.mark.filterwarnings("error")
slow = pytest.mark.slow


def everything(t1=2.0, size=0.3):
    def kick(t, y, args, key):
        return y | {"v": y["v"] + args * jax.random.normal(key, dtype=t.dtype)}

    events = {
        "kick": Jumps(lambda t, y, _: 1 + jnp.sin(y["angle"]) ** 2, kick, record=16),
        "spike": Reset(
            lambda t, y, _: 1 - y["v"], lambda t, y, _, k: y | {"v": 0.2}, 16
        ),
        "more": [
            Scheduled([0.33, 1.0], lambda t, y, _, key: y | {"v": y["v"] / 2}),
            Reflect(lambda t, y, _: y["v"] + 0.1),
            Project(lambda t, y, _: y | {"angle": y["angle"] % (2 * np.pi)}),
        ],
    }
    drift = lambda t, y, _: {"v": 0.8 - y["v"], "angle": 5 + y["v"]}
    y0 = {"v": 0.0, "angle": 0.0}
    return dsig.SDE(drift, constant(0.6), y0, 0, t1, args=size, events=events)


def results(run):
    clipped = lambda x: np.minimum(np.asarray(x, float), 99)
    return jax.tree.map(clipped, (run.ys, run.events, run.observed))


HIGHEST = observe.Maximum(lambda t, y, _: y["v"])


@pytest.mark.float64
def test_two_halves_give_the_whole_run():
    options = {"dt": 0.125, "observe": HIGHEST}
    whole = dsig.simulate(everything(), key=0, paths=64, **options)
    state = dsig.simulate(everything(1.0), key=0, paths=64, **options).state
    rest = dsig.simulate(
        everything(), start=pickle.loads(pickle.dumps(state)), **options
    )
    assert_close(results(rest), results(whole), 1e-10)
    assert all(x.count.any() for x in (*whole.events["more"], whole.events["spike"]))
    assert "spike" in repr(whole) and "Reset" in str(everything())


@slow
@pytest.mark.float64
@pytest.mark.parametrize(
    "steps",
    [
        {"dt": 0.1, "quasi": True},
        {"rtol": 1e-2, "atol": 1e-2},
    ],
    ids=["fixed", "adaptive"],
)
def test_both_back_ends_give_the_same_numbers(steps):
    options = {
        "key": 0,
        "paths": 32,
        "ts": [0.0, 1.0, 2.0],
        "observe": HIGHEST,
        **steps,
    }
    native, xla = (
        results(dsig.simulate(everything(), backend=x, **options))
        for x in ("native", "xla")
    )
    assert_close(native, xla, 1e-4)  # The float32 normals differ in their last place.


@slow
def test_per_path_jit_and_vmap_agree():
    sizes = np.array([0.1, 0.5, 0.9], np.float32)
    run = lambda size, **more: dsig.simulate(
        everything(size=size), key=0, dt=0.1, **more
    )
    own = run(0.0, per_path={"args": sizes})
    mapped = jax.jit(jax.vmap(lambda size: run(size, paths=3)))(sizes)
    diagonal = jax.tree.map(lambda x: x[range(3), range(3)], results(mapped))
    assert_close(results(own), diagonal, 1e-4)


@slow
def test_an_event_that_joins_a_later_run_repeats_no_jump():
    make = lambda t1, events: dsig.SDE(
        constant(0.0), constant(1.0), 0.0, 0, t1, events=events
    )
    jumps = Jumps(3.0, shift(0))
    first = dsig.simulate(make(1, jumps), key=0, paths=4096, dt=0.5)
    quiet = dsig.simulate(make(2, None), start=first.state, dt=0.5)
    last = dsig.simulate(make(3, jumps), start=quiet.state, dt=0.5)
    counts = [np.asarray(x.events.count) - 3 for x in (first, last)]
    assert_mean(np.column_stack([counts[1], counts[0] * counts[1]]), 0)


@slow
def test_a_copied_or_changed_equation_is_traced_again():
    sde = dsig.SDE(
        constant(0.0),
        constant(0.0),
        0.0,
        0,
        1,
        args=2,
        events=Scheduled([0.5], lambda t, y, n, key: y + n),
    )
    end = lambda sde: dsig.simulate(sde, key=0, paths=1, dt=1.0).ys[0, 0]
    assert end(sde) == 2
    assert end(eqx.tree_at(lambda x: x.args, sde, 3)) == 3
    assert end(eqx.tree_at(lambda x: x.events.jump, sde, shift(7))) == 7


def test_observers_see_both_sides_of_a_jump(backend):
    # The path is t, but for an instant at 0.3, when it is -5 and then 9.
    leaps = [Scheduled([0.3], shift(x)) for x in (-5.3, 14, -8.7)]
    sde = dsig.SDE(constant(1.0), constant(0.0), 0.0, 0, 1, events=leaps)
    value, barrier = lambda t, y, _: y, lambda t, y, _: y + 1
    observers = (
        observe.Minimum(value),
        observe.Maximum(value),
        observe.Integral(value),
        observe.FirstPassage(barrier),
        observe.MeanPassageTime(barrier),
    )
    run = dsig.simulate(
        sde, key=0, paths=1, dt=0.25, observe=observers, backend=backend
    )
    found = np.concatenate(jax.tree.leaves(run.observed))
    assert_close(found, np.array([-5, 9, 0.5, 0.3, 0, 0.3]), 1e-5)


@slow
@pytest.mark.parametrize("steps", [{"dt": 0.3}, {"rtol": 1e-3, "atol": 1e-3}])
def test_a_path_stops_where_it_lands_past_a_barrier(steps):
    sde = dsig.SDE(
        constant(0.0), constant(0.1), 0.0, 0, 1, events=Jumps(2.0, shift(-3), 4)
    )
    value = lambda t, y, _: y
    observers = (
        observe.FirstPassage(lambda t, y, _: y + 1, stop=True),
        observe.Minimum(value),
    )
    run = dsig.simulate(sde, key=0, paths=256, observe=observers, **steps)
    (time, _), lowest = run.observed
    assert np.array_equal(time, run.events.times[:, 0])
    stopped = np.isfinite(time)
    assert np.array_equal(run.events.count, stopped) and 0.7 < stopped.mean() < 0.95
    assert np.array_equal(run.ys[stopped, 0], lowest[stopped])


@slow
def test_a_barrier_option_with_jumps():
    # A jump always crosses, so a path survives if it has none and its W stays above -1.
    sde = dsig.SDE(
        constant(0.0), constant(1.0), 0.0, 0, 1, events=Jumps(0.5, shift(-50))
    )
    barrier = observe.FirstPassage(lambda t, y, _: y + 1)
    payoff = lambda y, seen: jnp.stack(
        [seen.survival, jnp.isinf(seen.time).astype(float)]
    )
    exact = math.exp(-0.5) * (2 * stats.norm.cdf(1) - 1)
    found = dsig.expectation(sde, payoff, key=0, paths=2**17, dt=0.5, observe=barrier)
    assert np.all(abs(found.estimate - exact) < 4.5 * found.std_error)
    levels = dsig.mlmc(sde, payoff, key=0, rmse=2e-3, observe=barrier)
    assert np.all(abs(levels.estimate - exact) < 8e-3)


@slow
def test_observers_agree_with_a_reset():
    threshold = lambda t, v, _: 1 - v
    observers = (
        observe.FirstPassage(threshold),
        observe.FirstPassage(lambda t, v, _: 1.01 - v),
        observe.Maximum(lambda t, v, _: v),
    )
    run = dsig.simulate(
        neuron(3, record=12), key=0, paths=4096, dt=0.2, observe=observers
    )
    at, above, highest = run.observed
    np.testing.assert_allclose(at.time, run.events.times[:, 0], atol=1e-5)
    assert np.isinf(above.time).all() and (above.survival == 1).all()
    assert_mean(at.survival - np.isinf(at.time).astype(np.float32), 0, bias=1e-6)
    assert np.array_equal(highest > 1 - 1e-6, run.events.count > 0)
    assert highest.max() < 1 + 1e-6


@slow
@pytest.mark.parametrize("wall", [0.0, 0.3])
def test_observers_agree_with_a_wall(wall):
    height = lambda t, y, _: y - wall
    sde = dsig.SDE(constant(0.0), constant(1.0), 1 + wall, 0, 1, events=Reflect(height))
    observers = (
        observe.Minimum(height),
        observe.FirstPassage(height),
        observe.FirstPassage(lambda t, y, _: y - wall + 0.01),
    )
    run = dsig.simulate(sde, key=0, paths=2**15, dt=0.25, observe=observers)
    lowest, at, behind = run.observed
    touched = np.asarray(run.events.local_time > 0)
    assert lowest.min() >= 0 and np.array_equal(lowest < 1e-6, touched)
    assert np.array_equal(np.isfinite(at.time), touched)
    assert np.isinf(behind.time).all() and (behind.survival == 1).all()
    assert_mean(at.survival - ~touched * np.float32(1), 0, bias=1e-6)
    assert_mean(at.survival, 2 * stats.norm.cdf(1) - 1)
    assert_mean(at.time < 0.6, 2 * stats.norm.cdf(-(0.6**-0.5)))


@slow
def test_an_observer_of_ones_own_is_told_of_each_jump():
    class Landings(observe.AbstractObserver):
        def start(self, t, y, args):
            return {"sum": 0.0, "time": 0.0}

        def update(self, memory, step):
            return memory | {"time": memory["time"] + step.h}

        def after_jump(self, memory, t, y, args):
            return memory | {"sum": memory["sum"] + y}

    sde = dsig.SDE(constant(0.0), constant(0.0), 0.0, 0, 1, events=Jumps(4.0, shift(1)))
    run = dsig.simulate(sde, key=0, paths=64, dt=0.3, observe=Landings())
    n = run.ys[:, 0]
    assert_close(run.observed, {"sum": n * (n + 1) / 2, "time": jnp.ones(64)}, 1e-6)


@slow
@pytest.mark.parametrize("steps", [{"steps": [8, 16]}, {"tolerances": [1e-1, 1e-2]}])
def test_convergence_takes_all_kinds(steps):
    study = dsig.convergence(everything(), None, key=0, paths=64, **steps)
    assert all(np.isfinite(x.strong_error).all() for x in study.values())


@slow
def test_estimates_agree_for_all_kinds():
    payoff = lambda y: y["v"]
    mean = dsig.expectation(everything(), payoff, key=0, paths=2**17, dt=0.02)
    levels = dsig.mlmc(everything(), payoff, key=1, rmse=1e-3)
    assert abs(mean.estimate - levels.estimate) < 4 * math.hypot(mean.std_error, 1e-3)


@slow
def test_events_and_their_gradients_lower_for_accelerators():
    def total(size):
        options = {"key": 0, "paths": 8, "dt": 0.5, "throw": False}
        return dsig.simulate(everything(size=size), **options).ys["v"].sum()

    with pytest.warns(RuntimeWarning, match="biased"):
        exported = jax.export.export(
            jax.jit(jax.value_and_grad(total)), platforms=["cuda", "tpu"]
        )(0.3)
    assert "callback" not in exported.mlir_module()


@slow
def test_a_payoff_reads_counts_and_local_times():
    events = Jumps(2.0, shift(0)), Reflect(lambda t, y, _: y)
    sde = dsig.SDE(constant(0.0), constant(1.0), 0.0, 0, 1, events=events)
    payoff = lambda y, seen: [seen[0].count.astype(float), seen[1].local_time]
    options, exact = {"key": 0, "observe": observe.Events()}, [2, (2 / np.pi) ** 0.5]
    found = dsig.expectation(sde, payoff, paths=2**16, dt=0.5, **options)
    assert np.all(abs(found.estimate - np.array(exact)) < 4.5 * found.std_error)
    levels = dsig.mlmc(sde, payoff, rmse=5e-3, **options)
    assert np.all(abs(levels.estimate - np.array(exact)) < 0.02)
    with pytest.raises(ValueError, match="but it has none"):
        dsig.expectation(sde.with_events(None), payoff, paths=8, dt=0.5, **options)


@slow
def test_a_mean_passage_time_is_that_of_the_first_reset():
    observer = observe.MeanPassageTime(lambda t, v, _: 1 - v)
    run = dsig.simulate(
        neuron(3, record=12), key=0, paths=256, dt=0.2, observe=observer
    )
    assert_close(run.observed, jnp.minimum(run.events.times[:, 0], 3), 1e-5)


def decay(t, y, args):
    return -y


def halved(t, y, args, key):
    return y / 2


@slow
def test_an_equation_with_events_pickles():
    sde = dsig.SDE(decay, decay, 1.0, 0, 1, events=Jumps(2.0, halved))
    runs = [
        dsig.simulate(x, key=0, paths=8, dt=0.5)
        for x in (sde, pickle.loads(pickle.dumps(sde)))
    ]
    assert_close(results(pickle.loads(pickle.dumps(runs[1]))), results(runs[0]), 0)


@slow
def test_rejected_steps_leave_nothing_in_a_record():
    events = Jumps(3.0, shift(5), record=40)
    sde = dsig.SDE(lambda t, y, _: -20 * y, constant(0.1), 0.0, 0, 2, events=events)
    run = dsig.simulate(sde, key=0, paths=256, rtol=1e-2, atol=1e-2)
    assert run.rejected_steps.max() > 10
    fixed = dsig.simulate(sde, key=0, paths=256, dt=0.01)
    np.testing.assert_allclose(run.events.times, fixed.events.times, atol=1e-5)
