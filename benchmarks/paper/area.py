"""The accuracy and cost of the samplers of the Lévy area."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.special

import diffrax_sig as dsig
from diffrax_sig.brownian._cell import CellNoise
from diffrax_sig.brownian._randomness import StreamRandomness
from diffrax_sig.brownian._stream import Stream
from diffrax_sig.signature import (
    DavieArea,
    FosterArea,
    FourierArea,
    PolynomialArea,
)
from diffrax_sig.signature._legendre import squared_weight
from diffrax_sig.signature._samplers._polynomial import closure

from ..harness import options, race, table

LANES = 1024
FREQUENCIES = 128
REFERENCE = FourierArea(8)
SAMPLERS = {
    "PolynomialArea()": PolynomialArea(),
    "FosterArea()": FosterArea(),
    "FosterArea(correlated_signs=True)": FosterArea(correlated_signs=True),
    "DavieArea()": DavieArea(),
}
# Foster, section 5.2.1, in the units of the table. It gives W2 for two coordinates only.
PUBLISHED = {
    "FosterArea, as published": {
        2: [0.254, 0.002, 0.654, 1.44],
        3: ["", 0.004, 2.30, 1.84],
        4: ["", 0.006, 4.65, 1.90],
    },
    "LévyGAN, as published": {
        2: [0.246, 0.004, 0.341, 1.47],
        3: ["", 0.004, 2.18, 1.87],
        4: ["", 0.004, 4.04, 1.90],
    },
}


def suited(samplers, size):
    return {k: x for k, x in samplers.items() if size == 4 or "signs" not in k}


def series_characteristic(u, weights, variance):
    """E exp(iuA₁₂) for Σ weights[k] X_{k+1} ∧ X_k plus an independent normal."""
    M = np.diag(weights, -1) - np.diag(weights, 1)
    factors = 1 + np.outer(u**2, np.linalg.svd(M, compute_uv=False) ** 2)
    return np.exp(-variance * u**2 / 2) / np.sqrt(factors.prod(axis=1))


def polynomial_characteristic(u, terms):
    last, variance = closure(terms)
    weights = [float(squared_weight(k)) ** 0.5 for k in range(1, terms)]
    return series_characteristic(u, [*weights, last], variance)


def foster_characteristic(u, nodes=40):
    """By quadrature over the exponentials C₁, C₂ and S = K₁² + K₂²."""
    x, w = scipy.special.roots_laguerre(nodes)
    x, w = x[w > 1e-14], w[w > 1e-14]
    C, S, share = 8 / 15 * (x - 1) + 3**-0.5, x / 360, 21130 / 25621
    sigma = np.sqrt(3 / 28 * np.outer(C, C)[..., None] + 144 / 28 * S)

    def at(u):
        xi = share * np.sinc(3**0.5 * sigma * u / np.pi) + (1 - share) * np.cos(
            sigma * u
        )
        mean = np.exp(-72 * S * u**2 / (12 + u**2)) / (1 + u**2 / 12)
        return (xi * mean) @ w @ w @ w

    return np.array([at(x) for x in u])


def exact_wasserstein(u, characteristic):
    """From Gil-Pelaez's inversion, against the true density sech πx."""
    x, du = np.linspace(0, 7, 1401), u[1] - u[0]
    tail = 0.5 - np.sin(np.outer(x, u)) @ (characteristic / u) * du / np.pi
    density = np.cos(np.outer(x, u)) @ characteristic * du / np.pi
    true_quantile = -np.log(np.tan(np.pi / 2 * tail)) / np.pi
    return np.sqrt(2 * scipy.integrate.simpson((x - true_quantile) ** 2 * density, x=x))


def noise_free_table():
    u = 0.2 * (np.arange(1500) + 0.5)
    laws = {
        "DavieArea()": series_characteristic(u, [12**-0.5], 1 / 12),
        "FosterArea()": foster_characteristic(u) * np.exp(-((u / 200) ** 8)),
    }
    for terms in (3, 4, 5, 8):
        laws[f"PolynomialArea({terms})"] = polynomial_characteristic(u, terms)
    table(
        "The 2-Wasserstein distance of one entry of A from its true law at h = 1, free "
        "of sampling noise, by inverting each sampler's characteristic function. The "
        "default is PolynomialArea(5).",
        ["sampler", "W2"],
        [[name, f"{exact_wasserstein(u, law):.2e}"] for name, law in laws.items()],
    )


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def draw(sampler, size, count, seed_of_W, seed):
    """Rows (W, A_ij for i < j) in float32. Samples share W and nothing else."""
    shared, own = Stream.from_key(seed_of_W), Stream.from_key(seed)

    def one(index):
        X = shared.normals(index, 1, (size,), np.float32)
        X += own.normals(index, 2, (size,), np.float32)
        return X[0], sampler.unit_area(X, StreamRandomness(own, index, np.float32))

    W, A = jax.lax.map(one, jnp.arange(count), batch_size=LANES)
    return jnp.hstack([W, A[:, *np.triu_indices(size, 1)]])


def true_fourth_moments(size):
    """Of all products of four entries, from Lévy's formula."""
    units = np.eye(size)
    B = np.array([np.outer(a, b) for a, b in itertools.combinations(units, 2)])
    B, delta = B - B.swapaxes(1, 2), np.eye(len(B))
    moments = np.einsum("aij,bjk,ckl,dli->abcd", B, B, B, B) / 16
    moments += 3 / 16 * np.multiply.outer(delta, delta)
    orders = itertools.permutations(range(4))
    return np.mean([moments.transpose(order) for order in orders], axis=0)


