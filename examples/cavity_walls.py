"""Recover 128 wall temperatures of a lid-driven cavity from the temperature of its gas.

One backward pass gives the gradient by all of them, where central differences would take 256 runs.
"""

import math

import matplotlib.pyplot as plt
import torch
from common import output_folder, parser_for, save, say_how_to_open_tensorboard
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

import torch_dsmc as td

ARGON = td.VSS(6.63e-26, 4.11e-10, omega=0.81, alpha=1.4)
SIDE, DENSITY, LID_SPEED, FIRST_GUESS = 0.1, 1e20, 300.0, 400.0  # Kn is about 0.15.

# The price of curvature along the walls, against the misfit. It keeps noise out of fine detail.
SMOOTHING = 0.5


def true_temperatures(count: int) -> Tensor:
    """Anticlockwise from the origin: two heaters and a cooler."""
    place = (torch.arange(count) + 0.5) * 4 / count
    spots = ((0.35, 0.16, 330.0), (1.55, 0.28, -170.0), (3.35, 0.22, 200.0))
    bumps = (rise * torch.exp(-(((place - at) / width) ** 2) / 2) for at, width, rise in spots)
    return FIRST_GUESS + torch.stack(list(bumps)).sum(0)


def cavity(temperatures: Tensor) -> td.Flow:
    bottom, right, top, left = temperatures.chunk(4)
    walls = {
        "y-": td.Wall(bottom),
        "x+": td.Wall(right),
        "y+": td.Wall(top.flip(0), velocity=(LID_SPEED, 0, 0)),
        "x-": td.Wall(left.flip(0)),
    }
    grid = td.Grid([SIDE, SIDE], [len(top), len(top)])
    return td.Flow(ARGON, grid, dt=grid.spacing[0] / 700, boundaries=walls)


def main(argv: list[str] | None = None) -> tuple[float, float]:
    """Returns the rms error of the wall temperatures, before and after."""
    args = parser_for(__doc__).parse_args(argv)
    cells, particles, iterations = (12, 3000, 18) if args.quick else (32, 30_000, 60)
    lead_in, window = 12 * cells, 8 * cells
    folder = output_folder(args, "cavity_walls")
    torch.manual_seed(args.seed)

    truth = true_temperatures(4 * cells)
    flow = cavity(truth)
    start = flow.fill(td.GasState(DENSITY, FIRST_GUESS), particles)
    log_temperatures = torch.full_like(truth, math.log(FIRST_GUESS), requires_grad=True)
    optimiser = torch.optim.Adam([log_temperatures], lr=0.07, betas=(0.7, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)

    with SummaryWriter(folder) as writer:
        watchers = [td.ProgressBar(desc="Measuring"), td.TensorBoardMonitor(writer)]
        experiment = flow(start, steps=lead_in + 20 * window, average=20 * window, on_step=watchers)
        measured = experiment.temperature.mean(-1)

        for iteration in trange(iterations, desc="Fitting"):
            run = cavity(log_temperatures.exp())(start, steps=lead_in + window, average=window)
            start = run.particles.detach()
            misfit = (run.temperature.mean(-1) / measured - 1).square().mean()
            bend = log_temperatures.roll(1) - 2 * log_temperatures + log_temperatures.roll(-1)
            optimiser.zero_grad()
            (misfit + SMOOTHING * (cells / 32) ** 4 * bend.square().mean()).backward()
            optimiser.step()
            schedule.step()
            writer.add_scalar("fit/rms_misfit", misfit.detach().sqrt(), iteration)

    found = log_temperatures.detach().exp()
    before, after = (float((each - truth).square().mean().sqrt()) for each in (FIRST_GUESS, found))
    print(
        f"The rms error of {len(truth)} wall temperatures fell from {before:.0f} to {after:.1f} K."
    )
    save(plot(experiment, truth, found), folder / "cavity_walls.png")
    print(f"Wrote {td.write_vtk(experiment, folder / 'cavity.vtk')}, for ParaView")
    say_how_to_open_tensorboard(folder)
    return before, after


def plot(experiment: td.FlowResult, truth: Tensor, found: Tensor) -> Figure:
    figure, (gas, walls) = plt.subplots(
        1, 2, figsize=(10, 3.8), width_ratios=(1, 1.35), layout="constrained"
    )
    side, cells = 100 * SIDE, len(truth) // 4
    image = gas.imshow(
        experiment.temperature.mean(-1).T.numpy(),
        origin="lower",
        extent=(0, side, 0, side),
        cmap="inferno",
        interpolation="bilinear",
    )
    centres = ((torch.arange(cells).double() + 0.5) * side / cells).numpy()
    u, v, _ = experiment.velocity.permute(2, 1, 0).numpy()
    gas.streamplot(centres, centres, u, v, color="white", linewidth=0.5, density=0.8, arrowsize=0.7)
    gas.set(xlabel="x (cm)", ylabel="y (cm)", title="Argon under a sliding lid")
    figure.colorbar(image, label="gas temperature (K)")

    place = (torch.arange(len(truth)) + 0.5) / cells
    walls.axhline(FIRST_GUESS, color="0.5", linestyle=":", label="first guess")
    walls.plot(place, truth, "k-", linewidth=1, label="truth")
    walls.plot(place, found, "o", color="C1", markersize=3, label="recovered")
    walls.set_xticks(range(5), [""] * 5)
    walls.set_xticks([0.5, 1.5, 2.5, 3.5], ["bottom", "right", "lid", "left"], minor=True)
    walls.tick_params(axis="x", which="minor", length=0)
    walls.grid(axis="x")
    title = f"{len(truth)} wall temperatures, from the gas's"
    walls.set(xlim=(0, 4), ylabel="wall temperature (K)", title=title)
    walls.legend(loc="upper center")
    return figure


if __name__ == "__main__":
    main()
