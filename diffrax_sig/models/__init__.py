"""The SDEs and target densities of Foster's paper, with its parameters as defaults."""

from ._oscillator import oscillator

__all__ = ["oscillator"]
