"""IGBM in the long run: biases and KL divergences, free of sampling noise.

Every method here takes the step y′ = A y + B with (A, B) independent of y. They are
read off the solver at quadrature nodes of (W, H), and the law of y follows by recursion.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.stats

import diffrax_sig as dsig
from diffrax_sig.baselines import IGBMLinearODE, IGBMLogODE, IGBMSplitting

from .._coupled import one_step, order
from ..harness import options, table

A, B, Y0 = 0.2, 5.0, 10.0
SOLVERS = {
    "Euler": diffrax.Euler(),
    "Milstein": diffrax.ItoMilstein(),
    **{name: IGBMSplitting(name) for name in ("L1", "L2", "S1", "S2")},
    "linear ODE": IGBMLinearODE(),
    "log-ODE": IGBMLogODE("WH"),
}
# 1000 KL at h = 0.5 and h = 1, as Foster quotes them from Tubikanec and others.
PUBLISHED_KL = {
    "Euler": (0.925, 5.139),
    "Milstein": (1.124, 3.743),
    "L1": (0.194, 0.639),
    "L2": (0.445, 2.981),
    "S1": (0.005, 0.069),
    "S2": (0.009, 0.071),
    "linear ODE": (0.045, 0.208),
    "log-ODE": (0.003, 0.001),
}
BINS = 100


def affine_steps(solver):
    """(σ, h) ↦ the weights of the nodes, and A and B at each."""
    # The trapezoid rule in W copes with the kinks of a distribution function.
    x = np.linspace(-8, 8, 321)
    z, z_weights = np.polynomial.hermite_e.hermegauss(8)
    weights = np.outer(np.exp(-x * x / 2), z_weights).ravel()
    x, z = (grid.ravel() for grid in np.meshgrid(x, z, indexing="ij"))

    @jax.jit
    def coefficients(sigma, h):
        sde = dsig.models.igbm(a=A, b=B, sigma=sigma, y0=Y0)

        def step(y, x, z):
            W, H = jnp.sqrt(h) * x, jnp.sqrt(h / 12) * z
            increment = diffrax.SpaceTimeLevyArea(h, W, H)
            return one_step(sde, solver, 0 * h, h, y, increment)

        at_0, at_1 = jax.vmap(lambda y: jax.vmap(step, (None, 0, 0))(y, x, z))(
            jnp.arange(2.0)
        )
        return at_1 - at_0, at_0

    return lambda *point: (weights / weights.sum(), *np.array(coefficients(*point)))


def biases(steps, sigma, h, t):
    """The relative errors of the mean and variance at t."""
    w, a, b = steps(sigma, h)
    # Both act on (1, E y, E y²).
    step = [[1, 0, 0], [w @ b, w @ a, 0], [w @ b**2, 2 * w @ (a * b), w @ a**2]]
    generator = [[0, 0, 0], [A * B, -A, 0], [0, 2 * A * B, sigma**2 - 2 * A]]
    flows = (
        np.linalg.matrix_power(step, round(t / h)),
        scipy.linalg.expm(t * np.array(generator)),
    )
    ours, exact = (
        np.array([mean, square - mean**2])
        for _, mean, square in (flow @ [1, Y0, Y0**2] for flow in flows)
    )
    return ours / exact - 1


def divergence(steps, sigma, h, t, points):
    """KL(law of y at t ‖ stationary law), over bins of equal stationary mass."""
    w, a, b = steps(sigma, h)
    law = scipy.stats.invgamma(1 + 2 * A / sigma**2, scale=2 * A * B / sigma**2)
    u = np.linspace(-10, 10, points)
    y = np.sinh(u)
    # P(A y + B ≤ x) is F((x − B)/A) where A > 0, and 1 − that elsewhere.
    flips = w[a < 0].sum()
    transfer = np.array([interpolant(u, (x - b) / a, w * np.sign(a)) for x in y])
    cdf = law.cdf(y)  # By t = 100 the start is forgotten, to within exp(−20).
    for _ in range(round(t / h)):
        cdf = transfer @ cdf + flips
    edges = law.ppf(np.arange(1, BINS) / BINS)
    inner = [interpolant(u, edge[None], np.ones(1)) @ cdf for edge in edges]
    mass = np.maximum(np.diff([0, *inner, 1]), 0)
    return scipy.stats.entropy(mass, np.ones(BINS))


def interpolant(u, x, weights):
    """The row r for which r · F(sinh u) = Σ weights F(x), by cubic interpolation."""
    place = np.clip((np.arcsinh(x) - u[0]) / (u[1] - u[0]), 1, len(u) - 3)
    left = place.astype(int)
    s = place - left
    basis = (
        -s * (s - 1) * (s - 2) / 6,
        (s + 1) * (s - 1) * (s - 2) / 2,
        -(s + 1) * s * (s - 2) / 2,
        (s + 1) * s * (s - 1) / 6,
    )
    return sum(
        np.bincount(left + k, weights * share, len(u))
        for k, share in enumerate(basis, -1)
    )


def main():
    quick = options(__doc__).quick
    names = ["Euler", "log-ODE"] if quick else SOLVERS
    steps = {name: affine_steps(SOLVERS[name]) for name in names}
    moments = [f"{kind}, t = {t}" for t in (15, 100) for kind in ("mean", "variance")]
    for h in (0.5, 1.0):
        table(
            f"Relative bias in per cent of IGBM's mean and variance with h = {h:g}, for "
            "a = 0.2, b = 5, σ = 0.2 and y0 = 10, by exact recursion of the moments. "
            'These are the figures that the paper heads "Asymptotic".',
            ["method", *moments],
            [
                [name, *(100 * x for t in (15, 100) for x in biases(f, 0.2, h, t))]
                for name, f in steps.items()
            ],
        )
    counts = np.array([15, 30, 60, 120])
    rows = []
    for name, f in steps.items():
        kl = [divergence(f, 0.55, h, 100, 400 if quick else 1000) for h in (0.5, 1.0)]
        errors = [abs(biases(f, 0.2, 15 / n, 15)).max() for n in counts]
        theirs = "{:g}, {:g}".format(*PUBLISHED_KL[name])
        rows.append([name, *np.multiply(kl, 1e3), theirs, order(counts, errors)])
    table(
        "1000 times the KL divergence of y at t = 100 from the stationary law, for "
        f"σ = 0.55, over {BINS} bins of equal stationary mass. The published figures "
        "come from kernel density estimates whose settings are not known, and differ "
        "in size. "
        "The weak order is fitted to the larger of the two biases at t = 15 above, "
        "for h from 1 to 1/8.",
        ["method", "h = 0.5", "h = 1", "published", "weak order"],
        rows,
    )


if __name__ == "__main__":
    main()
