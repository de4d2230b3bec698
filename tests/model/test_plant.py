"""The extended plant, and the choice of its structure."""

import numpy as np
import pytest
from scipy.signal import cont2discrete

from netlmi import InputError, build_spec, load_spec
from netlmi.model.build import build_system
from netlmi.model.plant import build_extended_plant
from netlmi.spec import with_design


@pytest.mark.parametrize("name", ["batch-reactor", "dc-motor", "quadruple-tank"])
def test_extended_plant_matches_zero_order_hold(get_config_path, name):
    spec = load_spec(get_config_path(name))
    A, Bw, *_ = cont2discrete((spec.plant.A, spec.plant.Bw, spec.outputs.C, 0), spec.plant.period)
    np.testing.assert_allclose(build_extended_plant(spec).A, A, rtol=1e-8, atol=1e-15)
    np.testing.assert_allclose(build_extended_plant(spec).B, Bw, rtol=1e-8, atol=1e-15)


def test_extended_plant_appends_only_estimated_inputs():
    plant = build_extended_plant(
        build_spec(
            plant={
                "A": [[0]],
                "B": [[2, 3]],
                "disturbance_rms": 4,
                "continuous": True,
                "period": 0.5,
            },
            inputs={"force": {"known": True}, "load": {"rate_rms": 5}},
            outputs={"C": [[1]], "D": [[0, 6]]},
            sensors={"cell": {"input": "load", "noise_rms": 1, "delays": 0}},
            network={"gaps": 1},
        )
    )
    np.testing.assert_allclose(plant.A, [[1, 1.5], [0, 1]])
    np.testing.assert_allclose(plant.Bu, [[1], [0]])
    np.testing.assert_allclose(plant.B, [[0.5, 0], [0, 1]])
    assert (plant.Cy.tolist(), plant.C.tolist()) == ([[1, 6]], [[0, 1]])
    assert plant.disturbance_rms.tolist() == [4, 5]
    assert (plant.states, plant.inputs) == (("x1", "load"), ("force",))


def test_discretization_rejects_overflow(load_spec_dict):
    spec = load_spec_dict("batch-reactor")
    spec["plant"]["period"] = 1000
    with pytest.raises(InputError, match=r"plant\.period.*overflows"):
        build_extended_plant(build_spec(spec))


@pytest.mark.parametrize(
    ("name", "structure"), [("batch-reactor", "backcast"), ("dc-motor", "delay-line")]
)
def test_auto_structure_depends_on_fastest_pole(get_config_path, name, structure):
    assert build_system(load_spec(get_config_path(name))).model.structure == structure


def test_backcast_accepts_singular_plant_without_delays(load_spec_dict):
    spec = load_spec_dict("dc-motor")
    spec["sensors"]["angle"]["delays"] = 0
    assert build_system(build_spec(spec)).model.structure == "backcast"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": "backcast"}, r"A\^-3.*singular or ill-conditioned.*structure='delay-line'"),
        ({"criterion": "published"}, "structure='delay-line' criterion='guaranteed'"),
        ({"criterion": "published", "structure": "delay-line"}, "backcast structure only"),
    ],
)
def test_invalid_structure_error_names_cause_and_options(get_config_path, options, message):
    with pytest.raises(InputError, match=message):
        build_system(with_design(load_spec(get_config_path("dc-motor")), **options))
