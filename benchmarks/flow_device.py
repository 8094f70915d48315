"""Count what a flow's torch backend asks of a device, on the tests' emulation of one.

The emulation cannot be undone, so this runs in a process of its own.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import torch
from flow_cases import CAVITY, NITROGEN_SLAB, SLAB, FlowCase, learn_five, wall_loss
from measure import row, table

import torch_dsmc as td

KINDS = ("kernels", "uploads", "waits")
FEW, MORE = 8, 24


def counts(device: object, case: FlowCase) -> torch.Tensor:
    """Shape (forward or backward, KINDS)."""

    def read() -> list[int]:
        return [device.counts[kind] for kind in KINDS]  # type: ignore[attr-defined]

    flow = learn_five(case.flow()).to("gpu:0")
    start = case.start(flow)
    before = read()
    loss = wall_loss(flow(start, steps=case.steps, average=case.steps // 2))
    between = read()
    loss.backward()
    return torch.tensor([before, between, read()]).diff(dim=0)


def main() -> None:
    sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
    from emulated_device import emulate  # type: ignore[import-not-found]

    warnings.simplefilter("ignore", td.ResolutionWarning)
    table(
        "A flow's step on an emulated device: forward, and backward with its recomputation",
        *("Case", "Operations", "Uploads", "Waits"),
    )
    with emulate() as device:
        for case in (SLAB, CAVITY, NITROGEN_SLAB):
            few, more = (counts(device, replace(case, steps=steps)) for steps in (FEW, MORE))
            each = (more - few).T / (MORE - FEW)
            row(case.name, *("{:.0f} and {:.0f}".format(*pair) for pair in each.tolist()))


if __name__ == "__main__":
    main()
