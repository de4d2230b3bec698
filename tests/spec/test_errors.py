"""An invalid or oversized spec is rejected with the file, line, key and reason."""

import random

import pytest

from netlmi import InputError
from netlmi.spec import limits, load_spec

pytestmark = pytest.mark.usefixtures("yaml_loader")

A, BW, GAPS = "[[0, 1], [-0.5, 1.5]]", "[[0.25], [1]]", "[1, 2, 3, 4, 5]"
PATTERNS = "patterns: [[level], [level, flow]]"
KNOWN = ("{rate_rms: 1000}", "{known: true}")
MEASURED = ("input: u", "C: [0, 1]")
END = "flow]]\n"

# Each case has the text replacements, the message's prefix, and substrings of the message.
ERROR_CASES = [
    (("  B:", "  A: 1\n  B:"), "3: plant.A", "duplicate key: it is also on line 2"),
    (("  flow:", "  level: {}\n  flow:"), "15: sensors.level", "duplicate key"),
    (("noise_rms: 0.1", "noise_rsm: 0.1"), "13: sensors.level.noise_rsm", "mean 'noise_rms'?"),
    (("  Bw:", "  bw:"), "4: plant.bw", "mean 'Bw'?"),
    (("inputs:", "input:"), "6: input", "mean 'inputs'?"),
    (("  patterns", "patterns"), "18: patterns", "under 'network'"),
    (("delays: [1]", "delays:1"), "15: sensors.flow.delays:1", "space after the colon"),
    (("    noise_rms: 0.1\n", ""), "11: sensors.level.noise_rms", "missing"),
    ((BW, ""), "4: plant.Bw", "has no value"),
    (("  B: [[0], [2]]\n", ""), "1: plant.B", "'u' would have no effect"),
    ((A, "[[0, 1, 2], [3, 4, 5]]"), "2: plant.A", "such as 2×2", "is 2×3"),
    ((A, "[0, 1, -0.5, 1.5]"), "2: plant.A", "square", "4 numbers"),
    ((A, "[0 1; 2]"), "2: plant.A", "row 2 has 1 number, but row 1 has 2"),
    ((A, "[]"), "2: plant.A", "square"),
    (("[[0], [2]]", "[[0, 2]]"), "3: plant.B", "must be 2×1", "is 1×2"),
    (("C: [1, 0]", "C: [1, 0, 0]"), "12: sensors.level.C", "must be 1×2", "is 1×3"),
    (("C: [1, 0]", "C: [1 0 0; 0 1 0]"), "12: sensors.level.C", "must be 1×2", "is 2×3"),
    (("0.001", "[1, 2]"), "5: plant.disturbance_rms", "must be 1×1", "is 1×2"),
    ((A, "[[0, 1],\n  [.nan, 1]]"), "3: plant.A", "row 2, column 1", "NaN"),
    ((A, "[0 Inf; 1 1]"), "2: plant.A", "row 1, column 2", "finite"),
    ((A, "[0,,1; 2, 3, 4]"), "2: plant.A", "not valid YAML"),
    ((A, "[0 1; -1/0 1.5]"), "2: plant.A", "division by zero"),
    (("0.1", "NaN"), "13: sensors.level.noise_rms", "NaN"),
    (("0.1", "1e999"), "13: sensors.level.noise_rms", "finite"),
    (("0.1", "0x10"), "13: sensors.level.noise_rms", "expected a number"),
    (("0.1", "true"), "13: sensors.level.noise_rms", "expected a number"),
    (("0.1", "-0.1"), "13: sensors.level.noise_rms", "negative"),
    (("0.001", "-1"), "5: plant.disturbance_rms", "negative"),
    (("1000", "-1"), "7: inputs.u.rate_rms", "negative"),
    ((GAPS, "0..5"), "17: network.gaps", "at least 1, but one is 0"),
    ((GAPS, "5..1"), "17: network.gaps", "empty"),
    ((GAPS, "1:0:5"), "17: network.gaps", "empty"),
    ((GAPS, "1-5"), "17: network.gaps", "1..5"),
    ((GAPS, "[]"), "17: network.gaps", "at least one gap"),
    (("[0, 1, 2]", "0.2"), "14: sensors.level.delays", "whole number of periods"),
    (("[0, 1, 2]", "-1..2"), "14: sensors.level.delays", "at least 0"),
    (("[level, flow]", "[level, flwo]"), "18: network.patterns", "'flwo'", "mean 'flow'?"),
    ((PATTERNS, "patterns: [[level]]"), "18: network.patterns", "flow is in no pattern"),
    ((PATTERNS, "patterns: [level, flow]"), "18: network.patterns", "ambiguous"),
    ((PATTERNS, "patterns: [[level, flow], []]"), "18: network.patterns", "empty"),
    ((PATTERNS, "patterns: al"), "18: network.patterns", "mean 'all'?"),
    ((PATTERNS, "packets: [[level, flow]]"), "15: sensors.flow.delays", "same packet"),
    ((PATTERNS, "packets: [[flow], [flow]]"), "18: network.packets", "two packets"),
    (
        ("delays: [1]", "delays: 0..2", END, END + "  packets: [[level, flow]]"),
        "18: network.patterns",
        "splits the packet",
    ),
    (("  B:", "\tB:"), "3: plant.B", "tab"),
    (("    noise_rms: 0.1", "\tnoise_rms: 0.1", "    delays", "   delays"), "13: sensors", "tab"),
    (("0.1", "0,1"), "13: sensors.level.noise_rms", "decimal comma"),
    (("0.001", "0,001"), "5: plant.disturbance_rms", "decimal comma"),
    (("1000", "1,000"), "7: inputs.u.rate_rms", "decimal comma"),
    (("noise_rms: 10", "noise_rms: 0,1"), "15: sensors.flow.noise_rms", "Write 0.1"),
    ((A, "[0 1; -0,5 1,5]"), "2: plant.A", "decimal comma"),
    ((A, "[[0, 1], [-0,5, 1,5]]"), "2: plant.A", "decimal comma"),
    (("C: [1, 0]", "C: [0,5, 0]"), "12: sensors.level.C", "decimal comma"),
    ((BW, "[0,25; 1,5]"), "4: plant.Bw", "both would fit"),
    ((BW, "[[0,05], [1,5]]"), "4: plant.Bw", "both would fit"),
    ((BW, "[[0,5, 1], [2, 1,5]]"), "4: plant.Bw", "both would fit"),
    ((BW, "[1 0; 0 1]", "0.001", "[0,01]"), "5: plant.disturbance_rms", "both would fit"),
    (KNOWN, "15: sensors.flow.input", "'u' is known"),
    ((*KNOWN, *MEASURED, "flow", "u"), "15: sensors.u", "known input has this name"),
    (("input: u", "input: v"), "15: sensors.flow.input", "unknown input 'v'"),
    (("input: u", "input: u, C: [1, 0]"), "15: sensors.flow", "not both"),
    (("{rate_rms", "{known: true, rate_rms"), "7: inputs.u", "not both"),
    (("input: u, ", ""), "15: sensors.flow", "or 'input'."),
    (("  B:", "  states: [a]\n  B:"), "3: plant.states", "1 name", "need 2"),
    (("  B:", "  states: [a, a]\n  B:"), "3: plant.states", "twice"),
    (("  B:", "  states: [a, u]\n  B:"), "3: plant.states", "both a state and an input"),
    (("  B:", "  continuous: true\n  B:"), "3: plant.continuous", "plant.period"),
    (("  B:", "  period: 0\n  B:"), "3: plant.period", "above 0"),
    (
        (GAPS, "3..5", "delays: [1]", "delays: 1, max_silence: 2"),
        "15: sensors.flow.max_silence",
        "smallest gap is 3",
    ),
    ((END, END + "design: {gains: liner}"), "19: design.gains", "mean 'linear'?"),
    ((END, END + "design: {tolerance: 0}"), "19: design.tolerance", "between 1e-05 and 1"),
    ((END, END + "stochastic: {delay_probabilities: [0.5, 0.4]}"), "19: stochastic", "up to 0.9"),
    ((END, END + "stochastic: {initial_mean: [1, 2]}"), "19: stochastic", "must be 1×3"),
    (
        (END, END + "stochastic: {initial_covariance: [1 -.9 -.9; -.9 1 -.9; -.9 -.9 1]}"),
        "19: stochastic.initial_covariance",
        "semidefinite",
    ),
    ((END, END + 'name: "a\\nb"'), "19: name", "control character"),
    ((END, END + "---\nname: b"), "20", "second document"),
    ((A, "[[0, 1], [-0.5, 1.5]"), "3: plant.A", "opened on line 2"),
    ((A, "!!python/name:math.pi"), "2: plant.A", "tag"),
    ((A, "&a [*a]"), "2: plant.A", "alias *a"),
    (("0.1", "0.1\0"), "13", "U+0000"),
    ((GAPS, "1..99999999999"), "17: network.gaps", "99,999,999,999 gaps", "limit is 1,000"),
    ((GAPS, "1e50"), "17: network.gaps", "limit is 1,000"),
    (("[0, 1, 2]", "0:501"), "14: sensors.level.delays", "largest is 501", "limit is 500"),
    ((A, "[" * 5000), "2: plant.A", "nested more than 20"),
    ((A, "[&a 1" + ", *a" * 1001 + "]"), "2: plant.A", "1,000 aliases"),
]


