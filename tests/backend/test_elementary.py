"""The kernel's elementary functions, in units of the last place, against mpmath."""

import diffrax
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special
from jax import lax

import diffrax_sig as dsig
from diffrax_sig.backend._native._elementary import ELEMENTARY

from .kernels import by_kernel, edge_cases

mp = mpmath.mp.clone()
mp.prec = 120

# The exact function, NumPy's for the edge cases, and the most error.
FUNCTIONS = {
    "acos": (mp.acos, np.arccos, 3),
    "acosh": (mp.acosh, np.arccosh, 3),
    "asin": (mp.asin, np.arcsin, 4),
    "asinh": (mp.asinh, np.arcsinh, 3),
    "atan": (mp.atan, np.arctan, 3),
    "atan2": (mp.atan2, np.arctan2, 3),
    "atanh": (mp.atanh, np.arctanh, 3),
    "cbrt": (lambda x: mp.sign(x) * mp.cbrt(abs(x)), np.cbrt, 4),
    "cos": (mp.cos, np.cos, 2),
    "cosh": (mp.cosh, np.cosh, 4),
    "erf": (mp.erf, scipy.special.erf, 2),
    "erf_inv": (mp.erfinv, scipy.special.erfinv, 6),
    "erfc": (lambda x: mp.erfc(min(max(x, -40), 40)), scipy.special.erfc, 6),
    "exp": (mp.exp, np.exp, 1.5),
    "exp2": (lambda x: 2**x, np.exp2, 1.5),
    "expm1": (mp.expm1, np.expm1, 2),
    "lgamma": (lambda x: mp.re(mp.loggamma(x)), scipy.special.gammaln, 8),
    "log": (mp.log, np.log, 1.5),
    "log1p": (mp.log1p, np.log1p, 2),
    "log2": (lambda x: mp.log(x, 2), np.log2, 2),
    "logistic": (lambda x: 1 / (1 + mp.exp(-x)), scipy.special.expit, 3),
    "pow": (mp.power, np.power, 2),
    "sin": (mp.sin, np.sin, 2),
    "sinh": (mp.sinh, np.sinh, 5),
    "tan": (mp.tan, np.tan, 4),
    "tanh": (mp.tanh, np.tanh, 3),
}


def arguments(name, dtype, count):
    random, info = np.random.default_rng(0), np.finfo(dtype)
    signs = lambda: random.choice([-1, 1], count)
    spread = lambda low, high: (
        signs() * np.exp(random.uniform(np.log(low), np.log(high), count))
    )
    limit = np.log(float(info.max))
    parts = [
        random.uniform(-1, 1, count),
        random.uniform(-12, 12, count),
        random.uniform(-1.01 * limit, 1.01 * limit, count),
        spread(float(info.tiny), float(info.max)),
        spread(1e-3, 1e10),
        signs() * (1 + spread(float(info.eps), 0.5)),
        np.round(spread(1, 1e9)) * np.pi / 2,
    ]
    x = np.concatenate(parts).astype(dtype)
    if name == "pow":
        return abs(x), random.uniform(-20, 20, len(x)).astype(dtype)
    return (x, random.permutation(x)) if name == "atan2" else (x,)


def flushed(x):
    return np.where(abs(x) < np.finfo(x.dtype).tiny, np.copysign(0, x), x).astype(
        x.dtype
    )


