"""Designed banks, estimator variants and helpers that several test modules share."""

import csv
import functools
import json
from pathlib import Path

import pytest
import yaml

import netlmi
from netlmi.spec import dump_spec
from tests.runtime.plants import design_cart, design_from_text, design_variance_cart

CASE_DIRECTORY = Path(__file__).with_name("cases")
ROOT = Path(__file__).parents[2]

# Maps a name to (design options, run options), for both criteria.
ESTIMATORS = {
    "backcast": ({"structure": "backcast"}, {}),
    "delay-line": ({"criterion": "variance"}, {}),
    "online-kalman": ({"criterion": "variance"}, {"online": True}),
    "horizon": ({"structure": "horizon"}, {}),
    "horizon-kalman": ({"structure": "horizon", "criterion": "variance"}, {}),
}
parametrize_estimator = pytest.mark.parametrize("estimator", ESTIMATORS)

# Maps a name to (design options, run options), for the default criterion `guaranteed`.
GUARANTEED_ESTIMATORS = {
    "backcast": ({"structure": "backcast"}, {}),
    "delay-line": ({"structure": "delay-line"}, {}),
    "timer": ({"structure": "horizon"}, {}),
    "kalman": ({"structure": "delay-line"}, {"online": True}),
}
parametrize_guaranteed_estimator = pytest.mark.parametrize("estimator", GUARANTEED_ESTIMATORS)
parametrize_online = pytest.mark.parametrize("online", [False, True])


def read_runtime_case(name):
    """Return the spec `name` of tests/runtime/cases/ as a dict."""
    return json.loads(dump_spec(netlmi.load_spec(CASE_DIRECTORY / f"{name}.yaml")))


def design_runtime_case(name, **options):
    """Design the spec `name` of tests/runtime/cases/."""
    return design_from_text(json.dumps(read_runtime_case(name)), **options)


def design_for_estimator(name, estimator):
    """Return the bank of the case `name` for `estimator`, and the predictor's options.

    The horizon structure requires `max_silence`, so every sensor gets the maximum gap.
    """
    options, run_options = GUARANTEED_ESTIMATORS[estimator]
    spec_dict = read_runtime_case(name)
    if estimator == "timer" and "gaps" in spec_dict["network"]:
        for sensor in spec_dict["sensors"].values():
            sensor["max_silence"] = max(spec_dict["network"]["gaps"])
    return design_from_text(json.dumps(spec_dict), **options), run_options


@functools.cache
def design_config(name, criterion="guaranteed"):
    """Design the spec `name` of configs/ without its `initial_error`, to test the defaults."""
    spec_dict = yaml.safe_load((ROOT / "configs" / f"{name}.yaml").read_text("utf-8"))
    spec_dict["plant"].pop("initial_error", None)
    return design_from_text(yaml.safe_dump(spec_dict, sort_keys=False), criterion=criterion)


@functools.cache
def design_shared_case(name, **options):
    """Design the spec `name` of tests/cases/."""
    return netlmi.design(netlmi.load_spec(ROOT / "tests" / "cases" / f"{name}.yaml"), **options)


def read_csv_rows(name):
    """Return the data rows of cases/`name`.csv, with None for an empty cell."""
    with (CASE_DIRECTORY / f"{name}.csv").open(encoding="utf-8") as file:
        return [
            [float(cell) if cell else None for cell in row] for row in list(csv.reader(file))[1:]
        ]


def get_fault_kinds(predictor):
    return {kind for kind, _ in predictor.faults}


def design_every_feature(estimator):
    """Return the bank of tests/cases/every-feature.yaml for `estimator`, and the run options."""
    options, run_options = ESTIMATORS[estimator]
    return design_shared_case("every-feature", **options), run_options


def design_two_probes(**overrides):
    """Design a bank for one temperature and two probes, whose keys `overrides` replaces."""
    return design_variance_cart(
        plant={"A": 1, "disturbance_rms": 0.01},
        outputs={"C": 1},
        sensors={name: {"C": 1, "noise_rms": 0.1, "delays": 0} | overrides for name in "ab"},
        stochastic={"initial_mean": [14]},
    )


def step_both_probes(predictor, rng, a=14.0, b=14.0):
    """Step `predictor` with noisy readings of `a` and `b`, and return its output."""
    return predictor.step([("a", a + rng.normal(0, 0.1), 0), ("b", b + rng.normal(0, 0.1), 0)])[0]


def design_horizon_cart(criterion):
    """Design a horizon bank with a slow, delayed position sensor and a fast speed sensor."""
    return design_cart(
        sensors={
            "pos": {"C": [1, 0], "noise_rms": 0.5, "delays": "3..6", "max_silence": 8},
            "odo": {"C": [0, 1], "noise_rms": 0.1, "delays": "0..1", "max_silence": 3},
        },
        design={"criterion": criterion, "structure": "horizon"},
    )
