"""The cost of one query of BrownianTree, beside Diffrax's VirtualBrownianTree."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig

from ..harness import options, race, table

FIELDS = {"W, H": diffrax.SpaceTimeLevyArea, "W, H, K": diffrax.SpaceTimeTimeLevyArea}


def nanoseconds(trees, levy_area, depth, dimension, dtype, queries):
    """Each lane asks its own tree for its own interval, as in an adaptive ensemble."""
    shape = jax.ShapeDtypeStruct((dimension,) if dimension > 1 else (), dtype)
    keys = jax.random.split(jax.random.key(0), queries)
    times = np.sort(np.random.default_rng(0).uniform(size=(2, queries)), axis=0)

    def queries_of(Tree):
        def query(key, start, end):
            t0, t1, tol = (dtype(x) for x in (0, 1, 2.0**-depth))
            tree = Tree(t0, t1, tol, shape, key, levy_area)
            return tree.evaluate(start, end, use_levy=True)

        return jax.vmap(query)

    contenders = {Tree: queries_of(Tree) for Tree in trees}
    timings = race(contenders, keys, *jnp.asarray(times, dtype), rounds=100)
    return [timing.seconds / queries * 1e9 for timing in timings.values()]


def main():
    quick = options(__doc__).quick
    lanes = 64 if quick else 2048
    rows = []
    for name, levy_area in FIELDS.items():
        for dtype in (np.float32, np.float64)[: 1 if quick else 2]:
            with jax.enable_x64(dtype is np.float64):
                trees = (diffrax.VirtualBrownianTree, dsig.BrownianTree)
                theirs, ours = nanoseconds(trees, levy_area, 16, 1, dtype, lanes)
            rows.append([name, dtype.__name__, theirs, ours, theirs / ours])
    table(
        f"Nanoseconds a query, for {lanes} vmapped scalar paths with their own random "
        "intervals and tol = 2⁻¹⁶ of the span. Making the tree is included.",
        ["fields", "dtype", "VirtualBrownianTree", "BrownianTree", "ratio"],
        rows,
    )
    sizes = [(7, 1), (14, 1), (28, 1), (14, 10), (14, 100), (14, 1000)]
    rows = []
    for depth, dimension in sizes[-1:] if quick else sizes:
        queries = max(8, lanes // dimension)
        (cost,) = nanoseconds(
            [dsig.BrownianTree], FIELDS["W, H"], depth, dimension, np.float64, queries
        )
        rows.append([depth, dimension, cost, cost / depth / dimension])
    table(
        "The growth of a (W, H) query of BrownianTree in float64.",
        ["log₂(span/tol)", "dimension", "ns a query", "ns a level and coordinate"],
        rows,
    )


if __name__ == "__main__":
    main()
