"""The logistic regression of Foster, section 5.1; see docs/benchmarks/paper.md."""

import numpy as np

import diffrax_sig as dsig

ROWS, COLUMNS = 1000, 49


def add_option(parser):
    parser.add_argument(
        "--german-credit",
        metavar="PATH",
        help="the data as a CSV file; without it, synthetic data of the same size",
    )


def load(path):
    """The posterior's log-density, and a name for the data that says which they are."""
    if path is None:
        name = "synthetic data (no `--german-credit PATH` was given)"
        labels, features = _synthetic()
    else:
        name = "the German credit data"
        labels, features = _read(path)
    features[:, 1:] -= features[:, 1:].mean(axis=0)
    features[:, 1:] /= features[:, 1:].std(axis=0, ddof=1)
    return dsig.models.logistic_regression(features, labels), name


def _read(path):
    rows = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
    if rows.shape != (ROWS, 1 + COLUMNS) or np.any(rows[:, 1] != 1):
        raise ValueError(
            f"{path} must hold a header and {ROWS} rows of a label, an intercept and "
            f"{COLUMNS - 1} attributes, but its shape is {rows.shape}."
        )
    return rows[:, 0], rows[:, 1:]


def _synthetic():
    """Correlated features, so that the posterior is about as ill-conditioned."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(ROWS, 12)) @ rng.normal(size=(12, COLUMNS))
    features = (factors + 2 * rng.normal(size=(ROWS, COLUMNS))) / 4
    features[:, 0] = 1
    logits = features @ rng.normal(scale=0.25, size=COLUMNS)
    return np.sign(logits + rng.logistic(size=ROWS)), features
