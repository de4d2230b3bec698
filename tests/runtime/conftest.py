"""Fixtures that create predictors in the Python runtime and in the exported C."""

import functools

import pytest

from netlmi.runtime import Predictor
from tests.runtime.banks import build_case_bank
from tests.runtime.c_predictor import CPredictor, build_driver


@pytest.fixture(scope="session")
def get_driver_directory(tmp_path_factory):
    """Return a function that compiles the driver once for each bank and set of export options."""
    return functools.cache(
        lambda bank, **export_options: build_driver(
            bank, tmp_path_factory.mktemp("c"), **export_options
        )
    )


@pytest.fixture
def create_c_predictor(get_driver_directory):
    """Yield a factory of predictors that run a bank's exported C under the sanitizers."""
    predictors = []

    def launch_predictor(
        bank,
        initial=None,
        initial_error=None,
        initial_inputs=None,
        initial_covariance=None,
        **export_options,
    ):
        if initial_error is not None:
            export_options["error_bound"] = True
        export_options = {name: value for name, value in sorted(export_options.items()) if value}
        initial_conditions = initial, initial_error, initial_inputs, initial_covariance
        predictors.append(
            CPredictor(get_driver_directory(bank, **export_options), bank, *initial_conditions)
        )
        return predictors[-1]

    yield launch_predictor
    for predictor in predictors:
        predictor.close()


@pytest.fixture(params=["python", "c"])
def create_predictor(request, create_c_predictor):
    """Return a predictor factory for each runtime. It takes a bank or a key of `BANK_CASES`."""
    factory = Predictor if request.param == "python" else create_c_predictor
    return lambda bank, initial=None, **options: factory(
        build_case_bank(bank) if isinstance(bank, str) else bank, initial, **options
    )


@pytest.fixture
def vehicle_bank(design_bank):
    """Return the variance bank of configs/vehicle-odometry.yaml."""
    return design_bank("vehicle-odometry", criterion="variance")
