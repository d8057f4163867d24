"""Equal cells on a Brownian bridge, whose ends a Sobol point sets."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import like, replaced
from ._batch import Points, split_weights
from ._drawn import Drawn
from ._layout import leaves_of
from ._path import GAUSSIAN_FIELDS
from ._sobol import SOBOL_COORDINATES
from ._sources import AbstractSource, CellSource, Index, Interval, Time
from ._views import OneStep

Field = Float[Array, "noises *paths"]
Normals = list[Field]


class BridgeSource(AbstractSource):
    """A point gives W and H over all `steps`, and `cells` the rest.

    Over a short run those matter most, and this costs less than a `SobolSource`. The state
    is the normals of the W and H that are still to come. They are in the noise's own
    precision, so that in float64 the back ends agree beyond float32's rounding.
    """

    cells: CellSource
    points: Points
    steps: Index

    def start(self) -> Normals:
        noise, paths = self.cells.noise, self.cells.streams.key0.shape
        fields = min(2, GAUSSIAN_FIELDS[noise.levy_area])
        dtype = np.result_type(*(x.dtype for x in leaves_of(noise.shape)))
        # Under scrambles of their own, coordinates that repeat are still independent.
        rows = np.arange(fields * noise.coordinates, dtype=np.int32) % SOBOL_COORDINATES
        normals = self.points.sobol(0, jnp.asarray(rows)).astype(dtype)
        return list(normals.reshape(fields, noise.coordinates, *paths))

    def draw(self, state: Normals, step: Interval) -> tuple[Drawn, Normals]:
        drawn, n = self.cells.draw(None, step)[0], len(state)
        ends = jnp.stack([step.k, step.k + 1, jnp.maximum(self.steps, step.k + 1)])
        weights = split_weights(like(ends, state[0]), n, state[0].dtype)
        known = [*state, *(like(z, state[0]) for z in drawn.gaussians[:n])]
        parts = [sum(w * z for w, z in zip(row, known, strict=True)) for row in weights]
        return replaced(drawn, gaussians=parts[:n] + drawn.gaussians[n:]), parts[n:]  # pyright: ignore

    def path(self, drawn: Drawn, t0: Time, t1: Time) -> OneStep:
        return self.cells.path(drawn, t0, t1)
