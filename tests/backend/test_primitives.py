"""Each rule of the kernel against XLA, on the values at which compilers differ."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax import lax

from diffrax_sig.backend._native._arithmetic import ARITHMETIC, WITH_PARAMETERS
from diffrax_sig.backend._native._indexed import Moves
from diffrax_sig.backend._native._linalg import LINEAR_ALGEBRA
from diffrax_sig.tracing import called, opened

from .kernels import by_jax, by_kernel, edge_cases

FLOATS = np.float32, np.float64
INTEGERS = np.int8, np.uint16, np.int32, np.uint32, np.int64, np.uint64
pytestmark = pytest.mark.float64


def elementwise(a, b):
    kind, c = a.dtype.kind, lax.select(a < b, b, a)
    rules = [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge, lax.max, lax.min]
    ones = [
        lambda x, t=t: lax.convert_element_type(x, t)
        for t in (*FLOATS, *INTEGERS, bool)
    ]
    if kind != "f":
        rules += [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor]
        ones += [lax.bitwise_not]
    if kind != "b":
        rules += [
            lax.add,
            lax.sub,
            lax.mul,
            lax.div,
            lax.rem,
            lambda a, b: lax.clamp(a, b, c),
        ]
        rules += [getattr(lax, x).bind for x in ("eq_to_p", "le_to_p", "lt_to_p")]
        ones += [lax.neg, lax.sign, jnp.abs, lambda x: x.view(f"i{x.itemsize}")]
    if kind in "iu":
        rules += [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
        ones += [lax.clz, lax.population_count, lambda x: lax.div(x, x.dtype.type(7))]
        ones += [lambda x: lax.select_n(x & 3, a, b, c, ~a)]
    if kind == "f":
        ones += [lax.floor, lax.ceil, lax.round, jnp.round, lax.is_finite, lax.sqrt]
    return {f"{k}": f(a, b) for k, f in enumerate(rules)}, [f(a) for f in ones]


def primitives(program):
    for equation in opened(program).eqns:
        inner = called(equation)
        yield from [equation.primitive.name] if inner is None else primitives(inner)


def assert_same(found, expected, tolerance=0):
    pairs = zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    )
    for (path, x), y in pairs:
        assert x.dtype == y.dtype
        if x.dtype.kind == "f":
            tiny = np.finfo(x.dtype).tiny
            np.testing.assert_allclose(
                x, y, tolerance, max(tolerance, tiny), err_msg=str(path)
            )
        else:
            np.testing.assert_array_equal(x, y, str(path))


@pytest.mark.parametrize("dtype", [*FLOATS, *INTEGERS, np.bool_])
def test_arithmetic_has_xlas_answers(dtype, target):
    a, b = (x.ravel() for x in np.meshgrid(*[edge_cases(dtype)] * 2))
    assert_same(by_kernel(elementwise, a, b), by_jax(elementwise, a, b))


@pytest.mark.parametrize("dtype", FLOATS)
def test_neighbouring_floats_and_inverse_roots(dtype):
    values = edge_cases(dtype)
    values = values[(values == 0) | ~(abs(values) < np.finfo(dtype).tiny)]
    a, b = (x.ravel() for x in np.meshgrid(values, values))
    np.testing.assert_array_equal(by_kernel(lax.nextafter, a, b), np.nextafter(a, b))
    assert_same(by_kernel(lax.rsqrt, values), by_jax(lax.rsqrt, values), 1e-6)


def moves(x, i, j):
    """x is a matrix with an even number of rows, and i and j may be far out of range."""
    rows, at = len(x), jnp.stack([i, j, lax.div(i, i.dtype.type(3))])
    modes = "clip", "fill"
    return {
        "read": [
            x[i],
            x[i, j],
            x[:, j],
            x[at],
            x[at, 1],
            jnp.take_along_axis(x[:3], at[:, None], 1),
        ],
        "modes": [x.at[at].get(mode=mode, fill_value=-7)[:, 0] for mode in modes],
        "window": lax.dynamic_slice(x, (i, j), (2, 2)),
        "replaced": lax.dynamic_update_slice(x, -x[:2, :2], (i, j)),
        "set": [x.at[i, j].set(5, mode=mode) for mode in ("clip", "drop")],
        "joined": [
            getattr(x.at[at, 0], f)(2.0) for f in ("add", "multiply", "min", "max")
        ],
        "shapes": [
            x.T,
            x[::-1],
            x.reshape(2, -1),
            x[1::2, 1:],
            x[None].squeeze(0),
            jnp.tile(x, (1, 2)),
        ],
        "parts": [
            *jnp.split(x, [1, 3]),
            *jnp.unstack(x, axis=1),
            jnp.stack([x, -x], 1),
        ],
        "glued": [
            jnp.concatenate([x, x[:1], 2 * x]),
            jnp.roll(x, i, 0),
            jnp.roll(x, 1),
        ],
        "padded": lax.pad(x, x[0, 0], [(2, -1, 1), (-1, 1, 0)]),
        "spread": lax.broadcast_in_dim(x[:, :1], (rows, 2, 3), (0, 2))
        + jnp.arange(3.0)[None, None],
        "reduced": [
            x.sum(0),
            x.max(),
            x.min(1),
            (x > 0).any(0),
            (x > -9).all(),
            x[:4].prod(),
        ],
        "places": [x.argmax(), x.argmin(0), jnp.where(x > 1, np.nan, x).argmax(1)],
    }


@pytest.mark.parametrize("rows", [4, 180], ids=["as scalars", "by index"])
@pytest.mark.parametrize("is_shared", [False, True])
def test_indices_out_of_range_are_as_in_xla(rows, is_shared, fences):
    random, places = np.random.default_rng(0), edge_cases(np.int32)
    i, j = (x.ravel()[: 21 * len(places) + 1] for x in np.meshgrid(places, places))
    x = random.normal(size=(rows, 3) if is_shared else (len(i), rows, 3))
    function = (lambda i, j, x: moves(x, i, j)) if is_shared else moves
    arguments, shared = ((i, j), (x,)) if is_shared else ((x, i, j), ())
    found = by_kernel(function, *arguments, shared=shared)
    assert_same(found, by_jax(function, *arguments, shared=shared), 1e-12)


@pytest.mark.parametrize("dtype", [np.int8, np.uint32, np.int64, np.uint64])
def test_any_index_stays_inside_a_table(dtype, fences):
    table, i = np.arange(700.0), edge_cases(dtype)

    def function(i, table):
        unchecked = table.at[i].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        return lax.dynamic_slice(table, (i,), (1,), allow_negative_indices=False)[
            0
        ], unchecked

    for found in by_kernel(function, i, shared=(table,)):
        inside = (i >= 0) & (i.astype(float) < 700)
        np.testing.assert_array_equal(found[inside], i[inside])
        assert np.isin(found, table).all()


def linear_algebra(A, b):
    S, solve = A @ A.T + jnp.eye(3), jax.scipy.linalg.solve_triangular
    operator = lx.MatrixLinearOperator(A)
    return [
        jnp.linalg.solve(A, b), jnp.linalg.inv(A), jnp.linalg.slogdet(A)[1],
        lax.linalg.lu(A[:2]), lax.linalg.lu(jnp.stack([A, S])),
        jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(A), b),
        jnp.linalg.cholesky(S), jnp.linalg.cholesky(A + A.T),
        lx.linear_solve(operator, b).value,
        [solve(S, A, trans=t, lower=x, unit_diagonal=x)
         for t in (0, 1) for x in (False, True)],
        [lax.linalg.triangular_solve(S, A[:2], transpose_a=t) for t in (False, True)],
    ]  # fmt: skip


def test_small_factors_and_solves_are_lapacks():
    random = np.random.default_rng(1)
    A, b = random.normal(size=(37, 3, 3)), random.normal(size=(37, 3))
    assert_same(by_kernel(linear_algebra, A, b), by_jax(linear_algebra, A, b), 1e-9)


def test_every_rule_is_tried():
    tried = {"nextafter", "rsqrt"}
    if not hasattr(lax, "stack"):  # The oldest JAX has no such primitives.
        tried |= {"stack", "unstack"}
    for function, *arguments in [
        (elementwise, 1.0, 1.0),
        (elementwise, 1, 1),
        (moves, np.ones((4, 3)), 1, 1),
        (linear_algebra, np.eye(3), np.ones(3)),
    ]:
        tried.update(primitives(jax.make_jaxpr(function)(*arguments)))
    rules = {*ARITHMETIC, *WITH_PARAMETERS, *LINEAR_ALGEBRA}
    assert rules | {x for x in vars(Moves) if x[0] != "_"} <= tried


def test_a_product_with_zero_keeps_its_sign():
    function = lambda x: [jnp.signbit(y) for y in (0 * x, -(0 * x), x - x)]
    x = np.array([-3.0, 2.0, -0.5])
    assert_same(by_kernel(function, x), function(x), 0)


def test_a_branch_has_a_derivative_and_a_table_has_matrices():
    def function(x, table):
        bent = lambda x: lax.cond(x > 0, jnp.sin, lambda x: x**3, x)
        return jnp.linalg.solve(
            table[(x > 0).astype(int)], jnp.full(3, jax.grad(bent)(x))
        )

    x, shared = (
        np.linspace(-1, 1, 5),
        (np.random.default_rng(0).normal(size=(99, 3, 3)),),
    )
    found = by_kernel(function, x, shared=shared)
    assert_same(found, by_jax(function, x, shared=shared), 1e-9)


def test_tables_are_looked_up(fences):
    knots, x = np.linspace(0, 1, 900) ** 2, np.r_[np.linspace(-0.1, 1.1, 50), np.nan]

    def function(x, given):
        few = jnp.array([0.1, 0.5, 0.7])
        places = [
            jnp.searchsorted(t, x, side)
            for t in (few, given)
            for side in ("left", "right")
        ]
        return (
            places,
            jnp.interp(x, given, jnp.sin(given)),
            jnp.interp(x, knots[::9], knots[:100]),
        )

    assert_same(
        by_kernel(function, x, shared=(knots,)),
        by_jax(function, x, shared=(knots,)),
        1e-12,
    )


@pytest.mark.parametrize("size", [5, 40])
def test_a_sort_is_stable_and_puts_nan_last(size):
    x = np.random.default_rng(0).choice(edge_cases(np.float32), (21, size))
    x = np.where(abs(x) < 1e-30, np.copysign(0, x), x)
    function = lambda x: (jnp.sort(x), jnp.argsort(x), jnp.argsort(x > 0))
    assert_same(by_kernel(function, x), by_jax(function, x))


def test_jaxs_random_numbers_are_the_same():
    is_rejected = lambda key: jax.random.uniform(key) < 0.7
    next_key = lambda key: jax.random.split(key)[0]

    def function(seed, given):
        first, second = jax.random.split(jax.random.fold_in(given, seed))
        key = lax.select(seed > 3, first, jax.random.key(seed))
        return (
            jax.random.bits(key, (3,), np.uint32),
            jax.random.uniform(second, (2, 2)),
            jax.random.normal(second),
            jax.random.randint(key, (), 0, 10),
            jax.random.poisson(second, 3.0 * seed.astype(np.float32)),
            jax.random.exponential(lax.while_loop(is_rejected, next_key, key)),
        )

    seeds, shared = np.arange(11, dtype=np.uint32), (jax.random.key(5),)
    assert_same(
        by_kernel(function, seeds, shared=shared),
        by_jax(function, seeds, shared=shared),
        1e-12,
    )


def test_an_error_is_raised_by_the_paths_that_reach_it_alone():
    def function(x):
        checked = lambda: eqx.branched_error_if(
            x, x > 5, (x > 7).astype(int), ["a bit", "far"]
        )
        return lax.cond(x < 20, checked, lambda: -x)

    fine = np.array([1.0, 30, 2, 50, 3])
    np.testing.assert_array_equal(by_kernel(function, fine), [1, -30, 2, -50, 3])
    for x, message in ((6, "a bit"), (9, "far")):
        with pytest.raises(RuntimeError, match=message):
            by_kernel(function, np.append(fine, x))
        with pytest.raises(RuntimeError, match=message):
            jax.block_until_ready(
                jax.jit(lambda x: by_kernel(function, x))(np.append(fine, x))
            )


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: jnp.sort(jnp.outer(x, x)), "sort"),
        (lambda x: jax.scipy.special.digamma(x), "digamma"),
        (lambda x: abs(lax.complex(x, x)), "complex128"),
        (
            lambda x: jax.pure_callback(np.sin, x, x, vmap_method="sequential"),
            "callback",
        ),
        (lambda x: jax.debug.callback(id, x) or x, "side effect"),
        (lambda x: x.at[1].apply(jnp.sin), "scatter"),
    ],
)
def test_what_has_no_rule_is_refused_by_name_or_left_to_xla(function, named):
    x = np.random.default_rng(0).uniform(1, 2, (5, 3))
    with pytest.raises(ValueError, match=f'backend="native" cannot run .*{named}'):
        by_kernel(function, x)
    assert_same(by_kernel(function, x, backend=None), by_jax(function, x), 1e-12)
