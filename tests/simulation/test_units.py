"""In float32, a problem in SI units has the solution that it has in natural ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig

from ..helpers import assert_close

pytestmark = pytest.mark.slow


def test_a_large_coordinate_does_not_excuse_the_implicit_stage_of_a_small_one():
    drift = lambda t, y, _: jnp.array([-y[0], -100 * y[1] / (0.1 + jnp.abs(y[1]))])
    noise = lambda t, y, _: jnp.array([0.0, 0.5])

    def small(large):
        sde = dsig.SDE(drift, noise, jnp.array([large, 0.5]), 0, 1, stiff=True)
        return dsig.simulate(sde, key=0, paths=256, dt=1 / 8).ys[:, 0, 1]

    for large in (2.0**20, 2.0**30):
        assert_close(small(large), small(1.0), 1e-4)


def test_stiff_multiplicative_noise_and_its_gradient_scale():
    drift, noise = lambda t, y, a: 4 * (a[0] - y), lambda t, y, a: a[1] * y

    @jax.jit
    @jax.value_and_grad
    def call(sigma, unit):
        sde = dsig.SDE(drift, noise, unit, 0, 1, args=(unit, sigma), stiff=True)
        ys = dsig.simulate(sde, key=0, paths=256, dt=1 / 16).ys
        return jnp.maximum(ys - unit, 0).mean()

    for unit in (2.0**-80, 2.0**72):
        assert_close(np.array(call(1.0, unit)) / unit, np.array(call(1.0, 1.0)), 1e-5)


def test_a_particle_keeps_its_noise_when_friction_and_inverse_mass_are_tiny():
    force = lambda x, length: x / length / length

    def positions(length, time):
        coefficients = {"gamma": 2 / time, "u": (length / time) ** 2}
        sde = dsig.LangevinSDE(
            force, 0.0, 0, 8 * time, **coefficients, args=jnp.float32(length)
        )
        return dsig.simulate(sde, key=0, paths=256, dt=time / 8).ys[0] / length

    assert_close(positions(2.0**-26, 2.0**26), positions(1.0, 1.0), 1e-4)
