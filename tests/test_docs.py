"""The examples, links and generated pages of the README and the manual."""

import doctest
import json
import re
import runpy
import shlex
import subprocess
import sys
from itertools import filterfalse
from pathlib import Path

import numpy as np
import pytest

from netlmi.runtime import Predictor

ROOT = Path(__file__).parent.parent
NUMBER = r"\d+\.\d+"
# These commands need the network, or run this test suite.
SKIPPED_COMMANDS = re.compile(r"pip |make (demo|test|quick|docs)")
# The examples on these pages have dedicated tests, in this file or beside the code they describe.
SEPARATELY_TESTED_PAGES = {"spec", "bank-format", "logs", "tutorial", "paper", "closed-loop"}
SEPARATELY_TESTED_PAGES |= {"fmu", "matlab", "ros2"}
# The last section of the C page needs a cross compiler, so tests/targets/tools runs it.
CROSS_COMPILED_SECTION = "\n## On a Cortex-M4\n"


def read_code_blocks(page):
    """Return the (language, code) pairs of `page`, a path relative to the repository."""
    text = (ROOT / page).read_text("utf-8").partition(CROSS_COMPILED_SECTION)[0]
    return re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL)


PAGES = [
    path.relative_to(ROOT).as_posix()
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if path.stem not in SEPARATELY_TESTED_PAGES and read_code_blocks(path)
]


def run_subprocess(line):
    process = subprocess.run(shlex.split(line, comments=True), capture_output=True, text=True)
    assert process.returncode == 0, f"{line}\n{process.stderr}"
    return process.stdout


def shorten_simulation(line):
    """Return `line` with fewer periods and search tries, for a command with unchecked output."""
    if re.match(r"netlmi (simulate|report|compare) ", line):
        line = re.sub(r" --periods \d+| +#.*", "", line) + " --periods 1000"
    return line.replace("--worst-case", "--worst-case --tries 50")


def assert_output_matches(output, expected):
    """Assert that `output` matches `expected`, with … as a wildcard and decimals within 0.5%."""
    pattern = r"\s+".join(map(re.escape, re.sub(NUMBER, "\0", expected).split()))
    match = re.fullmatch(
        pattern.replace("\0", f"({NUMBER})").replace(r"\s+…", ".*"), output.strip(), re.S
    )
    assert match, output
    expected_numbers = [float(number) for number in re.findall(NUMBER, expected)]
    assert list(map(float, match.groups())) == pytest.approx(expected_numbers, rel=0.005)


def run_shell_line(run_cli, line, expected=""):
    """Run `line` and check its output. It must fail if and only if `expected` is an error."""
    if not expected:
        line = shorten_simulation(line)
    if line.startswith("netlmi "):
        result = run_cli(*shlex.split(line, comments=True)[1:])
        assert (result.exit_code != 0) == expected.startswith("Error:"), f"{line}\n{result.stderr}"
        output = result.stdout
        if expected.startswith(("Error:", "Warning:")):
            output = result.stderr[result.stderr.index(expected.split()[0]) :]  # skip progress
    else:
        output = run_subprocess(line)
    if expected:
        assert_output_matches(output, expected)


