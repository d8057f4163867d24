"""Runs that go on from an earlier run's state."""

import pickle

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffrax_sig as dsig
from diffrax_sig.observe import At, FirstPassage, Integral, Maximum, Minimum, Noise

from ..helpers import (
    assert_close,
    assert_independent_normals,
    assert_mean,
    output_of,
    python,
)

slow = pytest.mark.slow
FIXED, ADAPTIVE = {"dt": 1 / 8}, {"atol": 1e-2}


def pull(t, y, args):
    return args["push"] - args["rate"] * y


def unit(t, y, args):
    return 1.0


def wavy(t, y, args):
    return 1 + jnp.cos(y + t) / 2


def itself(t, y, args):
    return y


def below(t, y, args):
    return args["level"] - y


def equation(t1, noise=unit, y0=0.0, t0=0, breaks=None, **args):
    args = {"push": 0.0, "rate": 0.0, "level": 1.0} | args
    return dsig.SDE(pull, noise, y0, t0, t1, args=args, breaks=breaks)


def halves(make, solver=None, paths=64, **options):
    """A run to t = 1, one that goes on to 2, and the whole."""
    first = dsig.simulate(make(1), solver, key=0, paths=paths, **options)
    second = dsig.simulate(make(2), solver, start=first.state, **options)
    return first, second, dsig.simulate(make(2), solver, key=0, paths=paths, **options)


def test_two_halves_are_the_whole_whatever_t0_and_y0(dtype):
    first, second, whole = halves(lambda t1: equation(t1, rate=1.0), **FIXED)
    assert second.ys.dtype == dtype and second.state.t == 2
    assert_close(second.ys, whole.ys, 20 * np.finfo(dtype).eps)
    state = pickle.loads(pickle.dumps(first)).state
    other = equation(2, rate=1.0, t0=7, y0=5.0)
    again = dsig.simulate(other, start=pickle.loads(pickle.dumps(state)), **FIXED)
    np.testing.assert_array_equal(again.ys, second.ys)


@pytest.mark.parametrize(
    "early, late, breaks",
    [
        ([0.3, 0.7], [1.3, 2.0], None),
        ([0.3, 1.0], [1.0, 1.3], None),
        (None, [1.3, 2.0], None),
        pytest.param(None, None, [0.3, 1.3], marks=slow),
    ],
)
def test_cuts_have_the_noise_of_the_whole(early, late, breaks):
    run = lambda t1, **x: dsig.simulate(equation(t1, breaks=breaks), **FIXED, **x)
    second = run(2, ts=late, start=run(1, ts=early, key=0, paths=64).state)
    ts = late and np.union1d(early or [], late)
    whole = run(2, ts=ts, key=0, paths=64)
    assert_close(second.ys, whole.ys[:, -second.ts.size :], 1e-5)


def increments(windows, direction=1, paths=4096):
    """Of Brownian motion between all the times of unit windows, with variance one."""
    times, values, source = [0.0], [np.zeros(paths)], {"key": 0, "paths": paths}
    for k, options in enumerate(windows):
        options = dict(options)
        ts, breaks = (
            direction * (k + np.array(options.pop(name))) if name in options else None
            for name in ("ts", "breaks")
        )
        sde = equation(direction * (k + 1), breaks=breaks)
        run = dsig.simulate(sde, ts=ts, **source, **options)
        source = {"start": run.state}
        times += [*run.ts, run.state.t]
        values += [*run.ys.T, run.state.y]
    times, rows = np.unique(np.array(times, float), return_index=True)
    return np.diff(np.array(values)[rows].T) / np.sqrt(np.diff(times))


@pytest.mark.parametrize("direction", [1, pytest.param(-1, marks=slow)])
def test_no_cell_or_cut_is_drawn_twice(direction):
    inside, from_start = {"ts": [0.1, 0.2]}, {"ts": [0.0, 0.1]}
    windows = [inside, {}, inside, from_start, from_start, {}, {}, inside]
    if direction < 0:
        windows = [{"breaks": [0.1]}, *windows, {"breaks": [0.9]}, {"breaks": [0.9]}]
    assert_independent_normals(increments([x | {"dt": 1} for x in windows], direction))


@slow
def test_breaks_are_not_drawn_twice():
    broken, inside = {"breaks": [0.1], "dt": 1}, {"ts": [0.1], "dt": 1}
    assert_independent_normals(increments([broken, broken, inside, broken, inside]))


