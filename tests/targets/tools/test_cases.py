"""Tests of the coverage of the targets' test traffic."""

from netlmi.runtime.faults import KINDS
from tests.targets.cases import CASES, compute_expected_results, generate_traffic


def test_cases_cover_every_fault_kind_and_healthy_periods(get_case_bank):
    fault_masks = set()
    for name, case in CASES.items():
        bank = get_case_bank(name)
        fault_masks |= set(
            compute_expected_results(bank, generate_traffic(bank), case.options)["faults"].tolist()
        )
    assert 0 in fault_masks
    for bit, kind in enumerate(KINDS):
        assert any(mask >> bit & 1 for mask in fault_masks), kind
