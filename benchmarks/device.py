"""`dsmc` on a device: timed on CUDA if there is one, and counted on the tests' emulation.

The emulation and Triton's interpreter cannot be undone, so each runs in a process of its own.
"""

import importlib.util
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from measure import MILLION, Case, median, particles, ratio, row, standard, table, take_turns

import torch_dsmc as td

TESTS = Path(__file__).resolve().parents[1] / "tests"
_INTERPRETER = "triton.runtime.interpreter.InterpretedFunction.run"
KINDS = ("kernels", "uploads", "waits")


def report(rounds: int) -> None:
    subprocess.run([sys.executable, __file__, "torch"], check=True)
    if importlib.util.find_spec("triton"):
        subprocess.run([sys.executable, __file__, "triton"], check=True)
        report_registers()
    else:
        print("\nTriton: skipped, it is not installed")
    if torch.cuda.is_available():
        report_times(rounds)
    else:
        print("\nCUDA: skipped, there is no device")


def report_times(rounds: int) -> None:
    columns = "Particles", "Forward, ms", "Backward, ms", "Against torch", "Against 2 CPU threads"
    table(f"The standard case with backend='triton' on {torch.cuda.get_device_name()}", *columns)
    for shape in ((100_000,), (MILLION,), (10 * MILLION,), (1000, 1000)):
        v0 = particles(*shape)
        runs: dict[str, Any] = {
            b: Case(standard(backend=b), v0.cuda()) for b in ("triton", "torch")
        }
        cases = take_turns(runs | {"cpu": Case(standard(), v0)}, rounds)
        row(
            " × ".join(f"{n:.0e}" for n in shape),
            *(f"{1e3 * median(cases['triton'], part):.3g}" for part in ("forward", "backward")),
            *(f"{ratio(cases[other], cases['triton']):.3g}×" for other in ("torch", "cpu")),
        )


def report_registers() -> None:
    jobs = [f"{dtype}:{gpu}" for dtype in ("float32", "float64") for gpu in (80, 90)]
    command = [sys.executable, str(TESTS / "triton_compiler.py"), *jobs]
    found = json.loads(subprocess.check_output(command, env=os.environ | {"TRITON_INTERPRET": "0"}))
    columns = (job.replace(":", ", sm_") for job in jobs)
    table("Triton's kernels: registers, and bytes spilled", "Kernel", *columns)
    for name in found[jobs[0]]:
        kernels = (found[job][name] for job in jobs)
        row(f"`{name}`", *(f"{one['registers']} and {one['spilled bytes']}" for one in kernels))


def count_launches() -> None:
    """In the interpreter, whose counts are those of a GPU."""
    os.environ["EMULATE_DEVICE"] = "1"
    import triton_cases  # type: ignore[import-not-found]

    triton_cases.interpret_unless_on_cuda()
    from torch_dsmc._relaxation.triton import launch

    learning = standard(kappa=2, max_relative_speed=None, steps=100)
    learning.kernel.learn("epsilon", "kappa")
    cases = {
        "The standard case, 100 steps": (standard(steps=100), (MILLION,)),
        "The automatic majorant and a kernel to learn, 100 steps": (learning, (100_000,)),
        "The same in a batch of 16 × 1000, 20 steps": (learning, (16, 1000)),
    }
    columns = "Case", "Launches a step", "Torch's operations", "Uploads", "Waits"
    table("A call with backend='triton', set-up included: forward and backward", *columns)
    with triton_cases.kernels_on_the_device():
        for name, (solver, shape) in cases.items():
            steps, passes = 100 if len(shape) == 1 else 20, []
            v0 = particles(*shape).to(triton_cases.DEVICE).requires_grad_()
            # One block for each member is quicker to interpret, and needs as many launches.
            launch.BLOCK.value = 1 << (shape[-1] // 16).bit_length()
            triton_cases.launches.clear()
            with triton_cases.counting_waits() as counts:
                v = solver(v0, steps=steps)
            passes.append((triton_cases.launches.total() / steps, *(counts[k] for k in KINDS)))
            cotangent = 2 * v.detach() * v.new_tensor([0, 1, 0])
            triton_cases.launches.clear()
            # Nothing that the backward kernels compute decides what is launched.
            with triton_cases.counting_waits() as counts, patch(_INTERPRETER):
                v.backward(cotangent)
            passes.append((triton_cases.launches.total() / steps, *(counts[k] for k in KINDS)))
            row(name, *(f"{a:.3g} and {b:.3g}" for a, b in zip(*passes, strict=True)))


def count_operations() -> None:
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
    table(
        "A step of the torch backend on an emulated device, set-up included: forward and backward",
        *columns,
    )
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
    warnings.simplefilter("ignore", td.MajorantWarning)
    sys.path.append(str(TESTS))
    {"torch": count_operations, "triton": count_launches}[sys.argv[1]]()
