"""The samplers of the Lévy area, against Lévy's formula and against each other."""

import itertools
import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig import signature
from diffrax_sig.brownian._cell import CellNoise
from diffrax_sig.brownian._stream import Stream
from diffrax_sig.signature import (
    ChenArea,
    DavieArea,
    FosterArea,
    FourierArea,
    MeanArea,
    PolynomialArea,
    TalayArea,
)

from ..helpers import assert_close, assert_mean

CYCLE = [(0, 1), (1, 2), (2, 3), (3, 0)]


class Tape:
    """Hands out consecutive rows of an array as a sampler's normals."""

    def __init__(self, values):
        self.values, self.used = values, 0

    def normals(self, count, shape):
        start, self.used = self.used, self.used + count * math.prod(shape)
        return list(self.values[start : self.used].reshape(count, *shape))


def polynomial_form(sampler, size):
    """The sampler's own code as A = b·z + z·M z/2, in standard normals z."""

    def area(z):
        tape = Tape(z)
        return sampler.unit_area(tape.normals(3, (size,)), tape)

    z = np.zeros((sampler.terms + 1) * size + size * (size - 1) // 2)
    derivatives = lambda z: (jax.jacfwd(area)(z), jax.jacfwd(jax.jacfwd(area))(z))
    point = np.random.default_rng(0).normal(size=z.size)
    (b, M), value = jax.jit(lambda: (derivatives(z), area(point)))()
    b, M = np.asarray(b), np.asarray(M)
    assert_close(value, b @ point + M @ point @ point / 2, 1e-13)
    return b, M


def cumulants_of_form(b, M, B, known):
    """Cumulants 1 to 6 of Σ_{i<j} B_ij A_ij, given the first normals."""
    b, M, n = np.tensordot(B, b) / 2, np.tensordot(B, M) / 2, len(known)
    mean = b[:n] @ known + known @ M[:n, :n] @ known / 2
    values, vectors = np.linalg.eigh(M[n:, n:])
    weights = ((b[n:] + M[n:, :n] @ known) @ vectors) ** 2
    return [mean] + [
        math.factorial(r) / 2 * np.sum(values**r / r + weights * values ** (r - 2))
        for r in range(2, 7)
    ]


def random_antisymmetric(size, rng):
    B = rng.normal(size=(size, size))
    return B - B.T


@pytest.mark.float64
@pytest.mark.parametrize("size", range(2, 9))
def test_default_sampler_has_every_moment_to_degree_five(size):
    """A polynomial in B that vanishes at random points vanishes everywhere.

    Lévy's formula is E exp(i Σ B_ij A_ij) = Π sech(λ/2), over B's eigenvalues iλ.
    """
    b, M = polynomial_form(PolynomialArea(), size)
    rng = np.random.default_rng(size)
    for _ in range(4):
        B = random_antisymmetric(size, rng)
        trace = lambda r, B=B: np.trace(np.linalg.matrix_power(B, r))
        *low, sixth = cumulants_of_form(b, M, B, np.zeros(0))
        expected = [0, -trace(2) / 8, 0, trace(4) / 16, 0]
        np.testing.assert_allclose(low, expected, rtol=1e-12, atol=1e-10)
        assert 1e-7 < abs(sixth / (-trace(6) / 8) - 1) < 1e-3


@pytest.mark.float64
@pytest.mark.parametrize("fields", [1, 2, 3])
def test_two_more_terms_than_fields_give_exact_conditional_moments(fields):
    """The reference is the Legendre series itself, with 200 terms and no closure."""
    size, length, rng = 4, 200, np.random.default_rng(1)
    B, known = random_antisymmetric(size, rng), rng.normal(size=fields * size)
    k = np.arange(1, length)
    C = np.diag(0.5 / np.sqrt(4 * k * k - 1), -1)
    M = np.kron(C - C.T, B)[None, None]
    exact = cumulants_of_form(0 * M[..., 0], M, np.full((1, 1), 2.0), known)[:5]
    exact[1] += np.sum(B * B) / (8 * (2 * length - 1))

    def gap(terms):
        form = polynomial_form(PolynomialArea(terms), size)
        return np.abs(np.subtract(cumulants_of_form(*form, B, known)[:5], exact)).max()

    assert gap(fields + 2) < 1e-5
    assert fields == 1 or gap(fields + 1) > 1e-4

    X = known.reshape(fields, size) / np.sqrt([1, 12, 720])[:fields, None]
    kinds = ("BrownianIncrement", "SpaceTimeLevyArea", "SpaceTimeTimeLevyArea")
    increment = getattr(diffrax, kinds[fields - 1])(2.0, *(2**0.5 * X))
    b, M = polynomial_form(PolynomialArea(), size)
    units = np.eye(size)

    def moment(entries):
        """A centred product by polarisation, at h = 2."""
        total, degree = 0, len(entries)
        for signs in itertools.product((1, -1), repeat=degree):
            pairs = zip(signs, entries, strict=True)
            B = sum(s * np.outer(units[i], units[j]) for s, (i, j) in pairs)
            _, k2, k3, k4, *_ = cumulants_of_form(b, M, B - B.T, known)
            total += math.prod(signs) * {2: k2, 3: k3, 4: k4 + 3 * k2**2}[degree]
        return total / math.factorial(degree)

    products = [CYCLE, CYCLE[:2], CYCLE[:3], 2 * CYCLE[:2], [(0, 1), *3 * [(2, 1)]]]
    for entries in products:
        got = signature.levy_area_cross_moment(increment, entries)
        assert_close(got, moment(entries), 1e-11)
    mean, variance, kurtosis = signature.levy_area_moments(increment)
    B = np.outer(units[0], units[2]) - np.outer(units[2], units[0])
    assert_close(mean[0, 2], 2 * cumulants_of_form(b, M, B, known)[0], 1e-12)
    assert_close(variance[0, 2], moment(2 * [(0, 2)]), 1e-12)
    assert_close(kurtosis[0, 2] * variance[0, 2] ** 2, moment(4 * [(0, 2)]), 1e-11)


@pytest.mark.float64
def test_moments_match_the_published_formulas():
    bridge = diffrax.BrownianIncrement(1.0, np.zeros(4))
    moment = lambda entries: signature.levy_area_cross_moment(bridge, entries)
    got = [moment(x) for x in (2 * CYCLE[:1], 4 * CYCLE[:1], 2 * CYCLE[:2], CYCLE)]
    assert_close(got, [1 / 12, 7 / 240, 7 / 720, 1 / 720], 1e-15)

    h, (W, H, K) = 0.3, np.random.default_rng(0).normal(size=(3, 3))
    increment = diffrax.SpaceTimeTimeLevyArea(h, W, H, K)
    S = lambda x: x[0] ** 2 + x[1] ** 2
    table = {
        "W": (h**2 / 12 + h * S(W) / 12, h**4 / 120 + h**3 * S(W) / 60),
        "WH": (h**2 / 20 + h * S(H) / 5, 3 * h**4 / 1400 + 3 * h**3 * S(H) / 175),
        "WHK": (h**2 / 28 + 36 * h * S(K) / 7, h**4 / 1176 + 12 * h**3 * S(K) / 49),
    }
    for given, (variance, cumulant) in table.items():
        got = signature.levy_area_moments(increment, given)
        assert_close(got.variance[0, 1], variance, 1e-14)
        assert_close(got.kurtosis[0, 1], 3 + cumulant / variance**2, 1e-13)
    covariance = signature.levy_area_cross_moment(increment, CYCLE[:2])
    assert_close(covariance, -36 / 7 * h * K[0] * K[2], 1e-14)


def draw(sampler, size, count):
    shape = jax.ShapeDtypeStruct((size,), np.float32)
    noise = CellNoise(shape, dsig.SpaceSpaceLevyArea, sampler)
    one = lambda i: noise.draw(Stream.from_key(0), i, jnp.float32(1))
    cells = jax.jit(lambda: jax.lax.map(one, jnp.arange(count), batch_size=1024))()
    return jax.tree.map(lambda x: np.asarray(x, np.float64), cells)


def bridge_area(cells):
    HW = cells.H[:, :, None] * cells.W[:, None, :]
    return cells.A - HW + HW.swapaxes(1, 2)


@pytest.mark.parametrize(
    ("sampler", "fourth", "neighbours", "cycle"),
    [
        (PolynomialArea(), 7 / 240, 7 / 720, 1 / 720),
        (FourierArea(4), 7 / 240, 7 / 720, 1 / 720),
        (FosterArea(), 7 / 240, 7 / 720, 1 / 1800),
        (FosterArea(correlated_signs=True), 7 / 240, 7 / 720, 0.001066),
        (DavieArea(), 3 / 144, 1 / 144, 0),
    ],
)
def test_bridge_moments_in_four_dimensions(sampler, fourth, neighbours, cycle):
    cells = draw(sampler, 4, 2**19)
    b = bridge_area(cells)
    # XLA may round the two triangles differently.
    assert_close(cells.A, -cells.A.swapaxes(1, 2), 2e-6)
    assert not cells.A.diagonal(0, 1, 2).any()
    upper = b[:, *np.triu_indices(4, 1)]
    assert_mean(upper, 0)
    assert_mean(upper**2, 1 / 12)
    assert_mean(upper**4, fourth)
    assert_mean((b[:, 0, 1] * b[:, 1, 2]) ** 2, neighbours)
    for i, j, k in ((1, 2, 3), (1, 3, 2), (2, 1, 3)):
        assert_mean(b[:, 0, i] * b[:, i, j] * b[:, j, k] * b[:, k, 0], cycle)
    if not isinstance(sampler, DavieArea):
        assert_mean(b[:, 0, 1] * cells.K[:, 0] * cells.H[:, 1], 12 / (720 * 12))


@pytest.mark.parametrize(
    ("sampler", "variance"),
    [
        (MeanArea("W"), 0),
        (MeanArea("WH"), 1 / 4 - 1 / 12),
        (MeanArea(), 1 / 4 - 1 / 20),
        (ChenArea(MeanArea("WH"), 2), 1 / 4 - 1 / 48),
        (TalayArea(), 1 / 4),
        (ChenArea(TalayArea(), 2), 1 / 4),
    ],
)
def test_variance_of_the_simple_samplers(sampler, variance):
    cells = draw(sampler, 2, 2**17)
    assert_mean(cells.A[:, 0, 1], 0)
    assert_mean(cells.A[:, 0, 1] ** 2, variance)
    if sampler == ChenArea(MeanArea("WH"), 2):  # The pieces are those of this H.
        assert_mean(cells.A[:, 0, 1] * cells.H[:, 0] * cells.W[:, 1], 1 / 12)


def test_many_coordinates_have_independent_residuals():
    upper = bridge_area(draw(DavieArea(), 17, 2**11))[:, *np.triu_indices(17, 1)]
    assert np.abs(np.cov(upper.T) * 12 - np.eye(136)).max() < 0.15


@pytest.mark.slow
def test_sample_draws_given_an_increment(dtype):
    h, fields = 0.25, np.array([[0.3, -0.5], [0.2, 0.1], [-0.03, 0.02]], dtype)
    tree = lambda x: {"a": x[0], "b": x[1:]}
    increment = diffrax.SpaceTimeTimeLevyArea(h, *map(tree, fields))
    sampler = ChenArea(FosterArea())
    sample = lambda key: sampler.sample(increment, key=key).A[0, 1]
    A = jax.jit(jax.vmap(sample))(jax.random.split(jax.random.key(0), 20_000))
    mean, variance, _ = signature.levy_area_moments(increment)
    assert A.dtype == dtype
    assert_mean(A, float(mean[0, 1]))
    assert_mean((A - mean[0, 1]) ** 2, float(variance[0, 1]))


def test_an_empty_interval_has_no_area_and_a_finite_gradient():
    def total(h):
        increment = diffrax.SpaceTimeTimeLevyArea(h, *jnp.zeros((3, 2)))
        return FosterArea().sample(increment, key=0).A[0, 1]

    area, slope = jax.jit(jax.value_and_grad(total))(0.0)
    assert area == 0
    assert np.isfinite(slope)


def test_bad_input_is_refused():
    increment = diffrax.SpaceTimeTimeLevyArea(1.0, *np.ones((3, 3), np.float32))
    with pytest.raises(ValueError, match="needs 4 Brownian coordinates, but got 3"):
        ChenArea(FosterArea(correlated_signs=True)).sample(increment, key=0)
    with pytest.raises(ValueError, match="needs K"):
        DavieArea().sample(diffrax.BrownianIncrement(1.0, increment.W), key=0)
    with pytest.raises(ValueError, match="terms must be an integer from 3"):
        PolynomialArea(2)
    with pytest.raises(ValueError, match="given must be"):
        MeanArea("WK")
    with pytest.raises(TypeError, match=r"write DavieArea\(\)"):
        ChenArea(DavieArea)
    for entries in ([(0, 3)], [], [0, 1], 6 * [(0, 1)]):
        with pytest.raises(ValueError, match="one to five pairs"):
            signature.levy_area_cross_moment(increment, entries)
