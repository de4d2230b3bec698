"""The optimum, against the paper, independently computed values, and the full LMIs."""

from functools import partial

import numpy as np
import pytest

import netlmi
from netlmi.spec import with_design
from tests.reference import solve_full_lmis
from tests.synthesis.optimum import design_optimum

GUARANTEED, LINE = {"criterion": "guaranteed"}, {"structure": "delay-line"}
POLYQUADRATIC = {"lyapunov": "polyquadratic"}
ANY = {"patterns": "any", "gaps": "1..3"}

# Computed independently of this code, from another formulation of the same LMIs.
REFERENCES = [
    ("example1", {}, {"gains": "constant"}, 1.82525),
    ("example1", {}, {"gains": "linear"}, 1.66956),
    ("example1", {}, {"gains": "quadratic"}, 1.62996),
    ("example1", {}, {}, 1.62618),
    ("example1", {}, POLYQUADRATIC, 1.62606),
    ("example1", {}, GUARANTEED | {"gains": "constant"}, 13.6477),
    ("example1", {}, GUARANTEED | {"gains": "linear"}, 12.1888),
    ("example1", {}, GUARANTEED | {"gains": "quadratic"}, 12.1851),
    ("example1", {}, GUARANTEED, 12.1851),
    ("example1", {}, GUARANTEED | POLYQUADRATIC, 12.1311),
    ("example1", {}, GUARANTEED | LINE, 8.69504),
    ("example2", {"gaps": 1}, {"gains": "constant"}, 1.37546),
    ("example2", {"gaps": "1..2"}, {"gains": "constant"}, 4.21717),
    ("example2", {"gaps": "1..7"}, {"gains": "linear"}, 2.01406),
    ("example2", {"gaps": "1..11"}, {"gains": "quadratic"}, 1.26083),
    ("example2", {}, {"gains": "quadratic"}, 3.63659),
    ("example2", {"gaps": 1}, POLYQUADRATIC, 0.812718),
    ("example2", {"gaps": "1..4"}, POLYQUADRATIC, 0.820964),
    ("example2", {}, POLYQUADRATIC, 0.8284),
    ("example2", {}, {}, 0.830483),
    ("tracker", {}, {}, 13.7070),
    ("tracker", {}, POLYQUADRATIC, 13.2971),
    ("tracker", {}, LINE, 12.1347),
    ("batch-reactor", {}, {}, 1.27863),
    ("batch-reactor", {}, POLYQUADRATIC, 1.2094),
    ("batch-reactor", {}, LINE, 0.626483),
    ("batch-reactor", ANY, {}, 24.3219),
    ("batch-reactor", ANY, LINE, 11.5469),
    ("quadruple-tank", {}, {}, 0.38168),
    ("dc-motor", {}, LINE | {"lyapunov": "auto"}, 0.0272363),
    ("three-masses", {}, {}, 4.50821),
    ("multirate", {}, {}, 1.99561),
    ("multirate", {}, LINE, 1.96476),
    ("vehicle", {}, {}, 1.41111),
    ("vehicle", {}, LINE, 1.38930),
    ("vehicle-odometry", {}, {}, 0.876198),
    ("vehicle-odometry", {}, LINE, 0.855752),
    ("power-system", {}, LINE, 0.0841855),
    ("vtol", {}, LINE, 0.407856),
    ("ins-markov", {}, LINE, 4.4555),
    ("three-masses", {}, LINE, 4.41267),
]


@pytest.mark.parametrize(("name", "network", "options", "optimum"), REFERENCES, ids=str)
@pytest.mark.slow
def test_reference_optima(load_spec_dict, name, network, options, optimum):
    spec = netlmi.build_spec(load_spec_dict(name, **network))
    bank = design_optimum(spec, **{"lyapunov": "common", "structure": "backcast"} | options)
    assert 0.999 * optimum <= bank.rms <= 1.005 * optimum
    assert bank.rms / 1.005 <= bank.lower_bound <= optimum * (1 + 2e-5)


@pytest.mark.parametrize(
    ("gains", "stored", "rms", "gammas"),
    [
        ("constant", 1, 1.8253, [10.0855, 3669.2, 2.8638]),
        ("linear", 3, 1.6696, [11.607, 4185, 2.2529]),
    ],
)
def test_example1_matches_paper_table_1(design_bank, gains, stored, rms, gammas):
    bank = design_bank("example1", gains=gains)
    v, w = bank.certificate.gamma_v, bank.certificate.gamma_w
    assert (round(bank.rms, 4), bank.gains.stored) == (rms, stored)
    assert [v[0], w[0] + w[1], w[2]] == pytest.approx(gammas, rel=0.01)


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_constraint_generation_reaches_full_lmi_optimum(seed):
    rng = np.random.default_rng(seed)
    A = np.linalg.qr(rng.normal(size=(2, 2)))[0] * rng.uniform(0.7, 1.05, 2)
    spec = netlmi.build_spec(
        plant={"A": A, "Bw": rng.normal(size=(2, 1)), "disturbance_rms": 0.5},
        sensors={
            name: {"C": rng.normal(size=2), "noise_rms": 0.3, "delays": delays}
            for name, delays in {"a": [0, 2], "b": [1]}.items()
        },
        network={"gaps": [1, 3]},
    )
    spec = with_design(
        spec,
        gains=["scheduled", "scheduled", "constant", "linear"][seed % 4],
        lyapunov="polyquadratic" if seed % 4 == 1 else "common",
        criterion="published" if seed // 4 == 1 else "guaranteed",
        structure="delay-line" if seed // 4 == 2 else "backcast",
    )
    optimum, bank = solve_full_lmis(spec), design_optimum(spec)
    assert bank.lower_bound * (1 - 1e-4) <= optimum <= bank.rms * (1 + 1e-4)
    assert bank.rms <= 1.005 * optimum


