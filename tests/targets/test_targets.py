"""What the targets write, as far as that can be checked without their tools."""

import ast
import json
import re
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
import yaml

import netlmi
from netlmi import Bank, InputError
from netlmi.export import export_bank
from netlmi.export.templating import printable
from tests.targets.cases import HOSTILE, cart_spec


@pytest.fixture
def example(root):
    return root / "gainbanks/example1.h5"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--initial-error", "1"], "call PREFIX_set_initial_error"),
        (["--target", "matlab", "--column", "y=/a:b"], "reads no topics"),
        (["--target", "ros2", "--column", "z=/a:b"], "NAME is one of y, u"),
        (["--target", "ros2", "--initial-error", "big"], "must be a number"),
        (["--target", "ros2", "--initial-error", "1,2,3,4,5,6,7"], "one number for each"),
        (["--target", "ros2", "--gate", "0"], "positive"),
        (["--target", "matlab", "--prefix", "mex"], "--prefix"),
        (["--target", "fmu"], "pip install fmpy"),
    ],
    ids=str,
)
def test_what_does_not_suit_a_target_is_refused(command, example, monkeypatch, words, cause):
    monkeypatch.setitem(sys.modules, "fmpy", None)
    outcome = command("export", example, "-o", "out", *words)
    assert outcome.exit_code == 2 and cause in " ".join(outcome.stderr.split())
    assert not Path("out").exists()


def test_an_unknown_target_is_refused(example, tmp_path):
    with pytest.raises(InputError, match="one of c, fmu, matlab, ros2"):
        export_bank(Bank.load(example), tmp_path, target="ros")


def test_a_second_export_keeps_the_users_edits(command, example):
    words = ("export", example, "-o", "src", "--target", "ros2")
    first = json.loads(command(*words, "--json").stdout)
    assert first["target"] == "ros2" and all(Path(name).is_file() for name in first["files"])
    config = Path("src/example1_estimator/config/estimator.yaml")
    config.write_bytes(config.read_bytes().replace(b"\n", b"\r\n"))
    assert "kept" not in command(*words, "--column", "y=/a:data").stdout
    assert "y=/a:data" in config.read_text()

    edited = config.read_text().replace("u=TOPIC:FIELD", "u=/b:data")
    config.write_text(edited)
    assert "as you edited it" in command(*words).stdout
    assert config.read_text() == edited and config.with_suffix(".yaml.new").is_file()

    Path("src/example1_estimator/example1_estimator/description.json").write_text("{}")
    assert "in the way" in command(*words).stderr


def test_names_stay_text_in_the_ros_package(bank_of, tmp_path):
    column = f"{HOSTILE['camera']}=/a:data"
    export = export_bank(bank_of("hostile names"), tmp_path, target="ros2", columns=[column])
    files = {path.name: path for path in export.files}
    parameters = yaml.safe_load(files["estimator.yaml"].read_bytes())["/**"]["ros__parameters"]
    unmapped = [f"{HOSTILE[name]}=TOPIC:FIELD" for name in ("beacon", "force")]
    assert parameters == {"columns": [column, *unmapped]}
    assert HOSTILE["name"] in ElementTree.parse(files["package.xml"]).findtext("description")
    for path in export.files:
        if path.suffix == ".py":
            ast.parse(path.read_bytes())
            assert "-->" not in path.read_text()


def test_initial_error_defaults_to_that_of_the_spec(tmp_path):
    keys = cart_spec()
    keys["plant"]["initial_error"] = [3, 0.5]
    bank = netlmi.design(netlmi.build_spec(keys))
    for initial_error, expected in [(None, [3, 0.5, 0.05]), (2, [2, 2, 0.05])]:
        export_bank(bank, tmp_path, target="ros2", initial_error=initial_error)
        description = json.loads(next(tmp_path.rglob("description.json")).read_text())
        assert description["initial_error"] == pytest.approx(expected)


def test_ros_package_declares_every_import(example, tmp_path):
    paths = export_bank(Bank.load(example), tmp_path, target="ros2").files
    modules = set()
    for path in (path for path in paths if path.suffix == ".py"):
        for node in ast.walk(ast.parse(path.read_bytes(), feature_version=(3, 10))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules |= {getattr(node, "module", alias.name) for alias in node.names}
    packages = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names
    manifest = ElementTree.parse(tmp_path / "example1_estimator/package.xml").getroot()
    declared = {e.text.removeprefix("python3-") for e in manifest if e.tag.endswith("depend")}
    assert packages - {"example1_estimator"} == declared - {"build-essential"}


def test_names_stay_text_in_matlab(bank_of, tmp_path):
    """Outside comments and strings, no word of a name is left."""
    for path in export_bank(bank_of("hostile names"), tmp_path, target="matlab").files:
        text = path.read_text("ascii")
        if path.suffix == ".m":
            assert not re.search(r"^\s*%[{}]\s*$", text, re.M)
            code = re.sub(r"(?<![\w)\]])'(?:[^'\n]|'')*'|%.*", "", text)
            assert not re.search(r"\bran\b|\bcam\b|\$", code)


def test_what_xml_cannot_hold_is_spelled_out():
    assert printable("a\n\x00\uffffé😀") == "a<U+000A><U+0000><U+FFFF>é😀"
