"""The frame, the model's properties, and the traits of the criteria and structures."""

from dataclasses import replace
from typing import get_args, get_type_hints

import numpy as np
import pytest

from netlmi import Bank, InputError, build_spec
from netlmi.bank.criteria import CRITERIA
from netlmi.bank.parts.frame import Frame
from netlmi.bank.structures import STRUCTURES
from netlmi.model.build import build_system
from netlmi.spec.data import DesignOptions
from tests.bank.helpers import assert_deep_equal
from tests.runtime.banks import build_case_bank, build_sensor_spec


def build_bank_with_frame(**fields):
    bank = build_case_bank("ramp")
    fields = {name: np.array(value) for name, value in fields.items()}
    return replace(bank, frame=replace(Frame.neutral(bank.model), **fields))


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"turn": [65536.0, 0]},
        {"valid": [[-np.inf, np.inf], [0, np.inf]]},
        {"max_repeats": [-1, 0]},
    ],
)
def test_frame_round_trips(tmp_path, fields):
    bank = build_bank_with_frame(**fields)
    bank.save(tmp_path / "a.h5")
    assert_deep_equal(Bank.load(tmp_path / "a.h5"), bank)
    assert bank.frame.is_neutral == (not fields)


@pytest.mark.parametrize(
    "fields",
    [
        {"valid": [[1.0, 0], [0, 1]]},
        {"valid": [[np.nan, 1], [0, 1]]},
        {"valid": [[np.nan, np.nan], [np.nan, np.nan]]},
        {"valid": [[0.0, 1, 2], [0, 1, 2]]},
        {"max_repeats": [-2, 3]},
        {"max_repeats": [3]},
    ],
)
def test_save_rejects_malformed_frame_limits(tmp_path, fields):
    with pytest.raises(InputError, match=f"frame/{next(iter(fields))}"):
        build_bank_with_frame(**fields).save(tmp_path / "a.h5")


def test_frame_defaults_to_no_limits():
    frame = Frame(np.zeros(2), np.zeros(1), np.zeros(2), np.zeros(3))
    assert frame.valid.tolist() == [[-np.inf, np.inf]] * 2
    assert frame.max_repeats.tolist() == [-1, -1]


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("time_constant", [0.5, 40, 1e9])
def test_bias_rms_is_nonzero_only_for_sensor_biases(structure, time_constant):
    """A state and an estimated input are named like the biases of the sensors a and b."""
    spec = build_spec(
        plant={"A": np.diag([0.9, 0.5]), "B": [1, 0], "disturbance_rms": 1}
        | {"states": ["x", "a_bias"]},
        inputs={"b_bias": {"rate_rms": 0.1}},
        sensors={
            "a": build_sensor_spec([1, 1], 0),
            "b": build_sensor_spec([1, 0], 0, D=1),
            "c": build_sensor_spec(
                [1, 0], "0..1", bias={"rms": 0.7, "time_constant": time_constant}
            ),
        },
        network={"gaps": 1},
        design={"structure": structure},
    )
    system = build_system(spec)
    assert system.model.bias_rms == pytest.approx([0, 0, 0, 0.7], rel=1e-6)
    assert system.plant.bias_rms.tolist() == system.model.bias_rms.tolist()
    assert system.model.Bw is system.model.B


def test_traits_exist_for_every_design_keyword():
    type_hints = get_type_hints(DesignOptions)
    assert set(get_args(type_hints["criterion"])) == set(CRITERIA)
    assert set(get_args(type_hints["structure"])) == {"auto", *STRUCTURES}
