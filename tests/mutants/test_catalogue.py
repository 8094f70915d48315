"""The mutants still fit the package and the tests. `make mutants` runs them."""

import ast

import pytest
from mutants.catalogue import MUTANTS, TESTS


@pytest.mark.parametrize("mutant", MUTANTS, ids=lambda mutant: mutant.name)
def test_a_mutant_applies_and_names_tests_that_exist(mutant):
    ast.parse(mutant.source())
    assert mutant.fails
    for name in mutant.fails:
        file, function = name.partition("[")[0].split("::")
        assert f"def {function}(" in (TESTS / file).read_text(encoding="utf-8")
