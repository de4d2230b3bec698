"""True plants with perturbed parameters, dead times, feedthrough and correlated noises."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import netlmi
from netlmi import InputError
from netlmi.runtime import Predictor
from netlmi.simulation import simulate
from netlmi.simulation.conditions import resolve_conditions
from netlmi.simulation.draws import draw_run
from netlmi.simulation.true_plant.model import list_corners
from tests.simulation.reference import join_chunks

DESIGNS = [
    {"structure": "backcast"},
    {"structure": "delay-line", "criterion": "variance"},
    {"structure": "horizon"},
    {"structure": "horizon", "criterion": "variance"},
]


@pytest.fixture(scope="module")
def spring_bank(load_case_spec):
    return netlmi.design(load_case_spec("spring"))


def build_framed_spec(stiffness):
    """Build a spec with a fractional dead time, feedthrough, offsets and correlated noises."""
    packet = {"delays": "0..1", "max_silence": 2}
    return netlmi.build_spec(
        plant={
            "continuous": True,
            "period": 0.1,
            "A": [[0, 1], [-stiffness, -1]],
            "B": [[0], [1]],
            "Bw": [[0], [1]],
            "disturbance_rms": 0.3,
        },
        inputs={"force": {"known": True, "delay": 2.4}},
        outputs={"names": ["y"], "C": [[1, 0]], "D": [[0.5]], "offset": [3]},
        sensors={
            "a": {"C": [1, 0], "D": [2], "noise_rms": 0.1, "offset": 1, **packet},
            "b": {"C": [1, 1], "noise_rms": 0.2, "correlation": {"a": 0.8}, **packet},
        },
        network={"gaps": "1..2", "packets": [["a", "b"]]},
    )


@pytest.mark.parametrize(("stiffness", "design"), list(zip([4, -2, -2, 4], DESIGNS, strict=True)))
def test_runtime_compensates_frame(stiffness, design, set_chunk_periods):
    set_chunk_periods(70)
    bank = netlmi.design(build_framed_spec(stiffness), **design)
    settings = {"periods": 200, "signals": "white", "baselines": ()}
    expected = simulate(replace(bank, frame=None), **settings).errors["bank"]
    run = simulate(bank, **settings)
    assert run.left_designed_set == 0 and run.plant is None
    assert run.errors["bank"].output_rms == pytest.approx(expected.output_rms, rel=1e-7)
    assert run.errors["bank"].states == pytest.approx(expected.states, rel=1e-7)

    frame = bank.frame
    for part in ("input_delay", "late_Bu", "feedthrough", "output_feedthrough"):
        mismatched_bank = replace(bank, frame=replace(frame, **{part: 0 * getattr(frame, part)}))
        mismatched_errors = simulate(mismatched_bank, **settings).errors["bank"]
        assert mismatched_errors.output_rms != pytest.approx(expected.output_rms, rel=1e-4)


def test_corners_cover_spring_tolerances(spring_bank):
    run = simulate(spring_bank, periods=3000, corners=True)
    assert [corner.parameters for corner in run.corners][:1] == [run.plant.parameters]
    corner_values = {tuple(np.round(list(corner.parameters.values()), 9)) for corner in run.corners}
    assert corner_values == {(1.8, 45), (1.8, 55), (2.2, 45), (2.2, 55)}
    for corner in run.corners:
        assert corner.kept_envelope and corner.within_tolerances and not corner.steered
        assert max(corner.envelope_used.values()) == pytest.approx(0.98)
    nominal_rms = (
        simulate(spring_bank, periods=3000, signals="white", baselines=()).errors["bank"].output_rms
    )
    assert nominal_rms < run.plant.output_rms <= 0.012 and spring_bank.rms <= 0.0245
    assert list(run.errors) == ["bank", "kalman"]
    assert (
        run.errors["kalman"].output_rms > spring_bank.rms
    )  # the Kalman filter assumes an exact model

    nominal_run = simulate(spring_bank, periods=3000, parameters={"m": 2}, baselines=())
    assert nominal_run.plant.output_rms == pytest.approx(nominal_rms, rel=1e-6)


def test_steered_plant_with_sensor_scale_error():
    spec = netlmi.build_spec(
        parameters={"scale": "1 +- 2%"},
        plant={"A": [[1, 0.1], [0, 1]], "Bw": [[0], [1]], "disturbance_rms": 0.02},
        envelope={"x2": 20},
        sensors={
            "gps": {"C": [1, 0], "noise_rms": 0.1, "delays": "0..1"},
            "odometer": {"C": "[0 scale]", "noise_rms": 0.02, "delays": 0},
        },
        network={"gaps": "1..2", "patterns": "all"},
    )
    bank = netlmi.design(spec, criterion="variance")
    plant = simulate(bank, periods=1000, parameters={"scale": 1.02}, baselines=()).plant
    assert plant.steered and plant.kept_envelope
    assert plant.envelope_used == pytest.approx({"x2": 0.98})
    assert 5 * bank.std < plant.output_rms <= bank.rms


@pytest.mark.parametrize("seed", range(4))
def test_bounds_hold_for_varying_parameters(seed):
    """Integrate the plant independently, in closed loop, with every signal at its RMS."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(2, 2))
    A -= np.eye(2) * (np.linalg.eigvals(A).real.max() + (0.5 if seed in (0, 3) else -0.5))
    dA, c, period, steps = 0.3 * rng.normal(size=(2, 2)), rng.normal(size=2), 0.1, 4
    design = DESIGNS[seed]
    spec = netlmi.build_spec(
        parameters={"p": "-1..1", "g": "1 +- 10%", "s": "1 +- 3%"},
        plant={
            "continuous": True,
            "period": period,
            "A": f"{A.tolist()} + p * {dA.tolist()}",
            "B": "[g 0; 0 g]",
            "initial_error": 0,
            "disturbance_rms": 0.01,
        },
        inputs={"u1": {"known": True}, "u2": {"known": True}},
        envelope={"x1": 1, "x2": 1, "u1": 4, "u2": 4},
        sensors={
            "y": {"C": f"s * {[c.tolist()]}", "noise_rms": 0.01, "delays": "0..1", "max_silence": 2}
        },
        **({} if design["structure"] == "horizon" else {"network": {"gaps": "1..2"}}),
    )
    bank = netlmi.design(spec, **design)
    w, samples = join_chunks(
        list(draw_run(bank, resolve_conditions(bank, signals="biased"), 150, seed))
    )
    for hold_steps in (10**9, 1, 30):  # steps between two changes of the parameters
        predictor = Predictor(bank, strict=True, initial_error=0.0)
        x, readings, errors = np.zeros(2), [0.0], []
        for t in range(1, len(w) + 1):
            target = 0.7 * np.sign([np.sin(t / 25), np.cos(t / 40)])
            u = (5 * (target - x) - A @ x).clip(-4, 4)
            for step in range((t - 1) * steps, t * steps):
                if step % hold_steps == 0:
                    p, g, s = [0, 1, 1] + rng.choice([-1, 1], 3) * [1, 0.1, 0.03]
                    generator = np.block([[A + p * dA, np.eye(2)], [np.zeros((2, 4))]])
                    discretized = expm(generator * period / steps)[:2]
                x = discretized @ np.concatenate([x, g * u + w[t - 1]])
                assert np.abs(x).max() <= 1
            readings.append(s * c @ x)
            arrived = [(d, v) for arrival, _, d, v in samples if arrival == t]
            packets = [("y", readings[max(t - d, 0)] + v * (1 - 1e-9 * d), d) for d, v in arrived]
            errors.append(x - predictor.step(packets, u))
            assert (np.abs(errors[-1]) <= predictor.error_bound).all()
        assert np.sqrt(np.sum(np.square(errors)) / len(errors)) <= bank.rms
    run = simulate(bank, periods=150, signals="biased", corners=True, baselines=())
    assert all(corner.kept_envelope and corner.output_rms <= bank.rms for corner in run.corners)


