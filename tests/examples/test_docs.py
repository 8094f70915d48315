"""The examples in docstrings, in the README and in docs/ run, and the reference is complete."""

import ast
import doctest
import re
import sys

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
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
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
