"""The torch backend of `dsmc` on a device: timed on CUDA if there is one, and counted on the
tests' emulation. The emulation cannot be undone, so it runs in a process of its own."""

import subprocess
import sys
from pathlib import Path

import torch
from measure import MILLION, Case, median, particles, ratio, row, standard, table, take_turns

KINDS = ("kernels", "uploads", "waits")


def report(rounds: int) -> None:
    subprocess.run([sys.executable, __file__], check=True)
    if not torch.cuda.is_available():
        print("\nCUDA: skipped, there is no device")
        return
    columns = "Particles", "Forward, ms", "Backward, ms", "Against the fused backend on 2 threads"
    table(f"The standard case on {torch.cuda.get_device_name()}", *columns)
    for shape in ((100_000,), (MILLION,), (10 * MILLION,), (1000, 1000)):
        v0 = particles(*shape)
        cases = take_turns(
            {"cuda": Case(standard(), v0.cuda()), "cpu": Case(standard(), v0)}, rounds
        )
        parts = (f"{1e3 * median(cases['cuda'], part):.0f}" for part in ("forward", "backward"))
        row(
            " × ".join(f"{n:.0e}" for n in shape),
            *parts,
            f"{ratio(cases['cpu'], cases['cuda']):.3g}×",
        )


def count_operations() -> None:
    sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
    from emulated_device import emulate  # type: ignore[import-not-found]

    learning = standard(kappa=2, max_relative_speed=None)
    learning.kernel.learn("epsilon", "kappa")
    cases = {
        "The standard case": (standard(), (MILLION,)),
        "The automatic majorant, with a kernel to learn": (learning, (100_000,)),
        "A batch of 100 × 1000": (standard(), (100, 1000)),
        "Every step saved": (standard(save_at=range(21)), (100_000,)),
    }
    columns = "Case", "Operations", "Uploads", "Waits"
    table("A step on an emulated device, set-up included: forward and backward", *columns)
    with emulate() as device:
        for name, (solver, shape) in cases.items():
            v0 = particles(*shape).to("gpu").requires_grad_()
            device.counts.clear()
            v = solver(v0)
            forward, cotangent = device.counts.copy(), 2 * v.detach() * v.new_tensor([0, 1, 0])
            device.counts.clear()
            v.backward(cotangent)
            pairs = ((forward[kind], device.counts[kind]) for kind in KINDS)
            row(name, *(f"{a / solver.steps:.3g} and {b / solver.steps:.3g}" for a, b in pairs))


if __name__ == "__main__":
    torch.manual_seed(0)
    count_operations()
