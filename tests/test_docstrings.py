"""Tests that public names have complete docstrings, and that docstring examples run."""

import dataclasses
import doctest
import inspect
import re
from annotationlib import Format
from functools import cached_property
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "netlmi").rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]
REFERENCE = (ROOT / "docs/api.md").read_text("utf-8")
PUBLIC_MODULES = re.findall(r"^## (netlmi\S*)", REFERENCE, re.M)
RESULT_CLASSES = re.findall(r"^- `([\w.]+)\.(\w+)`$", REFERENCE, re.M)


@pytest.mark.usefixtures("example_directory", "limited_worst_case_search")
@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_docstring_examples_run(module):
    """Each example runs in an empty namespace, in a directory with configs/ and gainbanks/."""
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failures = []
    for docstring in doctest.DocTestFinder().find(import_module(module), globs={}):
        runner.run(docstring, out=failures.append)
    assert not failures, "".join(failures)
    assert runner.tries


def parse_sections(docstring):
    """Return the sections of a numpy-style `docstring` by title."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(docstring), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def find_documented_names(docstring):
    """Return the parameter and attribute names that have a description in `docstring`."""
    sections = parse_sections(docstring)
    entries = "".join(
        sections.get(title, "") for title in ("Parameters", "Other Parameters", "Attributes")
    )
    entry_headers = re.findall(r"^([^\s:][^:\n]*).*\n +\S", entries, re.M)
    return {name for header in entry_headers for name in re.findall(r"\w+", header)}


def find_omissions(name, member):
    """Yield a message for each omission in the docstrings of `member` and its members."""
    if isinstance(member, classmethod | staticmethod):
        member = member.__func__
    docstring = member.__doc__
    is_generated = dataclasses.is_dataclass(member) and docstring.startswith(f"{member.__name__}(")
    if not docstring or is_generated:
        yield f"{name} has no docstring"
        return
    if isinstance(member, property | cached_property):
        return
    if inspect.isclass(member) and issubclass(member, Exception):
        return

    signature = inspect.signature(member, annotation_format=Format.STRING)
    parameters = {parameter for parameter in signature.parameters if not parameter.startswith("_")}
    for parameter in sorted(parameters - {"self", "cls"} - find_documented_names(docstring)):
        yield f"{name} does not describe {parameter}"
    if inspect.isclass(member):
        for attribute, value in get_public_members(member).items():
            yield from find_omissions(f"{name}.{attribute}", value)
        return
    has_result = signature.return_annotation not in (None, "None")
    if has_result and not parse_sections(docstring).keys() & {"Returns", "Yields"}:
        yield f"{name} does not describe its result"


def get_public_members(cls):
    """Return the public methods and properties of `cls`, except those from other packages."""
    kinds = (property, cached_property, classmethod, staticmethod)
    return {
        name: value
        for base in reversed(cls.__mro__)
        if base.__module__ == cls.__module__ or base.__module__.startswith("netlmi")
        for name, value in vars(base).items()
        if not name.startswith("_") and (inspect.isfunction(value) or isinstance(value, kinds))
    }


@pytest.mark.parametrize("module", PUBLIC_MODULES)
def test_public_names_document_parameters_and_result(module):
    public_module = import_module(module)
    omissions = [
        omission
        for name in public_module.__all__
        for omission in find_omissions(name, getattr(public_module, name))
    ]
    assert not omissions, "\n".join(omissions)


@pytest.mark.parametrize(("module", "name"), RESULT_CLASSES)
def test_result_classes_document_attributes(module, name):
    assert not list(find_omissions(name, getattr(import_module(module), name)))


def test_find_omissions_reports_each_kind():
    class Sample:
        """A name in the text, such as gain, does not count.

        Parameters
        ----------
        A, B : ndarray
            Described.
        bare : int
        """

        def __init__(self, A, B, bare, gain): ...

        def step(self) -> int:
            """No result is described."""

        @property
        def state(self): ...

    assert list(find_omissions("Sample", Sample)) == [
        "Sample does not describe bare",
        "Sample does not describe gain",
        "Sample.step does not describe its result",
        "Sample.state has no docstring",
    ]


def test_api_reference_lists_every_exporting_package():
    exporting_packages = {
        f"netlmi.{path.parent.name}"
        for path in ROOT.glob("netlmi/*/__init__.py")
        if "__all__" in path.read_text("utf-8")
    }
    internal = {"netlmi.kalman", "netlmi.sdp"}
    assert exporting_packages - internal <= set(PUBLIC_MODULES)