@pytest.mark.parametrize("case", ERROR_CASES, ids=lambda case: f"{case[1]} {case[2]}")
def test_invalid_value_reports_one_error(load_error, case):
    changes, prefix, *parts = case
    message = load_error(*changes)
    assert message.startswith(f"tank.yaml:{prefix}")
    assert all(part in message for part in parts), message
    assert "\n" not in message


def test_errors_are_listed_in_line_order(load_error):
    message = load_error(
        *(A, "[[0, nan], [x, 1.5]]", "  B: [[0], [2]]", "\tB: [0, 1, 2]", "0.1", "-0.1"),
        *("input: u", "input: u, input: u", GAPS, "0", "[level, flow]", "[level, gps]"),
    )
    header, *lines = message.split("\n  ")
    assert header == "the spec has 8 errors:"
    assert [int(line.split(":")[1]) for line in lines] == [2, 2, 3, 3, 13, 15, 17, 18]


def render_spec_with_sensors(count, delays):
    sensors = "".join(f"  s{i}: {{C: 1, noise_rms: 1, delays: {delays}}}\n" for i in range(count))
    return f"plant: {{A: 1, disturbance_rms: 1}}\nnetwork: {{gaps: 1..2}}\nsensors:\n{sensors}"


def test_scenario_limit_is_checked_without_enumeration(load_error):
    message = load_error(text=render_spec_with_sensors(12, "0..9"))
    assert f"{2 * (11**12 - 1):,} scenarios" in message
    assert "network.packets" in message


