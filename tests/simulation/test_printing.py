"""Printing a run shows its numbers, whatever it holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig

from ..release import record


def by_hand(ys, failed=(False, False, True), **fields):
    ts, counts = np.array([0.5, 2]), (np.array([8, 10, 3]), np.array([0, 2, 1]))
    return dsig.Simulation(ts, ys, np.array(failed), *counts, "SPaRK", **fields)


def test_the_numbers_are_those_of_the_paths_that_did_not_fail():
    ys = {"a": np.array([[0, 1.0], [0, 3], [0, np.nan]]), "b": np.ones((3, 2, 5, 40))}
    observed = [np.array([0.25, np.inf, 1]), np.array([300.1, 300.102, 0])]
    run = by_hand(ys, observed=observed)
    assert str(run) == repr(run)
    assert repr(run).splitlines() == [
        "Simulation of 3 paths by SPaRK, on the xla back end",
        "  steps: 3 to 10 a path, and 0 to 2 rejected",
        "  failed paths: 1",
        "  mean ± sd at t = 2, the last of 2 save times:",
        "    y['a']: 2 ± 1",
        "    y['b']: [1 ± 0, 1 ± 0, 1 ± 0, 1 ± 0, ... of shape (5, 40)]",
        "  mean ± sd of what was observed:",
        "    observed[0]: 0.25 ± 0 (50% not finite)",
        "    observed[1]: 300.101 ± 0.001",
    ]


def test_unusual_states_print_briefly():
    assert "y: 1+2j ± 0" in repr(by_hand(np.full((3, 2), 1 + 2j)))
    assert "y: none" in repr(by_hand(np.full((3, 2), np.nan), failed=[True] * 3))
    many = repr(by_hand([np.zeros((3, 2))] * 50))
    assert "and 44 more" in many and len(many.splitlines()) < 12


def test_checks_print_what_they_found():
    flags = np.array([False, True]), np.zeros(2, bool), np.zeros(2, bool)
    checks = dsig.Checks(*flags, np.array([np.inf, 0.0129]), np.zeros(2))
    assert repr(checks) == "Checks(failed in 1 of 2 runs: unstable, safe_dt=0.012)"
    first = jax.tree.map(lambda x: x[0], checks)
    assert str(first) == "Checks(passed)"
    cold = dsig.Checks(*jax.tree.leaves(first)[:3], np.array(0.25), np.array(0.148))
    assert str(cold) == "Checks(failed: temperature_error=0.15, safe_dt=0.25)"


def test_leaves_that_hold_no_numbers_print_their_structure():
    sde = dsig.LangevinSDE(lambda x, args: x, 1.0, 0, 1)
    run, texts = dsig.simulate(sde, key=0, paths=64, dt=0.25), []
    assert "checks: passed" in repr(run) and f"{run.ys[0].mean():.3g}"[:4] in repr(run)
    jax.eval_shape(lambda x: texts.extend(map(repr, (x, x.checks, run))), run)
    assert "f32[64,1]" in texts[0] and "bool[]" in texts[1] and texts[2] == repr(run)
    for change in (lambda x: None, np.shape, np.size, jnp.sum, lambda x: "text"):
        assert repr(jax.tree.map(change, run)).startswith("Simulation(")
    stacked = jax.tree.map(lambda x: np.stack([x, x]), run)
    assert "2 × 64 paths" in repr(stacked)
    assert repr(stacked).splitlines()[1:] == repr(run).splitlines()[1:]


@pytest.mark.parametrize(
    ("release", "name"),
    [("5fdcf71", "ensemble"), ("bb3ff89", "adaptive"), ("bb3ff89", "observed")],
)
def test_old_pickles_print(release, name):
    assert "mean ± sd at t = " in repr(record.unpickled(release, name))
