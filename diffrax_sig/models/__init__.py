"""The SDEs and densities of Foster's paper, with its parameters, and Lorenz's system."""

from ._fitzhugh_nagumo import fitzhugh_nagumo, fitzhugh_nagumo_drift_flow
from ._funnel import funnel
from ._heston import heston, heston_call_price, heston_drift_flow, heston_noise_flow
from ._igbm import igbm
from ._logistic import logistic_regression
from ._lorenz import lorenz
from ._oscillator import oscillator
from ._sabr import sabr

__all__ = [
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
    "oscillator",
    "sabr",
]
