"""What one trace of a diffusion shows, in many spellings."""

import equinox as eqx
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from jax import lax, nn

from diffrax_sig.tracing import any_noise, find_jump_times, read_field
from diffrax_sig.tracing._builder import graph_of
from diffrax_sig.tracing._graph import present_values
from diffrax_sig.tracing._traced import trace

T, Y = np.zeros((), np.float32), np.ones(3, np.float32)
L = np.array([[0.3, 0, 0], [0.1, 0.2, 0], [0.25, 0.1, 0.2]], np.float32)
KNOTS, TABLE = np.float32([1, 2, 3]), np.float32([4, 3, 2, 1])
look_up = lambda x: jnp.asarray(TABLE)[jnp.searchsorted(KNOTS, x)]
number = lambda x: x.astype(np.float32)


def reading(diffusion, parameters=L):
    def noise(t, y, a):
        g = diffusion(t, y, a)
        w = any_noise(jax.ShapeDtypeStruct(g.shape[-1:], g.dtype))
        return g @ w if g.ndim == 2 else g * w

    return read_field(noise, T, Y, parameters)


@jax.custom_jvp
def straight_through(y):
    return jnp.sin(y)


straight_through.defjvp(lambda ys, dys: (jnp.sin(ys[0]), dys[0]))

FLAWS = {
    None: [
        lambda y, a: nn.softplus(y) * nn.sigmoid(y) + nn.gelu(y) + nn.silu(y),
        lambda y, a: jnp.sqrt(1 + y * y) + jnp.sqrt(1e-3 + jnp.sum(y**2)),
        lambda y, a: jnp.sqrt(2 * a[0] * jnp.exp(y)) + nn.softplus(y) ** a[0],
        lambda y, a: y**2.0 / (a[0] + y) + 2.0**y + jnp.log(2 + jnp.sin(y)),
        lambda y, a: y * jnp.sqrt(abs(a[0])) * jnp.where(a[1] > 0, 1, 2.0),
        lambda y, a: 1 / (1 + jnp.exp(-10 * y)) + y**4 / (1 + y**4) + 1 / jnp.cosh(y),
        lambda y, a: jnp.exp(-100 * y**2) + y / jnp.exp(200 * y) + jnp.exp(-jnp.exp(y)),
        lambda y, a: jnp.log(1 + jnp.exp(100 * y)) / 100 + 1 / (1 + 500 * jnp.exp(y)),
        lambda y, a: nn.softmax(y) * nn.logsumexp(y),
        lambda y, a: jnp.sinc(y) + jax.scipy.special.log_ndtr(y),
        lambda y, a: jnp.linalg.solve(a + jnp.outer(y, y), y),
        lambda y, a: sum(lax.scan(lambda x, row: (jnp.tanh(x * row), x * y), y, a)[1]),
    ],
    "kink": [
        lambda y, a: nn.relu(y) + abs(y) + jnp.clip(y, 0, 1),
        lambda y, a: nn.elu(y) + nn.selu(y) + nn.leaky_relu(y) + nn.hard_tanh(y),
        lambda y, a: y * jnp.interp(y, KNOTS, a[0]),
        lambda y, a: jnp.where(y > a[0], y - a[0], 0) + y * number(y < 0),
        lambda y, a: jnp.where(abs(y) < 1, y * y / 2, abs(y) - 0.5),
        lambda y, a: y * jnp.sign(y) / (1 + abs(y)),
        lambda y, a: lax.cond(y[0] > 0, lambda: y[0] * y, lambda: 0 * y),
    ],
    "root": [
        lambda y, a: jnp.sqrt(y),
        lambda y, a: jnp.sqrt(jnp.maximum(y * (1 - y), 1e-10)),
        lambda y, a: (abs(y - 3) + 1e-8) ** 0.5,
        lambda y, a: y ** a[0],
        lambda y, a: jnp.exp(jnp.log(y) / 2),
        lambda y, a: y * lax.rsqrt(y),
        lambda y, a: jnp.cbrt(y),
        lambda y, a: jnp.sqrt(jnp.sqrt(y * y + 1e-12)),
        lambda y, a: jnp.sqrt(a[0] + y * y),
        lambda y, a: jnp.sqrt(jnp.exp(y) - 1),
        lambda y, a: jnp.arccos(y),
        lambda y, a: jnp.linalg.cholesky(jnp.diag(y)),
    ],
    "jump": [
        lambda y, a: jnp.where(y > 0, 2.0, 1),
        lambda y, a: jnp.where(y > a[0], y, 0),
        lambda y, a: jnp.where(y > 0, jnp.sin(y) / y, 0),
        lambda y, a: jnp.where(y > 0, y[::-1], 0),
        lambda y, a: jnp.where(y > 0, y + 1e-3, y),
        lambda y, a: number((y > 0) & (y[::-1] > 1e6)),
        lambda y, a: number(y > 0) * jnp.exp(-1e4 * (y[::-1] - 50) ** 2),
        lambda y, a: number(jnp.maximum(y, 0) == 0),
        lambda y, a: y * look_up(y),
        lambda y, a: jnp.interp(y, np.float32([0, 1, 1, 2]), TABLE),
        lambda y, a: jnp.interp(y, KNOTS, KNOTS, left=0.0),
        lambda y, a: jnp.sign(y),
        lambda y, a: y / (abs(y) + 1e-12),
        lambda y, a: jnp.floor(y),
        lambda y, a: jnp.tanh((y - a[0]) / 1e-4),
        lambda y, a: 1 / (1 + jnp.exp(-100 * y)),
        lambda y, a: (a[0] + a[1] * jnp.exp((a[2] - y) / 1e-3)) ** -2,
        lambda y, a: jnp.exp(100 * y) / (jnp.exp(100 * y) + jnp.exp(-100 * y)),
        lambda y, a: jnp.sinh(100 * y) / jnp.cosh(100 * y),
        lambda y, a: 1 / (1 + 10 ** (-50 * y)),
        lambda y, a: jnp.exp(-jnp.exp(-100 * y)),
        lambda y, a: y**100 / (1 + y**100),
        lambda y, a: 1 / (1 + (a[0] / y) ** 200.0),
        lambda y, a: jnp.clip(1e6 * y, 0, 1),
        lambda y, a: jnp.interp(y, np.float32([0, 1, 1.0001, 2]), TABLE),
        lambda y, a: y % 1,
        lambda y, a: number(y.astype(int)),
        lambda y, a: a[jnp.argmax(y)],
        lambda y, a: jnp.arctan2(y, a[0]),
        lambda y, a: lax.cond(y[0] > 0, jnp.sin, jnp.cos, y),
    ],
    "replaced derivative": [
        lambda y, a: lax.stop_gradient(y),
        lambda y, a: y * lax.stop_gradient(y.max()),
        lambda y, a: straight_through(y),
    ],
    "unknown operation": [
        lambda y, a: jax.pure_callback(np.sin, y, y),
        lambda y, a: lax.while_loop(lambda x: x[0] > 1, lambda x: x / 2, y),
    ],
}


