"""`dsig.vmap` beside `jax.vmap`, on an unchanged `diffeqsolve`."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx

import diffrax_sig as dsig

from ..harness import options, race, table

AREA = diffrax.SpaceTimeLevyArea


def pendulum(t, y, a):
    return jnp.stack([y[1], -a * jnp.sin(y[0]) - y[1] / 10])


def van_der_pol(t, y, a):
    return jnp.stack([y[1], 20 * a * (1 - y[0] ** 2) * y[1] - y[0]])


def ring(t, y, a):
    return a * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1)) + y - y**3


def network(width):
    A, B = np.random.default_rng(0).normal(size=(2, width, 2)) / width**0.5
    return lambda t, y, a: jnp.tanh(A @ y + a) @ B


def solve(solver, field=pendulum, path=None, size=2, **options):
    """An SDE on [0, 1] or an ODE on [0, 10], in 100 steps unless they are adaptive."""

    def function(key, a):
        terms, t1 = diffrax.ODETerm(field), 1.0 if path else 10.0
        if path:
            noise = lambda t, y, a: jnp.array([[0.0], [0.3]])
            terms = diffrax.MultiTerm(terms, diffrax.ControlTerm(noise, path(key)))
        y0 = jnp.zeros(size).at[0].set(1)
        return diffrax.diffeqsolve(terms, solver, 0, t1, t1 / 100, y0, a, **options).ys

    return function


def cases():
    """Each with whether its gradient is timed too."""
    grid = functools.partial(dsig.BrownianGrid, 0, 1, 0.01, (1,))
    tree = lambda key: dsig.BrownianTree(0, 1, 2**-12, (1,), key, AREA)
    virtual = lambda tol: (
        lambda key: diffrax.VirtualBrownianTree(0, 1, tol, (1,), key, AREA)
    )
    unsafe = functools.partial(diffrax.UnsafeBrownianPath, (1,))
    ode = {"stepsize_controller": diffrax.PIDController(1e-6, 1e-6)}
    sde = {
        "stepsize_controller": diffrax.PIDController(
            1e-4, 1e-4, pcoeff=0.1, icoeff=0.3, dtmin=2**-11
        )
    }
    times = diffrax.SaveAt(ts=jnp.linspace(0, 10, 21))
    steps = {"saveat": diffrax.SaveAt(steps=True), "max_steps": 100}
    fallen = diffrax.Event(lambda t, y, args, **_: y[0] + 0.5, optx.Newton(1e-8, 1e-8))
    ralston, tsit = dsig.ShiftedRalston(), diffrax.Tsit5()
    return {
        "ShiftedRalston, BrownianGrid": (solve(ralston, path=grid), True),
        "the same, saving each step": (solve(ralston, path=grid, **steps), False),
        "ShARK, VirtualBrownianTree": (
            solve(diffrax.ShARK(), path=virtual(2**-8)),
            False,
        ),
        "Euler, UnsafeBrownianPath": (
            solve(diffrax.Euler(), path=unsafe, adjoint=diffrax.ForwardMode()),
            False,
        ),
        "Tsit5": (solve(tsit), True),
        "adaptive SPaRK, BrownianTree": (solve(dsig.SPaRK(), path=tree, **sde), True),
        "adaptive SPaRK, VirtualBrownianTree": (
            solve(diffrax.SPaRK(), path=virtual(2**-12), **sde),
            False,
        ),
        "adaptive Tsit5, 21 save times": (solve(tsit, saveat=times, **ode), True),
        "adaptive Tsit5, an event": (solve(tsit, event=fallen, **ode), False),
        "adaptive Kvaerno5, stiff": (
            solve(diffrax.Kvaerno5(), van_der_pol, **ode),
            False,
        ),
        "Euler, 16 coordinates": (solve(diffrax.Euler(), ring, size=16), False),
        "Euler, 64 coordinates": (solve(diffrax.Euler(), ring, size=64), False),
        "Euler, a network of width 16": (solve(diffrax.Euler(), network(16)), False),
        "Euler, a network of width 128": (solve(diffrax.Euler(), network(128)), False),
    }


def row(name, function, keys, rates, is_gradient):
    routes = []

    def mapped(vmap, keys, rates):
        if vmap is dsig.vmap:
            routes.append(vmap(function).route(keys, rates).backend)
        return vmap(function)(keys, rates)

    def run(vmap, keys, rates):
        if is_gradient:
            return jax.value_and_grad(lambda a: mapped(vmap, keys, a).sum())(rates)
        return mapped(vmap, keys, rates)

    contenders = {x: functools.partial(run, x) for x in (jax.vmap, dsig.vmap)}
    theirs, ours = race(contenders, keys, rates).values()
    each = [x.seconds / len(rates) * 1e6 for x in (theirs, ours)]
    compiles = theirs.compile_seconds, ours.compile_seconds
    return [name, routes[0], *each, each[0] / each[1], *compiles]


def main():
    quick = options(__doc__).quick
    count = 16 if quick else 1024
    keys, rates = jax.random.split(jax.random.key(0), count), jnp.linspace(1, 3, count)
    rows = []
    for name, (function, has_gradient) in list(cases().items())[:: 12 if quick else 1]:
        rows.append(row(name, function, keys, rates, False))
        if has_gradient and not quick:
            rows.append(
                row("the same, value and gradient", function, keys, rates, True)
            )
    table(
        f"Microseconds a row for {count} rows, under jit in float64.",
        [
            "solve",
            "route",
            "jax.vmap",
            "dsig.vmap",
            "ratio",
            "its compile (s)",
            "ours (s)",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
