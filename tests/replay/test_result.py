"""The summary, the table and the plot of a replay."""

import pickle

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import netlmi
from netlmi.core.option_names import is_command_line
from tests.logs.synthetic import HEADER, simulate_cart, write_table

ROWS = simulate_cart(0, 100)[1]
LOG = pd.DataFrame(ROWS, columns=HEADER.split(","))


def test_summary_matches_command_output(run_cli, get_bank_path):
    result = netlmi.replay(get_bank_path(), write_table("log.csv", HEADER, ROWS))
    output = run_cli("run", get_bank_path(), "log.csv", "-oout.csv").stdout
    with is_command_line.set(True):
        assert output == f"{result.summary()}\n" == f"{result!r}\n"
    assert "<table" in result._repr_html_() and "dropped" not in output


def test_summary_lists_only_nonzero_drop_counts(get_bank_path):
    extra_rows = [(50, 40, "gps", 0.0), (60, 40, "gps", 1.0)]
    extra_rows += [row for row in ROWS if row[::2] == (40, "gps")]
    log = pd.DataFrame(sorted(ROWS + extra_rows), columns=LOG.columns)
    lines = netlmi.replay(get_bank_path(), log).summary().splitlines()
    drop_lines = [" ".join(line.split()) for line in lines if "dropped" in line]
    assert drop_lines == ["gps dropped: 2 too_old, 1 duplicates"]


def test_summary_names_keywords_for_python_caller(get_bank_path):
    summary = netlmi.replay(get_bank_path(), LOG[~LOG["arrival"].between(30, 70)]).summary()
    assert "health=True" in summary and "--" not in summary


def test_to_frame_indexes_estimates_by_period(get_bank_path):
    result = netlmi.replay(get_bank_path(), LOG)
    frame = result.to_frame()
    assert list(frame) == ["p", "certified"] and frame.index.tolist() == list(range(1, 101))
    assert_array_equal(frame["p"], result.estimates["p"])


def test_plot_of_pickled_result_returns_saved_figure(get_bank_path, tmp_path):
    result = pickle.loads(pickle.dumps(netlmi.replay(get_bank_path(), LOG, estimator="kalman")))
    figure = result.plot(tmp_path / "run.svg")
    assert_array_equal(figure.axes[0].lines[0].get_ydata(), result.estimates["p"])
    assert (tmp_path / "run.svg").exists()


@pytest.mark.parametrize("method", ["to_frame", "plot"])
def test_result_without_estimates_rejects_method(get_bank_path, method):
    result = netlmi.replay(get_bank_path(), LOG, keep_estimates=False)
    with pytest.raises(netlmi.InputError, match="keep_estimates=True"):
        getattr(result, method)()


def test_documented_class_paths_resolve(get_bank_path):
    result = netlmi.replay(get_bank_path(), LOG)
    assert isinstance(result.innovations["gps"], netlmi.replay.consistency.SensorConsistency)
    assert netlmi.replay.frozen.FrozenReading.__name__ == "FrozenReading"