def test_limits_are_inclusive(load, load_error):
    spec = load(GAPS, "1..1000", "[0, 1, 2]", "0..500")
    assert (len(spec.network.gaps), len(spec.sensors[0].delays)) == (1000, 501)
    assert "61 sensors; the limit is 60" in load_error(text=render_spec_with_sensors(61, 0))

    def build_state_changes(n):
        return "A: 1", f"A: {[[0] * n] * n}", "C: 1", f"C: {[1] * n}"

    assert len(load(*build_state_changes(120), text=render_spec_with_sensors(1, 0)).plant.A) == 120
    assert "121 states" in load_error(
        *build_state_changes(121), text=render_spec_with_sensors(1, 0)
    )


def test_alias_expansion_is_limited(load_error):
    levels = "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(12))
    assert "the limit is 100,000" in load_error(text="a0: &a0 1\n" + levels)
    assert "the limit is 100,000" in load_error(GAPS, f"[&a {'1 ' * 1000}{', *a' * 100}]")


def test_non_spec_file_is_rejected(load_error, tmp_path):
    assert "limit is 2,000,000" in load_error(text="#" * (limits.MAX_FILE_BYTES + 1))
    assert "100,001 lines" in load_error(text="\n" * limits.MAX_LINES)
    assert "at least 500 errors" in load_error(text="".join(f"k{i}: 1\n" for i in range(600)))
    assert "netlmi init" in load_error(text="# nothing yet\n")
    assert "found a list" in load_error(text="- 1\n")
    assert "Save it as UTF-8" in load_error(text=b"\x89HDF\x81\x8d")
    with pytest.raises(InputError, match=r"absent\.yaml: No such file"):
        load_spec(tmp_path / "absent.yaml")


@pytest.mark.parametrize(("name", "encoding"), [("уровень", "cp1251"), ("温度", "gbk")])
def test_name_in_unsupported_encoding_is_rejected(load, load_error, base_text, name, encoding):
    assert "line 11 has a name" in load_error(
        text=base_text.replace("level", name).encode(encoding)
    )
    assert load(text=f"# {name}\n{base_text}".encode(encoding)).sensors[0].name == "level"


def test_random_typos_load_or_raise_input_error(load, base_text):
    rng = random.Random(0)
    typos = [*" \t\n,;:[]{}-.#&*!'\"%?|0x", "", "null", "[]", "{}", "<<: ", "1e400"]
    rejected_count = 0
    for _ in range(200):
        text = base_text
        for _ in range(rng.randint(1, 3)):
            offset = rng.randrange(len(text))
            text = text[:offset] + rng.choice(typos) + text[offset + rng.choice([0, 1, 1, 6]) :]
        try:
            load(text=text)
        except InputError as error:
            assert "tank.yaml" in str(error)
            rejected_count += 1
    assert 100 < rejected_count < 200
