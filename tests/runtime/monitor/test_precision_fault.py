"""The `precision` fault of single-precision C, for values beyond `Export.limits`."""

import subprocess

import numpy as np
import pytest

from netlmi.export import export_c
from netlmi.runtime.faults import KINDS
from tests.runtime.c_predictor import CC, STRICT_FLAGS, CPredictor, compile_driver
from tests.runtime.designs import design_shared_case
from tests.runtime.plants import design_from_text

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")


ONE_DAY_PROGRAM = r"""
#include <stdio.h>
#include "est.h"

int main(void)
{
    static est_predictor predictor;
    long uncertified = 0;
    est_real std;
    for (long t = 0; t < 8640000; t++) {
        const est_packet packet = {0, (est_real)(t % 7) / 100, (int32_t)(t % 4 == 1)};
        uncertified += est_step(&predictor, &packet, (size_t)(t % 2), NULL, NULL) != EST_OK;
    }
    est_std(&predictor, &std);
    printf("%ld %u %g %g\n", uncertified, (unsigned)predictor.faults, std, predictor.state[0]);
    return 0;
}
"""


def test_unobservable_mode_keeps_float32_std_valid_for_one_day(tmp_path):
    bank = design_shared_case("platoon", criterion="variance")
    limits = export_c(bank, tmp_path, prefix="est", float32=True, online=True).limits
    (tmp_path / "main.c").write_text(ONE_DAY_PROGRAM)
    subprocess.run(
        [*CC, *STRICT_FLAGS, "-O2", "main.c", "est.c", "-o", "main"], cwd=tmp_path, check=True
    )
    output = subprocess.check_output([tmp_path / "main"])
    uncertified_count, fault_bits, std, position = map(float, output.split())
    assert uncertified_count == 0 and 0.5 * bank.std < std <= bank.std
    # The estimate of the unobservable mode drifts beyond the export's limit.
    assert abs(position) > limits["p1"] and fault_bits == 1 << list(KINDS).index("precision")


SPEC = """
plant:
  continuous: true
  period: 0.1
  states: [position, speed]
  A: [[0, 1], [0, 0]]
  B: [[0], [1]]
  Bw: [[0], [1]]
  disturbance_rms: 0.5
inputs: {force: {known: true}}
outputs: {C: [1, 0]}
sensors: {gps: {C: [1, 0], noise_rms: 0.5, delays: 0..1, max_silence: 2}}
"""
PRECISION_FAULT = ("precision", None)


@pytest.fixture(
    scope="module",
    params=[("guaranteed", "backcast"), ("guaranteed", "horizon"), ("variance", "horizon")],
    ids="-".join,
)
def predictor_and_limits(request, tmp_path_factory):
    """Yield a single-precision C predictor and its `Export.limits`."""
    criterion, structure = request.param
    bank = design_from_text(SPEC, criterion=criterion, structure=structure)
    directory = tmp_path_factory.mktemp("c")
    limits = export_c(bank, directory, prefix="est", float32=True).limits
    predictor = CPredictor(compile_driver(bank, directory, real=np.float32), bank)
    yield predictor, limits
    predictor.close()


@pytest.mark.parametrize("factor", [0.99, 1.01, -1.01])
@pytest.mark.parametrize("name", ["position", "speed", "force"])
def test_fault_begins_at_stated_limit(predictor_and_limits, name, factor):
    predictor, limits = predictor_and_limits
    position, speed, force = (factor * limit * (key == name) for key, limit in limits.items())
    predictor.reset()
    predictor.reset([position - 0.1 * speed - 0.005 * force, speed - 0.1 * force])
    predictor.step([], [force])
    assert (PRECISION_FAULT in predictor.faults) == (abs(factor) > 1)


def test_fault_lasts_while_position_exceeds_limit(predictor_and_limits):
    """The samples are exact, and the cart moves back towards the origin."""
    predictor, limits = predictor_and_limits
    limit = limits["position"]
    predictor.reset()
    predictor.reset([limit + 200.5, -10])
    for t in range(1, 400):
        predictor.step([("gps", limit + 200.5 - t, 0)])
        assert (PRECISION_FAULT in predictor.faults) == (t <= 200)
    assert predictor.healthy
