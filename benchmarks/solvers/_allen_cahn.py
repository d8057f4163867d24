"""du = (0.1 u″ + 5 (u − u³)) dt + noise on n points inside (0, 1), with u = 0 outside.

Sine mode k has the noise 0.5/(k² √dx). The state is either u or its sine transform.
"""

import functools

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np

import diffrax_sig as dsig

# Above this many points an FFT is cheaper than a matrix.
_MOST_FOR_MATRIX = 128


def _angles(n):
    return np.pi * np.arange(1, n + 1) / (n + 1)


def rates(n):
    """The eigenvalues of the discrete 0.1 u″."""
    return -0.4 * (n + 1) ** 2 * np.sin(_angles(n) / 2) ** 2


def _noise(n):
    return 0.5 * np.sqrt(n + 1) / np.arange(1, n + 1) ** 2


def _by_fft(u):
    n = len(u)
    spectrum = jnp.fft.rfft(jnp.pad(u, (1, n + 1)))
    return -np.sqrt(2 / (n + 1)) * spectrum.imag[1 : n + 1]


def _sine_transform(n):
    """It is orthonormal, and its own inverse."""
    if n > _MOST_FOR_MATRIX:
        return _by_fft
    sines = np.sqrt(2 / (n + 1)) * np.sin(np.outer(_angles(n), np.arange(1, n + 1)))
    return functools.partial(jnp.matmul, sines)


def on_grid(n, t1=1.0):
    def drift(t, u, args):
        return 0.1 * (n + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2) + 5 * (u - u**3)

    transform, shape = _sine_transform(n), jax.ShapeDtypeStruct((n,), np.float64)
    g = lx.FunctionLinearOperator(lambda w: transform(_noise(n) * w), shape)
    return dsig.SDE(drift, lambda t, u, args: g, np.sin(_angles(n)) / 2, 0, t1)


def in_modes(n):
    transform = _sine_transform(n)

    def drift(t, y, args):
        u = transform(y)
        return rates(n) * y + 5 * transform(u - u**3)

    start = transform(np.sin(_angles(n)) / 2)
    return dsig.SDE(drift, lambda t, y, args: _noise(n), start, 0, 1)
