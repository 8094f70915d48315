"""The examples in docstrings, in the README and in docs/ run, and the reference is complete."""

import doctest
import re
import shutil

import pytest
import torch
from support import DATA, ROOT

import torch_dsmc as td

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("name", [name for name in td.__all__ if callable(getattr(td, name))])
def test_docstring(name):
    documented = getattr(td, name)
    assert documented.__doc__
    for example in doctest.DocTestFinder().find(documented, name, globs={"td": td, "torch": torch}):
        assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    """A page's Python blocks run in order, as one script, and its links lead somewhere."""
    text = page.read_text()
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    shutil.copytree(DATA, tmp_path / "examples" / "data")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), page, "exec"), {})


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in td.__all__ if not re.search(rf"`{name}\b", reference)] == []
