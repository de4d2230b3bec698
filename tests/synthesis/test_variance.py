"""The criterion variance, with `max_rms` and `settling_time`."""

import json

import numpy as np
import pytest

import netlmi
from netlmi import InputError, NoDesignError
from tests.reference import Predictor, compute_exact_variances
from tests.synthesis.optimum import design_optimum

VARIANCE = {"criterion": "variance"}
# Computed independently of this code.
OPTIMA = {
    "tracker": 4.94196,
    "example1": 4.36992,
    "batch-reactor": 0.260886,
    "dc-motor": 0.0134164,
    "power-system": 0.016909,
    "vtol": 0.0928414,
    "multirate": 0.617860,
    "vehicle": 0.436893,
    "vehicle-odometry": 0.162564,
    "ins-markov": 0.61325,
}
SHARED = ("tracker", "multirate", "vehicle-odometry", "dc-motor")  # other tests need these banks


def sample_walk(schedule, rng, updates):
    node, edges = 0, []
    for _ in range(updates):
        edges.append(rng.choice(np.flatnonzero(schedule.source == node)))
        node = schedule.target[edges[-1]]
    return edges


@pytest.mark.parametrize("name", OPTIMA)
@pytest.mark.slow
def test_reference_optima(get_config_path, design_bank, name):
    if name in SHARED:
        bank = design_bank(name, **VARIANCE)
    else:
        bank = design_optimum(netlmi.load_spec(get_config_path(name)), **VARIANCE)
    assert 0.999 * OPTIMA[name] <= bank.std <= 1.005 * OPTIMA[name]
    assert bank.std / 1.005 <= bank.lower_bound <= OPTIMA[name] * (1 + 2e-5)
    assert bank.guaranteed and bank.rms > bank.std


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tracker", {}),
        ("tracker", {"gains": "linear"}),
        ("tracker", {"lyapunov": "polyquadratic"}),
        ("tracker", {"max_rms": 13.35}),
        ("multirate", {}),
        ("vehicle-odometry", {}),
        ("dc-motor", {}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_exact_covariance_is_within_std_and_tight(design_bank, name, options):
    bank, rng = design_bank(name, **VARIANCE, **options), np.random.default_rng(0)
    worst = netlmi.worst_case(bank, tries=300)
    cycle = np.resize(worst.std_edges, 1500).tolist()
    walks = [sample_walk(bank.schedule, rng, 60), [*find_path_to(bank.schedule, cycle[0]), *cycle]]
    typical, adversarial = (compute_exact_variances(bank, walk) for walk in walks)
    for variances in (typical, adversarial):
        assert np.sqrt(variances.sum(axis=1).max()) <= bank.std
        assert (np.sqrt(variances.max(axis=0)) <= list(bank.output_std.values())).all()
    assert np.sqrt(adversarial.sum(axis=1).max()) == pytest.approx(worst.std, rel=0.02)
    assert worst.std > 0.7 * bank.std
    assert worst.rms <= bank.rms


def find_path_to(schedule, edge):
    paths = {0: []}
    while schedule.source[edge] not in paths:
        for k, (a, b) in enumerate(zip(schedule.source, schedule.target, strict=True)):
            if a in paths:
                paths.setdefault(b, [*paths[a], k])
    return paths[schedule.source[edge]]


def test_lossless_undelayed_design_equals_kalman_filter():
    from scipy.linalg import solve_discrete_are

    A, C = np.array([[1, 0.5], [0, 0.9]]), np.array([[1.0, 0]])
    spec = netlmi.build_spec(
        plant={"A": A, "disturbance_rms": 0.3},
        sensors={"a": {"C": C, "noise_rms": 2, "delays": 0}},
        network={"gaps": 1},
    )
    S = solve_discrete_are(A.T, C.T, 0.09 * np.eye(2), 4)
    L, bank = S @ C.T / (C @ S @ C.T + 4), netlmi.design(spec, **VARIANCE)
    assert bank.std == pytest.approx(np.sqrt(np.trace(S - L @ C @ S)), rel=1e-4)
    np.testing.assert_allclose(bank.gains.values[0, 0], L, rtol=1e-3)


def test_vehicle_error_is_near_kalman_filter(design_bank):
    run = netlmi.simulate(
        design_bank("vehicle-odometry", **VARIANCE), periods=20_000, baselines="kalman"
    )
    assert 1 < run.errors["bank"].output_rms / run.errors["kalman"].output_rms < 1.3


@pytest.mark.slow
def test_max_rms_trades_std_for_rms(design_bank):
    hinf_bank, uncapped = (
        design_bank("tracker", structure="delay-line"),
        design_bank("tracker", **VARIANCE),
    )
    caps = [hinf_bank.rms, 12.3, 13.35, uncapped.rms * 1.001]
    banks = [design_bank("tracker", **VARIANCE, max_rms=cap) for cap in caps]
    assert all(bank.rms <= cap for bank, cap in zip(banks, caps, strict=True))
    assert banks[0].std > banks[1].std > banks[2].std > banks[3].std == uncapped.std
    assert banks[2].std < 5.258  # what one joint design and its analysis give
    assert np.isclose(banks[2].trade.rms, banks[2].rms).any() and banks[3].trade is None


def test_relative_max_rms_matches_absolute_cap(design_bank, tmp_path):
    min_rms = design_bank("tracker", structure="delay-line").rms
    design_bank("tracker", **VARIANCE, max_rms="110%").save(tmp_path / "bank.h5")
    bank = netlmi.Bank.load(tmp_path / "bank.h5")
    netlmi.verify(bank)
    assert json.loads(bank.spec)["design"]["max_rms"] == "110%"
    assert bank.trade.rms.min() == pytest.approx(min_rms, rel=1e-4)
    assert min_rms < bank.rms <= 1.1 * bank.trade.rms.min()
    absolute = design_bank("tracker", **VARIANCE, max_rms=13.35)  # 110% of min_rms
    assert (bank.rms, bank.std) == pytest.approx((absolute.rms, absolute.std), rel=0.005)


def test_relative_max_rms_extremes_give_the_two_plain_designs(get_config_path, design_bank):
    spec = netlmi.load_spec(get_config_path("tracker"))
    tight = design_optimum(spec, **VARIANCE, max_rms="100%")
    loose = design_optimum(spec, **VARIANCE, max_rms="1000%")
    assert tight.rms == pytest.approx(design_bank("tracker", structure="delay-line").rms, rel=0.005)
    assert loose.trade is None
    assert loose.std == pytest.approx(OPTIMA["tracker"], rel=0.005)


def test_relative_max_rms_includes_tolerances():
    spec = netlmi.build_spec(
        parameters={"a": "0.9 +- 3%", "c": "1 +- 5%"},
        plant={"A": "a", "disturbance_rms": 0.1},
        outputs={"C": "c"},
        sensors={"y": {"C": 1, "noise_rms": 0.3, "delays": "0..1"}},
        network={"gaps": "1..2"},
        envelope={"x1": 2},
    )
    min_rms = design_optimum(spec, structure="delay-line").rms
    bank = design_optimum(spec, **VARIANCE, max_rms="105%")
    assert bank.trade.rms.min() == pytest.approx(min_rms, rel=0.005)
    assert 1.03 * min_rms < bank.rms <= 1.05 * bank.trade.rms.min()


@pytest.mark.slow
def test_relative_max_rms_lowers_white_noise_error(get_config_path, design_bank):
    def compute_error_ratio(bank):
        errors = netlmi.simulate(bank, periods=10_000, baselines="kalman").errors
        return errors["bank"].output_rms / errors["kalman"].output_rms

    hinf_bank = design_bank("vehicle-odometry")
    bank = design_optimum(
        netlmi.load_spec(get_config_path("vehicle-odometry")), **VARIANCE, max_rms="120%"
    )
    assert bank.rms <= 1.2 * 1.005 * hinf_bank.rms
    assert compute_error_ratio(bank) < 1.7 < 2.1 < compute_error_ratio(hinf_bank)


def test_infeasible_max_rms_error_names_feasible_cap(get_config_path):
    spec = netlmi.load_spec(get_config_path("tracker"))
    with pytest.raises(NoDesignError, match=r"least max_rms is 12\.1") as caught:
        netlmi.design(spec, **VARIANCE, max_rms=12)
    min_rms = float(str(caught.value).split("max_rms is ")[1].split(",")[0])
    assert netlmi.design(spec, **VARIANCE, max_rms=min_rms).rms <= min_rms


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (VARIANCE | {"structure": "backcast"}, "needs the delay line"),
        ({"max_rms": 20}, "criterion='variance'"),
        ({"max_rms": "120%"}, "criterion='variance'"),
    ],
)
def test_incompatible_options_are_rejected(get_config_path, options, message):
    with pytest.raises(InputError, match=message):
        netlmi.design(netlmi.load_spec(get_config_path("tracker")), **options)


