import jax.numpy as jnp
from jaxtyping import Array, Float


def funnel(position: Float[Array, " d"]) -> Float[Array, ""]:
    """The log-density of Neal's funnel, up to a constant, in any dimension d.

    The position is (x, y), with x ~ N(0, 9) and y ~ N(0, exp(x) I). The potential is

        x²/18 + (d − 1) x/2 + exp(−x) |y|²/2

    Foster, section 5.1, has d = 10 and prints x/2 for the middle term.
    """
    x, y = jnp.asarray(position)[0], jnp.asarray(position)[1:]
    return -(x * x / 18 + y.size / 2 * x + jnp.exp(-x) * jnp.sum(y * y) / 2)
