"""The kernels that numba compiles, compared with the uncompiled kernels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from netlmi.runtime import Predictor
from tests.runtime.banks import build_case_bank
from tests.runtime.plants import design_cart
from tests.runtime.simulation import PlantSimulator, generate_arrivals

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")

numba = pytest.importorskip("numba")

BANK_FACTORIES = {
    "backcast": lambda: design_cart(design={"structure": "backcast"}),
    "delay-line": lambda: design_cart(design={"criterion": "variance"}),
    "horizon": lambda: design_cart({"max_silence": 3}, design={"structure": "horizon"}),
    "known-inputs": lambda: build_case_bank("driven"),
    "scalar": lambda: build_case_bank("scalar"),
}


@pytest.mark.parametrize("options", [{}, {"initial_error": 1, "gate": 4}], ids=str)
@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("name", BANK_FACTORIES)
def test_jit_matches_uncompiled_kernels(name, online, options):
    """The traffic has losses, an outage, and a jump of every reading."""
    bank = BANK_FACTORIES[name]()
    uncompiled, compiled = (
        Predictor(bank, online=online, jit=jit, **options) for jit in (False, True)
    )
    plant, traffic = (
        PlantSimulator(bank),
        generate_arrivals(bank, 300, fault_rate=0.2, outage=(100, 130)),
    )

    def run_plant(predictor):
        return plant.run_white_noise(
            predictor, traffic, corrupt_reading=lambda t, _, value: value + 50 * (t > 200)
        )

    for (_, expected), (_, actual) in zip(run_plant(uncompiled), run_plant(compiled), strict=True):
        assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)
        assert (compiled.faults, compiled.counters) == (uncompiled.faults, uncompiled.counters)
        if uncompiled.std is not None:
            assert_allclose(compiled.std, uncompiled.std, rtol=1e-9)
        if options:  # rounding breaks ties between generators, as in the C's self-test
            assert_allclose(compiled.error_bound, uncompiled.error_bound, rtol=0.1)
    assert uncompiled.counters["applied"] > 50


def test_jit_compiles_every_kernel():
    predictor = Predictor(design_cart(), online=True, gate=5, initial_error=1, jit=True)
    for t in range(200):
        predictor.step([("pos", np.sin(t), 1)])
    assert np.isfinite(predictor.error_bound).all()
    kernels = [value for value in vars(predictor._setup.kernels).values() if callable(value)]
    assert kernels and all(
        numba.extending.is_jitted(kernel) and kernel.signatures for kernel in kernels
    )
