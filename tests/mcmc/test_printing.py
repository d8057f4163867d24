"""Records print their numbers briefly, and print whatever their leaves are."""

import jax
import numpy as np
import pytest

import diffrax_sig as dsig

from ..release.record import unpickled

BIAS = dsig.mcmc.Bias(*[{"a": np.array([0.01, -0.02])}] * 4, 3)


@pytest.mark.parametrize("release", ["5fdcf71", "bb3ff89"])
def test_a_state_and_its_counts_show_their_numbers(release):
    result = unpickled(release, "chains")
    state, info = result.state, result.info
    assert f"friction={state.tuning.friction:.4g}," in str(state.tuning)
    assert f"logdensity=[{state.logdensity[0]:.4g}" in str(state)
    assert f"accepted_steps={info.accepted_steps.sum()}," in str(info)
    wide = state._replace(position={"a": np.arange(4e4).reshape(4, -1)})
    assert "{'a': float64[4, 10000] from 0 to 4e+04}" in str(wide)
    assert len(str(wide)) < 1200


@pytest.mark.parametrize("part", ["result", "state", "info", "bias"])
def test_a_record_prints_when_it_is_traced_or_mapped(part):
    result = unpickled("bb3ff89", "chains")
    record = {"result": result, "bias": BIAS}.get(part) or getattr(result, part)
    shown = []
    shapes = jax.eval_shape(lambda x: shown.append(str(x)) or x, record)
    shown += [str(shapes), str(jax.tree.map(lambda _: None, record))]
    shown += [str(jax.tree.map(np.shape, record))]
    assert all(x.startswith(type(record).__name__) for x in shown[:3])
    assert "32[" in shown[0]
