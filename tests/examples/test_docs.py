"""The examples in docstrings, in the README and in docs/ run, and the reference is complete."""

import ast
import doctest
import re
import sys
from importlib import import_module
from operator import attrgetter

import pytest
import torch
from helpers import ROOT

import torch_dsmc as td

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

INSTALLED = {
    "torch_dsmc",
    "torch",
    "numpy",
    "numba",
    "PIL",
    "tensorboard",
    "tqdm",
    *sys.stdlib_module_names,
}


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", [name for name in td.__all__ if callable(getattr(td, name))])
def test_docstring(name):
    documented = getattr(td, name)
    assert documented.__doc__
    for example in doctest.DocTestFinder().find(documented, name, globs={"td": td, "torch": torch}):
        assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    """A page's links lead somewhere, and its Python blocks run in order, as one script.

    They run as after a plain `pip install`: in an empty folder, with only what that brings.
    """
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]+)#?([^)]*)", text):
        assert (page.parent / target).exists(), target
        assert not anchor or anchor in anchors_of(page.parent / target), (target, anchor)
    script = ast.parse("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)))
    for node in ast.walk(script):
        if isinstance(node, ast.Import | ast.ImportFrom):
            modules = [getattr(node, "module", alias.name) for alias in node.names]
            assert {module.partition(".")[0] for module in modules} <= INSTALLED
        # In a checkout, this would lead to files that are not installed.
        assert getattr(node, "attr", None) not in ("__file__", "__path__")
    monkeypatch.chdir(tmp_path)
    exec(compile(script, page, "exec"), {})


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in td.__all__ if not re.search(rf"`{name}\b", reference)] == []


def test_the_architecture_names_files_and_functions_that_exist():
    text, package = (ROOT / "docs" / "architecture.md").read_text(), ROOT / "torch_dsmc"
    folders = ROOT, package, package / "_relaxation", package / "_flow"
    for path in re.findall(r"`([\w/]+(?:/|\.py))`", text):
        assert any((folder / path).exists() for folder in folders), path
    functions = re.findall(r"`([\w/]+)\.py`: `([\w.]+)`", text)
    assert functions
    for path, name in functions:
        attrgetter(name)(import_module(f"torch_dsmc.{path.replace('/', '.')}"))