def test_grouped_gains_lie_between_constant_and_scheduled(design_bank):
    design_bank = partial(design_bank, structure="backcast")
    constant, scheduled = (
        design_bank("tracker", gains="constant"),
        design_bank("tracker", lyapunov="polyquadratic"),
    )
    common = design_bank("tracker", gains="constant", group_by="gap", lyapunov="common")
    grouped = design_bank("tracker", gains="constant", group_by="gap")
    finest = design_bank(
        "tracker", gains="constant", group_by=("gap", "delays"), lyapunov="polyquadratic"
    )
    assert (common.gains.stored, len(common.certificate.P)) == (5, 1)
    assert (grouped.gains.stored, len(grouped.certificate.P), finest.gains.stored) == (5, 5, 20)
    assert scheduled.lower_bound < grouped.rms <= common.rms < 0.95 * constant.rms
    assert finest.rms == pytest.approx(13.2971, rel=5e-3)


@pytest.fixture(scope="module")
def small_tank(load_spec_dict):
    """Return a spec of 16 scenarios, with its common and its polyquadratic design."""
    tank = load_spec_dict("quadruple-tank", gaps=[1, 6])
    for sensor in tank["sensors"].values():
        sensor["delays"] = [0, 4]
    spec = with_design(netlmi.build_spec(tank), structure="backcast")
    return spec, *(
        design_optimum(spec, lyapunov=lyapunov) for lyapunov in ("common", "polyquadratic")
    )


@pytest.mark.parametrize("key", ["gap", "pattern", "delays"])
def test_scheduled_groups_share_lyapunov_matrices(small_tank, key):
    spec, common, polyquadratic = small_tank
    grouped = design_optimum(spec, group_by=key)
    assert grouped.gains.stored == 16
    edges = np.arange(16)
    delays = grouped.schedule.delays_of(edges)
    group = {"gap": grouped.schedule.gap_of(edges), "pattern": delays >= 0, "delays": delays}[key]
    with_matrix = np.column_stack([group, grouped.certificate.exit])
    assert len(np.unique(with_matrix, axis=0)) == len(np.unique(group, axis=0))
    assert polyquadratic.lower_bound <= grouped.rms <= common.rms


@pytest.mark.parametrize(
    ("name", "lyapunov"),
    [("example1", "polyquadratic"), ("example2", "polyquadratic"), ("three-masses", "common")],
)
def test_auto_is_polyquadratic_for_small_problems(design_bank, name, lyapunov):
    assert design_bank(name).certificate.lyapunov == lyapunov


def test_classes_close_optimality_gap(get_config_path):
    spec = netlmi.load_spec(get_config_path("quadruple-tank"))
    bank = design_optimum(spec, structure="backcast", lyapunov="polyquadratic")
    assert bank.rms <= 1.005 * bank.lower_bound
    assert bank.rms < design_optimum(spec, structure="backcast", lyapunov="common").lower_bound


def test_time_limit_returns_verified_design_and_lower_bound(design_bank):
    time_limited = design_bank("batch-reactor", lyapunov="polyquadratic", time_limit=1e-3)
    netlmi.verify(time_limited)
    assert time_limited.lower_bound <= 1.2094 < time_limited.rms / 1.005


@pytest.mark.parametrize("goal", [{}, {"settling_time": 30}, {"max_rms": 20}], ids=str)
def test_time_limit_returns_every_bound(design_bank, goal):
    time_limited = design_bank("tracker", criterion="variance", time_limit=1e-3, **goal)
    assert time_limited.lower_bound <= 4.94196 <= netlmi.verify(time_limited).std < 2 * 4.94196
    assert 12.13 < time_limited.rms <= goal.get("max_rms", 30)
    assert time_limited.settling_periods <= goal.get("settling_time", 10**9)


def test_design_is_deterministic(get_config_path):
    first, second = (netlmi.design(netlmi.load_spec(get_config_path("tracker"))) for _ in range(2))
    assert np.array_equal(first.gains.values, second.gains.values)
