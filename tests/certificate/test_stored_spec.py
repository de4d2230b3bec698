"""The comparison of a bank with its stored spec."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import netlmi
from netlmi import Bank, VerificationError, verify
from netlmi.bank.assumptions import list_assumptions
from netlmi.bank.guarantee import describe_guarantee
from netlmi.certificate.check import check_proofs
from netlmi.certificate.stored_spec import check_stored_spec
from netlmi.model.frame import build_frame
from netlmi.spec import dump_spec, parse_spec
from tests.bank.format2.record import DIRECTORY
from tests.bank.helpers import replace_fields
from tests.runtime.banks import build_random_bank, build_sensor_spec


def load_stored_bank(name):
    return Bank.load(DIRECTORY / f"{name}.h5")


def replace_spec_key(bank, path, value):
    tree = section = json.loads(bank.spec)
    *sections, key = path.split(".")
    for name in sections:
        section = section[name]
    section[key] = value
    return replace(bank, spec=json.dumps(tree))


def build_uncertified_bank(spec):
    return replace(build_random_bank(spec), spec=dump_spec(spec), frame=build_frame(spec))


def test_verify_rejects_consistently_scaled_signals_and_bound():
    bank = load_stored_bank("turntable-guaranteed")
    model, proof = bank.model, bank.certificate
    bank = replace_fields(bank, "model", noise_rms=model.noise_rms / 8)
    bank = replace_fields(bank, "model", disturbance_rms=model.disturbance_rms / 8)
    bank = replace_fields(bank, "certificate", rms=proof.rms / 8, lower_bound=proof.lower_bound / 8)
    assert check_proofs(bank).rms == pytest.approx(proof.rms / 8)
    with pytest.raises(VerificationError, match="disturbance_rms does not match the bank's stored"):
        verify(bank)


@pytest.mark.parametrize("name", ["turntable-guaranteed", "turntable-variance"])
@pytest.mark.parametrize(
    ("part", "field", "change"),
    [
        ("model", "Bu", lambda x: -x),
        ("model", "Bu", lambda x: x * (1 + 1e-7)),
        ("model", "Bu", lambda x: x + 1e-9 * (x == 0)),
        ("model", "Cy", lambda x: -x),
        ("model", "noise_rms", lambda x: x * (1 - 1e-9)),
        ("model", "sensors", lambda x: x[::-1]),
        ("model", "states", lambda x: x[::-1]),
        ("model", "outputs", lambda x: ("rate",)),
        ("model", "inputs", lambda x: ("force",)),
        ("model", "period", lambda x: 2 * x),
        ("frame", "offset", lambda x: -x),
        ("frame", "output_offset", lambda x: 0 * x),
        ("frame", "turn", lambda x: x[::-1]),
        ("frame", "initial", lambda x: -x),
        ("frame", "valid", lambda x: x.clip(-1, 1)),
        ("frame", "max_repeats", lambda x: x + 5),
    ],
)
def test_check_rejects_changed_bank_field(name, part, field, change):
    bank = load_stored_bank(name)
    bank = replace_fields(bank, part, **{field: change(getattr(getattr(bank, part), field))})
    with pytest.raises(VerificationError, match=f"{part}/{field} does not match"):
        check_stored_spec(bank)


@pytest.mark.parametrize("name", ["turntable-guaranteed", "turntable-variance"])
@pytest.mark.parametrize(
    ("key", "value", "part"),
    [
        ("plant.A", [[0, 1], [0, -0.200001]], "model/A"),
        ("plant.Qc", 0.010001, "model/B"),
        ("plant.Bw", [0.01, 1], "model/B"),
        ("sensors.gyro.C", [0, 1.001], "model/(A|rows)"),
        ("sensors.gyro.bias.rms", 0.04, "model/disturbance_rms"),
        ("sensors.gyro.bias", None, "model/states"),
        ("sensors.compass.delays", 1, "schedule/delays"),
        ("sensors.compass.max_silence", 4, "schedule/max_silence"),
        ("sensors.compass.valid", [-4, 4], "frame/valid"),
        ("network.gaps", "1..3", "schedule/gaps"),
        ("network.patterns", "all", "schedule/patterns"),
        ("network.gaps", 0, "the bank's stored spec cannot be read"),
    ],
)
def test_verify_rejects_changed_spec_key(name, key, value, part):
    with pytest.raises(VerificationError, match=f"^{part}"):
        verify(replace_spec_key(load_stored_bank(name), key, value))


def test_check_compares_frame_patterns_and_packets():
    with pytest.raises(VerificationError, match="frame/offset"):
        verify(replace(load_stored_bank("turntable-variance"), frame=None))
    bank = build_uncertified_bank(
        netlmi.build_spec(
            plant={"A": 1, "disturbance_rms": 1},
            sensors={"a": build_sensor_spec(1, 0), "b": build_sensor_spec(1, 0)},
            network={"gaps": 1, "patterns": [["b", "a"], ["a"]]},
        )
    )
    check_stored_spec(replace_spec_key(bank, "network.patterns", [["a"], ["a", "b"]]))
    check_stored_spec(replace_spec_key(bank, "network.patterns", "detectable"))
    with pytest.raises(VerificationError, match="schedule/patterns"):
        check_stored_spec(replace_spec_key(bank, "network.patterns", "any"))
    with pytest.raises(VerificationError, match="schedule/packet"):
        check_stored_spec(replace_spec_key(bank, "network", {"gaps": 1, "packets": [["a", "b"]]}))


@pytest.mark.parametrize("name", ["platoon-variance", "turntable-variance"])
def test_check_accepts_any_covariance_factor_and_rounding(name):
    bank = load_stored_bank(name)
    B, rms = bank.model.B.copy(), bank.model.disturbance_rms.copy()
    B[:, :2] = (B[:, :2] * rms[:2]) @ [[0.6, 0.8], [0.8, -0.6]]
    rms[:2] = 1
    A = bank.model.A * (1 + 4e-16)
    check_stored_spec(replace_fields(bank, "model", A=A, B=B, disturbance_rms=rms))
    with pytest.raises(VerificationError, match="model/B"):
        check_stored_spec(replace_fields(bank, "model", B=B, disturbance_rms=rms * (1 - 1e-6)))


@pytest.mark.parametrize("seed", range(24))
def test_check_detects_small_changes_of_random_plants(seed):
    random = np.random.default_rng(seed)
    n = random.integers(2, 8)
    dense, chain = random.normal(size=(n, n)), np.eye(n, k=1)
    stiff = np.triu(dense, 1) - np.diag(10 ** random.uniform(-3, 4, n))
    A = [dense, chain, stiff, 100 * (dense - dense.T)][seed % 4]
    F, unit = random.normal(size=(2, 2)), 10 ** random.uniform(-6, 6, (n, 1))
    noise = [{"disturbance_rms": 1}, {"Q": F @ F.T}, {"Qc": F @ F.T}][seed % 3]
    B, Bw = np.hsplit(unit * random.normal(size=(n, 4)), 2)
    plant = {"A": unit * A / unit.T, "B": B, "Bw": Bw, "period": 10 ** random.uniform(-3, 0)}
    bank = build_uncertified_bank(
        netlmi.build_spec(
            plant=plant | noise | {"continuous": True},
            inputs={"load": {"rate_rms": 0.1}, "force": {"known": True}},
            sensors={"y": build_sensor_spec(np.eye(n)[0], "0..1")},
            network={"gaps": 1},
        )
    )
    check_stored_spec(bank)
    for field in ("A", "Bu", "B"):
        matrix = getattr(bank.model, field).copy()
        matrix[:n] *= 0.999
        with pytest.raises(VerificationError, match=f"model/{field}"):
            check_stored_spec(replace_fields(bank, "model", **{field: matrix}))


@pytest.mark.parametrize("name", ["platoon-guaranteed", "platoon-variance"])
@pytest.mark.parametrize("factor", [1 + 1e-6, -0.5, np.nan])
def test_verify_rejects_invalid_lower_bound(name, factor):
    bank = load_stored_bank(name)
    verify(replace_fields(bank, "certificate", lower_bound=bank.objective))
    with pytest.raises(VerificationError, match="lower_bound"):
        verify(replace_fields(bank, "certificate", lower_bound=factor * bank.objective))


def test_verify_of_continuous_plant_needs_only_numpy_and_h5py():
    code = "import sys, netlmi; netlmi.verify(netlmi.Bank.load(sys.argv[1])); print(*sys.modules)"
    command = [sys.executable, "-c", code, DIRECTORY / "turntable-variance.h5"]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "netlmi.certificate.stored_spec" in modules
    assert not {"scipy", "yaml", "cvxpy"} & set(modules)


def test_guarantee_paragraphs_name_applicable_assumptions(project_root):
    bank = replace_spec_key(load_stored_bank("turntable-variance"), "sensors.gyro.valid", [None, 2])
    bank = replace(bank, frame=build_frame(parse_spec(bank.spec)))
    phrases = ["input must be held", "continuous noise", "half a turn", "counts as lost"]
    published = replace_fields(
        bank.replace_parts(variance=None), "certificate", criterion="published"
    )
    paragraphs = [*describe_guarantee(bank).split("\n\n"), describe_guarantee(published)]
    assert len(paragraphs) == 3
    for text in [*paragraphs, " ".join(list_assumptions(bank))]:
        assert all(phrase in text for phrase in phrases)
    assert "A reading of gyro that is above 2 is dropped" in " ".join(list_assumptions(bank))
    for paragraph in describe_guarantee(load_stored_bank("platoon-variance")).split("\n\n"):
        assert "each disturbance must be held constant over a period" in paragraph
    discrete = describe_guarantee(Bank.load(project_root / "gainbanks/example1.h5"))
    assert not any(phrase in discrete for phrase in ["held", "turn", "lost"])
