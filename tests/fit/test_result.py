"""The summary and the table of a fit."""

import netlmi
from netlmi.core.option_names import is_command_line
from tests.logs.synthetic import CART_SPEC, simulate_cart


def test_summary_matches_command_output(fit):
    output = fit(CART_SPEC, simulate_cart(0, 100)[1]).stdout
    result = netlmi.fit_spec("start.yaml", "log.csv", no_bounds=True, output="new.yaml")
    with is_command_line.set(True):
        assert output == f"{result.summary()}\n" == f"{result!r}\n"
    assert "<p>Wrote new.yaml, with these changes:</p><table" in result._repr_html_()
    assert result.to_frame().loc["network.gaps"].tolist() == ["1..2", "1"]


def test_result_without_changes_has_empty_frame(fit):
    fit(CART_SPEC, simulate_cart(0, 100)[1])
    result = netlmi.fit_spec("new.yaml", "log.csv", no_bounds=True)
    assert result.summary().startswith("Fitted the spec. Nothing had to change.")
    assert result.to_frame().empty and list(result.to_frame()) == ["old", "new"]
