"""Fixtures for the target tests. Those in tools/ need other programs: see `make test-targets`."""

import functools

import pytest

import netlmi
from tests.targets.cases import CASES, build_cart_spec

collect_ignore = ["tools"]  # unless the command line names it


@pytest.fixture(scope="session")
def get_case_bank(project_root, design_bank):
    """Return a cached function from a key of `CASES` to its bank."""

    @functools.cache
    def load_or_design(name):
        case = CASES[name]
        if case.source.endswith(".h5"):
            return netlmi.Bank.load(project_root / case.source)
        if case.source.endswith(".yaml"):
            return netlmi.design(netlmi.load_spec(project_root / case.source), **case.design)
        if case.source.startswith("cart"):
            spec = build_cart_spec(has_injection_names=case.source == "cart with injection names")
            return netlmi.design(netlmi.build_spec(spec), **case.design)
        return design_bank(case.source, **case.design)

    return load_or_design
