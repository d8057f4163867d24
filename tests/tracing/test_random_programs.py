"""The reading's claims about random programs, against their numerical Jacobians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn

from diffrax_sig.tracing import any_noise, read_field, sparsity

pytestmark = pytest.mark.float64

N = 3
KNOTS, LEVELS = np.array([-1.0, 0, 0.5]), np.array([0.5, -1, 2])
A = np.array([[0.5, 0, 0], [1, -1, 0], [0, 0, 2]])
ORDER = np.array([2, 0, 0])


@jax.custom_jvp
def straight_through(x):
    return jnp.tanh(x)


straight_through.defjvp(lambda xs, dxs: (jnp.tanh(xs[0]), dxs[0]))


def through_a_reference(a, b):
    held = jax.new_ref(jnp.zeros(N))
    held[...] = a
    held[0] = b[1]
    return held[...]


outer = lambda a, b: a[:, None] + A * b[None]
interp = lambda x, levels=LEVELS, **ends: jnp.interp(x, KNOTS, levels, **ends)
POINTWISE = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + jnp.cos(b)),
    lambda a, b: jnp.sin(a) * LEVELS,
    lambda a, b: jnp.logaddexp(a, b),
    lambda a, b: jnp.sqrt(1 + a**2),
    lambda a, b: jax.vmap(nn.softplus)(a),
    lambda a, b: jnp.diag(jnp.diag(a) @ A),
    lambda a, b: jnp.sinc(a),
    lambda a, b: jnp.polyval(LEVELS, jnp.tanh(a)),
    lambda a, b: nn.logsumexp(jnp.stack([a, b]), axis=0),
]
COUPLING = [
    lambda a, b: jnp.roll(a, 1),
    lambda a, b: a[::-1],
    lambda a, b: a[ORDER],
    lambda a, b: A @ a,
    lambda a, b: jnp.cumsum(a),
    lambda a, b: a.at[1].set(b[2]),
    lambda a, b: a.at[ORDER].add(b),
    lambda a, b: a.at[0].mul(b[0]),
    lambda a, b: jnp.concatenate([a[:1], b[1:]]),
    lambda a, b: jnp.pad(a, (1, 0))[:N],
    lambda a, b: lax.broadcast_in_dim(outer(a, b), (N, N, 2), (1, 0))[0, :, 1],
    lambda a, b: jax.vmap(jnp.logaddexp, (0, None))(a, b)[1],
    lambda a, b: jax.vmap(jnp.logaddexp, (0, 1))(a, outer(b, b))[:, 0],
    lambda a, b: jax.vmap(nn.softplus, 1)(outer(a, KNOTS))[:, 0],
    lambda a, b: nn.softmax(outer(a, b), axis=0)[1],
    lambda a, b: lax.scan(lambda c, x: (c / 2 + x, c * x), b[0], a, reverse=True)[1],
    lambda a, b: jnp.convolve(a, LEVELS, "same"),
    lambda a, b: jnp.linalg.solve(jnp.eye(N) + jnp.outer(a, a), b),
]
ROUGH = [
    lambda a, b: jnp.maximum(a, b),
    lambda a, b: nn.relu(a) - abs(b),
    lambda a, b: nn.elu(a),
    lambda a, b: jnp.where(a > b, a, b),
    lambda a, b: jnp.where(a > 0, b, 0),
    lambda a, b: a * jnp.sign(b),
    lambda a, b: jnp.floor(a),
    lambda a, b: interp(a),
    lambda a, b: interp(a, b, right="extrapolate"),
    lambda a, b: jax.vmap(interp, (None, 1))(a, A)[:, 1],
    lambda a, b: jnp.asarray(LEVELS)[jnp.searchsorted(KNOTS[:2], a)],
    lambda a, b: a[jnp.argmax(b)] + b,
    lambda a, b: jnp.sort(a),
    lambda a, b: lax.cond(a[0] > 0, jnp.sin, jnp.flip, b),
    lambda a, b: lax.stop_gradient(a),
    lambda a, b: jnp.exp(jnp.tanh(a) - lax.stop_gradient(jnp.tanh(a).max())),
    lambda a, b: straight_through(a),
    lambda a, b: lax.while_loop(lambda x: x[0] > 0.5, lambda x: x / 2, a),
    through_a_reference,
]


def random_diffusion(rng):
    """It has N Brownian motions: one for each coordinate, or shared ones."""
    kinds = [POINTWISE, COUPLING, ROUGH]
    draw = lambda choices: choices[rng.integers(len(choices))]
    steps = [
        (draw(kinds[rng.choice(3, p=[0.5, 0.3, 0.2])]), *rng.integers(k + 2, size=2))
        for k in range(rng.integers(1, 5))
    ]
    is_shared = rng.random() < 0.4

    def diffusion(y, w):
        values = [jnp.asarray(KNOTS + 0.3), y]
        for step, i, j in steps:
            values.append(step(values[max(i, j)], values[min(i, j)]))
        g = values[-1] + values[-2]
        return g * (A @ w if is_shared else w)

    return diffusion


def check(seed):
    """Returns the claims that were made."""
    rng = np.random.default_rng(seed)
    diffusion, shape = random_diffusion(rng), jax.ShapeDtypeStruct((N,), np.float64)
    field = lambda t, y, _: diffusion(y, any_noise(shape))
    found = read_field(field, np.zeros(()), KNOTS, None)
    ys, (u, v) = 1.5 * rng.normal(size=(64, N)), rng.normal(size=(2, N))
    compiled = jax.jit(lambda ys, w: lax.map(lambda y: diffusion(y, w), ys))
    g = lambda ys, w: np.asarray(compiled(ys, w))
    slopes = lambda w, along: (g(ys + 1e-6 * along, w) - g(ys - 1e-6 * along, w)) / 2e-6
    jacobians = np.stack([slopes(u, e) for e in np.eye(N)], axis=-1)
    # A long difference also sees what a coordinate does by jumps.
    changes = [g(ys + 2 * e, u) - g(ys, u) for e in np.eye(N)]
    reads = (abs(np.stack(changes, axis=-1)) > 1e-9).any(0) | (
        abs(jacobians) > 1e-6
    ).any(0)
    hears = np.stack([g(ys, e).any(0) for e in np.eye(N)], axis=-1)
    close = lambda a, b: np.allclose(a, b, rtol=1e-5, atol=1e-6)
    off_diagonal = ~np.eye(N, dtype=bool)
    pattern = sparsity(lambda y: diffusion(y, u), KNOTS)

    def autodiff_is_right():
        each = jax.jit(lambda ys: lax.map(jax.jacfwd(lambda y: diffusion(y, u)), ys))
        return close(each(ys), jacobians)

    def largest_difference(order):
        """Of a line's values, over that with twice the spacing. A jump leaves it at 1."""
        line = ys[0] + np.linspace(-3, 3, 64 * 64)[:, None] * v
        values = np.concatenate([g(x, u) for x in np.split(line, 64)])
        size = lambda x: abs(np.diff(x, order, axis=0)).max() + 1e-9
        return (size(values) - 1e-9) / size(values[::4])

    claims = {
        "additive": (not found.reads_state, lambda: not reads.any()),
        "rowwise": (found.rowwise, lambda: not reads[off_diagonal].any()),
        "diagonal": (
            found.coordinatewise,
            lambda: not (reads | hears)[off_diagonal].any(),
        ),
        "affine": (found.affine, lambda: close(jacobians, jacobians[0])),
        "commutes": (
            found.commutes,
            lambda: close(slopes(u, g(ys, v)), slopes(v, g(ys, u))),
        ),
        "sparse": (pattern is not None, lambda: not (reads & ~pattern.toarray()).any()),
        "true slope": (not found.rough, autodiff_is_right),
        # A quarter of the spacing takes these to 1/4 and 1/16, but not past a flaw.
        "continuous": (not found.rough, lambda: largest_difference(1) < 0.4),
        "smooth": (not found.in_state, lambda: largest_difference(2) < 0.1),
    }
    assert [
        name for name, (made, holds) in claims.items() if made and not holds()
    ] == []
    return {name for name, (made, _) in claims.items() if made}


@pytest.mark.parametrize(
    "seeds",
    [
        range(30),
        *(pytest.param(range(k, k + 150), marks=pytest.mark.slow) for k in (30, 180)),
    ],
)
def test_what_the_reading_claims_is_so(seeds):
    made = [check(seed) for seed in seeds]
    for claim in ("rowwise", "diagonal", "affine", "commutes", "sparse", "smooth"):
        assert 0 < sum(claim in x for x in made) < len(made)