def test_max_dropout_bounds_std(get_config_path):
    result = netlmi.max_dropout(netlmi.load_spec(get_config_path("tracker")), bound=4.5, **VARIANCE)
    steps = {step.gap: step for step in result.table}
    assert result.bank.std <= 4.5 < steps[result.max_gap + 1].lower_bound < result.bank.rms


@pytest.mark.parametrize("criterion", ["guaranteed", "variance"])
def test_constant_bias_converges_only_with_settling_time(load_case_spec, criterion):
    spec = load_case_spec("constant-bias")
    assert netlmi.design(spec, criterion=criterion).settling_periods is None
    bank = netlmi.design(spec, criterion=criterion, settling_time=300)
    assert bank.settling_periods <= 300
    for gap, delay in [(1, 0), (5, 2)]:
        predictor = Predictor(bank, strict=True)
        for t in range(1, 601):  # the heading is constant, and the gyro reads its bias
            predictor.step([("compass", 0.0, delay)] * (t % gap == 0), [0.01])
        assert predictor.state[1] == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize(
    "options", [{}, {"settling_time": 25}, VARIANCE | {"settling_time": 30}], ids=str
)
def test_initial_error_decays_as_certified(design_bank, options):
    bank, rng = design_bank("tracker", structure="delay-line", **options), np.random.default_rng(0)
    schedule, proof, T = bank.schedule, bank.settling, bank.settling_periods
    assert options.get("settling_time", 60) >= T
    for walk in [[edge] * T for edge in (0, 3, 16, 19)] + [sample_walk(schedule, rng, T)]:
        e = rng.normal(size=len(bank.model.A))
        first, time = e @ proof.R[bank.certificate.entry[walk[0]]] @ e, 0
        for edge, L in zip(walk, bank.gains.at(schedule, np.array(walk)), strict=True):
            e = np.linalg.matrix_power(bank.model.A, schedule.gap_of(edge)) @ e
            e, time = (
                e - L @ bank.model.rows[0, schedule.delays_of(edge)] @ e,
                time + schedule.gap_of(edge),
            )
            assert e @ proof.P[bank.certificate.exit[edge]] @ e <= first * 1e-4 ** (time / T)


