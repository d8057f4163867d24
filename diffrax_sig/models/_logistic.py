from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._checks import as_positive, require
from .._numerics import like


def logistic_regression(
    features: Float[ArrayLike, "rows d"],
    labels: Float[ArrayLike, " rows"],
    *,
    prior_variance: ArrayLike = 10.0,
) -> Callable[[Float[Array, " d"]], Float[Array, ""]]:
    """The log-density of a Bayesian logistic regression, up to a constant.

        −|θ|²/(2 prior_variance) − Σ log(1 + exp(−label · features·θ))

    Labels are ±1, or 0 and 1. No intercept is added and no column is rescaled. The
    default prior is that of Foster, section 5.1. New data do not recompile a sampler.
    """
    features, labels = jnp.asarray(features, float), jnp.asarray(labels, float)
    if features.ndim != 2 or labels.shape != features.shape[:1]:
        raise ValueError(
            "features must be a matrix with one row for each label, but got shapes "
            f"{features.shape} and {labels.shape}."
        )
    valid = jnp.all(jnp.abs(labels) == 1) | jnp.all((labels == 0) | (labels == 1))
    positive = require(labels > 0, valid, "labels must be −1 and 1, or 0 and 1")
    signed = jnp.where(positive[:, None], features, -features)
    variance = like(as_positive("prior_variance", prior_variance), signed)
    return jax.tree_util.Partial(_logdensity, signed, variance)


def _logdensity(signed: Array, variance: Array, theta: Array) -> Array:
    fit = jnp.sum(jax.nn.log_sigmoid(like(signed, theta) @ theta))
    return fit - jnp.sum(theta * theta) / (2 * like(variance, theta))
