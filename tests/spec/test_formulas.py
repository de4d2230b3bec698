"""Formulas follow MATLAB and numpy semantics, and invalid ones are rejected."""

import json
import math
import random

import numpy as np
import pytest
import yaml
from scipy.linalg import block_diag

from netlmi import InputError
from netlmi.spec import build_spec, dump_spec
from netlmi.spec.errors import ValidationError
from netlmi.spec.formula.parser import evaluate_formula
from netlmi.spec.formula.scope import Quantity, Scope

A, BW = "[[0, 1], [-0.5, 1.5]]", "[[0.25], [1]]"
PARAMETERS = ("network:", "parameters: {k: 2, m: 2*k, θ: pi/6, M: [1 2; 3 5]}\nnetwork:")
M = np.array([[1.0, 2], [3, 5]])


def evaluate_values(text):
    parameters = {"k": [[2.0]], "m": [[4.0]], "M": M}
    return evaluate_formula(
        text, Scope({name: Quantity(np.array(rows)) for name, rows in parameters.items()})
    ).values


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[1 -2]", [1, -2]),
        ("[1 - 2]", -1),
        ("[1-2]", -1),
        ("[1- 2]", -1),
        ("[1 +2 + 3 -k]", [1, 5, -2]),
        ("[1, - 2]", [1, -2]),
        ("[k (3) (1 -2)]", [2, 3, -1]),
        ("[k *3 k/ 4 k ^ 2]", [6, 0.5, 4]),
        ("[k' -m']", [2, -4]),
        ("[max(1, -2) min(k -1, 5)]", [1, 1]),
        ("[1 +\n 2 3\n - 4 5]", [[3, 3], [-4, 5]]),
        ("[1 ...\n k; 3 4;]", [[1, 2], [3, 4]]),
        ("1 -2", -1),
        ("-2^2", -4),
        ("2^-1*4", 2),
        ("(2^3)^2 - 2**(3**2)", -448),
        ("8/2/2 - 1 - 1", 0),
        ("--k", 2),
        ("1.e1 + .5 + 010", 20.5),
        ("2.^[1 2] + 2./[1 2]", [4, 5]),
        ("3 × −k·π", -6 * math.pi),
        ("np.sqrt(2)*math.pi", math.sqrt(2) * math.pi),
        ("[round(2.5) round(-2.5) floor(-.5) ceil(.1)]", [3, -3, -1, 1]),
        ("atan2(1, -1) + arcsin(1)", 1.25 * math.pi),
        ("M*M'", M @ M.T),
        ("M.*M.T - M**2", M * M.T - M**2),
        ("M^2'", (M @ M).T),
        ("M^-2", [[31, -12], [-18, 7]]),
        ("M\\[1; 0] + inv(M)@[0; 1]", np.linalg.solve(M, [[1], [1]])),
        ("[1 0]/M", np.linalg.inv(M)[0]),
        ("diag(M)", [[1], [5]]),
        ("diag([1 k]') + 1", [[2, 1], [1, 3]]),
        ("blkdiag(M, 7, [])", block_diag(M, 7)),
        ("kron(eye(2), [1 k])", np.kron(np.eye(2), [1, 2])),
        ("[zeros(2) eye(2); -M ones(2, 2)]", np.block([[0 * M, np.eye(2)], [-M, 1 + 0 * M]])),
        ("[[1; 2], [3; 4]]", [[1, 3], [2, 4]]),
        ("[[1 2] [3 4]; 5 6 7 8]", [[1, 2, 3, 4], [5, 6, 7, 8]]),
        ("[[1, 2], [3, k]]", [[1, 2], [3, 2]]),
        ("np.block([[M, M], [M, np.zeros((2, k))]])", np.block([[M, M], [M, 0 * M]])),
        ("ones(2) + 0", np.ones((2, 2))),
        ("np.ones(2)", [1, 1]),
        ("eye(1, 3)", [1, 0, 0]),
        ("[np.float64(0.5), np.float64(2.0)]", [0.5, 2]),
    ],
)
def test_formula_evaluates_to_expected_value(text, expected):
    np.testing.assert_allclose(
        evaluate_values(text), np.atleast_2d(expected).astype(float), 1e-14, strict=True
    )


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (A, "[0 1; -k/m 3/k]"),
        (A, "[0, 1; -k/m, 3 / k];"),
        (A, "[0 1   % first row, [m]: it's\n      -k/m 3/k]  % done"),
        (A, "[0 1  # first row\n    # nothing\n      -k/m 3/k]  # done"),
        (A, "0.5*[0 2\n      -1 3]"),
        (A, "[0 -1/2; 1 1.5]';"),
        (A, "[0 0; 0 1] +\n    [0 1; -.5 .5]"),
        (A, "&a [[0, 1], [-k/m, max(1.5, 0)]]"),
        (A, "[[0, 1], [-k/m, 3/k]]"),
        (A, "[[0 1] [-0.5 1.5]]"),
        (A, "[eye(1, 2)*[0 1; 0 0]; [-.5, 1.5]]"),
        (A, "\n    [[ 0.   1. ]\n     [-0.5  1.5]]"),
        (A, "array([[ 0. ,  1. ],\n       [-0.5,  1.5]], dtype=float32)"),
        (A, "np.array([[0,1],[-1,3]])./[1 1; 2 2]"),
        (A, "\n    - [0, sqrt(1)]\n    - [-k/m, 3/k]"),
        (A, "\n    - 0 1\n    - -k/m 3/k"),
        (A, "|\n    0 1\n    -k/m 3/k"),
        (A, "0 1; -k/m 3/k"),
        (A, '"[0 1; -k/m 3/k]"'),
        (A, "[['0', 'k - 1'], [\"-k / m\", 1.5]]"),
        (BW, "[1/m; 1]"),
        (BW, "[1/m, 1]"),
        (BW, "['1 / m', 'k - 1']"),
        ("input: u,", "C: zeros(1, 2), D: [1]',"),
        ("input: u,", "C: 0*[1 1], D: max(1, 0),"),
        ("noise_rms: 10,", "noise_rms: [1 2]*[k; m],"),
        ("noise_rms: 10,", "R: 10^k,"),
        ("1000", "10^3"),
        ("0.001", "1/1000"),
        ("[0, 1, 2]", "0..k"),
        ("[1, 2, 3, 4, 5]", "[1:k, k + 1 m m+1]"),
        ("[1, 2, 3, 4, 5]", "1 .. round(10*sin(θ))"),
    ],
)
def test_unquoted_formula_is_accepted(load, yaml_loader, old, new):
    assert dump_spec(load(old, new, *PARAMETERS)) == dump_spec(load())


