"""Options whose prices are known, for us and for QuantLib's Monte Carlo engines."""

import dataclasses
import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig
from diffrax_sig import observe

DISCOUNT = math.exp(-0.05)
SPREADS = np.linspace(0.2, 0.4, 5)
CORRELATION = 0.5 + 0.5 * np.eye(5)
EASY = {
    "r": 0.1,
    "s0": 20,
    "v0": 0.4,
    "kappa": 2,
    "theta": 0.1,
    "sigma": 0.5,
    "rho": -0.7,
}
HARD = {
    "r": 0,
    "s0": 100,
    "v0": 0.04,
    "kappa": 0.5,
    "theta": 0.04,
    "sigma": 1,
    "rho": -0.9,
}


@dataclasses.dataclass
class Product:
    """`steps` are those worth trying, and `engines` gives QuantLib's ways by name."""

    sde: dsig.SDE
    payoff: object
    price: float
    error: float
    steps: tuple
    engines: object = None
    observe: object = None

    def mlmc(self, key, rmse=None, **options):
        options = {"observe": self.observe, "progress": False, **options}
        return dsig.mlmc(
            self.sde, self.payoff, key=key, rmse=rmse or self.error, **options
        )

    def expectation(self, key, steps, paths, **options):
        options = {"observe": self.observe, "progress": False, **options}
        dt = self.sde.t1 / steps
        return dsig.expectation(
            self.sde, self.payoff, key=key, paths=paths, dt=dt, **options
        )


def call(x):
    return DISCOUNT * jnp.maximum(x - 100, 0)


def products():
    """Call it once float64 is enabled."""
    growth, state = lambda t, y, args: 0.05 * y, lambda t, y, args: y
    gbm = dsig.SDE(growth, lambda t, y, args: 0.2 * y, 100.0, 0, 1)
    L = SPREADS[:, None] * np.linalg.cholesky(CORRELATION)
    return {
        "Heston": Product(
            dsig.models.heston(**EASY),
            lambda y: math.exp(-0.1) * jnp.maximum(y.price - 20, 0),
            4.5664625,
            0.004,
            (12, 16),
            functools.partial(heston_engines, EASY, 1, (8, 12, 16)),
        ),
        "Heston, case I": Product(
            dsig.models.heston(**HARD, t1=10),
            lambda y: jnp.maximum(y.price - 100, 0),
            13.0846701,
            0.1,
            (24, 32),
            functools.partial(heston_engines, HARD, 10, (20, 32, 40)),
        ),
        "monthly Asian": Product(
            gbm,
            lambda y, fixings: call(fixings.mean()),
            6.15604,
            0.0005,
            (12,),
            asian_engines,
            observe.At(np.arange(1, 13) / 12, state),
        ),
        "barrier": Product(
            gbm,
            lambda y, barrier: call(y) * barrier.survival,
            8.6654717,
            0.005,
            (1, 2),
            barrier_engines,
            observe.FirstPassage(lambda t, y, args: y - 90),
        ),
        "basket": Product(
            dsig.SDE(growth, lambda t, y, args: y[:, None] * L, [100.0] * 5, 0, 1),
            lambda y: call(y.mean()),
            11.70073,
            0.002,
            (1, 2),
            basket_engines,
        ),
        "continuous Asian": Product(
            gbm,
            lambda y, mean: call(mean),
            5.7630879,
            0.0005,
            (4,),
            None,
            observe.Integral(state),
        ),
        "digital": Product(
            gbm, lambda y: DISCOUNT * (y > 100), 0.5323248, 0.00005, (2,)
        ),
    }


class Market:
    """Flat curves, on a day count under which a month is 1/12 of a year."""

    def __init__(self, ql, rate):
        self.ql, self.today = ql, ql.Date(15, 1, 2024)
        ql.Settings.instance().evaluationDate = self.today
        self.days = ql.Thirty360(ql.Thirty360.BondBasis)
        flat = lambda x: ql.YieldTermStructureHandle(
            ql.FlatForward(self.today, x, self.days)
        )
        self.rate, self.dividend = flat(rate), flat(0.0)

    def after(self, months):
        return self.today + self.ql.Period(months, self.ql.Months)

    def call(self, strike=100, years=1):
        ql = self.ql
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
        return payoff, ql.EuropeanExercise(self.after(12 * years))

    def gbm(self, sigma=0.2):
        ql = self.ql
        spread = ql.BlackConstantVol(self.today, ql.NullCalendar(), sigma, self.days)
        curves = self.dividend, self.rate, ql.BlackVolTermStructureHandle(spread)
        return ql.BlackScholesMertonProcess(ql.makeQuoteHandle(100.0), *curves)


def ways(option, engine, process, **choices):
    """For each choice of settings, a function from (samples, seed) to a priced option."""

    def priced(traits, settings, samples, seed):
        settings = {**settings, "requiredSamples": samples, "seed": seed}
        option.setPricingEngine(engine(process, traits, **settings))
        option.NPV()
        return option

    found = {}
    for values in itertools.product(*choices.values()):
        settings = dict(zip(choices, values, strict=True))
        shown = [
            f"{x} step(s)" if k == "timeSteps" else k for k, x in settings.items() if x
        ]
        for traits, name in ("ld", "Sobol"), ("pr", "Mersenne"):
            found[", ".join([name, *shown])] = functools.partial(
                priced, traits, settings
            )
    return found


BOTH = (False, True)


def heston_engines(model, years, steps, ql):
    market = Market(ql, model["r"])
    process = ql.HestonProcess(
        market.rate,
        market.dividend,
        ql.makeQuoteHandle(model["s0"]),
        *(model[name] for name in ("v0", "kappa", "theta", "sigma", "rho")),
        ql.HestonProcess.QuadraticExponentialMartingale,
    )
    option = ql.VanillaOption(*market.call(model["s0"], years))
    return ways(
        option,
        ql.MCEuropeanHestonEngine,
        process,
        timeSteps=steps,
        antitheticVariate=BOTH,
    )


def asian_engines(ql):
    market = Market(ql, 0.05)
    dates = [market.after(month) for month in range(1, 13)]
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, dates, *market.call()
    )
    choices = {
        "brownianBridge": (True,),
        "controlVariate": BOTH,
        "antitheticVariate": BOTH,
    }
    return ways(option, ql.MCDiscreteArithmeticAPEngine, market.gbm(), **choices)


def barrier_engines(ql):
    market = Market(ql, 0.05)
    option = ql.BarrierOption(ql.Barrier.DownOut, 90.0, 0.0, *market.call())
    choices = {
        "timeSteps": (1, 8),
        "brownianBridge": (True,),
        "antitheticVariate": BOTH,
    }
    return ways(option, ql.MCBarrierEngine, market.gbm(), **choices)


def basket_engines(ql):
    market = Market(ql, 0.05)
    assets = [market.gbm(float(sigma)) for sigma in SPREADS]
    process = ql.StochasticProcessArray(assets, CORRELATION.tolist())
    payoff, exercise = market.call()
    option = ql.BasketOption(ql.AverageBasketPayoff(payoff, 5), exercise)
    return ways(
        option,
        ql.MCEuropeanBasketEngine,
        process,
        timeSteps=(1,),
        antitheticVariate=BOTH,
    )
