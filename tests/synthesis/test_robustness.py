import functools

import numpy as np
import pytest

import netlmi
from benchmarks.random_plants import generate_random_spec
from netlmi.model.plant import build_extended_plant
from netlmi.spec.dump import convert_to_mapping
from tests.reference import solve_full_lmis
from tests.runtime.banks import build_sensor_spec
from tests.synthesis.optimum import design_optimum


def rescale_spec(spec, rng):
    """Return `spec` with every state, sensor and disturbance in random units."""
    plant = spec.plant

    def draw_units(count):
        return 10.0 ** rng.choice([-6, 6, rng.uniform(-6, 6)], count)

    x, w, y = draw_units(len(plant.A)), draw_units(plant.Bw.shape[1]), draw_units(len(spec.sensors))
    sensors = {
        entry.name: {"C": entry.C / x * k, "noise_rms": entry.noise_rms * k, "delays": entry.delays}
        | ({"max_silence": entry.max_silence} if entry.max_silence else {})
        for entry, k in zip(spec.sensors, y, strict=True)
    }
    return netlmi.build_spec(
        plant={
            "A": x[:, None] * plant.A / x,
            "Bw": x[:, None] * plant.Bw / w,
            "disturbance_rms": plant.disturbance_rms * w,
            **({"continuous": True, "period": plant.period} if plant.continuous else {}),
        },
        outputs={"C": spec.outputs.C / x},
        sensors=sensors,
        network={"gaps": spec.network.gaps, "patterns": spec.network.patterns},
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tracker", {"lyapunov": "polyquadratic"}),
        ("tracker", {"gains": "linear"}),
        ("batch-reactor", {}),
        ("quadruple-tank", {}),
        ("dc-motor", {}),
        ("multirate", {}),
    ],
)
@pytest.mark.slow
def test_bound_is_invariant_to_units(get_config_path, name, options):
    spec = netlmi.load_spec(get_config_path(name))
    reference = design_optimum(spec, **options)
    for seed in range(2):
        bank = design_optimum(rescale_spec(spec, np.random.default_rng(seed)), **options)
        assert bank.model.structure == reference.model.structure
        assert bank.rms == pytest.approx(reference.rms, rel=0.005)


BASE = {
    "plant": {"A": [[1, 0.5], [0, 0.9]], "Bw": [[0], [1]], "disturbance_rms": 0.3},
    "outputs": {"C": [[1, 0]]},
    "sensors": {"a": build_sensor_spec([1, 0], "0..2")},
    "network": {"gaps": "1..3"},
}


def add_third_state(row, column, pole, Bw, in_output):
    A = [[1, 0.5, column], [0, 0.9, 0], [row, 0, pole]]
    return BASE | {
        "plant": {"A": A, "Bw": [[0], [1], [Bw]], "disturbance_rms": 0.3},
        "outputs": {"C": [[1, 0, in_output]]},
        "sensors": {"a": build_sensor_spec([1, 0, 0], "0..2")},
    }


SAME_AS_BASE = {
    "a channel of zero RMS": BASE
    | {"plant": BASE["plant"] | {"Bw": [[0, 1], [1, 1]], "disturbance_rms": [0.3, 0]}},
    "a zero column of Bw": BASE | {"plant": BASE["plant"] | {"Bw": [[0, 0], [1, 0]]}},
    "a state that no disturbance reaches": add_third_state(0, 1, 0.8, 0, 1),
    "a state that no output needs": add_third_state(1, 0, 0.8, 1, 0),
    "a state that touches nothing": add_third_state(0, 0, 0.5, 0, 0),
    "a sensor that sees nothing": BASE
    | {"sensors": BASE["sensors"] | {"b": build_sensor_spec([0, 0], 0)}}
    | {"network": {"gaps": "1..3", "patterns": "all"}},
    "a duplicate sensor": BASE
    | {"sensors": BASE["sensors"] | {"b": build_sensor_spec([1, 0], "0..2")}}
    | {"network": {"gaps": "1..3", "packets": [["a", "b"]]}},
}
OPTION_SETS = [
    {"lyapunov": "common"},
    {"gains": "linear"},
    {"structure": "delay-line", "lyapunov": "common"},
]


