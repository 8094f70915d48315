"""Measure the speed and memory of `Flow`, and print Markdown tables. Run it on a quiet machine."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import flow_sparta
import torch
from flow_cases import (
    CASES,
    CAVITY,
    DENSITY,
    LARGE_CAVITY,
    SLAB,
    FlowCase,
    Timed,
    field_loss,
    learn_five,
    wall_loss,
)
from measure import Times, in_new_process, median, ratio, row, table

import torch_dsmc as td

HERE = Path(__file__).resolve().parent
ONE_RUN = str(HERE / "flow_one_run.py")


@dataclass
class Settings:
    sparta: Path | None = None
    huge: bool = False
    rounds: int = 5
    cases: Iterable[FlowCase] = tuple(CASES.values())


def against_sparta(settings: Settings) -> None:
    if settings.sparta is None:
        print("\nFlows against SPARTA: skipped, no binary given")
        return
    table(
        "Flows against serial SPARTA: forward, 1 thread, ns for each particle and step",
        *("Case", "Sampling", "SPARTA, float64", "Flow, float32", "Flow, float64"),
    )
    for case in settings.cases:
        turns = []
        for _ in range(settings.rounds):
            theirs = flow_sparta.run_sparta(settings.sparta, case)
            ours = [flow_sparta.run_flow(case, dtype) for dtype in (torch.float32, torch.float64)]
            for outcome in ours:
                flow_sparta.require_same_flow(case, theirs, outcome)
            turns.append([theirs, *ours])
        for k, (name, sampling) in enumerate([(str(case), "none"), ("", "every step")]):
            ns = torch.tensor([[case.nanoseconds(each[k]) for each in turn] for turn in turns])
            typical, gain = ns.quantile(0.5, 0), (ns[:, :1] / ns).quantile(0.5, 0)
            cells = (f"{typical[code]:.1f} ({gain[code]:.1f}×)" for code in (1, 2))
            row(name, sampling, f"{typical[0]:.1f}", *cells)


def _in_turns(rounds: int, *runs: Timed) -> list[list[Times]]:
    """Each is first run small, so that no compiling is timed."""
    for run in runs:
        replace(run, case=replace(run.case, particles=2000, steps=4))()
    turns = [[run() for run in runs] for _ in range(rounds)]
    return [list(times) for times in zip(*turns, strict=True)]


def gradient_cost(settings: Settings) -> None:
    table(
        "A flow's gradient by 5 numbers, recomputation included, in further forward runs; 1 thread",
        *("Case", "Forward, ns for each particle and step", "A wall's heat flux", "A field"),
    )
    for case in settings.cases:
        runs = (Timed(case, loss) for loss in (None, wall_loss, field_loss))
        plain, *others = _in_turns(settings.rounds, *runs)
        costs = (f"{ratio(times, plain) - 1:.1f}" for times in others)
        row(case.name, f"{case.nanoseconds(median(plain)):.1f}", *costs)


def against_differences(settings: Settings) -> None:
    """Noise is the error of the whole gradient over its norm, and falls as 1/√time."""
    torch.set_num_threads(1)
    flow, runs = learn_five(SLAB.flow()), 4 * settings.rounds
    parameters = list(flow.parameters())
    with torch.no_grad():
        warm = flow(flow.fill(td.GasState(DENSITY, SLAB.temperature), 4000), steps=2000).particles

    def loss(seed: int) -> torch.Tensor:
        return wall_loss(flow(warm, steps=3000, average=2000, seed=seed))

    def adjoint(seed: int) -> list[float]:
        return [float(slope) for slope in torch.autograd.grad(loss(seed), parameters)]

    @torch.no_grad()
    def difference(seed: int, parameter: torch.Tensor, step: float = 0.05) -> float:
        here = parameter.clone()
        values = []
        for there in (here + step, here - step):
            parameter.copy_(there)
            values.append(float(loss(seed)))
        parameter.copy_(here)
        return (values[0] - values[1]) / (2 * step)

    def differences(seed: int) -> list[float]:
        return [difference(seed, parameter) for parameter in parameters]

    table(
        f"The slab's steady heat flux by 5 numbers; 4000 particles, 3000 steps, {runs} seeds",
        *("Method", "Seconds for one", "Its noise", "Seconds to 1 % noise", "Gradient"),
    )
    adjoint(runs)
    costs = []
    for name, method in (("Adjoint", adjoint), ("Central differences, ±0.05", differences)):
        began = time.perf_counter()
        samples = torch.tensor([method(seed) for seed in range(runs)])
        seconds = (time.perf_counter() - began) / runs
        noise = float(samples.std(0).norm() / samples.mean(0).norm())
        costs.append(seconds * (noise / 0.01) ** 2)
        slopes = ", ".join(f"{slope:.1f}" for slope in samples.mean(0))
        row(name, f"{seconds:.2f}", f"{noise:.1%}", f"{costs[-1]:.3g}", slopes)
    row("Differences over adjoint", "", "", f"{costs[1] / costs[0]:.0f}×", "")


def threads(settings: Settings) -> None:
    table("A flow on 2 threads against 1", "Case", "Forward", "Backward")
    for case in (CAVITY, LARGE_CAVITY):
        one, two = _in_turns(settings.rounds, *(Timed(case, wall_loss, n) for n in (1, 2)))
        row(case.name, *(f"{ratio(one, two, part):.2f}×" for part in ("forward", "backward")))


def scaling(settings: Settings) -> None:
    table(
        "The cavity with a gradient, each in a new process; 2 threads",
        *("Particles", "Cells", "Steps", "Forward, s", "Backward, s", "Added memory, MB"),
    )
    sizes = [(10**5, 32, 200), (10**6, 32, 200), (10**5, 101, 200), (10**5, 32, 2000)]
    for particles, cells, steps in sizes + [(10**7, 400, 40)] * settings.huge:
        *_, forward, backward, added = in_new_process(ONE_RUN, particles, cells, steps)
        times = f"{forward:.2f}", f"{backward:.2f}"
        row(f"{particles:,}", f"{cells} × {cells}", steps, *times, f"{added / 1e6:.0f}")


def first_call(_: Settings) -> None:
    table("A process's first flow, in seconds", "Compiled code", "Forward", "Backward")
    with tempfile.TemporaryDirectory() as folder:
        for name in ("Not yet on disk", "Cached"):
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            forward, backward, *_rest = in_new_process(ONE_RUN, 2000, 8, 2, env=environment)
            row(name, f"{forward:.2f}", f"{backward:.2f}")


def device_operations(_: Settings) -> None:
    sys.stdout.flush()
    subprocess.run([sys.executable, str(HERE / "flow_device.py")], check=True)


def cuda(settings: Settings) -> None:
    if not torch.cuda.is_available():
        print("\nFlows on CUDA: skipped, no device found")
        return
    table(
        f"Flows on {torch.cuda.get_device_name()}, float32, ns for each particle and step",
        *("Case", "Forward", "Backward"),
    )
    for case in settings.cases:
        short = replace(case, steps=min(case.steps, 100))
        (times,) = _in_turns(settings.rounds, Timed(short, wall_loss, device="cuda"))
        parts = (statistics.median(part) for part in zip(*times, strict=True))
        row(case.name, *(f"{short.nanoseconds(seconds):.3g}" for seconds in parts))


SECTIONS: dict[str, Callable[[Settings], None]] = {
    "sparta": against_sparta,
    "gradient": gradient_cost,
    "differences": against_differences,
    "threads": threads,
    "scaling": scaling,
    "first-call": first_call,
    "device": device_operations,
    "cuda": cuda,
}


def report(settings: Settings, sections: Iterable[str] = SECTIONS) -> None:
    thread_count = torch.get_num_threads()
    with warnings.catch_warnings():
        # Runs that are only timed need no lead-in.
        warnings.simplefilter("ignore", td.ResolutionWarning)
        for name in sections:
            SECTIONS[name](settings)
    torch.set_num_threads(thread_count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--sparta", type=Path, help="a serial SPARTA binary to compare with")
    parser.add_argument("--huge", action="store_true", help="add 1e7 particles with a gradient")
    parser.add_argument(
        "--rounds", type=int, default=Settings.rounds, help="turns to take the medians over"
    )
    args = parser.parse_args()
    if args.sparta and not os.access(args.sparta, os.X_OK):
        parser.error(f"--sparta {args.sparta} is not an executable file")
    torch.manual_seed(0)
    cases = [CASES[name] for name in args.cases]
    report(Settings(args.sparta, args.huge, args.rounds, cases), args.sections)


if __name__ == "__main__":
    main()
