"""The standard case, and how things are timed."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_dsmc as td

MILLION = 1_000_003  # a prime, so that nothing profits from a round size


def standard(beta: float = 1.0, kappa: float = 0.0, **changes: Any) -> td.DSMC:
    options = {"dt": 0.1, "steps": 20, "max_relative_speed": 10.0} | changes
    return td.DSMC(td.PowerLaw(beta, kappa, epsilon=10.0), **options)


def particles(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.randn(*shape, 3, dtype=dtype).mul_(torch.tensor([1, 1, 0.5**0.5]))


def real_collisions(solver: td.DSMC, v0: Tensor) -> int:
    counts: list[int] = []
    with torch.no_grad():
        solver(v0, on_step=lambda info: counts.append(info.real_collisions))
    return sum(counts)


def now() -> float:
    """Seconds, once a CUDA device has done its work."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


class Times(NamedTuple):
    forward: float
    backward: float

    @property
    def total(self) -> float:
        return self.forward + self.backward


@dataclass
class Case:
    """One forward and one backward pass of the solver alone, for the loss ⟨vy²⟩."""

    solver: Callable[[Tensor], Tensor]
    v0: Tensor
    threads: int = 2

    def __call__(self) -> Times:
        torch.set_num_threads(self.threads)
        v0 = self.v0.detach().requires_grad_()
        began = now()
        v = self.solver(v0)
        forward = now() - began
        cotangent = v.detach() * v.new_tensor([0, 2 / v.shape[-2], 0])
        began = now()
        v.backward(cotangent)
        return Times(forward, now() - began)


def take_turns(cases: dict[str, Callable[[], Times]], rounds: int) -> dict[str, list[Times]]:
    """Alternate between the cases, so that a slow moment of the machine hits them all.

    Each is timed on the second of two calls: in training, like calls follow each other.
    """
    times: dict[str, list[Times]] = {name: [] for name in cases}
    for _ in range(rounds):
        for name, case in cases.items():
            case()
            times[name].append(case())
    torch.set_num_threads(2)
    return times


def median(times: list[Times], part: str = "total") -> float:
    return statistics.median(getattr(one, part) for one in times)


def ratio(over: list[Times], under: list[Times], part: str = "total") -> float:
    pairs = zip(over, under, strict=True)
    return statistics.median(getattr(a, part) / getattr(b, part) for a, b in pairs)


def in_new_process(script: str, *arguments: object, **options: Any) -> list[float]:
    """The numbers that a script prints."""
    command = [sys.executable, script, *map(str, arguments)]
    return list(map(float, subprocess.check_output(command, text=True, **options).split()))


def table(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def show(name: str, factor: float, note: str = "") -> None:
    row(name, f"{factor:.3g}×{note}")
