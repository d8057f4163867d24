"""Programs, keys and pickles from release 5fdcf71 keep working."""

import dataclasses
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import diffrax_sig as dsig

from . import record

HERE = Path(__file__).parent
PROMISES = json.loads((HERE / "promises.json").read_text())
QUICK = "grid", "tree", "ShiftedRalston", "StrangLogODE"


def test_every_call_that_was_accepted_still_is():
    public = dict(record.public())
    for name, promised in PROMISES["parameters"].items():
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


def test_every_attribute_is_still_there():
    public = dict(record.public())
    lost = {
        name: missing
        for name, promised in PROMISES["members"].items()
        if (missing := set(promised) - set(record.members(public[name])))
    }
    assert not lost


@pytest.mark.float64
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK))
        for x in record.PATHS
    ],
)
def test_a_key_keeps_its_paths(name):
    # The normals are made in float32, whose last bit depends on the processor.
    np.testing.assert_allclose(
        record.last_numbers(name), PROMISES["paths"][name], rtol=0, atol=2e-6
    )


@pytest.mark.parametrize(
    ("name", "kind", "shown"),
    [
        ("chains", dsig.mcmc.Result, "x[0]    -0.2001     0.8449"),
        ("ensemble", dsig.Simulation, "ys=f32[4,2]"),
        ("estimate", dsig.MultilevelEstimate, "0.3738853 ± 0.0086, bias 0.0092"),
        ("study", dsig.Convergence, "strong order 2.56, weak order 2.54"),
    ],
)
def test_a_pickle_opens_whole(name, kind, shown):
    stored = pickle.loads((HERE / f"{name}.pickle").read_bytes())
    for result in (stored, pickle.loads(pickle.dumps(stored))):
        assert type(result) is kind and shown in repr(result)
        for field in dataclasses.fields(result):
            assert hasattr(result, field.name)
        assert repr(jax.tree.map(lambda x: x, result)) == repr(result)
