"""A seed gives the same results of `dsmc` as in the second release, and the same adjoint."""

import pytest
import torch
from flow_helpers import assert_near
from released import seeded

from torch_dsmc._relaxation.potential import sample

STORED = torch.load(seeded.FILE)

# Relative to a tensor's largest entry. The numbers of most kernels here are float32.
ROUNDING = {torch.float64: 1e-5, torch.float32: 1e-3}


@pytest.mark.parametrize(("name", "backend"), STORED)
def test_seeded_run(name, backend, monkeypatch):
    # That release gave colliders full weight in the fit. Compiled code cannot be told to do so.
    monkeypatch.setattr(sample, "LIGHT", 1.0)
    case = seeded.cases()[name]
    found, stored = seeded.run(case, backend), STORED[name, backend]
    assert_near(found["values"], stored["values"], ROUNDING[case.dtype])
    if backend == "torch" or name in ("coulomb", "plasma"):
        assert_near(found["gradients"], stored["gradients"], ROUNDING[case.dtype])