@functools.partial(jax.jit, static_argnums=1)
def products(x, size, frequencies):
    square = lambda x: (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
    pairs = square(x[:, size:])
    return x.sum(axis=0), x.T @ x, square(x).T @ x, pairs.T @ pairs, x @ frequencies


def statistics(rows, size, frequencies):
    """What the distances compare: sorted areas, moments and Fourier features."""

    def sums(x):
        *moments, phases = jax.device_get(products(x, size, frequencies))
        return [*moments, np.cos(phases).sum(axis=0) + 1j * np.sin(phases).sum(axis=0)]

    chunks = map(sums, rows.reshape(-1, 4 * LANES, rows.shape[1]))
    totals = [np.sum(x, axis=0, dtype=complex) for x in zip(*chunks, strict=True)]
    return np.sort(rows[:, size:].T), *(x / len(rows) for x in totals)


def distances(ours, reference, size):
    gaps = [np.abs(a - b) ** 2 for a, b in zip(ours, reference, strict=True)]
    quantiles, first, second, third, _, features = gaps
    true = true_fourth_moments(size)
    return [
        1e2 * np.sqrt(quantiles.mean(axis=1)).mean(),
        np.abs(ours[4].reshape(true.shape) - true).max(),
        1e5 * (3 * first.sum() + 3 * second.sum() + third.sum()),
        1e6 * features.mean(),
    ]


def sampled_table(sizes, count, seeds):
    rows = []
    for size in sizes:
        samplers = {"noise floor": REFERENCE, **suited(SAMPLERS, size)}
        results = {name: [] for name in samplers}
        for seed in range(0, 3 * seeds, 3):
            shape = (size * (size + 1) // 2, FREQUENCIES)
            frequencies = np.random.default_rng(seed).normal(size=shape).astype("f")
            reference, *others = (
                statistics(
                    np.asarray(draw(x, size, count, seed, own)), size, frequencies
                )
                for x, own in [
                    (REFERENCE, seed + 1),
                    *((x, seed + 2) for x in samplers.values()),
                ]
            )
            for name, other in zip(samplers, others, strict=True):
                results[name].append(distances(other, reference, size))
        for name, values in results.items():
            pairs = zip(np.mean(values, 0), np.std(values, 0, ddof=1), strict=True)
            rows.append([size, name, *(f"{x:.3g} ± {s:.2g}" for x, s in pairs)])
        rows += [[size, name, *values[size]] for name, values in PUBLISHED.items()]
    table(
        f"Distances between {count} draws of (W, A) and as many from FourierArea(8) "
        f"with the same W, as mean ± standard deviation over {seeds} seeds. The noise "
        "floor is a second Fourier sample. Fourth moments are compared with their exact "
        "values. The MMDs are squared and biased, with the kernels (x·y + 1)³ and "
        f"exp(−‖x − y‖²/2), the latter from {FREQUENCIES} random Fourier features. "
        "LévyGAN was not run. The published rows are Foster's, for 2²⁰ draws. Their MMDs "
        "are not on the scale of ours, so compare those with each other only.",
        [
            "m",
            "sampler",
            "marginal W2 (10⁻²)",
            "largest error of a fourth moment",
            "polynomial MMD (10⁻⁵)",
            "Gaussian MMD (10⁻⁶)",
        ],
        rows,
    )


def nanoseconds(samplers, size, dtype, steps):
    def cells_of(sampler):
        shape = jax.ShapeDtypeStruct((size,), dtype)
        noise = CellNoise(shape, dsig.SpaceSpaceLevyArea, sampler)

        def cells(stream):
            def add(step, totals):
                indices = step * LANES + jnp.arange(LANES)
                new = jax.vmap(lambda i: noise.draw(stream, i, jnp.ones(())))(indices)
                return totals[0] + new.W, totals[1] + new.A

            zeros = (
                jnp.zeros((LANES, size), dtype),
                jnp.zeros((LANES, size, size), dtype),
            )
            return jax.lax.fori_loop(0, steps, add, zeros)

        return cells

    contenders = {name: cells_of(x) for name, x in suited(samplers, size).items()}
    timings = race(contenders, Stream.from_key(0), rounds=9)
    return {name: x.seconds / (steps * LANES) * 1e9 for name, x in timings.items()}


def cost_table(cases, steps):
    samplers = {
        **SAMPLERS,
        "FourierArea(8)": REFERENCE,
    }
    columns = [nanoseconds(samplers, *case, steps) for case in cases]
    rows = [[name, *(x.get(name, "") for x in columns)] for name in samplers]
    ratios = [x["PolynomialArea()"] / x["FosterArea()"] for x in columns]
    table(
        f"Nanoseconds to draw one cell's W and A, with {LANES} paths at a time.",
        ["sampler", *(f"m = {size}, {dtype.__name__}" for size, dtype in cases)],
        [*rows, ["ratio of the first two", *ratios]],
    )


def main():
    quick = options(__doc__).quick
    noise_free_table()
    if quick:
        sampled_table([2], 2**14, 2)
        cost_table([(4, np.float64)], 8)
    else:
        sampled_table([2, 3, 4], 2**20, 3)
        cost_table(
            [(2, np.float64), (4, np.float32), (4, np.float64), (8, np.float64)], 32
        )


if __name__ == "__main__":
    main()
