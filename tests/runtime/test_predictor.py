"""The Python-only interface of `Predictor`: argument validation, copies and strict mode."""

import copy
import math
import pickle
import sys
import tracemalloc
from decimal import Decimal
from itertools import islice
from random import Random

import numpy as np
import pytest

from netlmi import InputError
from netlmi.runtime import Predictor, UncertifiedError, delay_from_seconds
from netlmi.runtime.estimators import gain_table
from netlmi.runtime.jit import load_kernels
from netlmi.simulation.stress import generate_packets
from tests.runtime.banks import build_case_bank
from tests.runtime.plants import design_cart


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"gate": k, "online": True}, "positive") for k in (0, -1, math.nan, "5", True)),
        ({"initial_covariance": np.eye(2)}, "online=True"),
        ({"initial_covariance": np.eye(3), "online": True}, "2×2"),
        ({"initial_covariance": [[1, 2], [2, 1]], "online": True}, "semidefinite"),
        ({"initial_covariance": [[1, 0], [1, 1]], "online": True}, "symmetric"),
        ({"initial_covariance": "big", "online": True}, "real numbers"),
        ({"strict": True, "online": True}, "variance bank"),
    ],
)
def test_constructor_rejects_invalid_options(options, message):
    with pytest.raises(InputError, match=message):
        Predictor(design_cart(), **options)


def test_strict_completes_step_and_raises_until_reset():
    strict, non_strict = (
        Predictor(build_case_bank("gps"), [1, 2], strict) for strict in (True, False)
    )
    for t in range(1, 9):
        packets = [("odo", 1.0, 0)] + [("gps", 1.0, 1)] * (t == 7)
        y = non_strict.step(packets)
        if t < 5:
            assert strict.step(packets).tolist() == y.tolist()
            continue
        with pytest.raises(UncertifiedError, match=r"period 5.*gps .* silent for 5 .* is 5"):
            strict.step(packets)
        assert strict.state.tolist() == y.tolist() and strict.counters == non_strict.counters
    strict.reset(strict.state)
    assert strict.step().tolist() == non_strict.step().tolist()
    strict.reset()
    assert strict.state.tolist() == [1, 2]


def test_predictor_shares_no_array_with_caller():
    initial, u = np.ones(4), np.ones(2)
    predictor, reference = (
        Predictor(build_case_bank("driven"), initial),
        Predictor(build_case_bank("driven"), np.ones(4)),
    )
    initial[:] = math.nan
    predictor.reset()
    predictor.step([], u)[:] = predictor.state[:] = u[:] = math.nan
    predictor.counters.clear()
    reference.step([], [1, 1])
    assert predictor.step([("a", 1.0, 4)]).tolist() == reference.step([("a", 1.0, 4)]).tolist()


@pytest.mark.parametrize(
    "packets",
    [
        [["a", 2, 1]],
        (("a", np.float32(2), np.int8(1)),),
        [(np.str_("a"), np.float64(2), 1.0)],
        [("a", Decimal(2), np.uint64(1))],
        iter([("a", 2.0, 1)]),
        np.array([("a", 2.0, 1), ("a", 5.0, 2)], "U1, f8, i4"),
    ],
)
def test_step_accepts_packets_of_any_real_type(packets):
    expected = Predictor(build_case_bank("ramp")).step([("a", 2.0, 1)])
    assert Predictor(build_case_bank("ramp")).step(packets).tolist() == expected.tolist()


@pytest.mark.parametrize(("value", "delay"), [(1.0, math.nan), (1.0, math.inf), (10**400, 1)])
def test_step_drops_non_finite_delay_and_overflowing_value(value, delay):
    predictor = Predictor(build_case_bank("ramp"))
    assert not predictor.step([("a", value, delay)]).any()
    assert predictor.counters["not_finite"] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"packets": ("a", 1.0, 1)}, r"list of \(sensor, value, delay\)"),
        ({"packets": [("a", "1.0", 1)]}, "list of"),
        ({"packets": [("a", None, 1)]}, "list of"),
        ({"packets": [("a", 1.0)]}, "list of"),
        ({"packets": 0.5}, "list of"),
        ({"packets": [("A", 1.0, 1)]}, "unknown sensor 'A'; the bank has 'a', 'b', 'c', 'd'"),
        ({"u": 1.0}, "one number for each of f, g"),
        ({"u": [1, 2, 3]}, r"shape \(3,\)"),
        ({"u": ["1", "2"]}, "real numbers"),
        ({"u": [1j, 2]}, "real numbers"),
        ({"u": [1, [2, 3]]}, "real numbers"),
    ],
)
def test_step_rejects_malformed_arguments(arguments, message):
    predictor = Predictor(build_case_bank("driven"))
    with pytest.raises(InputError, match=message):
        predictor.step(**arguments)
    assert not any(predictor.counters.values())