def test_name_with_brackets_is_not_evaluated(load):
    spec = load("  B:", "  states: [h (m), q (m/s)]\n  B:", "plant:", 'name: "a: [1 2]*3"\nplant:')
    assert (spec.name, spec.plant.states) == ("a: [1 2]*3", ("h (m)", "q (m/s)"))


def test_formula_is_accepted_in_json_and_python(load, base_text):
    tree = yaml.safe_load(base_text) | {
        "name": "tank",
        "parameters": {"k": 2, "v": np.array([1, 4])},
    }
    tree["plant"] |= {"A": [[0, "k - 1"], ["-1 / k", 1.5]], "Bw": "v'/4"}
    assert dump_spec(build_spec(tree)) == dump_spec(load())
    tree["parameters"]["v"] = [1, 4]
    assert dump_spec(load(text=json.dumps(tree, indent=1))) == dump_spec(load())


def test_long_rows_are_not_joined(load):
    Q = np.array([[2, 1, 0], [1, 2, 1], [0, 1, 2]]) / 3e5
    rows = "\n    ".join(" ".join(map(repr, row)) for row in Q.tolist())
    spec = load(BW, "ones(2, 3)", "disturbance_rms: 0.001", f"Q: [{rows}]")
    assert np.array_equal(spec.plant.Q, Q)


