"""The SDEs and densities of Foster's paper, with its parameters, and other classics."""

from ._fitzhugh_nagumo import fitzhugh_nagumo, fitzhugh_nagumo_drift_flow
from ._funnel import funnel
from ._heston import (
    bates,
    bates_call_price,
    heston,
    heston_call_price,
    heston_drift_flow,
    heston_noise_flow,
)
from ._igbm import igbm
from ._logistic import logistic_regression
from ._lorenz import lorenz
from ._merton import merton, merton_call_price
from ._oscillator import oscillator
from ._sabr import sabr

__all__ = [
    "bates",
    "bates_call_price",
    "fitzhugh_nagumo",
    "fitzhugh_nagumo_drift_flow",
    "funnel",
    "heston",
    "heston_call_price",
    "heston_drift_flow",
    "heston_noise_flow",
    "igbm",
    "logistic_regression",
    "lorenz",
    "merton",
    "merton_call_price",
    "oscillator",
    "sabr",
]
