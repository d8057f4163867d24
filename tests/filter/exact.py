"""Filters that use no particles, and small problems for them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import diffrax_sig as dsig

logpdf = jax.scipy.stats.norm.logpdf


class Exact(NamedTuple):
    log_likelihood: float
    mean: np.ndarray
    variance: np.ndarray


def numbers(result):
    return Exact(result.log_likelihood, result.mean, result.variance)


def slopes(function, x, width=1e-5):
    x = np.asarray(x, float)
    steps = width * np.eye(len(x))
    return np.array([function(x + e) - function(x - e) for e in steps]) / (2 * width)


class Linear(NamedTuple):
    """dy = θ₀ A y dt + θ₁ G dW from N(start, 0.3²), seen as C y with errors of sd θ₂."""

    A: np.ndarray
    G: np.ndarray
    C: np.ndarray
    start: np.ndarray
    ts: np.ndarray
    data: np.ndarray

    def kalman(self, theta, R=None):
        """With Van Loan's transition."""
        A, Q, n = theta[0] * self.A, theta[1] ** 2 * self.G @ self.G.T, len(self.A)
        R = theta[2] ** 2 * np.eye(len(self.C)) if R is None else R
        mean, P, total, rows = self.start, 0.09 * np.eye(n), 0.0, []
        for h, datum in zip(np.diff(self.ts, prepend=0), self.data, strict=True):
            M = linalg.expm(h * np.block([[-A, Q], [0 * A, A.T]]))
            F = M[n:, n:].T
            mean, P = F @ mean, F @ P @ F.T + F @ M[:n, n:]
            if (seen := ~np.isnan(datum)).any():
                C = self.C[seen]
                S = C @ P @ C.T + R[seen][:, seen]
                total += stats.multivariate_normal.logpdf(datum[seen], C @ mean, S)
                K = P @ C.T @ np.linalg.inv(S)
                mean, P = mean + K @ (datum[seen] - C @ mean), P - K @ C @ P
            rows.append((mean, np.diag(P)))
        return Exact(total, *map(np.array, zip(*rows, strict=True)))

    def run(self, kind, key, theta, count, *, noise=None, t1=None, dt=0.05, **options):
        A, G, C, start, theta = (jnp.asarray(x, float) for x in (*self[:4], theta))
        fields = lambda t, y, x: x[0] * A @ y, lambda t, y, x: x[1] * G
        sde = dsig.SDE(*fields, start, 0, t1 or self.ts[-1], args=theta)
        options["initial"] = lambda key, _: (
            start + 0.3 * jax.random.normal(key, (len(A),))
        )
        options |= {"key": key, "dt": dt}
        if kind == "kalman":
            model = lambda t, y, x: C @ y, theta[2] if noise is None else noise
            given = self.ts, self.data, *model
            return dsig.filter.ensemble_kalman(sde, *given, members=count, **options)

        def law(t, y, datum, x):
            seen = ~jnp.isnan(datum)
            return jnp.where(
                seen, logpdf(jnp.where(seen, datum, 0), C @ y, x[2]), 0
            ).sum()

        options |= {"particles": count, "quasi": kind == "quasi"}
        return dsig.filter.particle(sde, self.ts, self.data, law, **options)


def linear(size, times=12):
    """Its times are irregular, with one at t0 and one twice. Some data are missing."""
    random = np.random.default_rng(size)
    A = -np.eye(size) + np.eye(size, k=1) - 0.7 * np.eye(size, k=-1)
    G, C = np.eye(size) + 0.3 * np.eye(size, k=-1), np.eye(size)[::2] + 0.2
    ts = np.cumsum(random.uniform(0.05, 0.6, times) * ~np.isin(range(times), [0, 7]))
    data = 0.6 * random.normal(size=(times, len(C)))
    data[3], data[5, 0] = np.nan, np.nan
    return Linear(A, G, C, np.linspace(0.5, -0.5, size), ts, data)


def on_grid(xs, generator, first, ts, data, density):
    """For a chain on the points xs, whose rates from row to column are `generator`."""
    p, total, rows = first / first.sum(), 0.0, []
    moves = {h: linalg.expm(h * generator) for h in set(np.diff(ts, prepend=0))}
    for h, datum in zip(np.diff(ts, prepend=0), data, strict=True):
        p = p @ moves[h] * density(datum, xs)
        total, p = total + np.log(p.sum()), p / p.sum()
        rows.append((p @ xs, p @ (xs - p @ xs) ** 2))
    return Exact(total, *map(np.array, zip(*rows, strict=True)))


def diffusion_rates(xs, drift, sigma):
    """By central differences, with walls half a cell past both ends."""
    dx = xs[1] - xs[0]
    up, down = (sigma**2 / (2 * dx**2) + s * drift / (2 * dx) for s in (1, -1))
    rates = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    return rates - np.diag(rates.sum(1))


def over_keys(function, count, *arguments):
    """The results for so many seeds, stacked."""
    run = jax.jit(function)
    rows = [run(seed, *arguments) for seed in range(count)]
    return jax.tree.map(lambda *xs: np.stack(xs), *rows)