def test_step_accepts_input_as_row_column_or_none():
    def compute_output(u):
        return Predictor(build_case_bank("driven"), np.ones(4)).step(None, u).tolist()

    assert (
        compute_output([[1, 2]])
        == compute_output([[1], [2]])
        == compute_output((1.0, 2.0))
        != compute_output(None)
    )
    assert compute_output(None) == compute_output([0, 0])
    with pytest.raises(InputError, match="no known inputs"):
        Predictor(build_case_bank("ramp")).step([], [1.0])


def test_initial_state_may_include_delay_line():
    bank = build_case_bank("driven_line")
    z = np.arange(len(bank.model.A))
    assert Predictor(bank, z).step().tolist() == (bank.model.Cy @ (bank.model.A @ z)).tolist()
    with pytest.raises(InputError, match="initial must be one number for each of x1, x2, x3, load"):
        Predictor(bank, [1, 2, 3])


def test_load_accepts_path_and_constructor_rejects_it(tmp_path):
    build_case_bank("ramp").save(tmp_path / "ramp.h5")
    assert Predictor.load(tmp_path / "ramp.h5", [1, 2]).step().tolist() == [3, 2]
    with pytest.raises(InputError, match=r"Predictor\.load"):
        Predictor(tmp_path / "ramp.h5")


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda predictor: pickle.loads(pickle.dumps(predictor))]
)
def test_copy_is_independent_of_original(clone):
    original = Predictor(build_case_bank("driven"))
    original.step([("a", 1.0, 1), ("b", 2.0, 1)], [1, 2])
    copied = clone(original)
    assert original.step([("c", 1.0, 2)]).tolist() == copied.step([("c", 1.0, 2)]).tolist()
    assert original.counters == copied.counters


@pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")
def test_gain_cache_eviction_bounds_memory_and_preserves_results(monkeypatch):
    bank = build_case_bank("limited")
    traffic = list(islice(generate_packets(bank, Random(0), 0.6), 3000))
    large_cache_predictor = Predictor(bank)
    monkeypatch.setattr(gain_table, "_CACHE_BYTES", 30_000)
    small_cache_predictor = Predictor(bank)
    tracemalloc.start()
    try:
        for packets in traffic:
            y = small_cache_predictor.step(packets)
        allocated_bytes = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert allocated_bytes < 100_000
    assert [large_cache_predictor.step(packets) for packets in traffic][-1].tolist() == y.tolist()
    assert len(large_cache_predictor._setup.gains) > 500  # 1 kB each, which exceeds the limit


@pytest.mark.parametrize(
    ("timestamp", "now", "expected_delay"),
    [
        (0.0, 0.3, 3),  # 0.3 / 0.1 is just under 3
        (0.0, 0.149, 1),
        (0.0, 0.15, 2),
        (0.0, 0.25, 3),
        (1.04, 1.0, 0),
        (1.05, 1.0, 0),
        (1.06, 1.0, -1),
        (1_700_000_000.15, 1_700_000_000.3, 2),
        (0, 1_700_000_000, 17_000_000_000),
    ],
)
def test_delay_from_seconds_rounds_to_nearest_period(timestamp, now, expected_delay):
    result = delay_from_seconds(timestamp, now, 0.1)
    assert result == expected_delay and isinstance(result, int)


def test_delay_from_seconds_handles_invalid_arguments():
    assert math.isnan(delay_from_seconds(math.inf, 1.0, 0.1))
    for period in (0, -1, math.nan, None):
        with pytest.raises(InputError, match="period"):
            delay_from_seconds(0.0, 1.0, period)


def test_jit_without_numba_raises_with_install_hint(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    load_kernels.cache_clear()
    with pytest.raises(InputError, match=r"needs numba.*extra `jit`.*pip install numba"):
        Predictor(build_case_bank("ramp"), jit=True)