@pytest.mark.parametrize("criterion", ["guaranteed", "variance"])
@pytest.mark.slow
def test_settling_time_raises_bound_only_when_active(design_bank, criterion):
    unconstrained = design_bank("multirate", criterion=criterion)
    met, shorter = (
        design_bank(
            "multirate",
            criterion=criterion,
            settling_time=int(unconstrained.settling_periods * fraction),
        )
        for fraction in (1, 0.8)
    )
    assert met.objective == pytest.approx(unconstrained.objective, rel=1e-3)
    assert met.settling_periods <= unconstrained.settling_periods
    assert unconstrained.objective < shorter.objective < 1.1 * unconstrained.objective
    assert shorter.settling_periods <= 0.8 * unconstrained.settling_periods


@pytest.mark.slow
def test_max_rms_and_settling_time_hold_together(design_bank):
    bank = design_bank("tracker", max_rms=13, settling_time=40, **VARIANCE)
    assert bank.rms <= 13 and bank.settling_periods <= 40 and bank.std < 1.2 * OPTIMA["tracker"]


def test_infeasible_settling_time_error_has_hint(get_config_path):
    with pytest.raises(NoDesignError, match=r"(?s)settles in time.*a longer settling_time"):
        netlmi.design(netlmi.load_spec(get_config_path("tracker")), settling_time=3)


@pytest.mark.slow
def test_slowly_decaying_bias_converges():
    """The bias decays by 1e-6 per period, which limits the margin of any design."""
    A = [[0, 1, 0], [0, 0, -1], [0, 0, -1e-3]]
    plant = {"A": A, "Bw": [[0, 0], [1, 0], [0, 1e-3]], "disturbance_rms": 0.0331}
    bias = {"rms": 0.1, "time_constant": 57_000}
    spec = netlmi.build_spec(
        plant=plant | {"continuous": True, "period": 0.001},
        outputs={"C": [1, 0, 0]},
        sensors={
            "position": {"C": [1, 0, 0], "noise_rms": 0.0229, "delays": "0..3", "max_silence": 10},
            "speed": {"C": [0, 1, 0], "noise_rms": 0.0114, "delays": "0..4", "bias": bias},
        },
        network={"gaps": "1..4"},
    )
    bank = design_optimum(spec, **VARIANCE)
    assert bank.std <= 1.005 * bank.lower_bound


def test_sensor_bias_is_modelled_and_estimated(load_spec_dict):
    spec = load_spec_dict("multirate")
    spec["sensors"]["odometry"]["bias"] = {"rms": 0.5, "time_constant": 200}
    bank = design_optimum(netlmi.build_spec(spec), **VARIANCE)
    model = bank.model
    assert model.states == ("x1", "x2", "odometry_bias")
    assert model.A[2, 2] ** 200 == pytest.approx(np.exp(-1))
    assert model.disturbance_rms[1] ** 2 / (1 - model.A[2, 2] ** 2) == pytest.approx(0.25)
    predictor = Predictor(bank, strict=True)
    for t in range(1, 400):
        y = predictor.step([("odometry", 0.5, 0)] + [("gps", 0.0, 2)] * (t % 5 == 0))
    assert predictor.state[2] == pytest.approx(0.5, rel=0.25) and abs(y[0]) < bank.std
