"""A small problem for every solver, whose first coordinate ignores the parameter θ."""

import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig


def _drift(t, y, theta):
    return jnp.array([jnp.sin(3 * y[0]), theta * y[0] - y[1] ** 3 + t])


def _sde(diffusion):
    return lambda theta: dsig.SDE(_drift, diffusion, [0.5, 0.2], 0, 1, args=theta)


def _force(x, theta):
    return jnp.array([x[0] ** 3, theta * x[1] + x[0]])


additive = _sde(lambda t, y, theta: jnp.array([1, theta]))
diagonal = _sde(lambda t, y, theta: jnp.array([jnp.cos(y[0]), theta * y[1]]))
general = _sde(lambda t, y, theta: jnp.array([[1, y[0] / 2], [0, theta * y[0]]]))


def langevin(theta):
    gamma, kT = jnp.array([1, theta]), jnp.array([0.5, theta])
    return dsig.LangevinSDE(_force, [0.5, 0.2], 0, 1, gamma=gamma, kT=kT, args=theta)


def thermostat(theta):
    return dsig.ThermostatSDE(_force, [0.5, 0.2], 0, 1, sigma=theta, args=theta)


SOLVERS = {
    "ShiftedRalston": (dsig.ShiftedRalston(), additive),
    "ShiftedEuler": (dsig.ShiftedEuler(), additive),
    "HighOrderSplitting": (dsig.HighOrderSplitting(), additive),
    "LogODE": (dsig.LogODE(), diagonal),
    "HighOrderStrang": (dsig.HighOrderStrang(), diagonal),
    "SPaRK": (dsig.SPaRK(), general),
    "StrangLogODE": (dsig.StrangLogODE(), general),
    "SRIW1": (dsig.SRIW1(), diagonal),
    "Platen": (dsig.Platen(), general),
    "SplitEuler": (dsig.SplitEuler(), general),
    "ShiftedDIRK": (dsig.ShiftedDIRK(), additive),
    "ExponentialRalston": (
        dsig.ExponentialRalston(np.array([[-1, 0.5], [0, -2]], np.float32)),
        additive,
    ),
    "ItoDIRK": (dsig.ItoDIRK(), diagonal),
    "StratonovichDIRK": (dsig.StratonovichDIRK(), general),
    "SORT": (dsig.SORT(), langevin),
    "UBU": (dsig.UBU(), langevin),
    "BAOAB": (dsig.BAOAB(), langevin),
    "Thermostat": (dsig.Thermostat(), thermostat),
}
