"""The docs' examples, and some more, on an emulated second device."""

import json

import device_cases
import pytest
from helpers import run_python


@pytest.fixture(scope="module")
def failures():
    code = f"""
        import runpy, sys; sys.path.insert(0, {str(device_cases.ROOT / "tests")!r})
        runpy.run_module("device_cases", run_name="__main__")
    """
    return json.loads(run_python(code, timeout=600))


@pytest.mark.parametrize("name", device_cases.NAMES)
def test_on_the_device(name, failures):
    assert name not in failures, failures[name]
