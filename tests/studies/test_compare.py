import pytest

import netlmi
from netlmi import InputError, NoDesignError
from netlmi.spec import with_design
from netlmi.studies.compare import compare_with_trade_off

GAIN_KINDS = ["constant", "linear", "quadratic", "scheduled"]


def test_comparison_has_summary_frame_and_plot(make_scalar_spec):
    comparison = netlmi.compare(make_scalar_spec(gaps="1..2"), periods=200)
    assert isinstance(comparison, dict) and list(comparison) == GAIN_KINDS
    assert repr(comparison).splitlines()[0].split() == [*GAIN_KINDS, "kalman"]
    assert comparison._repr_html_().count("verified") == 4

    frame = comparison.to_frame()
    bounds = [bank.rms for bank in comparison.values()]
    assert frame.loc[GAIN_KINDS, "rms"].tolist() == bounds
    assert frame.loc["kalman", "output_rms"] == comparison.errors["kalman"].output_rms
    (axes,) = comparison.plot().axes
    assert [bar.get_height() for bar in axes.patches[:4]] == bounds
    assert axes.get_legend_handles_labels()[1][0] == "rms (guaranteed)"


def test_comparison_presents_kinds_without_design(make_scalar_spec):
    comparison = netlmi.compare(make_scalar_spec(C=0))
    assert all(isinstance(result, NoDesignError) for result in comparison.values())
    assert repr(comparison).count("no design") == 4
    assert comparison.to_frame()["message"].str.contains("undetectable").all()
    assert comparison.plot().axes


def test_trade_off_includes_percentage_cap(make_scalar_spec):
    spec = with_design(make_scalar_spec(), criterion="variance", max_rms="101%")
    comparison = compare_with_trade_off(spec, periods=0, seed=0, progress=lambda _: None)
    assert "`max_rms` controls, with scheduled gains" in comparison.summary()
    lowest, capped, uncapped = (design["rms"] for design in comparison.trade_off)
    assert lowest < capped <= 1.01 * lowest < uncapped


def test_compare_rejects_negative_periods(make_scalar_spec):
    with pytest.raises(InputError, match="periods must be at least 0"):
        netlmi.compare(make_scalar_spec(), periods=-1)
