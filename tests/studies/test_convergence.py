import re

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.__main__ import main

DECAY = dsig.SDE(lambda t, y, args: -y, lambda t, y, args: 1.0, 1, 0, 1)


def test_errors_of_euler_match_their_closed_forms():
    steps = np.array([4, 8, 16])
    study = dsig.convergence(
        DECAY, {"Euler": diffrax.Euler()}, key=0, paths=8192, steps=steps
    )
    euler, weak, strong = study["Euler"], [], []
    for n in steps:
        age = (np.arange(1000 * n) + 0.5) / (1000 * n)
        kernel = (1 - 1 / n) ** np.floor(age * n) - np.exp(-age)
        weak.append(np.exp(-1) - (1 - 1 / n) ** n)
        strong.append(np.sqrt(weak[-1] ** 2 + np.mean(kernel**2)))
    assert np.all(np.abs(euler.strong_error - strong) < 4 * euler.strong_std_error)
    assert np.all(np.abs(euler.weak_error - weak) < 4 * euler.weak_std_error)
    spread = np.sqrt(np.square(strong) - np.square(weak)) / np.sqrt(8192)
    np.testing.assert_allclose(euler.weak_std_error, spread, rtol=0.05)
    assert (euler.strong_order, euler.weak_order) == pytest.approx(
        (1.04, 1.06), abs=0.05
    )
    assert np.all(euler.seconds > 0)
    assert "Euler: strong order 1.0" in str(study)


@pytest.mark.slow
def test_solvers_that_need_different_noise_are_coupled_on_a_tree():
    halved = diffrax.HalfSolver(diffrax.Euler())
    study = dsig.convergence(DECAY, halved, key=0, paths=256, steps=[8, 16])
    assert study["HalfSolver(diffrax.Euler)"].strong_order == pytest.approx(1, abs=0.2)


def test_failed_paths_are_shown_and_left_out_of_the_order():
    stiff = dsig.SDE(lambda t, y, args: -(y**3), lambda t, y, args: 1.0, 8, 0, 1)
    study = dsig.convergence(
        stiff,
        dsig.ShiftedRalston(),
        key=0,
        paths=64,
        steps=[8, 128, 256],
        observable=jnp.cos,
    )
    result = study["ShiftedRalston"]
    assert result.failed.tolist() == [64, 0, 0]
    assert "64 paths failed" in str(study)
    assert np.isfinite(result.strong_order)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either steps or tolerances"),
        ({"steps": []}, "non-empty"),
        ({"steps": [0.1]}, "must be an integer"),
        ({"steps": [97, 101, 103]}, "divide one another"),
        ({"tolerances": [0]}, "positive"),
        ({"steps": [2], "dtmin": 0.1}, "no tolerances"),
        ({"steps": [2], "observable": 0}, "must be a function"),
        ({"steps": [2], "solvers": []}, "solvers is empty"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dsig.convergence(DECAY, **{"solvers": None, "key": 0, "paths": 4} | options)


@pytest.mark.slow
def test_the_main_job_prints_a_table_and_saves_a_plot(tmp_path, capsys):
    assert main(["--paths", "256", "--plot", str(tmp_path / "study.png")]) == 0
    printed = capsys.readouterr().out
    assert "ShiftedRalston(WHK): strong order 1." in printed
    assert "diffrax.ShARK: strong order 1." in printed
    assert re.search(
        r"ShARK, VirtualBrownianTree +100 +[\d.]+ +[\d.]+x +[\d.]+ s", printed
    )
    assert re.search(r"simulate \(native\), ShiftedRalston.* 1.0x +[\d.]+ s", printed)
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "arguments",
    [["unknown"], ["--paths", "0"], ["--plot", "missing/a.png"], ["--plot", "a.doc"]],
)
def test_the_main_job_refuses_bad_arguments_at_once(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert "error:" in capsys.readouterr().err
