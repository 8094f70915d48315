"""The standard case against other codes and itself. A ratio is a median over alternating turns."""

import os
import statistics
import tempfile
import timeit
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import baseline
import sparta
import torch
from measure import (
    MILLION,
    Case,
    Times,
    in_new_process,
    median,
    particles,
    ratio,
    real_collisions,
    row,
    show,
    standard,
    table,
    take_turns,
)

import torch_dsmc as td

ONE_RUN = str(Path(__file__).with_name("one_run.py"))


def report(sparta_binary: Path | None, rounds: int) -> None:
    table("The standard case", "Measure", "Measured")
    v0 = particles(MILLION)
    slow = take_turns(
        {
            "baseline": Case(baseline.hard_spheres, v0),
            "fused": Case(standard(), v0),
            "torch": Case(standard(backend="torch"), v0),
        },
        rounds,
    )
    note = (
        f" ({1e3 * median(slow['fused']):.0f} ms against {1e3 * median(slow['baseline']):.0f} ms)"
    )
    show(
        "Forward plus backward, against the baseline", ratio(slow["baseline"], slow["fused"]), note
    )
    show("The torch backend, against the baseline", ratio(slow["baseline"], slow["torch"]))

    name = "Real collisions a second, forward, float64, 1 thread, against SPARTA"
    if sparta_binary is None:
        row(name, "skipped: no binary given")
    else:
        pairs = [_against_sparta(sparta_binary) for _ in range(min(rounds, 3))]
        theirs, ours = (1e9 * statistics.median(times) for times in zip(*pairs, strict=True))
        note = f" ({ours:.0f} ns against {theirs:.0f} ns each)"
        show(name, statistics.median(a / b for a, b in pairs), note)

    fast = take_turns(
        {
            "two": Case(standard(), v0),
            "one": Case(standard(), v0, threads=1),
            "auto": Case(standard(max_relative_speed=None), v0),
            "apart": partial(_two_at_once, Case(standard(), v0, threads=1)),
        },
        2 * rounds,
    )
    show(
        "Backward time over forward time",
        statistics.median(t.backward / t.forward for t in fast["two"]),
    )
    show("2 threads against 1", ratio(fast["one"], fast["two"]))
    show(
        "The machine's own gain: two separate 1-thread runs at once",
        2 * ratio(fast["one"], fast["apart"]),
    )
    show(
        "Time with the automatic majorant, over the explicit one", ratio(fast["auto"], fast["two"])
    )

    few = particles(1000)
    small = take_turns(
        {"baseline": Case(baseline.hard_spheres, few), "fused": Case(standard(), few)}, 20 * rounds
    )
    show("1000 particles, against the baseline", ratio(small["baseline"], small["fused"]))
    sizes = take_turns(
        {"1e7": Case(standard(), particles(10 * MILLION)), "1e6": Case(standard(), v0)}, rounds
    )
    show("Time per real collision, 1e7 over 1e6 particles", ratio(sizes["1e7"], sizes["1e6"]) / 10)
    row("The record, per real collision", f"{_record_bytes(v0):.3g} bytes")

    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        cold, *warm = (in_new_process(ONE_RUN, 1000, 1, env=environment)[0] for _ in range(3))
    row("First forward and backward in a process, cold", f"{cold:.3g} s")
    row("The same, with the compile cache", f"{min(warm):.3g} s")


def _two_at_once(case: Case) -> Times:
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: [case() for _ in range(3)][1], range(2))
    return Times((first.forward + second.forward) / 2, (first.backward + second.backward) / 2)


def _against_sparta(binary: Path) -> tuple[float, float]:
    solver = td.DSMC(sparta.ARGON, dt=sparta.DT, steps=sparta.STEPS, density=sparta.DENSITY)
    v0 = td.Maxwellian(sparta.TEMPERATURE, mass=sparta.ARGON.mass).double()(sparta.PARTICLES)
    theirs = sparta.seconds_per_collision(binary)
    torch.set_num_threads(1)
    with torch.no_grad():
        ours = statistics.median(timeit.repeat(lambda: solver(v0), number=1, repeat=7))
    torch.set_num_threads(2)
    return theirs, ours / real_collisions(solver, v0)


def _record_bytes(v0: torch.Tensor) -> float:
    """All that is saved for backward, but for the output itself."""
    sizes, solver = [], standard(seed=0)

    def weigh(tensor: torch.Tensor) -> torch.Tensor:
        sizes.append(tensor.untyped_storage().nbytes())
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(weigh, lambda tensor: tensor):
        v = solver(v0.detach().requires_grad_())
    return (sum(sizes) - v.nbytes) / real_collisions(solver, v0)
