"""Samplers of the Lévy area given (W, H, K), one a file."""

from ._base import AbstractAreaSampler, Randomness
from ._chen import ChenArea
from ._davie import DavieArea
from ._foster import FosterArea
from ._fourier import FourierArea
from ._mean import MeanArea
from ._polynomial import PolynomialArea
from ._talay import TalayArea

__all__ = [
    "AbstractAreaSampler",
    "ChenArea",
    "DavieArea",
    "FosterArea",
    "FourierArea",
    "MeanArea",
    "PolynomialArea",
    "Randomness",
    "TalayArea",
]