@functools.cache
def design_base_bank(**options):
    return design_optimum(netlmi.build_spec(BASE), **options)


@pytest.mark.parametrize("options", OPTION_SETS, ids=str)
@pytest.mark.parametrize("case", SAME_AS_BASE)
@pytest.mark.slow
def test_equivalent_spec_has_same_bound(case, options):
    reference = design_base_bank(**options)
    bank = design_optimum(netlmi.build_spec(SAME_AS_BASE[case]), **options)
    assert bank.rms == pytest.approx(reference.rms, rel=0.005)


@pytest.mark.parametrize("options", [*OPTION_SETS, {"lyapunov": "polyquadratic"}], ids=str)
def test_duplicate_noise_free_sensor_keeps_bound(options):
    exact = build_sensor_spec([1, 0], "0..2") | {"noise_rms": 0}
    duplicates = {
        "sensors": {"a": exact, "b": exact},
        "network": {"gaps": "1..3", "packets": [["a", "b"]]},
    }
    specs = BASE | {"sensors": {"a": exact}}, BASE | duplicates
    single_bank, duplicate_bank = (
        design_optimum(netlmi.build_spec(spec), **options) for spec in specs
    )
    assert single_bank.rms < design_base_bank(**options).lower_bound
    assert duplicate_bank.rms == pytest.approx(single_bank.rms, rel=0.005)


@pytest.mark.parametrize("options", OPTION_SETS, ids=str)
@pytest.mark.parametrize(("pole", "disturbance", "noise"), [(1.1, 1, 0), (0.5, 0, 1), (1.1, 0, 0)])
@pytest.mark.slow
def test_zero_optimum_is_reached(pole, disturbance, noise, options):
    spec = netlmi.build_spec(
        plant={"A": [[pole]], "disturbance_rms": disturbance},
        sensors={
            name: {"C": [k], "noise_rms": noise, "delays": 0} for k, name in enumerate("ab", 1)
        },
        network={"gaps": 1, "patterns": "all"},
    )
    assert netlmi.design(spec, **options).rms < 1e-4


@pytest.mark.parametrize("length", [2, 3, 4, 5, 6])
def test_integrator_chain_converges(length):
    unit = np.eye(length)
    spec = netlmi.build_spec(
        plant={"continuous": True, "period": 0.1, "A": np.eye(length, k=1), "Bw": unit[:, -1:]}
        | {"disturbance_rms": 1},
        outputs={"C": unit[:1]},
        sensors={"position": build_sensor_spec(unit[0], "0..2")},
        network={"gaps": "1..4"},
    )
    bank = design_optimum(spec, lyapunov="common")
    # A biased sensor alone gives an error equal to its bias.
    assert 0.1 < bank.rms <= 1.005 * bank.lower_bound


@pytest.mark.parametrize(("length", "period"), [(2, 1e-4), (3, 1e-3), (5, 1e-2)])
def test_filter_with_long_time_constant_converges(length, period):
    unit = np.eye(length)
    spec = netlmi.build_spec(
        plant={"continuous": True, "period": period, "A": np.eye(length, k=1), "Bw": unit[:, -1:]}
        | {"disturbance_rms": 1},
        outputs={"C": unit[:1]},
        sensors={"position": {"C": unit[0], "noise_rms": 1, "delays": "0..1"}},
        network={"gaps": "1..4"},
    )
    bank = netlmi.design(spec, lyapunov="common")
    assert 1 <= bank.rms <= 1.005 * bank.lower_bound


def test_unobserved_slow_pole_gives_open_loop_bound():
    """The first state's error is its open-loop response, 1e4 times a constant disturbance."""
    spec = netlmi.build_spec(
        plant={"A": np.diag([0.9999, 0.5]), "disturbance_rms": 1},
        outputs={"C": [[1, 0]]},
        sensors={"a": build_sensor_spec([0, 1], 0)},
        network={"gaps": 1},
    )
    assert 1e4 <= netlmi.design(spec).rms <= 1.005e4


