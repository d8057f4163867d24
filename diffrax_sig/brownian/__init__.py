"""Sources of normals, and Brownian paths for Diffrax."""

from ._abreast import Drawn, abreast
from ._batch import IndependentNoise, Points, SobolNoise, weighted
from ._cell import CellNoise
from ._grid import BrownianGrid
from ._layout import leaves_of, scaled
from ._path import GAUSSIAN_FIELDS, rounding_error
from ._sobol import shuffled
from ._stream import Stream, to_normal
from ._tree import BrownianTree
from ._two_steps import TwoSteps
from ._views import OneStep, Retraced

__all__ = [
    "GAUSSIAN_FIELDS",
    "BrownianGrid",
    "BrownianTree",
    "CellNoise",
    "Drawn",
    "IndependentNoise",
    "OneStep",
    "Points",
    "Retraced",
    "SobolNoise",
    "Stream",
    "TwoSteps",
    "abreast",
    "leaves_of",
    "rounding_error",
    "scaled",
    "shuffled",
    "to_normal",
    "weighted",
]