@pytest.mark.parametrize(
    ("flaw", "field"), [(flaw, x) for flaw, fields in FLAWS.items() for x in fields]
)
def test_flaws_in_the_state(flaw, field):
    found = reading(lambda t, y, a: field(y, a))
    if flaw in (None, "kink"):
        assert found.in_state == ((flaw,) if flaw else ()) and not found.rough
    else:
        assert flaw in found.rough


def test_what_a_reference_holds_may_depend_on_everything():
    found = reading(squared_through_a_reference)
    assert found.reads_time and found.rough and not (found.rowwise or found.commutes)


def test_the_normal_law_is_not_rough():
    assert not reading(lambda t, y, a: jax.scipy.stats.norm.cdf(y)).rough


@pytest.mark.parametrize(
    ("commutes", "field"),
    [
        (True, lambda y, a: y[:, None] * L),
        (True, lambda y, a: jnp.diag(y) @ a),
        (
            True,
            lambda y, a: jnp.einsum("i,ij->ij", y / (1 + y), jnp.linalg.cholesky(a)),
        ),
        (True, lambda y, a: jnp.diag(y * look_up(y))),
        (
            True,
            lambda y, a: jnp.zeros((3, 3)).at[np.arange(3), np.arange(3)].set(y**0.7),
        ),
        (True, lambda y, a: jnp.array([[-y[1], y[0]], [y[0], y[1]], [0, y[2]]])),
        (True, lambda y, a: jnp.stack([a @ y, a @ a @ y], axis=1)),
        (False, lambda y, a: jnp.stack([a @ y, a.T @ y], axis=1)),
        (False, lambda y, a: y[:, None] * L + 1e-30 * L.T),
        (False, lambda y, a: jnp.sqrt(y)[:, None] * L + a[0, 1] * y[None]),
        (False, lambda y, a: y + jnp.maximum(y[::-1] - 1e6, 0)),
        (False, lambda y, a: y * lax.stop_gradient(y[::-1])),
        (False, lambda y, a: y * look_up(y[::-1])),
    ],
)
def test_noise_commutes_only_if_it_does_for_all_states_and_parameters(commutes, field):
    assert reading(lambda t, y, a: field(y, a)).commutes is commutes


