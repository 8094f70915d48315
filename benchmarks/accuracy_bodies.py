"""Measure the loads on bodies against closed forms and SPARTA, and print a Markdown table."""

import sys
from pathlib import Path

import torch
from measure import row, table
from torch import Tensor

import torch_dsmc as td

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference import body_cases, free_molecular
from shapes import ball, polygon


def report(name: str, run: td.FlowResult, expected: Tensor, error: Tensor | float = 0.0) -> None:
    off = 100 * (body_cases.drag_and_heat(run) / expected - 1)
    noise = 100 * (body_cases.drag_and_heat(run.error) ** 2 + error**2).sqrt() / expected
    row(name, *(f"{x:+.2f} ± {y:.2f}" for x, y in zip(off, noise, strict=True)))


def main() -> None:
    table("Bodies", "Case", "Drag, % off", "Heat, % off")
    stream, wall = td.GasState(1.0, 1.0, (3.0, 0, 0)), td.Wall(1.5, accommodation=0.7)
    for name, surface in {
        "plate": td.Surface([[-0.4, -0.6], [0.7, 0.9]]),
        "cylinder": td.Surface(*polygon(64, 0.8)),
        "sphere": td.Surface(*ball(1000)).scaled(0.8),
    }.items():
        axes = surface.vertices.shape[1]
        grid = td.Grid([2.0] * axes, [4] * axes, origin=-1)
        faces, bodies = dict.fromkeys(grid.faces, stream), {"it": td.Body(surface, wall)}
        flow = td.Flow(td.Collisionless(), grid, dt=0.1, boundaries=faces, bodies=bodies)
        run = flow(flow.fill(stream, 20_000, seed=1), steps=1050, average=1000, seed=2)
        numbers = 1.0, 1.0, stream.velocity, 1.5, 0.7
        expected = free_molecular.totals(surface, *numbers, thin=name == "plate")
        report(f"Free-molecular {name}", run, expected[[0, 6]])
    for knudsen, case in body_cases.CYLINDERS.items():
        flow, stream = body_cases.flow_of(case)
        start = flow.fill(stream, 20 * case.cells[0] * case.cells[1], seed=1)
        run = flow(start, steps=3500, average=2000, seed=2)
        report(f"Cylinder, Kn = {knudsen}", run, *torch.tensor([case.loads, case.errors]))


if __name__ == "__main__":
    main()
