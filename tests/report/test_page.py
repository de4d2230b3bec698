import json
import re
import sys
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

import netlmi
from netlmi import InputError, VerificationError
from netlmi.bank.summary import explain_bounds
from netlmi.certificate.claims import compute_rms_contributions
from netlmi.certificate.contributions import compute_tolerance_fractions
from netlmi.report import write_report
from netlmi.report.error_bound import format_percentage
from netlmi.simulation import formatting, simulate, worst_case
from netlmi.simulation.conditions import resolve_conditions
from netlmi.simulation.error_bound import simulate_error_bound
from netlmi.simulation.results import describe_criterion_choice
from tests.simulation.banks import design_cart, design_deadband, design_link

pytestmark = pytest.mark.usefixtures("limited_worst_case_search")


class ParsedPage(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.parts = [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.parts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        if self.tags[-1:] != ["style"]:
            self.parts.append(data)


@pytest.fixture
def render_report(tmp_path):
    def render(bank, **options):
        write_report(bank, tmp_path / "page.html", periods=300, **options)
        return ParsedPage(tmp_path / "page.html")

    return render


@pytest.mark.parametrize("name", ["vehicle", "dc-motor"])
def test_report_is_complete_and_self_contained(design_bank, render_report, name):
    bank = design_bank(name, lyapunov="common")
    page, errors = render_report(bank), simulate(bank, periods=300).errors
    for sentence in [*explain_bounds(bank).items, *bank.assumptions]:
        assert page.text.count(sentence) == 1
    for label, value in bank.summary().blocks[0].rows:
        assert f"{label} {value}" in page.text
    assert page.text.index("Guaranteed bound") < page.text.index("Under the assumptions")
    for source, term in compute_rms_contributions(bank):
        assert re.search(rf"{source} [a-z ]+ \S+ {term / bank.rms**2:.1%}", page.text)
    row = " ".join(formatting.format_measure(column, "state_rms") for column in errors.values())
    assert f"states, all periods {row}" in page.text
    assert (
        f"Worst case found {formatting.format_number(worst_case(bank, tries=30).rms)}" in page.text
    )
    assert not re.search(r"\b(nan|inf|None)\b", page.text)

    assert page.tags.count("svg") == 3
    assert not {"script", "link", "img", "iframe", "a"} & set(page.tags)
    ids = [value for key, value in page.attributes if key == "id"]
    links = [v for k, v in page.attributes if k.endswith(("href", "src"))]
    links += re.findall(r"url\((.*?)\)", " ".join(value for _, value in page.attributes))
    assert len(ids) == len(set(ids))
    assert links and set(links) <= {f"#{element_id}" for element_id in ids}


def test_published_index_is_not_labelled_bound(design_bank, render_report):
    bank = design_bank("example1", lyapunov="common")
    hint = describe_criterion_choice(simulate(bank, periods=300))
    text = render_report(bank).text.replace(hint, "").replace("criterion variance guaranteed", "")
    text = re.sub("Error bound at run time.*Gains by gap", "", text)  # valid for any gains
    text = text.replace("lower bound", "", 1)  # the solver's limit on the index
    assert "Published index, not a bound" in text
    assert not re.search("bound|guarantee", text.replace("not a bound", ""), re.IGNORECASE)


def test_headline_bars_share_one_scale(design_bank, tmp_path):
    bank = design_bank("tracker", criterion="variance")
    write_report(bank, tmp_path / "page.html", periods=300)
    page = (tmp_path / "page.html").read_text("utf-8")
    tiles = re.findall(r"<strong>([\d.]+)</strong>\s*<div class=\"bar\">.*?width: ([\d.]+)%", page)
    values, widths = np.array(tiles, dtype=float).T
    assert len(values) == 6
    assert widths == pytest.approx(100 * values / values.max(), abs=0.1)


def test_report_escapes_names(load_spec_dict, render_report):
    names = ["</title><script>x()</script>", "$a_{$ <b>&amp;", '_温度 id="x" url(#y)', "{{ 7*7 }}"]
    spec_data = load_spec_dict("tracker", gaps="1..2")
    spec_data["sensors"] = {names[1]: spec_data["sensors"]["position"]}
    spec_data["outputs"]["names"] = [names[2]]
    spec_data["plant"]["states"] = [names[3], "speed"]
    bank = netlmi.design(netlmi.build_spec(spec_data), lyapunov="common")
    page = render_report(replace(bank, name=names[0]))
    assert not {"script", "b"} & set(page.tags)
    assert all(name in page.text for name in names)
    assert f"error of {names[2]}" in page.parts  # in a plot


def test_command_is_deterministic(design_bank, run_cli, tmp_path):
    design_bank("tracker", lyapunov="common").save(tmp_path / "bank.h5")
    for name in ("a.html", "new/b.html"):
        result = run_cli("report", "bank.h5", "-o", name, "--periods", 1, "--json")
    assert (tmp_path / "a.html").read_bytes() == (
        tmp_path / json.loads(result.stdout)["report"]
    ).read_bytes()
    original_bytes = (tmp_path / "bank.h5").read_bytes()
    assert run_cli("report", "bank.h5", "-o", "bank.h5").exit_code == 2
    assert (tmp_path / "bank.h5").read_bytes() == original_bytes


def test_failure_preserves_existing_file(design_bank, render_report, tmp_path, monkeypatch):
    bank = design_bank("tracker", lyapunov="common")
    (tmp_path / "page.html").write_text("old")
    with pytest.raises(VerificationError):
        render_report(bank.replace_parts(certificate=replace(bank.certificate, rms=bank.rms / 2)))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match=r"\[plot\]"):
        render_report(bank)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_report_counts_periods_below_limits(design_bank, render_report):
    bank = design_bank("vehicle", lyapunov="common")
    run = simulate_error_bound(bank, resolve_conditions(bank, traffic="bursty"), 300, 0)
    sorted_bounds = np.sort(run.bounds, axis=0)
    limits = [sorted_bounds[75, 0], sorted_bounds[200, 1]]
    text = render_report(bank, limit=limits).text
    for k, percentage in enumerate(["25%", "66.66%"]):
        row = re.search(rf"{bank.model.outputs[k]} bursty losses ((?:[\d.]+ ){{5}})(\S+)", text)
        *percentiles, limit = map(float, row[1].split())
        expected = sorted_bounds[[149, 284, 296, 299], k]
        assert (expected <= percentiles).all() and percentiles == pytest.approx(expected, rel=1e-3)
        assert (limit, row[2]) == (pytest.approx(limits[k], rel=1e-5), percentage)


def test_format_percentage_rounds_down():
    percentages = [format_percentage(count, 100_000) for count in (0, 29_000, 99_999, 100_000)]
    assert percentages == ["0%", "29%", "99.99%", "100%"]


@pytest.mark.parametrize(
    ("limit", "message"),
    [("0", "positive"), ("nan", "finite"), ("1,2", "one for each"), ("", "one"), ("1m", "numbers")],
)
def test_command_rejects_invalid_limit(design_bank, run_cli, tmp_path, limit, message):
    design_bank("tracker", lyapunov="common").save(tmp_path / "bank.h5")
    result = run_cli("report", "bank.h5", "-o", "page.html", "--limit", limit)
    assert result.exit_code == 2 and message in result.stderr
    assert not (tmp_path / "page.html").exists()


@pytest.mark.parametrize("criterion", ["guaranteed", "variance"])
def test_horizon_report_lists_packets(render_report, criterion):
    bank = design_cart(criterion)
    page = render_report(bank)
    assert "gps 6 9 10 wheel 0 4 7 beacon 1 2 unlimited" in page.text
    assert re.search(r"\d% of the bound .* The true worst case lies between", page.text)
    assert not re.search(r"\b(nan|inf|None|index|scenarios?)\b", page.text)
    assert ("Gains by timer" in page.text) == ("Guaranteed bound" in page.text) == bank.has_rms
    assert page.tags.count("svg") == 2 + bank.has_rms


def test_report_lists_tolerance_fractions(render_report, load_case_spec):
    bank = netlmi.design(load_case_spec("spring"))
    text = render_report(bank).text
    fractions = compute_tolerance_fractions(bank)
    assert f"m 1.8 2.2 {fractions['m']:.1%} k 45 55 {fractions['k']:.1%}" in text
    assert "speed_tolerance model error" in text
    assert "Of 4 corners" in text and "Envelope: satisfied" in text


def test_report_shows_design_range(design_bank, render_report):
    text = render_report(design_bank("bicycle", criterion="guaranteed")).text
    assert "design range range knots v 10..40 10..40" in text


def test_report_shows_links_and_outages(render_report):
    bank = design_link(loss_probability=0.3, mean_burst_length=3)
    text = render_report(bank).text
    mean_time = 1 / (5 * 0.3 * (1 / 3) * (2 / 3) ** 7)  # f p (1 − q) q^max_lost
    assert f"mean time between outages is {mean_time:.4g} s" in text
    assert "y 5 30% 3 7" in text and "std above the bound" in text


def test_report_qualifies_deadband_worst_case(render_report):
    text = render_report(design_deadband("horizon")).text
    assert "y 0.3 2 20" in text and "a deadband sensor may not attain it" in text