@pytest.mark.parametrize(
    "field",
    [
        lambda t, y, a: (
            y * jax.random.normal(jax.random.fold_in(a["key"], t.astype(int)), (3,))
        ),
        lambda t, y, a: jnp.where(
            t > 1, y, jax.random.uniform(jax.random.key(0), (3,))
        ),
        lambda t, y, a: (jax.debug.print("{}", y), y[::-1])[1],
        lambda t, y, a: eqx.error_if(y, y[0] < 0, "negative"),
        lambda t, y, a: (
            jnp.fft.irfft(jnp.fft.rfft(y) * 1j, 3) + jnp.convolve(y, y, "same")
        ),
        lambda t, y, a: number(jnp.where(y > 0, jnp.sqrt(y.astype(jnp.bfloat16)), 0))[
            ::-1
        ],
        lambda t, y, a: jnp.linalg.eigh(jnp.outer(y, y))[1] + jnp.sort(y)[None],
        lambda t, y, a: (
            y[a["order"]] * jnp.where(a["on"], 1, y[:0].sum() + a["none"].sum())
        ),
        lambda t, y, a: lax.switch(t.astype(int), [jnp.sin, jnp.flip, jnp.exp], y),
        lambda t, y, a: lax.map(
            lambda x: jnp.piecewise(x, [x < 0, x > t], [0, 1, jnp.sin]), y
        ),
        lambda t, y, a: lax.fori_loop(0, 10_000, lambda k, x: x[::-1] * t, y),
        lambda t, y, a: y.at[y.argmax()].mul(2).at[np.array([7])].get(mode="fill") * y,
        lambda t, y, a: jnp.roll(y, (t // 2).astype(int)) * len(a["name"]),
    ],
)
def test_any_operation_can_be_read(field):
    a = {"order": np.array([2, 0, 1]), "on": np.array(True), "none": np.zeros(0, "f")}
    a |= {"key": jax.random.key(0), "name": "ring"}
    found = reading(field, a)
    assert found.reads_state
    assert set(find_jump_times(field, T, Y, a, 0, 2.5)) <= (
        {0, 1, 2} if found.jumps_in_time else set()
    )


def squared_through_a_reference(t, y, a):
    held = jax.new_ref(jnp.zeros(3))
    held[...] = y
    return y * held[...]


AFFINE = [
    lambda t, y, a: y[:, None] * a,
    lambda t, y, a: jnp.diag(y) @ jnp.linalg.matrix_power(a, 2),
    lambda t, y, a: (1 - y) * jnp.interp(t, KNOTS, a[0]) / jnp.exp(a[1]),
    lambda t, y, a: jnp.where(t < 1, y, 2 * y.sum()).at[0].set(y[1]),
]
NOT_AFFINE = [
    lambda t, y, a: y * y[::-1],
    lambda t, y, a: jnp.outer(y, y) @ a,
    lambda t, y, a: a[0] / y,
    lambda t, y, a: abs(y),
    lambda t, y, a: jnp.where(y > 0, y, 2 * y),
    lambda t, y, a: a[y.astype(int)],
    lambda t, y, a: y.at[0].apply(jnp.sin),
    lambda t, y, a: y.at[0].multiply(y[0]),
    lambda t, y, a: straight_through(y),
    lambda t, y, a: lax.stop_gradient(y),
    squared_through_a_reference,
]


@pytest.mark.parametrize("diffusion", AFFINE + NOT_AFFINE)
def test_a_field_is_affine_only_if_every_operation_shows_it(diffusion):
    assert reading(diffusion).affine == (diffusion in AFFINE)


def test_a_constant_mask_hides_only_the_entries_that_it_leaves_out():
    masked = lambda mask: reading(lambda t, y, a: jnp.where(mask(a), y, y[1]))
    assert masked(lambda a: np.array([True, False, True])).coordinatewise
    assert not masked(lambda a: np.array([True, True, False])).coordinatewise
    # The args of another run may choose otherwise.
    assert not masked(lambda a: jnp.diag(a) > 0).coordinatewise


def test_coordinates_are_followed_through_tables_and_networks():
    network = eqx.filter_eval_shape(
        eqx.nn.MLP, "scalar", "scalar", 4, 1, key=jax.random.key(0)
    )
    is_shape = lambda x: isinstance(x, jax.ShapeDtypeStruct)
    network = jax.tree.map(
        lambda x: np.ones(x.shape, x.dtype) if is_shape(x) else x, network
    )
    apart = reading(lambda t, y, net: jax.vmap(net)(y) * look_up(y), network)
    assert apart.coordinatewise and apart.multiplications == 3 * (4 + 4)
    shared = reading(lambda t, y, a: jnp.diag(y) @ a)
    assert shared.rowwise and not shared.coordinatewise
    assert not reading(lambda t, y, a: a @ jnp.diag(y)).rowwise


@pytest.mark.parametrize(
    ("field", "times"),
    [
        (lambda t, a: (t >= 5) & (t < 5.0001), [5, 5.0001]),
        (lambda t, a: abs(t - 5.003) < 1e-4, [5.0029, 5.0031]),
        (lambda t, a: t % 4 <= 1e-3, [1e-3, 4, 4.001, 8, 8.001]),
        (lambda t, a: jnp.floor(t / 3), [3, 6, 9]),
        (lambda t, a: jnp.asarray(TABLE)[(t / 4).astype(int)], [4, 8]),
        (lambda t, a: look_up(t), KNOTS),
        (lambda t, a: nn.sigmoid(1e4 * (t - 2)), [2]),
        (lambda t, a: 1 / (1 + jnp.exp(1e4 * (2 - t))), [2]),
        (lambda t, a: 1 / (1 + 10 ** (1e4 * (2 - t))), [2]),
        (lambda t, a: jnp.sum(t > 10 * a[:, 0]), [1, 2.5, 3]),
        (lambda t, a: jnp.sign(jnp.cos(t)), np.pi * np.array([0.5, 1.5, 2.5])),
        (lambda t, a: jnp.interp(t, np.float32([0, 1, 1, 2]), TABLE), [1]),
        (lambda t, a: jnp.where(t > 2, t - 2, 0) + jnp.interp(t, KNOTS, KNOTS), []),
    ],
)
def test_the_times_of_jumps(field, times):
    found = find_jump_times(lambda t, y, a: number(field(t, a)) * y, T, Y, L, 0, 10)
    np.testing.assert_allclose(np.unique(found), times, rtol=2e-7)


def test_numpy_agrees_with_jax_on_moving_data():
    def moves(t, y, x):
        at = np.array([2, 0])
        return [
            jnp.pad(x, ((1, 0), (0, 2)))[::2, ::-1],
            lax.pad(x, 0.0, ((-1, 1, 1), (0, 0, 0))),
            x[at, 1:].T.reshape(-1),
            jnp.take_along_axis(x, np.array([[1], [0], [3]]), 1),
            x.at[at].set(1.0).at[1, at].add(x[0, :2]),
            lax.dynamic_update_slice(x, lax.dynamic_slice(x, (2, 1), (2, 2)), (0, 3)),
            jnp.einsum("ij,ik->kji", x, x[:, :2]),
            jnp.tile(jnp.split(x, 2, 1)[1], (2, 1)),
            lax.cumsum(jnp.stack(jnp.unstack(x), 1), 1, reverse=True),
        ]

    x = np.arange(12, dtype=np.float32).reshape(3, 4)
    graph = graph_of(trace(moves, T, Y, x), T, Y, x)
    values = present_values(graph.nodes)
    for node, expected in zip(graph.outputs, jax.jit(moves)(T, Y, x), strict=True):
        np.testing.assert_array_equal(values[node], expected, strict=True)


@hypothesis.given(st.lists(st.integers(-1, 1), min_size=18, max_size=18))
def test_linear_noises_commute_exactly_if_their_matrices_do(entries):
    A, B = np.triu(np.float32(entries).reshape(2, 3, 3)) / 4
    found = reading(lambda t, y, a: jnp.stack([A @ y, B @ y], axis=1))
    assert found.commutes == np.array_equal(A @ B, B @ A)
