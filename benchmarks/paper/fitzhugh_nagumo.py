"""The FitzHugh-Nagumo neuron: high order splitting beside Strang and tamed Euler."""

import numpy as np

import diffrax_sig as dsig
from diffrax_sig.baselines import FitzHughNagumoStrang, TamedEuler

from .._coupled import order, step_costs, strong_errors
from ..harness import cost_at, options, table

FLOW = {"drift_flow": dsig.models.fitzhugh_nagumo_drift_flow}
SOLVERS = {
    "HighOrderSplitting(WHn), with the flow": dsig.HighOrderSplitting("WHn", **FLOW),
    "FitzHughNagumoStrang": FitzHughNagumoStrang(),
    "TamedEuler": TamedEuler(),
    "HighOrderSplitting(WHK), with the flow": dsig.HighOrderSplitting("WHK", **FLOW),
    "HighOrderSplitting(WHK)": dsig.HighOrderSplitting("WHK"),
    "ShiftedRalston(WHK)": dsig.ShiftedRalston("WHK"),
}


def main():
    quick = options(__doc__).quick
    sde = dsig.models.fitzhugh_nagumo()
    solvers = dict(list(SOLVERS.items())[: 2 if quick else None])
    counts, paths = ([160, 320], 64) if quick else ([160, 320, 640, 1280], 2048)
    cells = 8 * counts[-1]
    errors = strong_errors(
        sde,
        solvers,
        dsig.LogODE(),
        counts,
        cells=cells,
        paths=paths,
        levy_area=dsig.SwingLevyArea,
    )
    costs = step_costs(sde, solvers, paths=paths, steps=320)
    rows = []
    for name, error in errors.items():
        cost, steps = costs[name][0], np.ceil(cost_at(1e-3, error, counts))
        fit = f"{order(counts, error):.2f}"
        rows.append([name, fit, error[1], cost, steps, steps * cost / 1e3])
    table(
        f"FitzHugh-Nagumo in float64: strong errors over {paths} paths with {counts[0]} "
        f"to {counts[-1]} steps, against LogODE with {cells}, and the cost of an error "
        "of 1e-3, from the two nearest errors. The published errors at 320 steps are "
        "2.5e-4, 1.3e-2 and 3.7e-2 for the first three methods. Strang splitting's is "
        "smaller here, with its noise integral taken along the shared path.",
        ["solver", "order", "error at 320 steps", "ns a step", "steps", "µs a path"],
        rows,
    )


if __name__ == "__main__":
    main()
