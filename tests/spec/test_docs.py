"""Consistency of docs/spec.md with the validator."""

import re

import pytest

from netlmi.spec import Spec, count_scenarios, keys, limits
from netlmi.spec.formula.functions import FUNCTIONS
from netlmi.spec.nodes import unwrap_node


@pytest.fixture(scope="module")
def page(project_root):
    return (project_root / "docs/spec.md").read_text("utf-8")


def extract_code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page, re.S)


def test_page_lists_every_key_and_limit(page):
    for heading, key in keys.SPEC.keys.items():
        section = unwrap_node(key.node)
        if isinstance(section, keys.Section):
            text = page.partition(f"### {heading}\n")[2].partition("\n#")[0]
            for name, child in section.keys.items():
                assert (f"| **`{name}`** |" if child.required else f"| `{name}` |") in text
    table = page.partition("## Limits")[2].partition("\n#")[0]
    documented_limits = {
        float(number.replace(",", "")) for number in re.findall(r"[0-9][0-9,e]*", table)
    }
    assert documented_limits == {
        value for name, value in vars(limits).items() if name.startswith("MAX_")
    }


def test_page_lists_every_function(page):
    words = re.findall(r"\w+", page.partition("| Signs |")[2].partition("\n\n")[0])
    assert set(FUNCTIONS) <= set(words)


def test_page_examples_match_behaviour(page, load, load_error):
    minimal_text = extract_code_blocks(page, "yaml")[0]
    assert count_scenarios(load(text=minimal_text)) == 20
    invalid_changes = ("[1, 0]", "[1, 0, 0]", "noise_rms", "noise_rsm", "1..5", "0..5")
    assert extract_code_blocks(page, "text") == [
        f"Error: {load_error(*invalid_changes, text=minimal_text)}\n"
    ]
    spec = load(text=extract_code_blocks(page, "yaml")[1])
    assert spec.plant.A.tolist() == [[0, 1], [-25, -1]] and not spec.warnings
    assert [(sensor.name, sensor.delays) for sensor in spec.sensors] == [
        ("cart_x", (1, 2, 3)),
        ("cart_v", (1, 2, 3)),
    ]
    for code in extract_code_blocks(page, "python"):
        exec(code, namespace := {})
        assert isinstance(namespace["spec"], Spec)