@pytest.mark.parametrize("format_array", [str, repr])
def test_numpy_output_is_accepted(load, format_array):
    rng = np.random.default_rng(0)
    for n in (1, 2, 3, 9, 12):
        A = rng.integers(-999, 999, (n, n)) / 8 * 10.0 ** rng.choice([0, -6])
        C = rng.integers(1, 999, n) / 64
        spec = load(
            text=f"plant:\n  A: {format_array(A)}\n  disturbance_rms: 1\nnetwork: {{gaps: 1}}\n"
            f"sensors:\n  y: {{C: {format_array(C)}, noise_rms: 1, delays: 0}}"
        )
        np.testing.assert_allclose(spec.plant.A, A, rtol=1e-8)
        np.testing.assert_allclose(spec.sensors[0].C, C, rtol=1e-8)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("[1/(k - 2); 1]", "division by zero"),
        ("[0^-1; 1]", "division by zero"),
        ("inv([.1 .2; .3 .6])", "singular"),
        ("[sqrt(-k); 1]", "sqrt of -2 is not a finite real"),
        ("[log(0); 1]", "not a finite real"),
        ("[(-8)^(1/3); 1]", "not a real number"),
        ("9^(9^9)", "too large"),
        ("1e99*1e99/1e99", "too large"),
        ("2^3^2", "(a^b)^c"),
        ("M^1001", "limit is 1,000"),
        ("M^0.5", "Use .^"),
        ("eye(1e9)", "100,000 entries"),
        ("zeros(0, 1e18)", "100,000 entries"),
        ("eye(-1)", "non-negative integers"),
        ("ones(9999, 1)*ones(1, 9999)", "100,000 entries"),
        ("kron(ones(300), ones(300))", "100,000 entries"),
        ("diag(ones(1, 9999))", "100,000 entries"),
        ("+".join(["ones(300)"] * 999), "10,000,000 steps"),
        ("(" * 5000 + "1" + ")" * 5000, "nested more than 20"),
        ("[M 0]", "2×2 block beside a 1×1"),
        ("[k -1; k - 1]", "Spaces are significant"),
        ("[1 2]*[1 2]", "1×2 matrix cannot be multiplied by a 1×2"),
        ("[1 2] + [1; 2]", "1×2 and 2×1"),
        ("np.eye(2)*M", "Write @"),
        ("[2k; 1]", "write * before 'k'"),
        ("2(k)", "* is missing"),
        ("k(2)", "not a function"),
        ("[sqrt (2); 1]", "no space"),
        ("sqr(2)", "mean sqrt?"),
        ("[K; 1]", "mean k?"),
        ("[1ms; 1]", "Only times and parameters take a unit"),
        ("5%", "percentage is allowed only"),
        ("k*[0,5 1]", "decimal comma"),
        ("k*[0,5; 1,5]", "both would fit"),
        ("[0,05*k; 1,5*k]", "decimal comma"),
        ("0,5*k", "decimals with a point"),
        ("sqrt(0,5)", "decimals with a point"),
        ("[[1. 2. ... 4.]\n   [1. 2. ... 4.]]", "truncate the printed array"),
        ("tf([1], [1 2])", "tf2ss"),
        ("__import__(os)", "unknown function"),
        ("np.load(k)", "unknown function"),
        ("k.real", "unknown name real"),
        ("noise/Bw.xlsx", ".csv, .mat or .npy"),
        ("k +", "unexpected end of expression"),
    ],
    ids=lambda text: text[:30],
)
def test_invalid_formula_error_names_key(load_error, text, reason):
    message = load_error(BW, f"'{text}'" if text.endswith("+") else text, *PARAMETERS)
    assert message.startswith("tank.yaml:4: plant.Bw: ") and "\n" not in message
    assert reason in message


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        ("{a: b, b: 1}", "a: a parameter can use only those above it"),
        ("{a: a + 1}", "a: a parameter can use only those above it"),
        ("{a: 1/0, b: a}", "a: there is a division by zero"),
        ("{a: 1, pi: 3}", "pi: pi already has a meaning"),
        ("{a: 1, b-c: 3}", "b-c: a parameter's name"),
        ("{a: 0,5}", "5: is there a decimal comma"),
        ("{a: }", "a: has no value"),
        ("{a: {b: 1}}", "a: expected a number"),
        ("{a: 1, h: 1, b: 2h}", "b: h is a unit of time and also a parameter"),
    ],
)
def test_invalid_parameter_reports_one_error(load_error, parameters, expected):
    message = load_error("0.001", "a", "plant:", f"parameters: {parameters}\nplant:")
    assert message.startswith(f"tank.yaml:1: parameters.{expected}") and "\n" not in message


