import diffrax
import pytest

import diffrax_sig as dsig

from .helpers import output_of, python


@pytest.mark.slow
def test_every_part_lowers_for_cuda_and_tpu_in_float32():
    # Equinox's run-time errors are host callbacks, which need the device to be present.
    lowered = output_of(python("-m", "tests.lowering", EQX_ON_ERROR="nan")).split()
    parts = (
        diffrax.AbstractSolver,
        diffrax.AbstractBrownianPath,
        diffrax.AbstractStepSizeController,
        dsig.signature.AbstractAreaSampler,
    )
    expected = {
        name
        for module in (dsig, dsig.baselines, dsig.signature)
        for name, x in vars(module).items()
        if isinstance(x, type) and issubclass(x, parts) and "Abstract" not in name
    }
    jobs = {
        "gradient",
        "adaptive",
        "expectation",
        "mcmc",
        "particle",
        "ensemble_kalman",
    }
    assert set(lowered) == expected | jobs