def run_doctest(code, namespace):
    session = doctest.DocTestParser().get_doctest(code, namespace, "page", None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failures = []
    runner.run(session, out=failures.append, clear_globs=False)
    assert not failures, "".join(failures)
    namespace.update(session.globs)


@pytest.mark.usefixtures("limited_worst_case_search")
@pytest.mark.parametrize("page", PAGES)
def test_page_examples_run(project_root, example_directory, run_cli, page):
    """Run the blocks of `page` in order, by the rules in CONTRIBUTING.md."""
    namespace = {}
    for language, code in read_code_blocks(page):
        if language == "python":
            exec(code, namespace)
        elif language == "pycon":
            run_doctest(code, namespace)
        elif file_name := re.match(r"(?:#|/\*) ([\w-]+\.(?:yaml|c))\b", code):
            Path(file_name[1]).write_text(code, "utf-8")
        elif language == "yaml":
            assert any(
                code in spec.read_text("utf-8") for spec in project_root.glob("configs/*.yaml")
            )
        elif language == "console":
            for session in re.split(r"^\$ ", code, flags=re.M)[1:]:
                line, _, expected = session.partition("\n")
                run_shell_line(run_cli, line, expected)
        elif language == "sh":
            for line in filterfalse(SKIPPED_COMMANDS.match, code.splitlines()):
                run_shell_line(run_cli, line)
        else:
            assert language in ("c", "text")  # tests/export compiles the C


def test_closed_loop_bound_holds_in_simulation():
    """Constant signals are nearly the worst case, so the bound must also be nearly reached."""
    ((_, code),) = read_code_blocks("docs/closed-loop.md")
    exec(code, recipe := {})
    A, B, C = recipe["A"], recipe["B"], recipe["C"]
    rng = np.random.default_rng(0)
    position_rms_values = []
    for noise in (-0.02, 0.02):
        predictor = Predictor(recipe["bank"])
        state, u, positions = np.zeros(2), np.zeros(1), [0.0]
        next_arrival = 4
        for t in range(1, 2001):
            state = A @ state + B @ (u + recipe["disturbance_rms"])
            positions.append((C @ state).item())
            samples = []
            if t == next_arrival:
                delay = int(rng.integers(1, 4))
                # A repeated timestamp needs a distinct value, or it is dropped as a duplicate.
                reading = positions[t - delay] + noise * rng.uniform(0.999, 1)
                samples.append(("camera", reading, delay))
                next_arrival += rng.integers(1, 5)
            u = -predictor.step(samples, u)
        assert predictor.certified
        position_rms_values.append(np.sqrt(np.mean(np.square(positions))))
    assert 0.5 * recipe["position_bound"] < max(position_rms_values) <= recipe["position_bound"]


@pytest.mark.slow
def test_paper_tables_match_commands(project_root, example_directory, run_cli):
    page = (project_root / "docs/paper.md").read_text("utf-8")
    compare, search = (shlex.split(line) for line in re.findall(r"```sh\nnetlmi (.*)\n```", page))
    assert page.count("```") == 4

    comparison = json.loads(run_cli(*compare, "--json", "--periods", 30_000).stdout)
    designs = comparison["designs"]
    indices = re.findall(r"^\| A\d \| `\w+` \| (\S+)", page, re.M)
    # A search may stop anywhere near its optimum, which can change the last printed digit.
    expected_indices = pytest.approx([float(index) for index in indices], abs=2e-4)
    assert [design["rms"] for design in designs] == expected_indices
    assert [design["stored_gains"] for design in designs] == [1, 3, 6, 35]
    for errors, paper_rms_at_arrivals, paper_rms in [
        (designs[3]["errors"], 1.1045, 2.5707),
        (comparison["kalman"], 1.0867, 2.5627),
    ]:
        assert errors["state_rms_at_arrivals"] == pytest.approx(paper_rms_at_arrivals, rel=0.05)
        assert errors["state_rms"] == pytest.approx(paper_rms, rel=0.05)

    lines = run_cli(*search).stdout.splitlines()
    assert lines[-14].split()[3:] == ["constant", "linear", "quadratic", "scheduled"]
    rows = re.findall(r"^\| \d+ \|.*", page, re.M)
    for line, row in zip(lines[-12:], rows, strict=True):
        assert_output_matches(line.replace("-", "none"), re.sub(r"\(.*?\)|\|", "", row))


def test_make_demo_verifies_bound(project_root, example_directory):
    """Run the recipe in the current environment, instead of creating one."""
    bin_directory = Path(sys.executable).parent
    output = run_subprocess(
        f"make -f '{project_root}/Makefile' -o install demo BIN='{bin_directory}'"
    )
    assert "certified" in output and "not a bound" not in output
    verify_output = output.rpartition("netlmi verify build/")[2]
    bound = re.search(rf"^rms +({NUMBER}) \(guaranteed\)", verify_output, re.M)
    assert float(bound[1]) == pytest.approx(8.70, rel=0.005)
    assert (example_directory / "build/example1.csv").read_text("utf-8").count("\n") > 20


def test_command_reference_is_current(project_root):
    generator = runpy.run_path(str(project_root / "tools/generate_command_reference.py"))
    page = (project_root / "docs/commands.md").read_text("utf-8")
    assert page == generator["render_reference"](), "Run tools/generate_command_reference.py."


def test_link_targets_exist(project_root):
    broken_links = []
    for page in [*project_root.glob("*.md"), *project_root.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in list_anchors(target)):
                broken_links.append(f"{page.name}: {path}#{anchor}")
    assert not broken_links, "\n".join(broken_links)


def list_anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-").lower() for heading in headings]
