"""Small systems, each written in a style that users have."""

import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig


def oscillator():
    return dsig.SDE(lambda t, y, args: jnp.sin(y), lambda t, y, args: 1.0, 1.0, 0, 1)


def lorenz():
    def drift(t, y, args):
        x, v, z = y
        return jnp.array([10 * (v - x), x * (28 - z) - v, x * v - 8 / 3 * z])

    return dsig.SDE(drift, lambda t, y, args: 3.0, np.ones(3), 0, 1)


def basket():
    """Five correlated assets. That their noise commutes is not declared."""
    root = np.tril(np.ones((5, 5))) * 0.2 / np.sqrt(np.arange(1, 6))[:, None]
    diffusion = lambda t, y, args: y[:, None] * root
    return dsig.SDE(lambda t, y, args: 0.05 * y, diffusion, np.full(5, 100.0), 0, 1)


def van_der_pol():
    def drift(t, y, mu):
        return jnp.array([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])

    noise = lambda t, y, mu: jnp.array([0.0, 0.5])
    return dsig.SDE(drift, noise, [1.0, 0.0], 0, 1, args=1.5)


def lorenz_96(size=8):
    def drift(t, y, args):
        return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + 8

    return dsig.SDE(drift, lambda t, y, args: 0.5, np.cos(np.arange(size)), 0, 1)


def lotka_volterra():
    def drift(t, y, args):
        return y * (args["r"] - jnp.einsum("ij,j->i", args["A"], y))

    args = {"r": np.linspace(0.7, 1.3, 4), "A": np.eye(4) + np.triu(np.ones(4)) / 4}
    return dsig.SDE(drift, lambda t, y, args: 0.2 * y, np.full(4, 0.5), 0, 1, args=args)


def kuramoto():
    drift = lambda t, y, omega: omega + jnp.sin(y[None, :] - y[:, None]).mean(axis=1)
    omega = np.linspace(-1, 1, 4)
    return dsig.SDE(drift, lambda t, y, args: 0.3, np.arange(4.0), 0, 1, args=omega)


def repressilator():
    def drift(t, y, args):
        change = jnp.zeros(6)
        for i in range(3):
            change = change.at[i].set(5 / (1 + y[3 + (i + 2) % 3] ** 2) - y[i])
            change = change.at[3 + i].set(2 * (y[i] - y[3 + i]))
        return change

    return dsig.SDE(drift, lambda t, y, args: 0.1 * y, np.linspace(1, 2, 6), 0, 1)


def epidemic():
    def drift(t, y, args):
        infected = args["beta"] * y["S"] * y["I"]
        return {"S": -infected, "I": infected - y["I"], "R": y["I"]}

    diffusion = lambda t, y, args: jax.tree.map(lambda x: 0.1 * x, y)
    y0 = {"S": 0.9, "I": 0.1, "R": 0.01}
    return dsig.SDE(drift, diffusion, y0, 0, 1, args={"beta": 3.0})


def stochastic_volatility():
    """A price whose log-volatility reverts to its mean. The noises do not commute."""

    def diffusion(t, y, args):
        return jnp.array([[jnp.exp(y[1]) * y[0], 0.0], [-0.25, 0.43]])

    drift = lambda t, y, args: jnp.array([0.05 * y[0], -1.6 - y[1]])
    return dsig.SDE(drift, diffusion, [1.0, -1.6], 0, 1)


def double_well():
    force = lambda x, args: 4 * x * (x @ x - 1)
    return dsig.LangevinSDE(force, np.array([1.0, 0.0]), 0, 1)


def ring(size):
    """Double wells coupled to their neighbours."""
    drift = lambda t, y, args: y - y**3 + jnp.roll(y, 1) + jnp.roll(y, -1) - 2 * y
    return dsig.SDE(drift, lambda t, y, args: 0.5, np.zeros(size), 0, 1)


WITH_LIMITS = {"oscillator": oscillator, "Lorenz": lorenz, "basket": basket}
STYLES = {
    "van der Pol (indexing)": van_der_pol,
    "Lorenz-96 (`roll`)": lorenz_96,
    "Lotka-Volterra (`einsum`)": lotka_volterra,
    "Kuramoto (broadcasting)": kuramoto,
    "repressilator (`.at[].set`)": repressilator,
    "SIR (a dict)": epidemic,
    "stochastic volatility (a matrix)": stochastic_volatility,
    "Langevin (`@`)": double_well,
}
