import pickle
from pathlib import Path

import numpy as np
import pytest

from netlmi import InputError
from netlmi.sweep import Point, SweepResult


def build_point(noise_rms, gaps, status="designed", **fields):
    values = {"noise_rms": noise_rms, "gaps": gaps}
    settings = {key: str(value) for key, value in values.items()}
    return Point(settings, status, values=values, **fields)


@pytest.fixture
def result():
    points = [
        build_point(2, "1..2", rms=3.0000001, guaranteed=True, scenarios=2, resumed=True),
        build_point(2, "1..4", "infeasible", message="<no gain>"),
        build_point(0.5, "1..2", rms=1.0, guaranteed=False, scenarios=2),
        build_point(0.5, "1..4", "infeasible", message="<no gain>"),
    ]
    return SweepResult(points, Path("table.csv"))


def test_result_is_picklable_list(result):
    assert isinstance(result, list) and result == list(result)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_summary_rounds_up_and_groups_messages(result):
    lines = repr(result).splitlines()
    assert [line.split()[2] for line in lines[2:6]] == ["3.00001", "infeasible", "1*", "infeasible"]
    assert "With noise_rms=2, gaps=1..4 and at 1 more: <no gain>" in lines
    assert lines[-1] == "Wrote table.csv. 1 of 4 points are from an earlier run."
    assert result._repr_html_().count("&lt;no gain&gt;") == 1


def test_frame_keeps_value_types(result):
    frame = result.to_frame()
    assert frame["noise_rms"].tolist() == [2, 2, 0.5, 0.5]
    assert frame["gaps"].tolist() == ["1..2", "1..4"] * 2
    dtypes = frame.dtypes[["noise_rms", "rms", "std", "scenarios"]]
    assert list(map(str, dtypes)) == ["float64", "float64", "float64", "Int64"]
    assert frame["rms"].isna().tolist() == [False, True] * 2


def test_plot_sorts_numeric_key_and_labels_lines(result, tmp_path):
    (axes,) = result.plot(tmp_path / "sweep.svg").axes
    assert [line.get_label() for line in axes.lines] == ["gaps=1..2", "gaps=1..4"]
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[0.5, 1], [2, 3]])
    assert "not a bound" in (tmp_path / "sweep.svg").read_text("utf-8")


def test_plot_accepts_only_swept_keys(result):
    assert list(result.plot(key="gaps").axes[0].lines[0].get_xdata()) == ["1..2", "1..4"]
    with pytest.raises(InputError, match="not 'rate'"):
        result.plot(key="rate")
