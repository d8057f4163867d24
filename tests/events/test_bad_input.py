"""What is said of events that cannot be run."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.events import Jumps, Project, Reflect, Reset, Scheduled

from .equations import constant, shift

slow = pytest.mark.slow
VALUE = lambda t, y, _: y


def equation(events, y0=0.5, drift=-1.0, noise=0.1):
    return dsig.SDE(constant(drift), constant(noise), y0, 0, 1, events=events)


def jump_to(value):
    return lambda t, y, _, key: value(y)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Jumps(-1.0, shift(1)), ValueError, "not negative, but got rate=-1"),
        (lambda: Jumps(np.nan, shift(1)), ValueError, "finite and not negative"),
        (lambda: Jumps([1.0, 2.0], shift(1)), TypeError, "one real number"),
        (
            lambda: Jumps(constant(np.ones(2)), shift(1)),
            ValueError,
            "one Jumps for each",
        ),
        (lambda: Jumps(lambda t, y, _: y > 0, shift(1)), TypeError, "gave a condition"),
        (lambda: Jumps(1.0, VALUE), TypeError, r"\(t, y, args, key\)"),
        (lambda: Jumps(1.0, shift(1), record=-1), ValueError, "record must be"),
        (
            lambda: Jumps(1.0, jump_to(lambda y: y[None])),
            TypeError,
            r"returned float32\[1\]",
        ),
        (
            lambda: Jumps(1.0, jump_to(lambda y: y.astype(int))),
            TypeError,
            "returned int32",
        ),
        (
            lambda: Jumps(1.0, jump_to(lambda y: y.astype(complex))),
            TypeError,
            "returned complex64",
        ),
        (lambda: Jumps(1.0, jump_to(jnp.float16)), TypeError, "returned float16"),
        (lambda: Jumps(1.0, jump_to(lambda y: None)), TypeError, "returned None"),
        (
            lambda: Jumps(1.0, jump_to(lambda y: y if y > 0 else -y)),
            TypeError,
            "branches",
        ),
        (lambda: Project(lambda t, y, _: (y, y)), TypeError, "y's shape and dtype"),
        (lambda: Reset(lambda t, y, _: y > 1, shift(1)), TypeError, "write 1 - y"),
        (lambda: Reset(lambda t, y, _: [y, y], shift(1)), TypeError, "key, mask"),
        (lambda: Reflect(lambda t, y, _: {"a": y}), TypeError, "a number or an array"),
        (lambda: Scheduled([0.5, np.nan], shift(1)), ValueError, "no NaN"),
        (lambda: Scheduled([[0.5]], shift(1)), TypeError, "a list of times"),
        (lambda: VALUE, TypeError, "events must be an event"),
    ],
)
def test_an_event_is_checked_when_the_equation_is_made(make, error, message):
    with pytest.raises(error, match=message):
        equation(make())


RUNS = {
    "fixed": lambda sde, **x: dsig.simulate(sde, key=0, paths=8, dt=0.25, **x),
    "adaptive": lambda sde, **x: dsig.simulate(sde, key=0, paths=8, atol=1e-2, **x),
    "expectation": lambda sde, **x: dsig.expectation(
        sde, jnp.sin, key=0, paths=64, dt=0.25, **x
    ),
    "mlmc": lambda sde, **x: dsig.mlmc(sde, jnp.sin, key=0, rmse=0.1, **x),
    "convergence": lambda sde, **x: dsig.convergence(
        sde, None, key=0, paths=8, steps=[2, 4], **x
    ),
}


@pytest.mark.parametrize("run", RUNS)
def test_a_bad_start_is_refused_at_once(run):
    with pytest.raises(ValueError, match="must start inside the walls"):
        RUNS[run](equation(Reflect(VALUE), y0=-0.1))
    with pytest.raises(ValueError, match=r"not negative, but is -0\.1 at the start"):
        RUNS[run](equation(Jumps(VALUE, shift(1)), y0=-0.1))


FAULTS = {
    "negative, infinite or NaN": lambda: equation(Jumps(VALUE, shift(0))),
    "left its condition true": lambda: equation(Reset(VALUE, shift(-1))),
    "more than 10000 events in one step": lambda: equation(
        [Reset(VALUE, jump_to(lambda y: 2.0)), Reset(lambda t, y, _: 1 - y, shift(-3))]
    ),
}


@pytest.mark.parametrize("message", FAULTS)
@pytest.mark.parametrize(
    "run", [x if x == "fixed" else pytest.param(x, marks=slow) for x in RUNS]
)
def test_a_fault_on_the_way_is_named(message, run):
    with pytest.raises(RuntimeError, match=message):
        RUNS[run](FAULTS[message]())


@slow
@pytest.mark.parametrize("run", ["fixed", "adaptive"])
def test_a_fault_fails_its_own_path_alone(run, backend):
    starts = {"y0": np.array([1.0, -1.0, 0.0, 2.0] * 2)}
    go = lambda **x: RUNS[run](
        equation(Reflect(VALUE)), per_path=starts, backend=backend, **x
    )
    found = go(throw=False)
    assert np.array_equal(found.failed, starts["y0"] < 0)
    assert np.array_equal(np.isnan(found.ys[:, 0]), found.failed)
    with pytest.raises(RuntimeError, match="started outside a wall"):
        go()
    with pytest.raises(Exception, match="started outside a wall"):
        jax.block_until_ready(jax.jit(lambda: go().ys)())


@slow
@pytest.mark.parametrize("run", ["fixed", "adaptive"])
def test_a_rate_that_explodes_fails_its_paths(run, backend):
    sde = equation(Jumps(lambda t, y, _: 50 * y**2, shift(1)), 1.0, 0.0, 0.0)
    assert RUNS[run](sde, throw=False, backend=backend).failed.all()


@slow
def test_a_start_on_a_wall_may_be_off_by_rounding():
    angles = np.linspace(0, 6, 8)
    starts = {"y0": np.column_stack([np.cos(angles), np.sin(angles)])}
    sde = equation(Reflect(lambda t, y, _: 1 - y @ y), [0.0, 0.0])
    assert not RUNS["fixed"](sde, per_path=starts).failed.any()


def test_events_past_the_record_are_counted_with_a_warning():
    sde = equation({"job": Scheduled([0.1, 0.2, 0.3], shift(1), record=2)})
    with pytest.warns(RuntimeWarning, match=r"3 of events\['job'\].*record=2"):
        found = RUNS["fixed"](sde).events["job"]
    assert (found.count == 3).all()
    np.testing.assert_allclose(found.times[0], [0.1, 0.2])


def test_what_cannot_run_events_says_so():
    sde = equation(Reset(VALUE, shift(1)))
    with pytest.raises(ValueError, match="once Reset has cut it"):
        RUNS["fixed"](sde, solver=diffrax.HalfSolver(diffrax.Heun()))
    with pytest.raises(ValueError, match="state before the last"):
        RUNS["fixed"](sde, solver=diffrax.LeapfrogMidpoint())
    with pytest.warns(RuntimeWarning, match="leave out the equation's events"):
        sde.terms(diffrax.UnsafeBrownianPath((), jax.random.key(0)), diffrax.Euler())
    with pytest.raises(ValueError, match="reverses the velocity"):
        dsig.LangevinSDE(
            lambda x, _: x, 1.0, 0, 1, events=Reflect(lambda t, y, _: y[0])
        )
    with pytest.raises(TypeError, match="needs a real state"):
        equation(Reflect(lambda t, y, _: y.real), y0=1j)
    with pytest.raises(ValueError, match="raise max_bytes"):
        dsig.simulate(equation(Jumps(1.0, shift(1), 2**20)), key=0, paths=2**12, dt=1.0)


@slow
def test_a_barrier_that_is_not_defined_past_itself_lets_no_path_through():
    height = lambda t, y, _: jnp.log(y / 0.01)
    with pytest.raises(RuntimeError, match="a step past the wall"):
        RUNS["fixed"](equation(Reflect(height)))
    found = RUNS["fixed"](equation(Reset(height, shift(1))), throw=False)
    assert np.all(found.failed | (found.events.count == 1))
