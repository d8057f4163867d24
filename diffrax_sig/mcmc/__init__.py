"""Sampling by third order Langevin dynamics."""

from ._algorithm import langevin
from ._bias import Bias, check_bias
from ._numpyro import numpyro_kernel
from ._result import Result
from ._sample import sample
from ._state import Info, State, Tuning

__all__ = [
    "Bias",
    "Info",
    "Result",
    "State",
    "Tuning",
    "check_bias",
    "langevin",
    "numpyro_kernel",
    "sample",
]
