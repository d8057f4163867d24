"""Sources of normals, and Brownian paths for Diffrax."""

from ._batch import IndependentNoise, Points, SobolNoise, weighted
from ._bridge_source import BridgeSource
from ._cell import CellNoise
from ._grid import BrownianGrid
from ._layout import leaves_of, scaled
from ._parts import HalvedStep, Parts, Remainder
from ._path import GAUSSIAN_FIELDS, rounding_error
from ._sobol import shuffled
from ._sobol_source import SobolSource
from ._sources import (
    AbstractSource,
    Between,
    CellSource,
    Interval,
    JoinedSource,
    Noises,
    PathSource,
)
from ._stream import Slot, Stream, to_normal
from ._tree import BrownianTree
from ._two_steps import TwoSteps
from ._views import OneStep, oriented

__all__ = [
    "GAUSSIAN_FIELDS",
    "AbstractSource",
    "Between",
    "BridgeSource",
    "BrownianGrid",
    "BrownianTree",
    "CellNoise",
    "CellSource",
    "HalvedStep",
    "IndependentNoise",
    "Interval",
    "JoinedSource",
    "Noises",
    "OneStep",
    "Parts",
    "PathSource",
    "Points",
    "Remainder",
    "Slot",
    "SobolNoise",
    "SobolSource",
    "Stream",
    "TwoSteps",
    "leaves_of",
    "oriented",
    "rounding_error",
    "scaled",
    "shuffled",
    "to_normal",
    "weighted",
]
