"""The range of a formula encloses every value that it takes within the tolerances."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

from netlmi.spec.errors import SpecLocation, ValidationContext, ValidationError
from netlmi.spec.formula.functions import FUNCTIONS, SIZED_FUNCTIONS
from netlmi.spec.formula.parser import evaluate_formula
from netlmi.spec.formula.scope import Quantity, Scope
from netlmi.spec.interval.functions import INTERVAL_FUNCTIONS
from netlmi.spec.sections.parameters import populate_scope

BINARY = ["atan2", "hypot", "min", "max"]
UNARY = [name for name in INTERVAL_FUNCTIONS if name not in BINARY]
RANGES = {"a": (1.8, 2.2), "b": (-0.3, 0.5), "c": (-3.3, -2.9)}


def build_scope(ranges):
    root = SpecLocation(ValidationContext())
    populate_scope(
        {"parameters": {name: f"{low!r} .. {high!r}" for name, (low, high) in ranges.items()}}, root
    )
    return root.context.scope


def sample_formula(text, ranges, count=12):
    """Evaluate `text` at the corners of `ranges` and at `count` random interior points."""
    interior_points = np.random.default_rng(0).uniform(
        *np.transpose(list(ranges.values())), (count, len(ranges))
    )
    points = [*itertools.product(*ranges.values()), *interior_points]
    scopes = (
        Scope(
            {name: Quantity(np.array([[value]])) for name, value in zip(ranges, point, strict=True)}
        )
        for point in points
    )
    return np.array([evaluate_formula(text, scope).values for scope in scopes])


def assert_enclosure(text, ranges=RANGES, count=12):
    """Assert that the range of `text` encloses its samples, and return both."""
    quantity = evaluate_formula(text, build_scope(ranges))
    low, high = quantity.compute_bounds()
    values = sample_formula(text, ranges, count)
    is_exact = low == high
    assert (((low <= values) & (values <= high)) | is_exact).all(), text
    assert np.allclose(values[:, is_exact], low[is_exact], rtol=1e-12, atol=1e-12), text
    if quantity.uncertain:  # the stored text must be an equivalent formula
        reparsed = evaluate_formula(quantity.uncertain.text, build_scope(ranges))
        assert reparsed.uncertain.text == quantity.uncertain.text
        assert np.allclose(reparsed.values, quantity.values, rtol=1e-13, atol=1e-13), text
    return low, high, values


def test_every_function_has_interval_extension():
    others = {"diag", "blkdiag", "kron", "inv", "transpose", "array", *SIZED_FUNCTIONS}
    assert FUNCTIONS.keys() == INTERVAL_FUNCTIONS.keys() | others


@pytest.mark.parametrize("name", UNARY)
def test_unary_function_encloses_range_and_slope(name):
    """Subtracting the secant exposes a wrong derivative, which the naive range would hide."""
    bounded_count = 0
    for low, high in [(0.31, 0.33), (-0.9, 0.4), (1.4, 1.7), (-4, -2.8), (0, 0.9), (4.6, 6.4)]:
        ranges = {"x": (low, high)}
        try:
            enclosure = assert_enclosure(f"{name}(x)", ranges, count=8)
        except ValidationError:
            continue
        bounded_count += 1
        secant = float(((enclosure[2][1] - enclosure[2][0]) / (high - low)).item())
        assert_enclosure(f"{name}(x) - {secant!r}*x", ranges, count=8)
    assert bounded_count >= 3


def generate_formula(rng, depth):
    if not depth:
        return rng.choice(["a", "b", "c", "0.7", "2"])
    x, y = (generate_formula(rng, depth - rng.integers(1, depth + 1)) for _ in range(2))
    return rng.choice(
        [
            *(f"({x}) {operator} ({y})" for operator in "+-*/\\"),
            f"{rng.choice(UNARY)}({x})",
            f"{rng.choice(BINARY)}({x}, {y})",
            f"-({x})^{rng.choice([2, 3, -1, -2, 0.5, 0])}",
            f"({x})^({y})",
        ]
    )


def test_random_formula_range_encloses_samples():
    rng = np.random.default_rng(1)
    bounded_count = 0
    for _ in range(120):
        text = generate_formula(rng, 3)
        try:
            evaluate_formula(text, build_scope(RANGES))
        except ValidationError:
            continue
        assert_enclosure(text, count=6)
        bounded_count += 1
    assert bounded_count > 60


@pytest.mark.parametrize(
    "text",
    [
        "[a b; 1 c]*[c 1; b a]'",
        "inv([a b; 1 c])",
        "[a b; 1 c]\\[1; a]",
        "[1 a]/[a b; 1 c]",
        "[a b; 1 c]^3 - [a b; 1 c]^-2",
        "[a b; 1 c]^0",
        "inv([0 a; c 0])",
        "kron([a 1], [b; c]) + kron(eye(2), a)",
        "blkdiag(a, [b 1], 2)",
        "diag([a b 3])*diag([a 1 c; 1 2 3; b b b])",
        "transpose([a b]).^2 ./ [c; 2] .* 3",
        "[a, -2].^[b, 3]",
        "[[a b], [c 1], zeros(1, 0);]",
        "np.array([[a, b], [1, -c]]) @ np.eye(2) ** 2",
        "sqrt([a 0; 1 b^2])",
        "2.^-[a b]'",
    ],
)
def test_matrix_formula_range_encloses_samples(text):
    assert_enclosure(text)


@pytest.mark.parametrize(
    ("text", "slack"),
    [("-c/a", 1e-12), ("a*c/(a - c)", 0.2), ("a^2 - 3*a", 0.35), ("inv([a 0.3; 0.3 -c])", 0.05)],
)
def test_radius_is_nearly_minimal(text, slack):
    """Naive intervals would overestimate the second case threefold, and the third sixfold."""
    low, high, values = assert_enclosure(text)
    nominal = evaluate_formula(text, build_scope(RANGES)).values
    radius = np.maximum(high - nominal, nominal - low)
    assert (radius <= (1 + slack) * np.abs(values - nominal).max(axis=0)).all()


def test_independent_entry_stays_exact():
    low, high, _ = assert_enclosure("eye(3) + 0.1*(diag([a 3 c])\\[1 0 0; 1 1 0; 0 0 1]) + (a - a)")
    assert (low != high).tolist() == np.diag([True, False, True]).tolist()


def test_rounding_is_outwards():
    ranges = {"x": (0.1, 0.3), "y": (0.7, 1.1)}
    low, high = evaluate_formula("(x + 0.2)/3*y", build_scope(ranges)).compute_bounds()
    exact = [
        (Fraction(x) + Fraction(0.2)) / 3 * Fraction(y)
        for x, y in zip(*ranges.values(), strict=True)
    ]
    assert Fraction(low.item()) < exact[0] < exact[1] < Fraction(high.item())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1/b", "division by 'b', which may be zero"),
        ("[1 2]./[a b]", "may be zero"),
        ("inv(b)", "may be zero"),
        ("b\\[1 2]", "may be zero"),
        ("inv([a 1; 1 0.46])", "may be singular"),
        ("b^-2", "has no bound"),
        ("sqrt(b)", r"'sqrt\(b\)' has no bound"),
        ("log(b)", "has no bound"),
        ("tan(a - 0.3)", "has no bound"),
        ("asin(a/2.1)", "has no bound"),
        ("c^a", "has no bound"),
        ("exp(110*a)", "has no bound"),
        ("eye(a)", "size .* cannot have a tolerance"),
        ("eye(2)^a", "power of a matrix"),
    ],
)
def test_unbounded_formula_is_rejected(text, message):
    with pytest.raises(ValidationError, match=message):
        evaluate_formula(text, build_scope(RANGES))
