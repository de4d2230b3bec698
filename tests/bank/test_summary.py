"""The summaries, tables and assumptions of every kind of bank."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import netlmi
from netlmi import Bank, InputError
from netlmi.bank.parts.proofs import Quotient
from netlmi.core.formatting import format_upper_bound
from netlmi.synthesis import structures

MAX_WORD_COUNT = 120
DIRECTORY = Path(__file__).parent
STORED_BANKS = sorted(DIRECTORY.rglob("*.h5"))
HORIZON_SPEC = {
    "parameters": {"a": "0.5 +- 1%"},
    "plant": {"A": "a", "disturbance_rms": 0.1, "initial_error": 1},
    "envelope": {"x1": 1},
    "sensors": {"y": {"C": 1, "noise_rms": 0.1, "delays": "0..1", "max_silence": 2}},
}


@pytest.fixture(
    scope="module",
    params=[*STORED_BANKS, "guaranteed", "variance"],
    ids=lambda source: Path(source).stem,
)
def bank(request):
    """Load a stored bank, or design a horizon bank with tolerances for a criterion."""
    if isinstance(request.param, Path):
        return Bank.load(request.param)
    spec = netlmi.build_spec(HORIZON_SPEC)
    return netlmi.design(spec, structure="horizon", criterion=request.param)


@pytest.fixture
def run_design(run_cli, get_config_path, monkeypatch):
    """Return a function that prints a given bank with `netlmi design`, without solving."""

    def run_command(bank):
        result = SimpleNamespace(bank=bank)
        monkeypatch.setattr(structures, "design_bank", lambda *_: result)
        return run_cli("design", get_config_path("tracker"), "-o", "bank.h5").stdout

    return run_command


def test_design_and_verify_print_bounds_within_word_limit(bank, run_design, run_cli):
    design_output = run_design(bank)
    verify_output = run_cli("verify", "bank.h5").stdout
    for text in (design_output, verify_output, repr(bank)):
        assert len(text.split()) <= MAX_WORD_COUNT
        assert "assumptions that `netlmi inspect` lists" in text
        assert ("- std bounds" in text) == (bank.std is not None)
        assert ("- rms bounds" in text) == bank.guaranteed
        assert ("not a bound" in text) == (bank.certificate.criterion == "published")
        assert format_upper_bound(bank.objective) in text


def test_design_truncates_long_lists_to_word_limit(run_design, monkeypatch):
    bank = Bank.load(DIRECTORY / "format2/platoon-variance.h5")
    names = tuple(f"name{index}" for index in range(20))
    tolerances = Bank.load(DIRECTORY / "format3/spring.h5").tolerances
    bank = bank.replace_parts(
        model=replace(bank.model, outputs=names, states=names),
        variance=replace(bank.variance, output_std=np.ones(20)),
        quotient=Quotient(np.arange(20), np.eye(20)),
        tolerances=tolerances,
    )
    monkeypatch.setattr(Bank, "save", lambda *_: None)
    monkeypatch.setattr(
        "netlmi.cli.design.compute_tolerance_fractions", lambda _: dict.fromkeys(names, 0.01)
    )
    text = run_design(bank)
    assert text.count("(+17 more)") == 3
    assert len(text.split()) <= MAX_WORD_COUNT


def test_inspect_lists_each_assumption_once(bank, run_cli):
    bank.save("bank.h5")
    text = " ".join(run_cli("inspect", "bank.h5").stdout.split())
    assert all(text.count(sentence) == 1 for sentence in bank.assumptions)


def test_assumptions_cover_each_bound(bank):
    text = " ".join(bank.assumptions)
    has_std = bank.std is not None
    has_tolerances = bank.tolerances is not None
    for phrase in ("white, zero-mean, uncorrelated", "independent of the traffic", "used twice"):
        assert (phrase in text) == has_std
    assert (bank.design.describe_noise_weight() in text) == bank.guaranteed
    assert ("may vary in time" in text) == has_tolerances
    assert ("does not cover the tolerances" in text) == (has_std and has_tolerances)
    for phrase in ("exactly the linear model", "Noise RMS", "Disturbance RMS", "initial transient"):
        assert phrase in text


def test_repr_is_summary_and_parts_omit_array_values(bank):
    assert repr(bank) == bank.summary()
    assert "<table" in bank._repr_html_()
    for part in (*vars(bank).values(), *vars(bank.design).values()):
        assert "array(" not in repr(part)
    assert f"A=<array {bank.model.A.shape}>" in repr(bank.model)


def test_repr_imports_only_numpy_and_h5py():
    script = (
        "import sys; from netlmi import Bank; bank = Bank.load(sys.argv[1]);"
        "repr(bank), bank._repr_html_(), bank.assumptions; print(*sys.modules)"
    )
    arguments = [sys.executable, "-c", script, DIRECTORY / "format3/every-feature.h5"]
    modules = subprocess.check_output(arguments, text=True).split()
    assert not {"click", "cvxpy", "netlmi.spec", "pandas", "pydantic", "scipy", "yaml"} & {*modules}


def test_to_frame_lists_bounds_by_output(bank):
    table = bank.to_frame()
    assert tuple(table.index) == bank.model.outputs
    assert table["std"].dropna().to_dict() == (bank.output_std or {})
    assert set(table["rms"].dropna()) == ({bank.rms} if bank.has_rms else set())
    assert set(table["guaranteed"]) == {bank.guaranteed}
    with pytest.raises(InputError, match="table must be 'bounds' or 'gains'"):
        bank.to_frame("gain")


def test_to_frame_lists_gains_by_scenario(bank):
    if not bank.design.stores_gains:
        with pytest.raises(InputError, match="stores no gains"):
            bank.to_frame("gains")
        return
    schedule = bank.schedule
    last_row = bank.to_frame("gains").iloc[-1]
    node, scenario, gap, sensor, delay = last_row.name
    index = bank.model.sensors.index(sensor)
    assert (node, scenario) == (schedule.source[-1], schedule.scenario[-1])
    assert (gap, delay) == (schedule.gap_of(-1), schedule.delays_of(-1)[index])
    np.testing.assert_array_equal(last_row, bank.gains.at(schedule, np.array([-1]))[0, :, index])


def test_verdict_has_summary_table_and_assumptions():
    bank = Bank.load(DIRECTORY / "format2/platoon-variance.h5")
    verdict = netlmi.verify(bank)
    assert repr(verdict) == verdict.summary()
    assert "<table" in verdict._repr_html_()
    assert verdict.assumptions == bank.assumptions
    table = verdict.to_frame()
    assert table["stated"].to_dict() == {"std": bank.std, "rms": bank.rms}
    assert table["proved"].to_dict() == {"std": verdict.std, "rms": verdict.rms}