@pytest.mark.parametrize("key", ["period", "delays", "clock_offset", "max_silence"])
def test_parameter_h_is_not_parsed_as_hours(key):
    def build_with_value(value):
        plant = {"A": 0.5, "disturbance_rms": 1, "period": 0.1}
        sensor = {"C": 1, "noise_rms": 1, "delays": 0}
        (plant if key == "period" else sensor)[key] = value
        sections = {"plant": plant, "sensors": {"a": sensor}, "network": {"gaps": 1}}
        return build_spec(parameters={"h": 2}, **sections)

    with pytest.raises(InputError, match="h is a unit of time and also a parameter"):
        build_with_value("2h")
    assert dump_spec(build_with_value("2*h")) == dump_spec(build_with_value(4))
    assert key != "delays" or build_with_value("[0 h]").sensors[0].delays == (0, 2)


def test_parameter_loads_from_file(load, tmp_path):
    np.save(tmp_path / "K (1).npy", [[0, 2], [-1, 3]])
    spec = load(A, "K/2", "plant:", "parameters:\n  K: K (1).npy\nplant:")
    assert dump_spec(spec) == dump_spec(load())


def generate_formula(rng, depth):
    """Return a random formula with minimal parentheses, its precedence and its value."""
    if not depth or rng.random() < 0.2:
        text, number = rng.choice([("k", 2), ("pi", math.pi), ("3", 3), (".5", 0.5), ("2e-1", 0.2)])
        return text, 4, number
    (a, left_precedence, x), (b, right_precedence, y) = (
        generate_formula(rng, depth - 1) for _ in "ab"
    )
    operator, space = rng.choice("+-*/^nf"), rng.choice(["", " "])
    if operator == "f":
        return f"cos({a})", 4, math.cos(x)
    if operator == "n":
        return f"-{a if left_precedence > 1 else f'({a})'}", 2, -x
    if operator == "^":
        return f"{a if left_precedence == 4 else f'({a})'}{space}^{space}2", 3, x**2
    precedence = int(operator in "*/")
    a, b = (
        (a if left_precedence >= precedence else f"({a})"),
        (b if right_precedence > precedence else f"({b})"),
    )
    number = x / y if operator == "/" else {"+": x + y, "-": x - y, "*": x * y}[operator]
    return f"{a}{space}{operator}{space}{b}", precedence, number


def test_random_formula_row_matches_python():
    rng, compared_count = random.Random(0), 0
    for _ in range(300):
        try:
            row = [generate_formula(rng, 4) for _ in range(3)]
        except ZeroDivisionError:
            continue
        text = rng.choice([" ", ", ", "  "]).join(formula[0] for formula in row)
        np.testing.assert_allclose(
            evaluate_values(f"[{text}]")[0], [formula[2] for formula in row], 1e-9, 1e-12
        )
        compared_count += 1
    assert compared_count > 250


FUZZ_TOKENS = [
    *"[[]](),;+-*/^'\\@:% \n.",
    *(
        "k",
        "M",
        "0",
        "1",
        "2",
        ".5",
        "1e99",
        "1e-320",
        "400",
        "10ms",
        "5Hz",
        "..",
        "...",
        ".*",
        ".^",
    ),
    *("eye(", "zeros(", "diag(", "inv(", "sqrt(", "kron(", "max(", "blkdiag(", "np.ones((", "[]"),
]


def test_random_tokens_evaluate_or_raise_validation_error():
    rng, accepted_count = random.Random(1), 0
    for _ in range(10_000):
        text = "".join(rng.choices(FUZZ_TOKENS, k=rng.randint(1, 7)))
        text += ")" * (text.count("(") - text.count(")")) + "]" * (
            text.count("[") - text.count("]")
        )
        try:
            assert np.isfinite(evaluate_values(text)).all(), text
            accepted_count += 1
        except ValidationError as error:
            assert str(error), text
    assert 500 < accepted_count < 5000


def test_random_tokens_load_or_raise_input_error(load):
    rng, accepted_count = random.Random(2), 0
    keys = [A, BW, "0.001", "1000", "0.1", "10,", "[0, 1, 2]", "[1, 2, 3, 4, 5]", "2*k"]
    for _ in range(500):
        text = "".join(rng.choices([*FUZZ_TOKENS, *'{}#"&', ": "], k=rng.randint(1, 3)))
        try:
            dump_spec(load(*PARAMETERS, rng.choice(keys), text, "plant:", "plant:\n  period: 5ms"))
            accepted_count += 1
        except InputError as error:
            assert "tank.yaml:" in str(error)
    assert 10 < accepted_count < 250