@slow
def test_every_kind_of_window_has_noise_of_its_own():
    quasi = FIXED | {"quasi": True}
    tree = FIXED | {"solver": diffrax.HalfSolver(diffrax.Euler())}
    leapfrog = {"solver": diffrax.LeapfrogMidpoint(), "dt": 1}
    controlled = {"controller": dsig.NoSkipPIController(0, 1e-2)}
    kinds = [ADAPTIVE, FIXED, quasi, tree, controlled, leapfrog]
    assert_independent_normals(increments([x for x in kinds for _ in "12"] + [FIXED]))


def test_counters_that_would_wrap_round_take_another_stream():
    first = dsig.simulate(equation(1), key=0, paths=4096, dt=1)
    ends = [first.ys[:, 0]]
    for used in (0, 0), (2**31 - 2, 0):
        state = pickle.loads(pickle.dumps(first.state))
        object.__setattr__(state, "_used", used)
        run = dsig.simulate(equation(2), start=state, dt=1)
        ends.append(run.ys[:, 0] - state.y)
    assert_close(ends[1], ends[0], 1e-5)  # The first cell again, as a control.
    assert run.state._used == (1, 0)
    assert_independent_normals(np.column_stack([ends[0], ends[2]]))


def test_new_args_for_each_path():
    first = dsig.simulate(equation(1, push=1.0), key=0, paths=64, **FIXED)
    pushes = np.linspace(-1, 1, 64, dtype=np.float32)
    per_path = {"args": {"push": pushes}}
    second = dsig.simulate(equation(3), start=first.state, per_path=per_path, **FIXED)
    W = dsig.simulate(equation(3), key=0, paths=64, **FIXED).ys[:, 0]
    assert_close(second.ys[:, 0], 1 + 2 * pushes + W, 1e-5)


@pytest.mark.parametrize("stop", [True, pytest.param(False, marks=slow)])
def test_observers_go_on(stop):
    observe = {
        "exit": FirstPassage(below, stop=stop),
        "dip": FirstPassage(lambda t, y, args: y + 0.5),
        "high": Maximum(itself),
        "area": Integral(itself),
        "W": Noise(),
    }
    make = lambda t1: equation(t1, push=0.2)
    first, second, whole = halves(make, observe=observe, **FIXED)
    time = whole.observed["exit"].time
    assert (time < 1).any() and ((time > 1) & (time < 2)).any() and (time > 2).any()
    assert_close((second.ys, second.observed), (whole.ys, whole.observed), 1e-5)
    # What has happened stays so when the barrier moves.
    moved = equation(2, push=0.2, level=9.0)
    later = dsig.simulate(moved, start=first.state, observe=observe, **FIXED)
    np.testing.assert_array_equal(
        later.observed["exit"].time, first.observed["exit"].time
    )
    if stop:
        assert_close(later.ys[time < 1, 0], np.ones((time < 1).sum()), 1e-5)


@slow
@pytest.mark.parametrize("kinds", [(ADAPTIVE, ADAPTIVE), (FIXED, ADAPTIVE, FIXED)])
def test_paths_stop_by_the_reflection_principle_over_mixed_windows(kinds):
    clock = Integral(lambda t, y, args: 1.0)
    observe = FirstPassage(below, stop=True), clock, Noise()
    source = {"key": 0, "paths": 20_000}
    for t1, steps in enumerate(kinds, start=1):
        ts = [t1 - 1, t1 - 0.5]
        run = dsig.simulate(equation(t1), ts=ts, observe=observe, **source, **steps)
        source, (passage, spent, W) = {"start": run.state}, run.observed
        assert_mean(passage.time < t1, 2 * stats.norm.sf(t1**-0.5))
        assert_close(spent, np.minimum(passage.time, t1), 1e-4)
        assert_close(W, run.ys, 1e-4)
        assert_mean(run.state.y, 0)
        assert np.abs(run.state.y[passage.time < t1] - 1).max() < 1e-5
        if steps is ADAPTIVE:
            assert not run.accepted_steps[passage.time < t1 - 1].any()


@slow
def test_observers_may_be_added_or_dropped_and_fixings_change():
    run = lambda t1, observe, **x: dsig.simulate(
        equation(t1), observe=observe, dt=0.5, **x
    )
    first = run(1, {"at": At([0.3], itself), "low": Minimum(itself)}, key=0, paths=64)
    observe = {"at": At([1.3], itself), "low": Minimum(itself), "W": Noise()}
    second = run(2, observe, start=first.state)
    whole = run(2, observe | {"at": At([0.3, 1.3], itself)}, key=0, paths=64)
    assert_close(second.observed["low"], whole.observed["low"], 1e-5)
    assert_close(second.observed["at"], whole.observed["at"][:, 1:], 1e-5)
    assert_close(second.observed["W"], second.ys - first.ys, 1e-5)
    assert_close(
        run(2, None, start=first.state, ts=[1.3, 2]).state.y, whole.state.y, 1e-5
    )