def test_companion_form_matches_better_coordinates():
    A = np.eye(4, k=1)
    A[-1] = -np.poly([0.99, 0.98, 0.97, 0.96])[:0:-1]
    differences = np.array([[1, 0, 0, 0], [-1, 1, 0, 0], [1, -2, 1, 0], [-1, 3, -3, 1]])
    rms = []
    for T in (np.eye(4), differences):
        spec = netlmi.build_spec(
            plant={"A": T @ A @ np.linalg.inv(T), "Bw": T[:, -1:], "disturbance_rms": 1e-6},
            outputs={"C": [[1, 0, 0, 0]]},
            sensors={"a": build_sensor_spec([1, 0, 0, 0], "0..1")},
            network={"gaps": "1..2"},
        )
        rms.append(design_optimum(spec).rms)
    assert rms[0] == pytest.approx(rms[1], rel=0.005)


def test_twelve_states_with_one_packet_converge():
    K = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    spec = netlmi.build_spec(
        plant={"continuous": True, "period": 0.1, "disturbance_rms": 0.5}
        | {"A": np.block([[0 * K, np.eye(6)], [K, 0.1 * K]]), "Bw": np.eye(12)[:, 6:]},
        sensors={f"p{i}": build_sensor_spec(np.eye(12)[i], "0..3") for i in range(6)},
        network={"gaps": "1..5", "packets": [[f"p{i}" for i in range(6)]]},
    )
    bank = design_optimum(spec)
    assert len(build_extended_plant(spec).A) == 12 and bank.schedule.scenarios == 20
    assert bank.rms <= 1.005 * bank.lower_bound


# The minimum rms of each seed, from the full LMIs of tests/reference.py; None if infeasible.
OPTIMA = [3.23555, 4.09431, 2.19131, 2.01924, 110.686, 7.14100, 46.0504, 4.13394, 14104.7, 165.864]
OPTIMA += [None, None]
# These are solved again here. The others take some ten seconds each, or, for the seed 8, end up
# to 0.1% above the optimum, depending on the coordinates.
RESOLVED_SEEDS = (2, 3, 5)


def precondition_spec(spec, bank):
    """Return `spec` in coordinates that suit a general solver, with an rms near 1."""
    mapping, n = convert_to_mapping(spec), len(spec.plant.A)
    T = bank.rms * np.linalg.cholesky(np.linalg.inv(bank.certificate.P[0])[:n, :n])
    Bw = np.linalg.solve(T, spec.plant.Bw * spec.plant.disturbance_rms)
    mapping["plant"] |= {
        "A": np.linalg.solve(T, spec.plant.A @ T),
        "Bw": Bw,
        "disturbance_rms": 1,
    }
    mapping["outputs"]["C"] = spec.outputs.C @ T / bank.rms
    for entry in spec.sensors:
        size = np.linalg.norm(C := entry.C @ T)
        mapping["sensors"][entry.name] |= {"C": C / size, "noise_rms": entry.noise_rms / size}
    return netlmi.build_spec(mapping)


@pytest.mark.parametrize(("seed", "optimum"), list(enumerate(OPTIMA)))
@pytest.mark.slow
def test_random_plant_matches_full_lmis(seed, optimum):
    spec = generate_random_spec(seed)
    if optimum is None:
        assert solve_full_lmis(spec) is None
        with pytest.raises(netlmi.NoDesignError):
            netlmi.design(spec)
        return
    bank = netlmi.design(spec)
    assert bank.certificate.lyapunov == "common"
    assert bank.lower_bound <= optimum * (1 + 1e-5)
    assert optimum * (1 - 1e-5) <= bank.rms <= bank.lower_bound * 1.005
    if seed in RESOLVED_SEEDS:
        assert solve_full_lmis(precondition_spec(spec, bank)) * bank.rms == pytest.approx(
            optimum, rel=5e-4
        )


