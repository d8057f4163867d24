"""Merton's call and a spiking neuron: their exact answers, and those of Euler's method."""

import math

import numpy as np
import scipy.integrate
import scipy.special

# The call is at the money and expires at t = 1. Logarithms of jumps are normal.
SPOT, INTEREST, VOLATILITY = 100.0, 0.05, 0.2
JUMP_RATE, JUMP_MEAN, JUMP_SD = 1.0, -0.1, 0.15
GROWTH = INTEREST - JUMP_RATE * math.expm1(JUMP_MEAN + JUMP_SD**2 / 2)
LOG_GROWTH = GROWTH - VOLATILITY**2 / 2
DISCOUNT = math.exp(-INTEREST)

# The neuron starts at 0, and is reset to 0 from 1. Spikes count once it has warmed up.
DRIVE, NOISE = 0.8, 0.4
WARM_UP, WINDOW = 5.0, 50.0
SPAN = WARM_UP + WINDOW


def call_price(steps=None):
    """By Fourier inversion. Given steps, it is the mean of Euler's method in S."""

    def moment(p):  # Of S(1)/S(0).
        jumps = JUMP_RATE * np.expm1(p * JUMP_MEAN + (p * JUMP_SD) ** 2 / 2)
        if steps is None:
            return np.exp(jumps + p * LOG_GROWTH + (p * VOLATILITY) ** 2 / 2)
        z, dz = np.linspace(-7, 7, 281, retstep=True)
        factors = 1 + GROWTH / steps + VOLATILITY * z / math.sqrt(steps) + 0j
        weights = np.exp(-(z**2) / 2) * dz / math.sqrt(2 * math.pi)
        return np.exp(jumps) * (weights @ factors**p) ** steps

    integrand = lambda u: moment(0.5 + 1j * u).real / (u**2 + 0.25)
    capped = scipy.integrate.quad(integrand, 0, 60, limit=200)[0] / math.pi
    return DISCOUNT * SPOT * (moment(1.0).real - capped)


def spike_rate():
    """Siegert's formula."""
    limits = -DRIVE / NOISE, (1 - DRIVE) / NOISE
    integral = scipy.integrate.quad(lambda x: scipy.special.erfcx(-x), *limits)[0]
    return 1 / (math.sqrt(math.pi) * integral)


def euler_spike_rate(steps, threshold=1.0):
    """The mean steps m(v) to a spike solve m = 1 + K m, with K the law of one step."""
    h = SPAN / steps
    sd, floor = NOISE * math.sqrt(h), -1.0
    panels = math.ceil((threshold - floor) / (6 * sd))
    width = (threshold - floor) / panels
    nodes, weights = np.polynomial.legendre.leggauss(16)
    v = floor + width * (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel()
    weights = np.tile(weights, panels) * width / 2 / (sd * math.sqrt(2 * math.pi))
    law = lambda x: weights * np.exp(-(((v - x - h * (DRIVE - x)) / sd) ** 2) / 2)
    mean_steps = np.linalg.solve(np.eye(v.size) - law(v[:, None]), np.ones(v.size))
    return 1 / (h * (1 + law(0.0) @ mean_steps))


def lowered_threshold(steps):
    """It cancels the bias of order √h that comes of looking only at the ends of steps."""
    beta = -scipy.special.zeta(0.5) / math.sqrt(2 * math.pi)
    return 1 - beta * NOISE * math.sqrt(SPAN / steps)
