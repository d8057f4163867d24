"""The likelihood of noisy observations of an SDE, and the law of its state given them."""

from ._ensemble import ensemble_kalman
from ._particle import particle
from ._result import Filtered

__all__ = ["Filtered", "ensemble_kalman", "particle"]