@pytest.mark.filterwarnings("error", "ignore::netlmi.errors.DesignWarning")
@pytest.mark.parametrize("criterion", ["guaranteed", "variance"])
@pytest.mark.parametrize(("A", "gaps", "error"), [(0, 1, 1), ([[0, 1], [0, 0]], "2..3", 3**0.5)])
def test_nilpotent_plant_settles_within_gap(criterion, A, gaps, error):
    """The sensor gives no information, so `error` is the standard deviation of the state."""
    spec = netlmi.build_spec(
        plant={"A": A, "disturbance_rms": 1},
        sensors={"a": {"C": np.eye(np.ndim(A) or 1)[0], "noise_rms": 1e3, "delays": 0}},
        network={"gaps": gaps},
    )
    bank = netlmi.design(spec, criterion=criterion)
    assert 1 <= bank.settling_periods <= 3
    assert bank.std == pytest.approx(error, rel=0.005) if bank.std else bank.rms >= error


@pytest.mark.parametrize("seed", [1, 15, 27, 29])
@pytest.mark.slow
def test_oversampled_plant_converges(seed):
    """Lightly damped modes, whose error falls by about 1e-5 in a period."""
    rng = np.random.default_rng(seed)
    k = rng.integers(1, 4)
    w, damping, period = (10 ** rng.uniform(*r) for r in ((-1, 1, k), (-4, -1.5), (-2.7, -1)))
    springs = np.diag(w * w * (rng.random(k) > 0.2))
    A = np.block([[0 * springs, np.eye(k)], [-springs, -np.diag(2 * damping * w)]])
    C = rng.normal(size=(rng.integers(1, 3), 2 * k)) * (np.arange(2 * k) < k)
    plant = {"A": A, "Bw": np.append(0 * w, rng.normal(size=k))[:, None], "continuous": True}
    spec = netlmi.build_spec(
        plant=plant | {"period": period, "disturbance_rms": 10 ** rng.uniform(-2, 0)},
        outputs={"C": rng.normal(size=2 * k)},
        sensors={
            f"y{i}": {"C": row, "noise_rms": 10 ** rng.uniform(-3, 0), "delays": "0..2"}
            for i, row in enumerate(C)
        },
        network={"gaps": "1..4"},
        design={"structure": "delay-line", "solver": "structured"},
    )
    bank = netlmi.design(spec)
    assert bank.rms <= 1.005 * bank.lower_bound
    if seed == 29:  # the analysis of other gains starts far above its optimum
        assert netlmi.design(spec, criterion="variance").rms < 3 * bank.rms


@pytest.mark.parametrize("solver", ["auto", "structured"])
@pytest.mark.parametrize(
    ("A", "Bw", "sensors", "gaps"),
    [
        ([[0.9, 0.2], [0, 1]], [1, 0], [([1, 0], 1, "0..1")], 1),
        ([[1, 0], [0, 0.9]], [0, 1], [([1, 1], 1, 1), ([1, 0], 0, 1)], "1..3"),
        ([[-1, 0], [0, 0.9]], [0, 1], [([1, 0], 0, 2), ([0.4, 1], 0, 2)], "1..3"),
        ([[0, -1], [1, 0]], [0, 0], [([1, 0], 1, 1), ([1, 0.4], 0, 0)], 1),
    ],
)
def test_undisturbed_marginal_state_converges(A, Bw, sensors, gaps, solver):
    spec = netlmi.build_spec(
        plant={"A": A, "Bw": Bw, "disturbance_rms": 0.1},
        sensors={
            f"s{i}": dict(zip(("C", "noise_rms", "delays"), entry, strict=True))
            for i, entry in enumerate(sensors)
        },
        network={"gaps": gaps},
    )
    bank = netlmi.design(spec, solver=solver, lyapunov="common")
    assert bank.rms <= 1.005 * bank.lower_bound


def test_ill_conditioned_stable_plant_converges():
    """A has the condition number 2e8, so its Lyapunov equation cannot be solved directly."""
    bank = design_optimum(generate_random_spec(102))
    assert bank.lower_bound <= bank.rms <= 1.05 * bank.lower_bound