class TwoStep(diffrax.Euler):
    """Adams-Bashforth for the drift. It also holds a count and a key."""

    def init(self, terms, t0, t1, y0, args):
        return terms.terms[0].vf(t0, y0, args), jnp.int32(0), jax.random.key(0)

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
        y1, error, dense, _, result = super().step(terms, t0, t1, y0, args, None, False)
        (last, count, key), now = solver_state, terms.terms[0].vf(t0, y0, args)
        y1 = y1 + (t1 - t0) * (now - last) / 2 + 1e-3 * count.astype(y1.dtype)
        return y1, error, dense, (now, count + 1, key), result


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.ReversibleHeun(),
        pytest.param(TwoStep(), marks=slow),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_solver_s_state_goes_on_unless_the_equation_changes(solver):
    first, second, whole = halves(
        lambda t1: equation(t1, wavy, rate=1.0), solver, **FIXED
    )
    assert_close(second.ys, whole.ys, 1e-5)
    changed = equation(2, wavy, rate=3.0)
    went_on = dsig.simulate(changed, solver, start=first.state, **FIXED)
    # The state of another solver is never taken over.
    other = dsig.simulate(equation(1), key=0, paths=64, **FIXED).state
    other = eqx.tree_at(lambda x: x.y, other, first.state.y)
    assert_close(
        went_on.ys, dsig.simulate(changed, solver, start=other, **FIXED).ys, 1e-5
    )


@slow
@pytest.mark.float64
@pytest.mark.parametrize("steps", [FIXED, {"atol": 0.1}])
def test_gradients_pass_through_the_memories_of_observers_and_solvers(steps):
    observe = Integral(itself), FirstPassage(below, stop=True)
    options = {"solver": diffrax.ReversibleHeun(), "observe": observe} | steps

    @jax.jit
    def area(push):
        make = lambda t1: equation(t1, push=push, rate=0.5)
        state = dsig.simulate(make(1), key=0, paths=8, **options).state
        return dsig.simulate(make(2), start=state, **options).observed[0].sum()

    difference = (area(0.2 + 1e-4) - area(0.2 - 1e-4)) / 2e-4
    np.testing.assert_allclose(jax.grad(area)(0.2), difference, rtol=1e-2)


def particle(t1):
    return dsig.LangevinSDE(lambda x, args: jnp.sin(x), jnp.ones(2), 0, t1)


@slow
@pytest.mark.parametrize(
    "make, solver, kept",
    [
        (particle, dsig.SORT(), False),
        (particle, diffrax.ALIGN(), False),
        (particle, diffrax.ShOULD(), False),
        (particle, dsig.baselines.RandomizedMidpoint(), True),
        (lambda t1: equation(t1, rate=2.0), dsig.ExponentialRalston(-2.0), False),
        (lambda t1: dsig.models.heston(t1=t1), None, False),
    ],
)
def test_what_a_solver_can_recompute_is_not_kept(make, solver, kept):
    first, second, whole = halves(make, solver, **FIXED)
    assert_close(second.ys, whole.ys, 1e-5)
    assert (first.state._solver_state is not None) == kept


@pytest.mark.parametrize("steps", [FIXED, pytest.param(ADAPTIVE, marks=slow)])
def test_failed_paths_stay_failed_and_leave_the_others(steps):
    pushes = np.where(np.arange(64) == 3, np.nan, 0).astype(np.float32)
    per_path = {"args": {"push": pushes}}
    first = dsig.simulate(equation(1), key=0, per_path=per_path, throw=False, **steps)
    with pytest.raises(RuntimeError, match=r"path 3\) had already failed in the run"):
        dsig.simulate(equation(2), start=first.state, **steps)

    def go_on(push):
        sde = equation(2, push=push)
        run = dsig.simulate(sde, start=first.state, ts=[1, 2], throw=False, **steps)
        return run.ys[4:, 1].mean(), run

    slope, run = jax.grad(go_on, has_aux=True)(0.0)
    assert np.isnan(run.ys[3]).all() and list(np.flatnonzero(run.state.failed)) == [3]
    assert abs(slope - 1) < 1e-5