def test_list_corners_samples_free_parameters():
    names = [f"p{k}" for k in range(8)]
    spec = netlmi.build_spec(
        parameters=dict.fromkeys(names, "0.1 +- 1%"),
        plant={"A": " + ".join(names), "disturbance_rms": 1},
        envelope={"x1": 9},
        sensors={"y": {"C": 1, "noise_rms": 1, "delays": 0}},
        network={"gaps": 1},
    )
    bank = netlmi.design(spec)
    corners = list_corners(bank, {"p0": 0.1}, seed=0)
    assert len({tuple(corner.values()) for corner in corners}) == 64
    assert {corner["p0"] for corner in corners} == {0.1}


def test_command_reports_violated_tolerances(run_cli, spring_bank):
    spring_bank.save("spring.h5")

    def run_command(*flags):
        return " ".join(run_cli("simulate", "spring.h5", "--periods", 500, *flags).stdout.split())

    assert "--corners simulates the corners" in run_command()
    output = run_command("--corners", "--parameter", "m=1.8", "--no-baselines")
    assert "the worst of 2 corners" in output and "envelope satisfied" in output
    assert "does not apply" not in output
    assert "outside the tolerances, so the bound does not apply" in run_command(
        "--parameter", "m=3"
    )
    assert json.loads(run_command("--parameter", "k=50", "--json"))["plant"]["kept_envelope"]

    limits = spring_bank.tolerances.state_limits / 1e4
    small_envelope_bank = replace(
        spring_bank, tolerances=replace(spring_bank.tolerances, state_limits=limits)
    )
    assert not simulate(small_envelope_bank, periods=300, parameters={"m": 2}).plant.kept_envelope


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--parameter", "c=2"], "not a parameter with a tolerance"),
        (["--parameter", "m"], "a name and a plain number"),
        (["--parameter", "m=nan"], "finite"),
        (["--parameter", "m=2", "--parameter", "m=2.1"], "sets m twice"),
    ],
)
def test_command_rejects_invalid_parameters(run_cli, spring_bank, flags, message):
    spring_bank.save("spring.h5")
    result = run_cli("simulate", "spring.h5", *flags)
    assert result.exit_code and message in result.stderr


def test_corners_require_tolerances(design_bank):
    with pytest.raises(InputError, match="has a tolerance"):
        simulate(design_bank("tracker", lyapunov="common"), corners=True)
