import sys
from dataclasses import replace

import numpy as np
import pytest

import netlmi
from netlmi import InputError
from netlmi.studies.dropout_result import Step

TABLES = {
    "constant": (Step(1, "met", 1.4), Step(2, "met", 4.2), Step(3, "infeasible")),
    "linear": (Step(1, "met", 1.0), Step(2, "bound", 80.0)),
    "quadratic": (),
}


@pytest.fixture(scope="module")
def result(make_scalar_spec):
    dropout = netlmi.max_dropout(make_scalar_spec(), bound=50, limit=2, table=True)
    return replace(dropout, tables=TABLES)


def test_summary_includes_table_only_if_tabulated(result):
    lines = repr(result).splitlines()
    assert lines[0].split()[:3] == ["max", "gap", "2,"]
    assert lines[-1].split() == ["3", "none", "-", "-"]
    assert "--limit" not in repr(result) and "<table" in result._repr_html_()
    assert "gaps up to" not in replace(result, is_tabulated=False).summary()


def test_frame_has_one_row_per_step(result):
    frame = result.to_frame()
    assert frame["gains"].tolist() == ["constant"] * 3 + ["linear"] * 2
    assert frame["gap"].tolist() == [1, 2, 3, 1, 2]
    np.testing.assert_array_equal(frame["rms"], [1.4, 4.2, np.nan, 1, 80])
    assert frame["std"].dtype == float


def test_plot_draws_each_gain_kind_and_bound(result):
    (axes,) = result.plot().axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), [1.4, 4.2, np.nan])
    assert axes.lines[-1].get_label() == "required bound: 50"
    assert (axes.get_yscale(), axes.get_ylabel()) == ("log", "guaranteed RMS error")
    assert "silence" in replace(result, max_silence=2).plot().axes[0].get_xlabel()


@pytest.mark.parametrize(
    ("suffix", "signature"), [("png", b"\x89PNG"), ("SVG", b"<?xml"), ("pdf", b"%PDF")]
)
def test_plot_file_is_reproducible_in_suffix_format(result, tmp_path, suffix, signature):
    paths = [tmp_path / f"{name}.{suffix}" for name in "ab"]
    for path in paths:
        result.plot(path)
    assert paths[0].read_bytes().startswith(signature)
    assert paths[0].read_bytes() == paths[1].read_bytes()
    assert sorted(tmp_path.iterdir()) == paths


@pytest.mark.parametrize("tables", [TABLES, {"scheduled": ()}, {"scheduled": (Step(1, "met", 0),)}])
def test_plot_labels_published_index(result, make_scalar_spec, tmp_path, tables):
    bank = netlmi.design(make_scalar_spec(), criterion="published")
    replace(result, bank=bank, tables=tables, bound=None).plot(tmp_path / "plot.svg")
    text = (tmp_path / "plot.svg").read_text(encoding="utf-8")
    assert "published index (not a bound)" in text and "guaranteed" not in text


def test_plot_rejects_unknown_suffix_and_missing_matplotlib(result, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"\.png, \.svg, \.pdf"):
        result.plot(tmp_path / "plot.jpg")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match=r"\[plot\]"):
        result.plot(tmp_path / "plot.png")
    assert not list(tmp_path.iterdir())
