"""A seed gives the same results and gradients of `dsmc` as in the second release."""

import pytest
import torch
from flow_helpers import assert_near
from released import seeded

STORED = torch.load(seeded.FILE)

# Relative to a tensor's largest entry. The numbers of most kernels here are float32.
ROUNDING = {torch.float64: 1e-5, torch.float32: 1e-3}


@pytest.mark.parametrize(("name", "backend"), STORED)
def test_seeded_run(name, backend):
    case = seeded.cases()[name]
    found, stored = seeded.run(case, backend), STORED[name, backend]
    assert_near(found["values"], stored["values"], ROUNDING[case.dtype])
    assert_near(found["gradients"], stored["gradients"], ROUNDING[case.dtype])
