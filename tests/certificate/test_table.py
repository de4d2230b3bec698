"""The check of a scheduled bank's table against its stored spec."""

from dataclasses import replace

import numpy as np
import pytest

import netlmi
from netlmi.bank.guarantee import describe_guarantee
from netlmi.certificate.stored_spec import check_stored_spec
from netlmi.errors import VerificationError

MATRIX_NAMES = ("A", "Bu", "B", "Cy", "C", "late_Bu", "feedthrough", "output_feedthrough")
PLANT = {"continuous": True, "period": 0.1, "A": "[0 1; -v -1]", "B": "[0; v]"}
SECTIONS = {
    "scheduling": {"v": {"range": "0.5..2", "design_range": "1..1.5"}},
    "inputs": {"force": {"known": True, "delay": "0.05s"}},
    "outputs": {"C": "[v 0]", "D": "v"},
    "sensors": {"y": {"C": "[1 v]", "D": "2*v", "noise_rms": 0.1, "rate": "5Hz", "delays": 1}},
    "design": {"criterion": "variance"},
}


def design_scheduled_bank(**disturbance):
    return netlmi.design(netlmi.build_spec(SECTIONS, plant=PLANT | disturbance))


@pytest.fixture(scope="module")
def bank():
    return design_scheduled_bank(disturbance_rms=0.1)


def replace_table(bank, **changes):
    return replace(bank, scheduling=replace(bank.scheduling, **changes))


def perturb_first_point(bank, name):
    stack = getattr(bank.scheduling, name).copy()
    stack[0, 0, 0] *= 1 + 1e-5
    return replace_table(bank, **{name: stack})


@pytest.mark.parametrize("name", MATRIX_NAMES)
def test_wrong_grid_point_is_refused_even_outside_the_design_range(bank, name):
    with pytest.raises(VerificationError, match=r"at the grid point v = 0\.5, "):
        netlmi.verify(perturb_first_point(bank, name))


@pytest.mark.parametrize("key", ["Q", "Qc"])
def test_wrong_covariance_at_a_grid_point_is_refused(key):
    bank = design_scheduled_bank(**{key: [[1, 0.5], [0.5, 1]]})
    with pytest.raises(VerificationError, match=r"v = 0\.5, model/B"):
        netlmi.verify(perturb_first_point(bank, "B"))


def test_changed_variables_are_refused(bank):
    with pytest.raises(VerificationError, match="scheduling/design_range"):
        check_stored_spec(replace_table(bank, design_range=np.array([[0.5, 1.5]])))
    with pytest.raises(VerificationError, match="scheduling/names"):
        check_stored_spec(replace_table(bank, names=("w",)))
    with pytest.raises(VerificationError, match="scheduling does not match"):
        check_stored_spec(replace(bank, scheduling=None))


def test_understated_interpolation_error_is_refused(design_bank):
    bank = design_bank("bicycle", criterion="variance")
    with pytest.raises(VerificationError, match="states interpolation_error = 0,"):
        check_stored_spec(replace_table(bank, interpolation_error=0.0))


def test_assumptions_state_the_design_range_and_the_interpolation_error(bank):
    assert "v 1..1.5" in str(bank.summary())
    for text in (" ".join(bank.assumptions), describe_guarantee(bank)):
        for expected in ("1..1.5", "measured exactly", "interpolation error"):
            assert expected in text
