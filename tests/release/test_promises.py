"""Programs, keys and pickles from every release keep working."""

import dataclasses
import json
import pickle

import jax
import numpy as np
import pytest

import diffrax_sig as dsig

from . import record

PROMISES = {
    release: json.loads((record.HERE / release / "promises.json").read_text())
    for release in record.PATHS
}
QUICK = (
    "grid",
    "tree",
    "ShiftedRalston",
    "StrangLogODE",
    "Sobol",
    "per_path",
    "breaks",
    "expectation",
)
PICKLES = {
    ("5fdcf71", "chains"): (dsig.mcmc.Result, "x[0]    -0.2001     0.8449"),
    ("5fdcf71", "ensemble"): (dsig.Simulation, "y: -0.0382 ± 0.24"),
    ("5fdcf71", "estimate"): (
        dsig.MultilevelEstimate,
        "0.3738853 ± 0.0086, bias 0.0092",
    ),
    ("5fdcf71", "study"): (dsig.Convergence, "strong order 2.56, weak order 2.54"),
    ("bb3ff89", "adaptive"): (dsig.Simulation, "and 1 to 4 rejected"),
    ("bb3ff89", "adjusted_chains"): (dsig.mcmc.Result, "Metropolis test passed 99%"),
    ("bb3ff89", "chains"): (dsig.mcmc.Result, "x[0]    0.02429       0.93"),
    ("bb3ff89", "expectation"): (dsig.Expectation, "solver='HighOrderStrang'"),
    ("bb3ff89", "multilevel"): (
        dsig.MultilevelEstimate,
        "10.97142 ± 0.029, bias 7e-06",
    ),
    ("bb3ff89", "observed"): (dsig.Simulation, "observed['hit'].time: 0.222 ± 0.18"),
    ("bb3ff89", "quasi"): (dsig.Simulation, "y: 106 ± 26"),
}


@pytest.mark.parametrize("release", PROMISES)
def test_every_call_that_was_accepted_still_is(release):
    public = dict(record.public())
    for name, promised in PROMISES[release]["parameters"].items():
        old, new = (
            {x.split()[0]: x.split()[1:] for x in parameters}
            for parameters in (promised, record.parameters(public[name]))
        )
        positional = [x for x in old if "POSITIONAL" in old[x][0]]
        assert list(new)[: len(positional)] == positional, name
        for parameter, (kind, has_default) in new.items():
            was_kind, had_default = old.get(parameter, (kind, "True"))
            assert kind in (was_kind, "POSITIONAL_OR_KEYWORD"), (name, parameter)
            assert "True" in (has_default, str(had_default == "False")), (
                name,
                parameter,
            )
        assert set(old) <= set(new), name


@pytest.mark.parametrize("release", PROMISES)
def test_every_attribute_is_still_there(release):
    public = dict(record.public())
    lost = {
        name: missing
        for name, promised in PROMISES[release]["members"].items()
        if (missing := set(promised) - set(record.members(public[name])))
    }
    assert not lost


@pytest.mark.float64
@pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, x, marks=[pytest.mark.slow] * (x not in QUICK))
        for release, promises in PROMISES.items()
        for x in promises["paths"]
    ],
)
def test_a_key_keeps_its_paths(release, name):
    # The normals are made in float32, whose last bit depends on the processor.
    np.testing.assert_allclose(
        record.last_numbers(release, name),
        PROMISES[release]["paths"][name],
        rtol=0,
        atol=2e-6,
    )


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, x) for release in PROMISES for x in PROMISES[release]["pickles"]],
)
def test_a_pickle_opens_whole(release, name):
    (kind, shown), stored = PICKLES[release, name], record.unpickled(release, name)
    promised = PROMISES[release]["pickles"][name]
    for result in (stored, pickle.loads(pickle.dumps(stored))):
        assert type(result) is kind and shown in repr(result)
        for field in dataclasses.fields(result):
            assert hasattr(result, field.name)
        found = record.contents(result)
        assert {path: found.get(path) for path in promised} == promised
        assert repr(jax.tree.map(lambda x: x, result)) == repr(result)
