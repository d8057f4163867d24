"""The Lévy area as a series in the Legendre coefficients of dW.

Over a unit interval A = Σ_{k≥1} c_k X_k ∧ X_{k−1}, for independent standard normal
vectors X_0 = W, X_1 = √12 H, X_2 = √720 K, ... . docs/background/levy-area.md derives the
sums.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import add, safe_divide, safe_sqrt
from ._increments import Increment, flatten, pieces_of, require_field, wedge

Known = Literal["W", "WH", "WHK"]
Vector = Float[Array, " m"]
Matrix = Float[Array, "m m"]

# The standard deviations of W, H and K over a unit interval.
SPREADS = (1.0, 12**-0.5, 720**-0.5)
MAX_AREA_COORDINATES = 512


def squared_weight(k: int) -> Fraction:
    """c_k²."""
    return Fraction(1, 4 * (4 * k * k - 1))


def second_order_tail(first: int) -> Fraction:
    """Σ c_k² over k ≥ first, which sets the variance of those terms."""
    return Fraction(1, 8 * (2 * first - 1))


def fourth_order_tail(first: int) -> Fraction:
    """Σ (c_k⁴ + 2 c_k² c_{k+1}²) over k ≥ first, which sets their fourth cumulants."""
    return Fraction(1, 32 * (2 * first - 1) ** 2 * (2 * first + 1))


def series(X: Sequence[Vector], last_weight: float | None = None) -> Matrix:
    """Σ c_k X_k ∧ X_{k−1} over the given vectors, with the last c_k replaced if asked."""
    c = [0.0, *(math.sqrt(squared_weight(k)) for k in range(1, len(X)))]
    c[-1] = c[-1] if last_weight is None else last_weight
    # Two neighbouring terms share a vector, and so one wedge product.
    terms = []
    for k in range(1, len(X), 2):
        around = c[k] * X[k - 1]
        around = around - c[k + 1] * X[k + 1] if k + 1 < len(X) else around
        terms.append(wedge(X[k], around))
    if not terms:
        return jnp.zeros(2 * X[0].shape, X[0].dtype)
    # A fused multiply-add rounds the two products of a wedge differently, which would
    # leave rounding errors on the diagonal.
    upper = jnp.triu(add(*terms), 1)
    return upper - upper.T


def check_known(given: Known) -> None:
    if given not in ("W", "WH", "WHK"):
        raise ValueError(f'given must be "W", "WH" or "WHK", but got {given!r}.')


def check_coordinates(count: int) -> None:
    if count > MAX_AREA_COORDINATES:
        raise ValueError(
            f"The Lévy area is an m × m matrix for at most {MAX_AREA_COORDINATES} "
            f"Brownian coordinates, but got {count}; use jax.vmap for a batch of paths, "
            "or a solver that needs no area, such as diffrax_sig.SPaRK()."
        )


def real_fields(increment: Increment, given: Known | None, user: str) -> list[Vector]:
    """Those of W, H and K that `given` names, flattened. None names all that it has."""
    pieces_of(increment)
    if given is None:
        names = [name for name in "WHK" if hasattr(increment, name)]
    else:
        check_known(given)
        require_field(increment, given[-1], user)
        names = list(given)
    fields = [flatten(getattr(increment, name)) for name in names]
    if not jnp.issubdtype(fields[0].dtype, jnp.floating):
        raise TypeError(
            f"{user} needs a real floating-point increment, but got {fields[0].dtype}."
        )
    if len({x.size for x in fields}) > 1:
        raise ValueError(
            f"{user} needs {', '.join(names)} of one shape, but their sizes are "
            f"{[x.size for x in fields]}."
        )
    check_coordinates(fields[0].size)
    return fields


def length_of(increment: Increment, like: Array) -> Float[Array, ""]:
    h = pieces_of(increment)[0].dt
    if h.ndim:
        raise ValueError(
            f"Expected the increment of one interval, but its dt has shape {h.shape}; "
            "use jax.vmap for a batch."
        )
    return h.astype(like.dtype)


def coefficients(
    increment: Increment, given: Known | None, user: str
) -> tuple[Float[Array, ""], list[Vector]]:
    """h, and the X_k that are known, such that A = h · series(X).

    A backward query has h < 0, and every field but H negated.
    """
    fields = real_fields(increment, given, user)
    h = length_of(increment, fields[0])
    root = safe_sqrt(jnp.abs(h))
    scales = (jnp.sign(h) * root, root, jnp.sign(h) * root)
    parts = zip(fields, scales, SPREADS, strict=False)
    return h, [safe_divide(x, scale * spread) for x, scale, spread in parts]