@pytest.mark.parametrize("steps", [FIXED, pytest.param({"atol": 1e-4}, marks=slow)])
def test_gradients_pass_through_a_state_under_jit_and_vmap(steps):
    def end(y0, rates, key):
        first = equation(0.7, y0=y0, rate=rates[0])
        state = dsig.simulate(first, key=key, paths=64, **steps).state
        return dsig.simulate(equation(2, rate=rates[1]), start=state, **steps).ys.mean()

    # The equation is linear, so this derivative has no noise.
    slope = jax.jit(jax.vmap(jax.grad(end), (None, 0, 0)))
    rates = np.array([[0.5, 0.25], [0.0, 0.5]], np.float32)
    found = slope(1.0, rates, jax.random.split(jax.random.key(0)))
    assert_close(found, np.exp(-rates @ [0.7, 1.3]), 1e-3)


@slow
def test_states_and_runs_pass_in_and_out_of_jit_and_vmap():
    begin = lambda key: dsig.simulate(equation(0.3), key=key, paths=64, dt=0.1)
    go_on = lambda state: dsig.simulate(equation(1), start=state, dt=0.1).state
    keys = jax.random.split(jax.random.key(0))
    state = jax.jit(jax.vmap(begin))(keys).state
    assert state.t == 0.3 and state.y.shape == (2, 64)
    whole = dsig.simulate(equation(1), key=keys[1], paths=64, dt=0.1)
    assert_close(jax.jit(jax.vmap(go_on))(state).y[1], whole.ys[:, 0], 1e-5)
    with pytest.raises(TypeError, match=r"read \.state first"):
        jax.jit(lambda run: run.state)(whole)


@slow
def test_a_state_moves_between_a_mesh_and_one_device():
    script = """
import jax, numpy as np, diffrax_sig as dsig
mesh = dsig.device_mesh(cpu_cores=2)
sde = lambda t1: dsig.SDE(lambda t, y, a: -y, lambda t, y, a: 1.0, 0.0, 0, t1)
area = dsig.observe.Integral(lambda t, y, a: y)
run = lambda t1, **x: dsig.simulate(sde(t1), dt=0.25, observe=area, **x)
state = jax.jit(lambda: run(1, key=0, paths=37, mesh=mesh).state)()
last = run(3, start=run(2, start=state).state, mesh=mesh)
np.testing.assert_allclose(last.observed, run(3, key=0, paths=37).observed, atol=1e-5)
"""
    output_of(python("-c", script))


def test_runs_with_other_steps_and_times_have_one_structure():
    a = dsig.simulate(equation(1), key=0, paths=64, dt=0.5)
    b = dsig.simulate(equation(2), key=1, paths=64, dt=0.25, ts=[0.6])
    both = jax.tree.map(lambda *xs: np.stack(xs), a, b)
    assert jax.tree.map(lambda x: x[1], both).state.t == 2
    with pytest.raises(ValueError, match="no one state"):
        _ = both.state
    old = object.__new__(dsig.Simulation)
    old.__setstate__({k: v for k, v in vars(a).items() if k != "_end"})
    with pytest.raises(ValueError, match="has no state"):
        _ = old.state


def test_contradictions_are_refused():
    first = dsig.simulate(equation(1), key=0, paths=64, **FIXED)
    cases = {
        "leave key out": {"key": 0},
        "holds 64 paths": {"paths": 8},
        'leave "y0" out': {"per_path": {"y0": np.zeros(64)}},
        "start has length 64": {"per_path": {"args": {"rate": np.zeros(8)}}},
        "t1 must be after": {"sde": equation(1)},
        r"must be float32\[64, 2\]": {"sde": equation(2, y0=[0.0, 0.0])},
        "ts must lie between t0=1": {"ts": [0.5]},
        r"earlier run's \.state": {"start": first},
        "needs a key": {"start": None, "paths": 8},
    }
    for message, options in cases.items():
        with pytest.raises((TypeError, ValueError), match=message):
            dsig.simulate(
                **{"sde": equation(2), "start": first.state} | FIXED | options
            )


@slow
def test_observers_that_cannot_go_on_are_refused():
    run = lambda t1, observe, **x: dsig.simulate(
        equation(t1), observe=observe, dt=1, **x
    )
    pair = lambda t, y, args: jnp.stack([y, y])
    for earlier, later, message in [
        (FirstPassage(below, stop=True), None, "had a stopping FirstPassage"),
        (Maximum(itself), Minimum(itself), "had Maximum as observe,"),
        (Maximum(itself), {"high": Maximum(itself)}, "had Maximum as observe,"),
        (Maximum(itself), Maximum(pair), "Maximum cannot continue"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(2, later, start=run(1, earlier, key=0, paths=8).state)


def test_max_bytes_counts_what_is_observed():
    wide = At(np.linspace(0, 1, 1000), lambda t, y, args: jnp.full(100, y))
    with pytest.raises(ValueError, match=r"observed, take 373 GiB"):
        dsig.simulate(equation(1), key=0, paths=10**6, observe=wide, **FIXED)