def test_every_function_is_measured():
    assert set(FUNCTIONS) == set(ELEMENTARY)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_error_is_a_few_units_in_the_last_place(name, dtype, target):
    (exact, reference, most), info = FUNCTIONS[name], np.finfo(dtype)
    if not hasattr(lax, name):
        pytest.skip(f"JAX {jax.__version__} has no such primitive")
    xs = arguments(name, dtype, 40 if name == "erf_inv" else 150)
    edges = [x.ravel() for x in np.meshgrid(*[edge_cases(dtype)] * len(xs))]
    xs = [np.concatenate(pair) for pair in zip(xs, edges, strict=True)]
    found = by_kernel(getattr(lax, name), *xs)
    xs = list(map(flushed, xs))
    with np.errstate(all="ignore"):
        rough = reference(*(x.astype(np.float64) for x in xs))
        rough = flushed(rough.astype(dtype))
    if name == "lgamma":  # SciPy gives −inf there, and C and XLA +inf.
        rough = np.where(xs[0] == -np.inf, np.inf, rough)
    is_plain = (
        np.isfinite(rough) & (rough != 0) & np.isfinite(xs).all(0) & np.all(xs, 0)
    )
    np.testing.assert_allclose(
        found[~is_plain], rough[~is_plain], info.eps, 4 * info.tiny
    )
    is_plain &= abs(rough) > 4 * info.tiny
    rows = zip(
        found[is_plain].tolist(), *(x[is_plain].tolist() for x in xs), strict=True
    )
    errors = [float(abs(y - exact(*map(mp.mpf, x)))) for y, *x in rows]
    assert (
        np.max(errors / np.spacing(np.nextafter(abs(rough[is_plain]), dtype(0))))
        <= most
    )


def test_values_that_users_compare_with_are_exact(dtype):
    function = lambda x: (
        lax.cos(0 * x),
        lax.exp(0 * x),
        lax.log(x / x),
        lax.pow(x, x / x),
    )
    x = np.linspace(0.1, 1000, 77, dtype=dtype)
    for found, expected in zip(by_kernel(function, x), (1, 1, 0, x), strict=True):
        np.testing.assert_array_equal(found, expected)
    whole, p = np.mgrid[1:20, 0:5].reshape(2, -1).astype(dtype)
    np.testing.assert_array_equal(by_kernel(lax.pow, whole, p), whole**p)


@pytest.mark.parametrize("name", ["sin", "erf_inv"])
def test_a_lane_does_not_depend_on_its_neighbours(name, dtype):
    x = np.linspace(-0.9, 0.9, 64, dtype=dtype)
    mixed = np.where(np.arange(64) % 5, x, 1e20 if name == "sin" else 1 - 2.0**-50)
    plain, found = (by_kernel(getattr(lax, name), y.astype(dtype)) for y in (x, mixed))
    np.testing.assert_array_equal(found[mixed == x], plain[mixed == x])
    np.testing.assert_array_equal(by_kernel(getattr(lax, name), x[7:8]), plain[7:8])


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_root_is_not_taken_below_zero_by_rounding(backend, dtype):
    """Paths start on, or next to, the point at which its operand vanishes."""

    def drift(t, y, power):
        edge, angle = jnp.clip(y[0], -11, 11), y[1]
        operands = [
            11**2 - edge**2.0,
            11**3 - edge**power,
            11 - (edge * edge) ** 0.5,
            1 - jnp.cos(angle) ** 2,
            1 - jnp.sin(np.pi / 2 + angle),
            1 - jnp.tanh(20 + angle),
            1 - jax.scipy.special.erf(6 + angle),
        ]
        return jnp.sqrt(jnp.stack(operands)).sum()

    angles = np.r_[0, np.geomspace(1e-10, 1e-2, 255)]
    starts = np.stack([np.full(256, 12), angles], axis=1).astype(dtype)
    sde = dsig.SDE(drift, lambda t, y, args: 0.0, starts[0], 0, 1, args=3.0)
    options = {"per_path": {"y0": starts}, "backend": backend, "throw": False}
    run = dsig.simulate(sde, diffrax.Euler(), key=0, dt=1, **options)
    assert not run.failed.any()
    # JAX's own drift is exactly 0 here, except where its erf stops short of 1 (in 0.10.0).
    by_jax = starts[0] + np.asarray(drift(0, jnp.asarray(starts[0]), 3.0))
    assert np.all((starts[0] <= run.ys[0, 0]) & (run.ys[0, 0] <= by_jax))
